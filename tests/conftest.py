from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not (folder / "orange_juice.csv").exists():
        pytest.skip("the orange juice panel is not in ../shared/data")
    return folder
