"""Micro moments in a notebook: their formulas, their surveys, tables of purchases, and bad input."""

import numpy as np
import pandas as pd
import pytest

import snfp
from benchmarks.hard import households
from snfp_core.data.frames import MemoryFrames, keyed_frame
from snfp_core.model.expressions import Expression
from snfp_core.model.factors import product_of
from tests.snfp_core.support import distance, messages

STATED = {"mean": "income", "value": 0.1, "observations": 500}


@pytest.fixture(scope="module")
def world():
    return households.simulate(10, 20, np.random.default_rng(0), noise=0.1)


@pytest.fixture(scope="module")
def trips(world):
    return world.trips(400, 20, np.random.default_rng(1))


def run(world, micro, **changes):
    settings = {"agents": world.agents, "cluster": "market", "integration": "quadrature", "nodes": 12}
    return snfp.estimate(world.data, **households.MODEL | settings | changes, micro=micro)


def from_table(trips, **changes):
    return {name: {**moment, "purchases": trips, **changes} for name, moment in households.MOMENTS.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(income):price / 2", lambda income, price, firm: np.log(income) * price / 2),
        ("(income - price) ** 2 - I(1 / income)", lambda income, price, firm: (income - price) ** 2 - 1 / income),
        ("firm != 'a:b' | `the age` >= 2", lambda income, price, firm: firm not in (None, "a:b") or income >= 2),
        ("not (firm in ['c', 7] and income > 1)", lambda income, price, firm: not (firm in ("c", "7") and income > 1)),
        ("outside * income + (1 < price <= 2)", lambda income, price, firm: (not firm) * income + (1 < price <= 2)),
    ],
)
def test_formulas_multiply_out_to_their_value_for_each_consumer_and_choice(text, expected):
    agents = pd.DataFrame({"income": [0.5, 1.5, 3.0], "the age": [0.5, 1.5, 3.0]})
    products = pd.DataFrame({"price": [1.0, 2.0, 4.0], "firm": ["a:b", "c", "7"]})
    found = 0
    for term, coefficient in Expression("", text).as_number(list(agents)).items():
        by_choice = np.append(product_of(term.columns, products, ""), not term.columns)
        found += coefficient * np.outer(product_of(term.traits, agents, ""), by_choice)
    choices = [*products.itertuples(index=False), (0.0, None)]
    np.testing.assert_allclose(found, [[float(expected(y, *choice)) for choice in choices] for y in agents.income])


def test_purchases_give_the_values_and_errors_of_a_plain_calculation(world, trips, many_shards, tmp_path):
    rng = np.random.default_rng(2)
    table = trips.assign(weights=rng.uniform(0.5, 2, len(trips)))
    strays = table.dropna().head(7).assign(market_ids=-1), table.dropna().head(3).assign(product_ids=9)
    result = run(world, from_table(pd.concat([table, *strays])), pilot_markets=50)

    rows = table.dropna().merge(world.data, on=["market_ids", "product_ids"])
    share = rows.weights / rows.weights.sum()
    income, price = (rows[name] - share @ rows[name] for name in ("income", "prices"))
    values = share @ rows.income, share @ (income * price)
    pulls = pd.DataFrame({"buyers": share * income, "dear": share * (income * price - values[1])})
    by_household = pulls.groupby(rows.household).sum()
    covariance = by_household.T @ by_household * len(by_household) / (len(by_household) - 1)
    fits = pd.DataFrame(result.to_dict()["micro"]).T
    np.testing.assert_allclose(fits.value.astype(float), values)
    np.testing.assert_allclose(result._fitted.designed.design.problem.micro.sample_covariance, covariance)
    np.testing.assert_allclose(fits.std_error.astype(float) ** 2, np.diag(covariance))
    assert fits.loc["dear", ["observations", "households"]].tolist() == [len(rows), len(by_household)]
    assert fits.std_error["buyers"] > 2 * np.sqrt(pulls.buyers @ pulls.buyers)  # households repeat
    assert "7 rows are outside the markets, and left out. 3 rows name" in messages(result)["purchases_left_out"]

    # Five instruments can't identify six parameters without them.
    assert distance(result.tidy(), pd.Series(households.TRUTH)) < 3
    with pytest.raises(snfp.InputError, match="too few instruments"):
        run(world, None)

    result.save(tmp_path / "result.zip")
    loaded = snfp.load(tmp_path / "result.zip")
    assert loaded.to_dict()["micro"] == result.to_dict()["micro"]
    pd.testing.assert_frame_equal(loaded.elasticities(), result.elasticities())


