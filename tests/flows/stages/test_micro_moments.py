"""Micro moments through the pipeline, from files that spell their ids in their own way."""

import os
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import snfp
from benchmarks.hard import households
from tests.flows.support import results_of

CONFIG = """
output = "run"

[data]
layout = "table"
path = "sales.csv"

[markets]
size = { column = "people" }

[model]
linear = "1 + x + price"
random = "1 + x + price"
instruments = "cost + I(x**2) + rivals"
demographics = { Intercept = "income", price = "income" }
fixed = { "sigma[Intercept]" = 0, "sigma[price]" = 0 }

[agents]
path = "agents.csv"
by = ["store", "week"]

[micro.buyers]
mean = "income"
purchases = "panel.csv"

[micro.dear]
covariance = ["income", "price"]
purchases = "panel.csv"

[micro."<b>"]
mean = "income"
among = "product == 'Birch'"
markets = "date < '2021-03-01'"
value = 0.0
observations = 30
"""
NAMES = pd.Series(["Alder", "Birch", "Cedar", "Dune"])


@pytest.mark.slow
def test_a_run_matches_the_notebook_and_reports_the_fit(tmp_path, run_here):
    world = households.simulate(10, 12, np.random.default_rng(0), noise=0.1)
    trips = world.trips(200, 10, np.random.default_rng(1))
    sundays = pd.Series(pd.Timestamp(date(2021, 1, 3)) + timedelta(weeks=week) for week in range(12))
    data = world.data.assign(market_size=1e9 * (1 + world.data.store % 2), date=sundays[world.data.week].to_numpy())
    data = data.assign(product=NAMES[data.product_ids].to_numpy(), price=data.prices)
    sales = data.assign(week=data.date, people=data.market_size, units=(data.shares * data.market_size).round())
    sales[["store", "week", "product", "units", "price", "people", "x", "cost", "rivals"]].to_csv(
        tmp_path / "sales.csv", index=False
    )
    os.utime(tmp_path / "sales.csv", (0, 0))
    markets = data[["market_ids", "store", "date"]].drop_duplicates()
    world.agents.merge(markets).drop(columns="market_ids").to_csv(tmp_path / "agents.csv", index=False)
    panel = trips.merge(markets)
    panel.assign(
        store=panel.store.map("{:03}".format),
        date=panel.date - pd.to_timedelta(panel.index % 7, "D"),
        product=panel.product_ids.map(NAMES.str.upper()),
    ).drop(columns=["market_ids", "product_ids"]).to_csv(tmp_path / "panel.csv", index=False)
    (config := tmp_path / "study.toml").write_text(CONFIG)

    assert "No problems found" in run_here("check", config)
    run_here("run", config)
    found = results_of(config)
    micro = {name: {**moment, "purchases": trips} for name, moment in households.MOMENTS.items()}
    micro["<b>"] = {
        "mean": "income",
        "among": "product_ids == 1",
        "markets": "week < 9",
        "value": 0,
        "observations": 30,
    }
    expected = snfp.estimate(data.drop(columns="price"), **households.MODEL, agents=world.agents, micro=micro).to_dict()
    for entries, keys in (("parameters", ["estimate", "std_error"]), ("micro", ["value", "std_error", "fitted"])):
        ours, theirs = (pd.DataFrame(results[entries]).loc[keys].astype(float) for results in (found, expected))
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-4)
    assert found["micro"]["buyers"]["market_weights"] == "size"

    table = pd.read_csv(tmp_path / "run" / "tables" / "micro_moments.csv")
    np.testing.assert_allclose(table["Model"], [fit["fitted"] for fit in found["micro"].values()])
    assert "&lt;b&gt;" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert len(snfp.load(tmp_path / "run").elasticities()) == len(data)
