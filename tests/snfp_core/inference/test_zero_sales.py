"""The warning about dropped zeros: when it is raised, what it compares, and what it advises."""

import numpy as np
import pytest

from tests.snfp_core.counts import EFFECTS, iv_logit, mean_units, on_shelf, run, simulate, sold
from tests.snfp_core.support import messages

SLOW = simulate()
MIXED = simulate(spread=2.0, people=1500)
FAST = simulate(people=1_000_000)


def warning(data, **settings):
    return messages(run(data, **EFFECTS | {"zeros": "drop"} | settings)).get("zero_sales")


def with_sizes_by_week(data):
    return data.assign(shares=data.shares * (1 + data.week / 100))


@pytest.mark.parametrize(
    "data",
    [
        SLOW,
        sold(SLOW),
        sold(SLOW).drop(columns="units"),
        with_sizes_by_week(sold(SLOW)).drop(columns="units"),
        SLOW.drop(columns=["units", "store", "week"]),
    ],
    ids=["zero rows", "absent rows", "shares alone", "changing sizes", "as given"],
)
def test_it_is_raised_however_the_zeros_show(data):
    assert "Too few products" in warning(data, absorb="product_ids")


@pytest.mark.parametrize("dropped", [[], ["units"]])
@pytest.mark.parametrize("available", [1.0, 0.6])
def test_fast_sellers_are_quiet_even_when_they_come_and_go(available, dropped):
    data = FAST[np.random.default_rng(0).random(len(FAST)) < available]
    assert warning(data.drop(columns=dropped)) is None


def test_each_remedy_quiets_it():
    assert warning(MIXED, zeros="exponential") is None
    assert warning(MIXED, min_mean_units=10) is None


def test_its_figures_are_those_worked_out_by_hand():
    message = warning(MIXED)
    fast = (MIXED.units > 0) & (mean_units(MIXED) >= 10)
    assert f"In {(MIXED.units[on_shelf(MIXED)] == 0).mean():.0%} of the periods" in message
    assert f"from {iv_logit(MIXED, MIXED.units > 0):.3g} to {iv_logit(MIXED, fast):.3g} " in message
    assert f"average 10 or more packs a period ({fast.sum()} rows)" in message


def test_without_counts_the_fast_sellers_are_those_that_never_missed():
    missed = (on_shelf(MIXED) & (MIXED.units == 0)).groupby([MIXED.store, MIXED.product_ids]).transform("any")
    message = warning(MIXED.drop(columns="units"))
    assert f"to {iv_logit(MIXED, (MIXED.units > 0) & ~missed):.3g} " in message
    assert "sold in every period" in message


ERRATIC = FAST.assign(units=np.where(FAST.week == 2, 1, FAST.units))[np.random.default_rng(0).random(len(FAST)) < 0.8]


@pytest.mark.parametrize(
    ("data", "settings", "advised"),
    [
        (MIXED, {}, ["min_mean_units = 10"]),
        (MIXED, {"min_mean_units": 0.1}, ["raise [markets]"]),
        (MIXED.drop(columns="units"), {}, []),
        (SLOW, {}, []),
        (SLOW, {"min_mean_units": 0.1}, []),
        (ERRATIC, {}, []),
        (SLOW.assign(lag_price=SLOW.cost), {"instruments": "lag_price"}, ["for every week"]),
    ],
    ids=["fast sellers", "low minimum", "no counts", "none fast", "none faster", "all fast", "lag"],
)
def test_it_advises_only_what_can_work_and_is_not_yet_done(data, settings, advised):
    message = warning(data, **settings)
    remedies = ["min_mean_units = 10", "raise [markets]", "for every week"]
    assert [remedy for remedy in remedies if remedy in message] == advised
    assert 'zeros = "exponential"' in message
