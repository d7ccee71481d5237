"""What a user of PyBLP types by habit."""

import numpy as np
import pandas as pd
import pytest

import snfp
from tests.snfp_core.support import run


@pytest.mark.parametrize(
    ("habit", "ours"),
    [
        ({"absorb": "C(store) + C(week):C(region)"}, {"absorb": ["store", "week:region"]}),
        ({"random": "1", "fixed": {"sigma[1]": 0.5}}, {"random": "1", "fixed": {"sigma[Intercept]": 0.5}}),
    ],
)
def test_a_habit_with_one_meaning_has_it(small, habit, ours):
    one, other = (run(small, **{"random": ""} | keywords).tidy() for keywords in (habit, ours))
    pd.testing.assert_frame_equal(one, other)


def test_a_record_array_with_a_matrix_is_a_table(small):
    kinds = [("market_ids", "O", (1,)), ("shares", "f8", (1,)), ("prices", "f8"), ("demand_instruments", "f8", (2,))]
    records = np.zeros(len(small), [*kinds, ("nesting_ids", "O", (0,))])
    records["market_ids"], records["shares"] = small[["market_ids"]], small[["shares"]]
    records["prices"], records["demand_instruments"] = small.prices, small[["cost", "cost2"]]
    ours = snfp.estimate(small, "1 + prices", instruments="cost + cost2", cluster="market")
    pd.testing.assert_frame_equal(snfp.estimate(records, "1 + prices").tidy(), ours.tidy())


@pytest.mark.parametrize(
    ("habit", "ours"),
    [
        ({"method": "1s"}, "2sls"),
        ({"sigma": np.eye(2)}, "start="),
        ({"integration": "product"}, "quadrature"),
        ({"supply": {"costs": "1", "costs_type": "log"}}, '"form": "log"'),
    ],
)
def test_other_habits_are_refused_with_our_spelling(small, habit, ours):
    with pytest.raises(snfp.InputError, match=ours):
        run(small, **habit)


def test_new_owners_by_row_do_not_merge_every_firm(small):
    result = run(small, random="")
    with pytest.raises(snfp.InputError, match="List the firms that merge"):
        result.scenario(merge=small.firm_ids.replace(1, 0))
    pd.testing.assert_frame_equal(result.scenario(merge=small.firm_ids), result.scenario(merge=small.firm_ids.unique()))
