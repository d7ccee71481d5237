"""Costs, pass-through and new equilibria under each conduct: against PyBLP, and against profits in NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pyblp
import pytest

import snfp
from tests.snfp_core import panel
from tests.snfp_core.test_pyblp import ours, solve, theirs

WEIGHTS = pd.DataFrame({"firm": [0, 1, 2, 0], "other": [1, 0, 0, 2], "weight": [0.6, 0.2, 0.4, 0.1]})
KAPPA = np.array([[1, 0.6, 0.1], [0.2, 1, 0], [0.4, 0, 1]])
CONDUCTS = {
    "bertrand": ({}, lambda f, g: f == g),
    "monopoly": ({"model": "monopoly"}, "monopoly"),
    "single_product": ({"model": "single_product"}, "single"),
    "weights": ({"weights": WEIGHTS}, lambda f, g: KAPPA[f, g]),
    "ownership": ({"ownership": "ownership"}, lambda f, g: KAPPA[f, g]),
}
TIGHT = pyblp.Iteration("simple", {"atol": 1e-13})
LOGIT = {"linear": "1 + x + prices", "instruments": panel.INSTRUMENTS, "cluster": "market"}


@cache
def simulated(features):
    data, agents = panel.simulate(stores=8, weeks=5, noise=0.03, features=features)
    return data.sample(frac=1, random_state=0).reset_index(drop=True), agents  # ownership columns follow this order


def with_columns(data, ownership):
    return data.assign(**{f"ownership{k}": column for k, column in enumerate(ownership.T)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Detected that the estimated covariance", "ignore:.*merger_without_effect")
@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("bertrand", ("demographics", "absorb")),
        ("monopoly", ("correlated",)),
        ("single_product", ("nests",)),
        ("weights", ("nests", "rho_by_nest")),
        ("ownership", ("formula",)),
    ],
)
def test_costs_passthrough_prices_and_profits_are_pyblps(name, others):
    features, (conduct, kappa) = ("lognormal", *others), CONDUCTS[name]
    data, agents = simulated(features)
    ownership = pyblp.build_ownership(data, kappa)
    result = ours(with_columns(data, ownership) if name == "ownership" else data, agents, features, conduct=conduct)
    results = solve(theirs(data, agents, features)[0], result.tidy().estimate)
    costs = results.compute_costs(ownership=ownership)
    np.testing.assert_allclose(result.elasticities().cost, costs.ravel(), atol=1e-6)
    assert "unused_columns" not in {found["code"] for found in result.warnings}

    # A merger with savings and an excise, in the widest markets.
    changes = {"merge": [0, 1], "cost_change": {"firm:0": -0.05, 1: 0.02}, "unit_tax": {"firm:2": 0.1}}
    rows = result.scenario(**changes)
    new_costs = costs.ravel() * np.select([data.product_ids == 0, data.product_ids == 1], [0.95, 1.02], 1.0)
    new_costs += 0.1 * (data.firm_ids == 2)
    for market in data.market_ids.value_counts().index[:2]:
        own = (data.market_ids == market).to_numpy()
        before = ownership[own, : own.sum()]
        passthrough = results.compute_passthrough(ownership=before, market_id=market)
        np.testing.assert_allclose(result.passthrough_matrix(market), passthrough, atol=1e-5)

        partners = np.outer(*[data.firm_ids[own] < 2] * 2) & (name != "single_product")
        after, costs_after = np.where(partners, 1.0, before), new_costs[own].to_numpy()
        prices = results.compute_prices(ownership=after, costs=costs_after, market_id=market, iteration=TIGHT)
        shares = results.compute_shares(prices, market_id=market)
        profits = results.compute_profits(prices, shares, costs_after, market_id=market)
        found = rows.loc[own, ["price_after", "share_after", "profit_after"]]
        np.testing.assert_allclose(found, np.hstack([prices, shares, profits]), rtol=1e-5)

        slopes = results.compute_demand_jacobians(market_id=market)
        diversion, margins = -slopes.T / np.diag(slopes)[:, None], data.prices[own] - costs.ravel()[own]
        pressure = ((after - before) * diversion) @ margins / data.prices[own]
        np.testing.assert_allclose(rows.upp[own], pressure.where(data.firm_ids[own] < 2), atol=1e-7)
    np.testing.assert_allclose(rows.profit_before, results.compute_profits(costs=costs).ravel(), rtol=1e-5)


@pytest.fixture(scope="module")
def nested():
    """Nested logit demand in NumPy, from one market's rows to shares at any prices, and its estimate."""
    data = panel.simulate(stores=6, weeks=6, noise=0.03, features=("nests", "plain"))[0]
    data = data[(data.market_ids != 3) | (data.product_ids == 0)].reset_index(drop=True)
    data["shares"] *= np.where(data.store < 3, 0.9 / data.groupby("market_ids").shares.transform("sum"), 1.0)
    data["market_size"] = 100.0 + data.store
    model = LOGIT | {"nests": "nesting_ids", "fixed": {"rho": 0.5}, "absorb": "store", "linear": "0 + x + prices"}

    def fit(**conduct):
        return snfp.estimate(data, **model, conduct=conduct)

    alpha = fit().tidy().estimate["prices"]

    def shares(rows, prices):
        within = rows.shares / rows.groupby("nesting_ids").shares.transform("sum")
        delta = np.log(rows.shares / (1 - rows.shares.sum())) - 0.5 * np.log(within)
        odds = np.nan_to_num(np.exp((delta + alpha * (prices - rows.prices)).to_numpy() / 0.5))
        in_nest = np.equal.outer(*[rows.nesting_ids.to_numpy()] * 2) @ odds + 1e-300
        inside = odds / in_nest**0.5
        return inside / (1 + inside.sum())

    return data, fit, shares, alpha


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("model", ["bertrand", "cournot"])
def test_no_firm_gains_by_moving_before_or_after_taxes_a_merger_and_a_removal(nested, model, weighted):
    data, fit, shares, alpha = nested
    result = fit(model=model, **{"weights": WEIGHTS} if weighted else {})
    after = result.scenario(merge=[1, 2], tax={"*": 0.1, 3: 0.3}, unit_tax=0.05, remove=[0])
    data = data.assign(cost=result.elasticities().cost, price_after=after.price_after)
    assert (after.price_after.isna() == (data.product_ids == 0)).all()
    assert (data.groupby("market_ids").product_ids.max() == 0).any()  # some market is left empty
    kappa = KAPPA if weighted else np.eye(3)
    merged = kappa.copy()
    merged[1:, 1:] = 1

    def gains(rows, prices, kept, costs, kappa):
        """Of each product's owner, from one more unit of its price, or of its quantity at the others' quantities."""
        sold, firms = np.isfinite(prices), rows.firm_ids.to_numpy()
        slopes, profits = np.zeros((2, sold.sum(), sold.sum()))
        for k, moved in enumerate(prices + 1e-20j * np.eye(len(rows))[sold]):  # a complex step loses no digits
            sales = shares(rows, moved)
            slopes[:, k], profits[:, k] = 1e20 * np.imag([sales, (kept * moved - costs) * sales])[:, sold]
        profits = profits @ np.linalg.inv(slopes) if model == "cournot" else profits
        return np.diag(kappa[np.ix_(firms[sold], firms[sold])] @ profits)

    for market in data.market_ids.unique()[::3]:
        rows = data[data.market_ids == market]
        costs, prices, found = rows.cost.to_numpy(), rows.price_after.to_numpy(), after.loc[rows.index]
        kept = 1 / np.where(rows.product_ids == 3, 1.3, 1.1)
        np.testing.assert_allclose(gains(rows, rows.prices.to_numpy(), 1, costs, kappa), 0, atol=1e-6)
        np.testing.assert_allclose(gains(rows, prices, kept, costs + 0.05, merged), 0, atol=1e-6)
        np.testing.assert_allclose(found.share_after, shares(rows, prices), atol=1e-9)
        outside = 1 - shares(rows, prices).sum(), 1 - rows.shares.sum()
        np.testing.assert_allclose(found.surplus_change, np.log(outside[0] / outside[1]) / alpha, atol=1e-8)


