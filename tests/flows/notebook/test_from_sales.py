"""A notebook's numbers are the pipeline's."""

import pickle
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

import snfp
from tests.flows.notebook.twins import assert_same, run_in, write_study

OF_A_RUN = ("format", "converged", "created", "history", "seconds", "settings", "versions")
LOGIT = {"linear": "1 + price", "instruments": "cost", "sales": {"columns": {"units": "packs"}}}
PEAK = {"size": {"peak_multiple": 2}}
WEIGHTS = pd.DataFrame({"firm": "North", "other": "South", "weight": [0.3, 0.6], "quarter": ["2019Q4", "2020Q1"]})
SHORT_CONFIG = """
output = "run"
data = { path = "sales.parquet", settle_seconds = 0, columns = { units = "packs" } }
markets.size.peak_multiple = 2
model = { linear = "1 + price", instruments = "cost" }
"""


def numbers_of(results):
    return {key: value for key, value in results.items() if key not in OF_A_RUN}


@pytest.mark.slow
def test_every_entry_of_the_results_is_the_pipelines(study, of_notebook, of_pipeline):
    ours = numbers_of(of_notebook.to_dict())
    assert {"ledger", "scenarios", "subsamples", "groups"} <= set(ours)
    theirs = snfp.read_results(study.folder / "run")
    # The later notes name the joined files, and there is no order among warnings of one severity.
    for results in (ours, theirs):
        results["data"]["notes"] = results["data"]["notes"][0]
        results["warnings"].sort(key=lambda found: found["code"])
    assert_same(ours, numbers_of(theirs))


@pytest.mark.slow
def test_the_tables_of_the_studies_hold_the_results(of_notebook, of_pipeline):
    group, entry = of_pipeline["groups"][1], of_pipeline["subsamples"][0]
    row = of_notebook.groups.loc["zone", group["group"]]
    assert [row.price, row.price_std_error] == pytest.approx([*group["parameters"]["price"].values()][:2])
    row = of_notebook.subsamples.loc[0.5, entry["refined"], "price"]
    assert (row.sd, row.replications) == (pytest.approx(entry["parameters"]["price"]["sd"]), 4)


@pytest.mark.slow
def test_the_report_has_the_pipelines_tables_even_after_saving(study, of_notebook, of_pipeline, tmp_path, monkeypatch):
    monkeypatch.setattr("snfp.reports.page.save_chart", lambda *arguments: [])
    of_notebook.save(tmp_path / "result.zip")
    snfp.build_report(snfp.load(tmp_path / "result.zip"), tmp_path / "ours")
    snfp.build_report(study.folder / "run", tmp_path / "theirs")
    ours, theirs = ({p.stem: p for p in (tmp_path / name).glob("tables/*.csv")} for name in ("ours", "theirs"))
    assert set(ours) == set(theirs) - {"seconds"} >= {"estimates", "products", "weeks", "groups"}
    for name in set(ours) - {"settings"}:
        pd.testing.assert_frame_equal(pd.read_csv(ours[name]), pd.read_csv(theirs[name]), obj=name)


@pytest.mark.parametrize(
    ("config", "keywords"),
    [
        ('estimation.zeros = "exponential"', {"zeros": "exponential", "markets": PEAK}),
        ('markets.period = "month"', {"markets": PEAK | {"period": "month"}}),
        ('cells.by = ["year"]', {"cells": {"by": "year"}, "markets": PEAK}),
    ],
    ids=["unsold rows", "pooled", "cells"],
)
def test_other_ways_to_make_markets(tmp_path, config, keywords):
    sales = write_study(tmp_path).sales
    theirs = run_in(tmp_path, SHORT_CONFIG + config)
    result = snfp.estimate(pl.from_pandas(sales), **LOGIT, **keywords)
    result.save(tmp_path / "result.zip")
    for cell in theirs.get("cells", []):
        cell.pop("folder")
    for ours in (result, snfp.load(tmp_path / "result.zip"), snfp.load(tmp_path / "run")):
        assert_same(numbers_of(ours.to_dict()), numbers_of(theirs))
        pd.testing.assert_frame_equal(ours.elasticities(), result.elasticities())


