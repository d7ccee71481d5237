import pytest

import snfp
from tests.flows.notebook.twins import CONFIG, run_in, write_study


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="session")
def of_pipeline(study):
    return run_in(study.folder, CONFIG)


@pytest.fixture(scope="session")
def of_notebook(study):
    return snfp.estimate(study.sales, **study.keywords)