def test_figures_by_firm_are_those_of_the_rows(nested):
    data, fit, _, _ = nested
    result, changes = fit(), {"merge": [1, 2], "cost_change": {"firm:2": -0.1}, "tax": {"firm:0": 0.2}}
    rows, table = data.join(result.scenario(**changes).iloc[:, 2:]), result.scenario_by_firm(**changes)
    firms, table = data.firm_ids.astype(str), table.sort_index()
    np.testing.assert_allclose(table.price_change_mean, (rows.price_after / rows.prices - 1).groupby(firms).mean())
    np.testing.assert_allclose(table.upp, rows.upp.groupby(firms).mean())
    profits = rows[["profit_before", "profit_after"]].mul(data.market_size, axis=0).groupby(firms).sum()
    np.testing.assert_allclose(table.profit_change, profits.profit_after / profits.profit_before - 1)

    shocks = np.select([firms == "2", firms == "0"], [-0.1 * result.elasticities().cost, 0.2 * data.prices], np.nan)
    passed = np.sign(shocks) * (rows.price_after - result.scenario(merge=[1, 2]).price_after)
    np.testing.assert_allclose(
        table.pass_through, passed.groupby(firms).mean() / abs(pd.Series(shocks)).groupby(firms).mean()
    )
    taxes = (firms == "0") * rows.price_after * 0.2 / 1.2 * rows.share_after * data.market_size
    assert result.scenario_summary(**changes)["tax_revenue"] == pytest.approx(taxes.sum())