def test_a_lag_in_a_frame_of_shares_is_the_pipelines(study):
    model = {"linear": "1 + price", "instruments": "cost + lag_price + lag3_price + hausman(price)"}
    built = snfp.estimate(study.sales, **LOGIT | model, markets=PEAK)
    everything = snfp.estimate(study.sales, **LOGIT, markets=PEAK).data
    shares = everything[["market", "store", "product", "firm", "share", "price", "cost"]].assign(week=everything.date)
    ours = snfp.estimate(shares.sample(frac=1, random_state=0), **model)
    for key in ("markets", "rows", "moment_rows", "parameters", "diagnostics", "elasticities"):
        assert_same(ours.to_dict()[key], built.to_dict()[key], key)
    assert ours.to_dict()["diagnostics"]["serial_correlation"] is not None
    both = built.data.merge(ours.data, on=["market", "product"])
    np.testing.assert_array_equal(both.lag3_price_x, both.lag3_price_y)


@pytest.mark.parametrize(
    "respell",
    [
        lambda sales: sales.set_index(["store", "week"]),
        lambda sales: sales.assign(week=sales.week.dt.to_period("W"), product=sales["product"].astype("category")),
        lambda sales: sales.assign(
            store=sales.store.astype(object).mask(sales.store == 3, "3"), extra=[[1]] * len(sales)
        ),
        lambda sales: sales.assign(packs=sales.packs.astype("Int64"), kind=pd.cut(sales.cost, 2), flag=sales.cost > 1),
    ],
    ids=["index", "periods", "objects", "others"],
)
def test_pandas_own_types_change_nothing(study, respell):
    one, other = (snfp.estimate(sales, **LOGIT, markets=PEAK) for sales in (study.sales, respell(study.sales)))
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sales": None}, r"^data: There is no column 'units'.* go in sales="),
        ({"markets": {}}, r"\[markets\] size: it is missing"),
        ({"markets": PEAK | {"lag": 2}}, "Did you mean 'lags'"),
        ({"markets": True}, "markets: a bool is not allowed"),
        ({"markets": PEAK | {"join": [pd.DataFrame()]}}, 'goes under the key "file"'),
        ({"markets": PEAK | {"join": {"file": pd.DataFrame({"store": [99], "a": 1})}}}, r"^markets.join: none of its"),
        ({"markets": PEAK | {"join": {"file": "absent.csv"}}}, "there is no file"),
        ({"markets": PEAK | {"min_mean_units": 2}, "min_mean_units": 3}, "only one of the two"),
        ({"groups": {"by": "stor"}}, "Did you mean 'store'"),
        ({"scenarios": {"m": {"merge": ["North", "Sowth"]}}}, "Did you mean 'South'"),
    ],
    ids=str,
)
def test_mistakes_are_explained_and_leave_no_copy_of_the_data(study, tmp_path, monkeypatch, changes, message):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(snfp.InputError, match=message):
        snfp.estimate(study.sales, **LOGIT | {"markets": PEAK} | changes)
    assert list(tmp_path.iterdir()) == []


def test_sales_without_markets_are_told_what_to_add(study):
    with pytest.raises(snfp.InputError, match="peak_multiple"):
        snfp.estimate(study.sales.rename(columns={"packs": "units"}), "1 + price")


def test_estimate_itself_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(snfp.estimate)) is snfp.estimate


@pytest.mark.parametrize(
    ("config", "keywords", "shown"),
    [
        (
            'supply.costs = "1 + cost"\nconduct.weights = "weights.csv"',
            {"supply": {"costs": "1 + cost"}, "conduct": {"weights": WEIGHTS}},
            "gamma[cost]",
        ),
        (
            'supply = { costs = "1 + cost", instruments = "blp(cost)" }\nconduct.compare = ["bertrand", "monopoly"]',
            {
                "supply": {"costs": "1 + cost", "instruments": "blp(cost)"},
                "conduct": {"compare": ["bertrand", "monopoly"]},
            },
            "fits best",
        ),
    ],
    ids=["supply with profit weights", "a test of conduct"],
)
@pytest.mark.slow
def test_models_of_firms_are_the_pipelines_wherever_they_come_from(tmp_path, config, keywords, shown):
    sales = write_study(tmp_path).sales
    WEIGHTS.to_csv(tmp_path / "weights.csv", index=False)
    theirs = run_in(tmp_path, SHORT_CONFIG + config)
    result = snfp.estimate(sales, **LOGIT, markets=PEAK, **keywords)
    result.save(tmp_path / "result.zip")
    for ours in (result, snfp.load(tmp_path / "result.zip"), snfp.load(tmp_path / "run")):
        for key in ("parameters", "markups", "supply", "conduct_test"):
            assert_same(ours.to_dict().get(key), theirs.get(key), key)
        assert ours.elasticities().markup.mean() == pytest.approx(theirs["markups"]["markup_mean"])
        assert shown in ours.summary() and shown in ours._repr_html_()
