"""Agents reach their own markets, however the file spells stores and periods."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from snfp.data_prep import checking
from snfp.data_prep.tables import formats, long_table
from snfp.flows.commands.outline import SampleShards
from snfp.flows.config.loading import load_config
from snfp.flows.stages import keyed_file
from snfp.flows.stages.agent_file import store_agents
from snfp_core import estimate, keys
from snfp_core.data.frames import id_keys
from snfp_core.errors import InputError
from tests.flows.support import edit, results_of, sales_table, write_project

DAY = pl.col("day")
ISO_WEEK = DAY.dt.strftime("%G-W%V")
MONTH = DAY.dt.strftime("%Y-%m")


@pytest.fixture(autouse=True)
def in_pieces(monkeypatch):
    """Several parts of the file, buckets and shards, as a long table has."""
    whole = formats.read_table

    def in_parts(path, reading):
        for chunk in whole(path, reading):
            yield from (chunk._replace(frame=part) for part in chunk.frame.iter_slices(chunk.frame.height // 3 + 1))

    monkeypatch.setattr(long_table, "read_table", in_parts)
    monkeypatch.setattr(keyed_file, "_BUCKET_ROWS", 10)
    monkeypatch.setattr(keys, "shard_count", lambda rows: 3)


def dated_sales(stores=3, weeks=12):
    """Weeks that end on Sundays, across the end of a year of 53 weeks."""
    days = {week + 1: date(2020, 11, 29) + timedelta(weeks=week) for week in range(weeks)}
    return sales_table(stores, weeks).with_columns(day=pl.col("week").replace_strict(days), chain=pl.col("store") % 2)


def project(folder, sales, agents, by, markets="", data=""):
    config = write_project(folder, f'[agents]\npath = "agents.csv"\nby = {by}\n', sales)
    edit(config, "[markets]", f"{data}\n[markets]\n{markets}")
    edit(config, "[model]", '[model]\ndemographics = "income"')
    agents.write_csv(folder / "agents.csv")
    return config


def markets_and_agents(config):
    settings = load_config(config).main
    found = checking.check(settings.data, settings.markets)
    assert found.problems == []
    shards = SampleShards(found.markets.unique("_key"), 0)
    table = store_agents(settings, shards, found.origin, config.parent)
    markets = [shards.read(index, shards.columns) for index in range(len(shards))]
    matched = [
        one.assign(key=id_keys(one, table.by, None)).merge(
            table.read(index).pipe(lambda own: own[["income"]].assign(key=id_keys(own, table.by, None)))
        )
        for index, one in enumerate(markets)
    ]
    return pd.concat(markets), pd.concat(matched)


def label(store, period):
    """An income that tells whose it is."""
    return pl.format("{} in {}", store, period).alias("income")


@pytest.mark.parametrize("in_sales", [DAY, ISO_WEEK])
@pytest.mark.parametrize(
    ("key", "in_file", "span"),
    [
        ("week", DAY, "%Y-%m-%d"),
        ("week", (DAY - timedelta(3)).dt.strftime("%d.%m.%Y"), "%Y-%m-%d"),
        ("week", ISO_WEEK, "%Y-%m-%d"),
        ("date", DAY, "%Y-%m-%d"),
        ("month", MONTH, "%Y-%m"),
        ("year", DAY.dt.year(), "%Y"),
    ],
)
def test_periods_match_in_any_spelling(tmp_path, in_sales, key, in_file, span):
    sales = dated_sales()
    store = pl.col("store").cast(pl.String).str.zfill(3)
    agents = sales.select(store, in_file.alias(key), label("store", DAY.dt.strftime(span))).unique()
    config = project(tmp_path, sales.with_columns(week=in_sales).drop("day"), agents, ["store", key])
    markets, matched = markets_and_agents(config)
    assert len(matched) == len(markets) == 36
    assert (matched.income == matched.store + " in " + matched.date.dt.strftime(span)).all()


def test_a_year_and_a_week_may_be_two_columns(tmp_path):
    sales = dated_sales().with_columns(year=DAY.dt.iso_year(), week=DAY.dt.week())
    agents = sales.select("store", "year", "week", label("store", DAY)).unique()
    columns = 'columns = { week_year = "year" }'
    _, matched = markets_and_agents(project(tmp_path, sales, agents, ["store", "year", "week"], data=columns))
    assert len(matched) == 36
    assert (matched.income == matched.store + " in " + matched.date.dt.strftime("%Y-%m-%d")).all()


@pytest.mark.parametrize(("key", "in_file"), [("month", MONTH), ("week", DAY.dt.month_start())])
def test_pooled_markets_take_the_agents_of_their_area_and_month(tmp_path, key, in_file):
    sales = dated_sales().with_columns(week=DAY)
    agents = sales.select("chain", in_file.alias(key), label("chain", MONTH)).unique()
    config = project(tmp_path, sales.drop("day"), agents, ["chain", key], 'period = "month"\narea = "chain"')
    markets, matched = markets_and_agents(config)
    assert len(matched) == len(markets) == 8
    assert (matched.income == matched.store + " in " + matched.month).all()


@pytest.mark.parametrize(
    ("markets", "week", "refusal"),
    [
        ('period = "month"', DAY, "in the same month as earlier agents"),
        ('period = "month"', pl.col("week"), "the markets are pooled by month"),
        ('area = "chain"', DAY, "pools the stores"),
    ],
)
def test_agents_finer_than_the_markets_are_refused(tmp_path, markets, week, refusal):
    sales = dated_sales()
    agents = sales.select("store", week=week, income=1).unique()
    with pytest.raises(InputError, match=refusal):
        markets_and_agents(project(tmp_path, sales.with_columns(week=DAY), agents, ["store", "week"], markets))


def test_a_market_without_agents_is_named_by_its_date(tmp_path, run_here):
    sales = dated_sales().with_columns(week=DAY)
    agents = sales.filter((date(2021, 1, 3) != DAY) | (pl.col("store") != 2)).select("store", "week", income="cost")
    output = run_here("check", project(tmp_path, sales, agents, ["store", "week"]), status=2)
    assert "store 2, date 2021-01-03 has no agents" in output


def test_the_datas_encoding_and_decimal_mark_hold_and_ids_that_differ_stay_apart(tmp_path):
    names = {1: "Юг", 2: "юг", 3: "Север"}
    sales = dated_sales().with_columns(area=pl.col("store").replace_strict(names))
    config = project(tmp_path, sales, sales.head(1), ["area"], data='encoding = "cp1251"\ndecimal = ","')
    for path in (tmp_path / "sales").iterdir():
        path.write_text(path.read_text(encoding="utf-8"), encoding="cp1251")
    rows = "".join(f"{name};{store},250\n" for store, name in names.items())
    (tmp_path / "agents.csv").write_text(f"area;income\n{rows}", encoding="cp1251")
    _, matched = markets_and_agents(config)
    assert len(matched) == 36
    assert (matched.income == matched.store.astype(int) + 0.25).all()


@pytest.mark.slow
def test_the_estimates_are_the_notebooks(tmp_path, run_here, no_report):
    sales = dated_sales(stores=12, weeks=25)
    agents = pl.concat([sales.select("store", "week", "day").unique(maintain_order=True)] * 3)
    agents = agents.with_columns(income=np.random.default_rng(0).normal(size=agents.height))
    in_file = agents.select("store", "income", week=ISO_WEEK)
    run_here("run", project(tmp_path, sales.with_columns(week=DAY).drop("day"), in_file, ["store", "week"]))
    found = results_of(tmp_path / "study.toml")["parameters"]

    markets = sales.with_columns(market=pl.format("{}:{}", "store", "week"), share=pl.col("units") / 100_000)
    model = {"linear": "1 + price", "random": "0 + price", "instruments": "cost + I(cost**2) + I(cost**3)"}
    result = estimate(markets, **model, demographics="income", agents=agents, agents_by=["store", "week"])
    expected = result.tidy()
    assert "pi[price,income]" in found
    gaps = [entry["estimate"] for entry in found.values()] - expected.estimate
    assert (gaps.abs() < 0.02 * expected.std_error).all()
    np.testing.assert_allclose([entry["std_error"] for entry in found.values()], expected.std_error, rtol=1e-3)