def test_a_firms_errors_follow_the_price_coefficient_where_it_is_in_few_markets():
    data = panel.simulate(stores=8, weeks=8, noise=0.3)[0]
    data["firm_ids"] = data.firm_ids.mask((data.product_ids == 5) & (data.store < 2), 3)
    model = {"linear": "1 + x", "random": "0 + prices", "lognormal": "prices", "instruments": panel.INSTRUMENTS}
    result = snfp.estimate(data, **model, fixed={"sigma[prices]": 0})
    mu, error = result.tidy().loc["mu[prices]", ["estimate", "std_error"]]
    changes, figures = {"merge": [0, 1], "unit_tax": {"firm:3": 0.2}}, ["price_change_mean", "profit_change"]
    above, below = (
        snfp.estimate(data, **model, fixed={"sigma[prices]": 0, "mu[prices]": mu + step}).scenario_by_firm(**changes)
        for step in (1e-3, -1e-3)
    )
    expected = (above[figures] - below[figures]).abs() / 2e-3 * error
    found = result.scenario_by_firm(**changes)[["price_change_std_error", "profit_change_std_error"]]
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_weights_by_period_and_a_saved_result(nested, tmp_path):
    data, fit, _, _ = nested
    by_week = pd.concat([WEIGHTS.assign(period=week) for week in (0, 1, 2)])
    by_week.to_csv(tmp_path / "weights.csv", sep=";", index=False)
    result = fit(weights=tmp_path / "weights.csv")
    expected = fit(weights=WEIGHTS).elasticities().cost.where(data.week < 3, fit().elasticities().cost)
    np.testing.assert_allclose(result.elasticities().cost, expected)
    assert (
        "no row for 18 of 36 markets"
        in {found["code"]: found["message"] for found in result.warnings}["unmatched_weights"]
    )
    result.save(tmp_path / "result.zip")
    pd.testing.assert_frame_equal(snfp.load(tmp_path / "result.zip").scenario(tax=0.1), result.scenario(tax=0.1))


@pytest.mark.parametrize(
    ("conduct", "message"),
    [
        ({"weights": WEIGHTS.assign(weight=30)}, "Write 30% as 0.3"),
        ({"weights": WEIGHTS.assign(other=0)}, "own profit"),
        ({"weights": pd.concat([WEIGHTS, WEIGHTS])}, "repeats an earlier pair"),
        ({"weights": WEIGHTS.assign(weight=[0.1, None, 0.1, 0.1])}, "firm = 1, other = 0.*empty cell"),
        ({"weights": WEIGHTS.assign(source="filings")}, "no column 'source'"),
        ({"weights": WEIGHTS.assign(product_ids=1)}, "varies within market"),
        ({"weights": WEIGHTS.assign(firm=list("abcd"))}, "no weight applies in any market"),
        ({"weights": WEIGHTS.drop(columns="other")}, "no column 'other'"),
        ({"weights": "nowhere.csv"}, "No such file"),
        ({"weights": WEIGHTS, "model": "monopoly"}, "no room for weights"),
        ({"ownership": "owner"}, "no column 'owner0'"),
        ({"compare": ["bertrand"]}, "two models or more"),
    ],
)
def test_conduct_that_cant_be_used_is_refused(nested, conduct, message):
    with pytest.raises(snfp.InputError, match=message):
        nested[1](**conduct)


def test_ownership_columns_must_be_those_of_these_rows(nested):
    data = with_columns(nested[0], pyblp.build_ownership(nested[0], lambda f, g: KAPPA[f, g]))
    for rows, message in ((data[data.product_ids != 3], "more products than it has"), (data[::-1], "itself is not 1")):
        with pytest.raises(snfp.InputError, match=message):
            snfp.estimate(rows, **LOGIT, conduct={"ownership": "ownership"})


def test_scenarios_that_cant_be_played_are_refused(nested):
    result = nested[1](model="monopoly")
    for changes, message in (
        ({"price_change": 0.1, "tax": 0.1}, "either price_change or merge"),
        ({"tax": 10}, "a fraction"),
        ({"remove": "*"}, "remove: there is no product"),
        ({"cost_change": {"firm:7": 0.1}}, "cost_change: there is no product 'firm:7'"),
    ):
        with pytest.raises(snfp.InputError, match=message):
            result.scenario_summary(**changes)
    with pytest.warns(UserWarning, match="merger_without_effect"):
        np.testing.assert_allclose(result.scenario(merge=[0, 1]).price_after, nested[0].prices)
