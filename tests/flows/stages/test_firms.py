"""Conduct and scenarios through the pipeline: the file of weights, PyBLP's columns, and what is published."""

import numpy as np
import pandas as pd
import polars as pl
import pyblp
import pytest

import snfp
from tests.flows.support import edit, results_of, sales_table, write_project
from tests.snfp_core import panel

SCENARIOS = """
[conduct]
weights = "weights.csv"
[scenarios.deal]
merge = ["South", "West"]
cost_change = { "firm:West" = -0.05 }
[scenarios.delisted]
remove = ["Alder"]
tax = { "*" = 0.1 }
"""
WEIGHTS = "Firm;Other;Weight;Quarter\nNorth;South;0,5;2020Q1\nSouth;North;0,2;2020Q1\nNorth;South;0,8;2020Q2\n"


@pytest.mark.slow
def test_weights_by_quarter_shape_markups_and_scenarios(tmp_path, run_here, request):
    config = write_project(tmp_path, SCENARIOS, sales_table(stores=6))
    edit(config, 'random = "0 + price"\n', "")
    edit(config, "settle_seconds = 0", "settle_seconds = 0\nweek_one = 2020-01-05")
    (tmp_path / "weights.csv").write_text(WEIGHTS)
    assert "no row for 24 of 180 markets" in " ".join(run_here("check", config).split())
    printed = run_here("run", config)
    results, run = results_of(config), tmp_path / "run"

    # The logit's conditions: m_j = 1 / -alpha + the sum over k of H_jk s_k m_k.
    rows = pd.read_parquet(run / "elasticities")
    rows["profit"] = rows.share * rows.markup
    profits = rows.pivot_table("profit", "market", "firm", "sum").loc[rows.market].reset_index(drop=True)
    quarter = pd.to_datetime(rows.date).dt.quarter
    minded = rows.groupby(["market", "firm"]).profit.transform("sum")
    minded += (rows.firm == "North") * quarter.map({1: 0.5, 2: 0.8, 3: 0.0}) * profits.South
    minded += (rows.firm == "South") * (quarter == 1) * 0.2 * profits.North
    np.testing.assert_allclose(rows.markup, minded - 1 / results["parameters"]["price"]["estimate"])

    after = pd.read_parquet(run / "scenarios").query("scenario == 'deal'")
    rises = (after.price_after / after.price_before - 1).groupby(after.firm).mean()
    firms = results["scenarios"]["deal"]["firms"]
    assert {name: firm["price_change_mean"] for name, firm in firms.items()} == pytest.approx(rises.to_dict())
    stored = pd.read_parquet(run / "summaries" / "scenario_firms.parquet").set_index(["scenario", "firm"])
    assert stored.profit_before["deal", "West"] == pytest.approx(100_000 * rows.profit[rows.firm == "West"].sum())
    products = pl.read_parquet(run / "summaries" / "scenario_products.parquet")
    assert products.filter(pl.col("price_after").is_null()).select("product", "share_after").rows() == [("Alder", 0)]
    assert f"{rises['South']:+.2%}" in printed
    shown = pd.read_csv(run / "tables" / "scenario_1_firms.csv", index_col="Firm")
    np.testing.assert_allclose(shown["Price change (%)"][rises.index], 100 * rises)

    (tmp_path / "weights.csv").write_text(WEIGHTS.replace("South;North", "South;Norht"))
    request.getfixturevalue("no_report")
    assert "such as 'Norht'" in " ".join(run_here("run", config).split())
    again = results_of(config)
    assert again["markups"]["markup_mean"] < results["markups"]["markup_mean"]
    assert again["seconds"]["refine"] == results["seconds"]["refine"]  # demand was not estimated again


def test_ownership_columns_follow_the_order_of_the_files_rows(tmp_path, run_here, no_report):
    data = panel.simulate(stores=6, weeks=6)[0].sample(frac=1, random_state=0)
    ownership = pyblp.build_ownership(data, lambda f, g: 1.0 if f == g else 0.1 * (1 + f))
    data = data.assign(**{f"ownership{k}": column for k, column in enumerate(ownership.T)})
    data.iloc[0, data.columns.get_loc("shares")] = 0.0
    data.to_csv(tmp_path / "markets.csv", index=False)
    config = tmp_path / "study.toml"
    config.write_text(
        'output = "run"\n[data]\nlayout = "markets"\npath = "markets.csv"\nsettle_seconds = 0\n'
        '[model]\nlinear = "1 + x + prices"\ninstruments = "cost"\n[conduct]\nownership = "ownership"\n'
        'compare = ["weights", "bertrand"]\n[supply]\ncosts = "1 + cost"\ninstruments = "rivals + rival_cost"\n'
    )
    assert "fits best" in run_here("run", config)
    pairs = [(f, g, 0.1 * (1 + f)) for f in range(3) for g in range(3) if f != g]
    conduct = {"weights": pd.DataFrame(pairs, columns=["firm", "other", "weight"]), "compare": ["weights", "bertrand"]}
    firms = {"conduct": conduct, "supply": {"costs": "1 + cost", "instruments": "rivals + rival_cost"}}
    expected = snfp.estimate(data, "1 + x + prices", instruments="cost", zeros="drop", **firms).to_dict()
    assert results_of(config)["conduct_test"]["pairs"] == [pytest.approx(expected["conduct_test"]["pairs"][0])]
    assert results_of(config)["markups"]["cost_mean"] == pytest.approx(expected["markups"]["cost_mean"])
    assert "unused_columns" not in {found["code"] for found in results_of(config)["warnings"]}
