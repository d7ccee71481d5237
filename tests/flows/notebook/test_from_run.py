"""A run's folder opens as a `Result`."""

import pickle
import shutil

import pandas as pd
import pytest

import snfp
from tests.flows.notebook.twins import assert_same
from tests.installs import ROOT


@pytest.mark.slow
def test_a_run_does_all_that_a_notebooks_result_does(study, of_pipeline, of_notebook, tmp_path):
    loaded = pickle.loads(pickle.dumps(snfp.load(study.folder / "run")))
    assert loaded.to_dict() == of_pipeline
    loaded.save(tmp_path / "result.zip")
    published = pd.read_parquet(study.folder / "run" / "elasticities")
    for result in (loaded, snfp.load(tmp_path / "result.zip")):
        both = result.elasticities().merge(published, on=["market", "product"])
        assert len(both) == len(published)
        pd.testing.assert_series_equal(both.markup_x, both.markup_y, check_names=False)
        assert_same(result.scenario_summary(merge=["North", "South"]), of_pipeline["scenarios"]["merger"])
        pd.testing.assert_frame_equal(result.data[["market", "share"]], of_notebook.data[["market", "share"]])


@pytest.mark.slow
def test_agents_that_changed_after_the_run_are_not_used(study, of_pipeline):
    path = study.folder / "agents.csv"
    before = path.read_text()
    path.write_text(before.replace("0.4", "0.5"))
    try:
        with pytest.raises(snfp.InputError, match="has changed since these results"):
            snfp.load(study.folder / "run").elasticities()
    finally:
        path.write_text(before)


def test_a_run_of_the_first_release_opens_without_its_stages(tmp_path):
    run = shutil.copytree(ROOT / "tests" / "flows" / "stored_run", tmp_path / "run")
    with pytest.warns(snfp.GraveWarning, match="few_clusters"):
        result = snfp.load(run / "results.json")
    assert result.tidy().estimate["price"] == snfp.read_results(run)["parameters"]["price"]["estimate"]
    assert all("-1.992" in text for text in (result.summary(), result._repr_html_()))
    assert "1.992" in snfp.compare([result]).to_latex()
    assert len(result.subsamples) == 4 and result.groups.empty
    with pytest.raises(snfp.InputError, match="stages/ are gone"):
        result.scenario(price_change=0.1)
