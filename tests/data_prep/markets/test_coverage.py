"""Breaks in coverage are found and dated, and ordinary ups and downs are not taken for them."""

import re
from datetime import date

import numpy as np
import polars as pl
import pytest

from snfp.data_prep.markets import coverage, exchange
from snfp.data_prep.settings import Columns, Data
from tests.data_prep.markets.panels import build, sunday, table, warning


def rates(stores=12, weeks=40, products=8):
    """The first three products have 72% of the sales."""
    return np.ones((stores, weeks, 1)) * np.r_[90, 60, 30, np.full(products - 3, 70 / (products - 3))]


def markets(tmp_path, rate, seed=0):
    random = np.random.default_rng(seed)
    sales = table(random.poisson(rate * random.lognormal(0, 0.3, rate.shape))).filter(pl.col("units") > 0)
    return build(tmp_path, sales.with_columns(firm=pl.col("product").replace({"p0": "Big", "p1": "Big"})))


def breaks(found):
    facts = found.result["data"]["coverage"]
    return sorted(date.fromisoformat(facts["date"][facts["week"].index(b["week"])]) for b in facts["breaks"])


@pytest.mark.parametrize(
    ("absent", "weeks", "words"),
    [
        (np.s_[:, 25:, :3], [25], "products leave.*: p0, p1, p2. Their firms are Big, p2"),
        (np.s_[:, :10, 1], [10], "products enter.*: p1"),
        (np.s_[:, 20:23, :2], [20, 23], "products leave"),
        (np.s_[:, 20, 0], [20, 21], "products enter"),
        (np.s_[:, 39, 0], [39], "products leave"),
        (np.s_[1:, 25:, :3], [25], "products leave"),
        (np.s_[7:, 30:], [30], "stores leave the data: their number goes from 12 to 7. Among them are s10, s11, s7"),
        (np.s_[:4, :8], [8], "stores enter the data: their number goes from 8 to 12. Among them are s0, s1, s2"),
        (np.s_[:6, 10:13], [10, 13], "stores leave"),
        (np.s_[:, 10:14], [14], f"no sales between week {sunday(9)} and week {sunday(14)}"),
    ],
)
def test_a_break_is_dated_and_named(absent, weeks, words, tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "BUCKET_ROWS", 1500)
    rate = rates()
    rate[:, :, 1] *= 1.2
    rate[absent] = 0
    found = markets(tmp_path, rate)
    assert breaks(found) == [sunday(t) for t in weeks]
    message = warning(found, "coverage_break")["message"]
    texts = [entry["text"] for entry in found.result["data"]["coverage"]["breaks"]]
    assert re.search(words, " ".join(texts)) and message.startswith(texts[0])
    assert all(f"week {sunday(week)}" in message for week in weeks)
    assert warning(found, "coverage_break")["severity"] == ("caution" if "no sales" in words else "grave")


def test_a_break_is_found_in_one_store_and_when_it_takes_three_weeks(tmp_path):
    one_store = rates(stores=1)
    one_store[:, 20:, :3] = 0
    staggered = rates(products=13)
    staggered[:, :, :3] = 20
    for product in range(3):
        staggered[:, 20 + product :, product] = 0
    assert [breaks(markets(tmp_path, rate)) for rate in (one_store, staggered)] == [[sunday(20)]] * 2


def test_only_the_largest_products_are_followed_and_that_is_enough(tmp_path, monkeypatch):
    monkeypatch.setattr(coverage, "_MOST_CELLS", 400)
    monkeypatch.setattr(exchange, "BUCKET_ROWS", 4000)
    rate = rates(products=30)
    rate[:, 25:, :2] = 0
    assert breaks(markets(tmp_path, rate)) == [sunday(25)]


def season(rate, random):
    rate[:, 15:25] *= 12


def season_of_slow_sellers(rate, random):
    rate[:] = 0.07
    rate[:, 15:25] *= 12


def long_promotion(rate, random):
    rate[:, 15:22, 0] *= 20


def turnover(rate, random):
    rate[:] = 20
    age = np.arange(40)[:, None] - random.integers(-20, 40, rate.shape[2])
    rate *= (age >= 0) & (age < 20)


def relaunch(rate, random):
    rate[:, :, 1] = rate[:, :, 0]
    rate[:, 20:, 0] = rate[:, :20, 1] = 0


def stores_missing_at_random(rate, random):
    rate[random.random(rate.shape[:2]) < 0.2] = 0


def holiday(rate, random):
    rate[:8, 20] = rate[:, 30] = 0


@pytest.mark.parametrize(
    "change", [season, season_of_slow_sellers, long_promotion, turnover, relaunch, stores_missing_at_random, holiday]
)
def test_ordinary_changes_are_no_breaks(change, tmp_path):
    rate = rates(products=60)
    change(rate, np.random.default_rng(0))
    assert breaks(markets(tmp_path, rate)) == []


def test_the_series_are_the_weekly_totals(tmp_path):
    units = np.array([[[1, 2], [3, 0]], [[4, 0], [0, 0]]])
    facts = build(tmp_path, table(units), serving=2).result["data"]["coverage"]
    assert (facts["quantity"], facts["stores"], facts["products"]) == ([3.5, 1.5], [2, 1], [1.5, 1])


@pytest.mark.slow
def test_beer_by_brand_and_month_has_its_break_in_week_318(shared_data, tmp_path):
    columns = Columns(product="brand", upc="upc", size="ounces")
    data = Data(shared_data / "beer.parquet", week_one=date(1989, 9, 20), columns=columns)
    found = build(tmp_path, data, period="month")
    assert warning(found, "coverage_break")["message"].startswith("In week 318 (1995-10-18), products leave")
    beer = pl.read_parquet(data.path)
    assert found.rows["quantity"].sum() == pytest.approx((beer["units"] * beer["ounces"]).sum())
