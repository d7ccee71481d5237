"""Lagged prices, in a frame of shares."""

import numpy as np
import pandas as pd
import pytest

import snfp
from tests.snfp_core.support import messages

MODEL = {"linear": "1 + x + prices", "instruments": "cost + lag_price"}
DAY = pd.Timestamp("2019-11-03")


@pytest.fixture(scope="module")
def gappy(small):
    """One week is absent everywhere, and other rows here and there."""
    return small[(small.week != 5) & (np.random.default_rng(0).random(len(small)) > 0.1)]


def test_a_lag_is_the_price_exactly_one_period_earlier(gappy):
    result = snfp.estimate(gappy, **MODEL)
    prices = {(row.store, row.product_ids, row.week): row.prices for row in gappy.itertuples()}
    wanted = [prices.get((row.store, row.product_ids, row.week - 1), np.nan) for row in gappy.itertuples()]
    np.testing.assert_array_equal(result.data.lag_price, wanted)
    left_out = pd.Series(np.isnan(wanted), gappy.index).groupby(gappy.market_ids).transform("all")
    assert messages(result)["missing_instruments"].startswith(f"{gappy.market_ids[left_out].nunique()} markets are")
    assert result.elasticities().own_price.isna().equals(left_out) and left_out[gappy.week == 6].all()


@pytest.mark.parametrize(
    "spell",
    [
        lambda week: DAY + pd.to_timedelta(7 * week, "D"),
        lambda week: (DAY + pd.to_timedelta(28 * week, "D")).dt.strftime("%Y-%m-%d"),
        lambda week: (DAY + pd.to_timedelta(7 * week, "D")).dt.tz_localize("America/Chicago"),
        lambda week: week.map(lambda number: (DAY + pd.offsets.MonthEnd(number + 1)).date()),
        lambda week: week.map(lambda number: pd.Period("2019Q3") + number),
        lambda week: week.astype(str),
        lambda week: pd.Categorical("w" + week.astype(str), [f"w{number}" for number in range(20)], ordered=True),
    ],
    ids=["dates", "four weeks as text", "zones", "months' ends", "quarters", "numbers as text", "ordered"],
)
def test_periods_may_be_spelt_in_any_way(gappy, spell):
    one, other = (snfp.estimate(frame, **MODEL) for frame in (gappy, gappy.assign(week=spell(gappy.week))))
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())
    correlations = [result.to_dict()["diagnostics"]["serial_correlation"] for result in (one, other)]
    assert correlations[0] == pytest.approx(correlations[1])


def test_a_column_of_ones_own_is_left_alone_and_a_made_one_is_made_again(gappy, tmp_path):
    own = snfp.estimate(gappy.assign(lag_price=gappy.cost2), **MODEL)
    pd.testing.assert_frame_equal(own.tidy(), snfp.estimate(gappy, MODEL["linear"], "", "cost + cost2").tidy())
    made = snfp.estimate(gappy, **MODEL)
    made.save(tmp_path / "result.zip")
    pd.testing.assert_frame_equal(snfp.load(tmp_path / "result.zip").elasticities(), made.elasticities())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data.drop(columns="week"), "a column `week`"),
        (lambda data: data.drop(columns="store"), "ambiguous, as several rows are for product_ids"),
        (lambda data: data.assign(week="w" + data.week.astype(str)), "order of the periods"),
        (lambda data: data.assign(week=7 * data.week), "no row has lag_price"),
    ],
)
def test_a_lag_that_cannot_be_made_is_explained(gappy, damage, message):
    with pytest.raises(snfp.InputError, match=message):
        snfp.estimate(damage(gappy), **MODEL)