def test_a_table_without_markets_brings_its_own_columns_in_any_letter_case(world, trips):
    data = world.data.assign(firm=np.where(world.data.product_ids < 2, "Alder", "Birch"))
    rows = trips.merge(data, on=["market_ids", "product_ids"], how="left")
    table = pd.DataFrame(
        {"Household": rows.household, "INCOME": rows.income, "product": rows.product_ids.astype(object).fillna("NA")}
    )
    table["firm"] = rows.firm.mask(rows.index % 2 == 0, rows.firm.str.upper())
    micro = {
        "alder": {"mean": "income", "among": "firm == 'Alder'", "purchases": table},
        "rich": {"mean": "inside", "among": "income > 0", "purchases": table},
    }
    fits = run(world._replace(data=data), micro).to_dict()["micro"]
    assert fits["alder"]["value"] == pytest.approx(rows.income[rows.firm == "Alder"].mean())
    assert fits["rich"]["value"] == pytest.approx(rows.product_ids[rows.income > 0].notna().mean())


def test_a_panel_of_some_stores_is_named_unless_the_moments_keep_to_them(world, trips):
    half = world.data.store.median()
    some = trips[trips.market_ids.isin(world.data.market_ids[world.data.store < half])]
    assert "of the markets are in a store that has no row" in messages(run(world, from_table(some)))["panel_coverage"]
    assert "panel_coverage" not in messages(run(world, from_table(some, markets=f"store < {half}")))
    thin = trips[trips.household.isin(trips.household.unique()[:: trips.household.nunique() // 60])]
    assert "panel_coverage" not in messages(run(world, from_table(thin)))


def test_columns_that_look_like_the_product_or_the_weights_are_named(world, trips):
    table = trips.merge(world.data[["market_ids", "product_ids", "prices"]].astype({"product_ids": float}), how="left")
    table = table.rename(columns={"product_ids": "upc"}).fillna({"prices": 0}).assign(weight=2.0)
    said = " ".join(found["message"] for found in run(world, from_table(table)).warnings)
    assert "though 'upc' is empty in some" in said and "not weighted by 'weight'" in said


def test_a_moment_of_markets_that_the_pilot_lacks_still_counts(world, trips):
    micro = world.surveyed(trips)
    last = MemoryFrames(keyed_frame(world.data, False), 0).read(0, ["market_ids"]).market_ids.iloc[-1]
    far = {"mean": "income", "markets": f"market_ids == {last}", "value": 3.0, "observations": 30}
    result = run(world, micro | {"far": far}, pilot_markets=20)
    assert " far (" in messages(result)["micro_misfit"]
    assert "overidentification_rejected" in messages(result)
    assert distance(result.tidy(), run(world, micro | {"far": far}).tidy().estimate) < 0.05


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": "incme"}, r"\[micro.one\] mean: there is no column 'incme'. Did you mean 'income'"),
        ({"mean": "prices"}, "names none of the agents' traits"),
        ({"mean": "log(income - prices)"}, "doesn't multiply out"),
        ({"mean": "log(income)"}, "missing or infinite for some agents"),
        ({"mean": "C(income)"}, "can't be worked out"),
        ({"among": "x = 1"}, "can't be read"),
        ({"among": "product_ids in ['1', 'Two']"}, "no row of the data has product_ids == 'Two'"),
        ({"among": "x > 99"}, "no consumer"),
        ({"among": "outside", "mean": "income * prices"}, "the same for every consumer"),
        ({"markets": "x > 0"}, "only some products of market"),
        ({"sampled": "x > 2"}, "fewer consumers"),
        ({"market_weights": "size"}, "needs a column 'market_size'"),
        ({"covariance": ["income", "x"]}, "either mean or covariance"),
        ({"observations": None}, "give its value and observations"),
        ({"survey": "s", "mean": "2 * income + 1"}, "follows from the earlier moments"),
    ],
)
def test_bad_moments_are_explained(world, changes, message):
    with pytest.raises(snfp.InputError, match=message):
        run(world, {"first": {**STATED, "survey": "s"}, "one": STATED | changes})


@pytest.mark.parametrize(
    ("damage", "changes", "message"),
    [
        (lambda t: t.drop(columns="household"), {}, "no column 'household'"),
        (lambda t: t.drop(columns="market_ids"), {}, "no column 'prices'. Add it, or add the columns"),
        (lambda t: t.assign(market_ids=-1), {}, "no row is in one of the markets"),
        (lambda t: t.assign(product_ids="Alder"), {}, "no row names a product"),
        (lambda t: t.assign(income=t.income.mask(t.household == 4)), {}, "missing or infinite for household 4"),
        (lambda t: t.assign(weights=-1), {}, "not a number of 0 or more"),
        (lambda t: t[t.household < 10], {}, "among 10 households"),
        (lambda t: t.dropna(), {"among": "all"}, "every row of the table is a purchase"),
        (lambda t: t, {"value": 1}, "worked out from purchases"),
    ],
)
def test_bad_purchases_are_explained(world, trips, damage, changes, message):
    with pytest.raises(snfp.InputError, match=message):
        run(world, from_table(damage(trips), **changes))


@pytest.mark.parametrize("settings", [{"cells": {"by": "store"}}, {"groups": {"by": "store"}}, {"refine": False}])
def test_what_can_not_use_the_surveys_is_refused(world, settings):
    with pytest.raises(snfp.InputError, match="micro"):
        run(world, {"one": STATED}, **settings)
