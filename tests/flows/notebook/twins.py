"""One study, as a run of the pipeline and as a notebook's call."""

import tomllib
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import snfp
from snfp.flows.config.loading import load_config
from snfp.flows.run import pipeline
from snfp.flows.run.engine import Direct
from snfp_core.runner import Serial
from tests.flows.support import sales_table

CONFIG = """
output = "run"
data = { path = "sales.parquet", settle_seconds = 0, columns = { units = "packs" } }
agents = { path = "agents.csv", by = "store" }
scenarios.merger.merge = ["North", "South"]
scenarios.dearer.price_change = { Alder = 0.1 }
subsamples = { fractions = [0.5], replications = 4 }
groups.by = ["zone"]

[markets]
size = { file = "stores.csv" }
join = [{ file = "stores.csv", columns = ["zone"] }]
top_products = 3
top_by = "store"

[model]
linear = "1 + price + feature"
random = "0 + price"
demographics = "income"
instruments = "cost + I(cost**2) + lag_price + cost:zone + hausman(price)"

[estimation]
pilot_markets = 150
bounds = { "sigma[price]" = [0, inf] }
"""


class Study(NamedTuple):
    folder: Path
    sales: pd.DataFrame
    keywords: dict


def run_in(folder, config):
    """In this process, and without drawing the report."""
    (folder / "study.toml").write_text(config)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "open_runner", lambda *arguments: nullcontext(Serial()))
        patch.setattr("snfp.reports.build_report", lambda run, out, **_: (out / "report.html").write_text("report"))
        with pipeline.open_run(load_config(folder / "study.toml")) as run:
            run.execute(Direct())
    return snfp.read_results(folder / "run")


def write_study(folder):
    sales = sales_table(stores=16, weeks=20).to_pandas().rename(columns={"units": "packs"})
    sales = sales[np.random.default_rng(1).random(len(sales)) > 0.03]
    sales = sales.assign(week=pd.Timestamp("2019-10-06") + pd.to_timedelta(7 * sales.week, "D"))
    stores = pd.DataFrame({"store": range(1, 17), "population": 100_000, "zone": np.arange(16) % 2})
    agents = pd.DataFrame({"store": stores.store.repeat(2), "income": np.tile([0.0, 0.2, 0.4, 1.0], 8)})
    sales.to_parquet(folder / "sales.parquet", index=False)
    stores.to_csv(folder / "stores.csv", index=False)
    agents.to_csv(folder / "agents.csv", index=False)

    tables = tomllib.loads(CONFIG)
    markets = tables["markets"] | {"size": {"file": stores}, "join": [{"file": stores, "columns": ["zone"]}]}
    keywords = tables["model"] | tables["estimation"] | {"markets": markets, "agents": agents, "agents_by": "store"}
    keywords |= {name: tables[name] for name in ("scenarios", "subsamples", "groups")}
    return Study(folder, sales, keywords | {"sales": {"columns": {"units": "packs"}}})


def assert_same(ours, theirs, place=""):
    """Plain results, to rounding."""
    if isinstance(theirs, dict | list):
        assert len(ours) == len(theirs), place
        for key in theirs if isinstance(theirs, dict) else range(len(theirs)):
            assert_same(ours[key], theirs[key], f"{place}.{key}")
    else:
        assert ours == (pytest.approx(theirs, rel=1e-7, abs=1e-10) if isinstance(theirs, float) else theirs), place
