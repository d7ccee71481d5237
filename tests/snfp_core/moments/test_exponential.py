"""The exponential moment, against a twin in plain NumPy that has dummies in place of absorbed effects."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root

import snfp
from snfp_core import keys
from snfp_core.data.store import MemoryStore
from snfp_core.errors import InputError
from snfp_core.model.choice import MixedLogit
from snfp_core.moments.passes import Passes
from snfp_core.moments.registry import parameters_of
from snfp_core.runner import Serial
from tests.snfp_core import linear_gmm
from tests.snfp_core.counts import EFFECTS, SERIES, assert_same, dummies, mean_units, on_shelf, run, simulate, sold
from tests.snfp_core.support import messages

DATA = simulate()
VARIED = simulate(sigma=0.8, appeal=-1.5, people=100, seed=1)
PLAIN = {"weighting": "2sls", "small_sample": False}
RANDOM = {
    "random": "0 + prices",
    "instruments": "cost + I(cost**2) + rival_cost",
    "integration": "quadrature",
    "nodes": 9,
}
ZERO = DATA.index[on_shelf(DATA) & (DATA.units == 0)]


class Twin:
    """theta is the price coefficient and any sigma, after an intercept if there are no effects."""

    def __init__(self, data, z, effects, rows=None):
        self.data = data
        self.effects = effects
        self.rows = (on_shelf(data) if rows is None else rows).to_numpy()
        self.part = data[self.rows]
        self.z = np.column_stack(z if effects else [np.ones(len(data)), *z])[self.rows]
        self.dummies = dummies(self.part, SERIES, ["week"])

    def numerators(self, theta):
        data = self.data
        intercept, slope, *sigma = [0, *theta] if self.effects else theta
        outside = data.market_size - data.groupby("market_ids").units.transform("sum")
        index = ((self.correction(*sigma) if sigma else 0) - intercept - slope * data.prices)[self.rows]
        odds = (data.units / (outside + 1))[self.rows]
        if self.effects:
            index -= index.groupby(self.part.product_ids).transform("mean")
            odds /= odds.groupby(self.part.product_ids).transform("mean") + odds.mean()
        return (odds * np.exp(index)).fillna(0).to_numpy()

    def correction(self, sigma):
        shares, prices = (self.data[name].fillna(0).to_numpy().reshape(-1, 6) for name in ("shares", "prices"))
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        tastes = np.exp(sigma * prices[..., None] * nodes)
        odds = shares / (1 - shares.sum(axis=1, keepdims=True))
        factor = np.ones_like(odds)  # exp(K)
        for _ in range(500):
            denominators = 1 + ((odds * factor)[..., None] * tastes).sum(axis=1, keepdims=True)
            before = factor
            factor = (1 - shares.sum(axis=1, keepdims=True)) / (tastes / denominators @ (weights / weights.sum()))
            if np.abs(factor / before - 1).max() < 1e-14:
                return np.log(factor).ravel()
        raise AssertionError("the contraction did not converge")

    def fitted(self, y):
        """b, mu and the residualised instruments."""
        if not self.effects:
            return 1.0, np.ones(len(y)), self.z
        series, week = (self.part.groupby(names).ngroup().to_numpy() for names in (SERIES, "week"))
        b = np.ones(len(y))
        for _ in range(200):
            mu = (np.bincount(series, y / b) / np.bincount(series))[series]
            b *= (np.bincount(week, y / b) / np.bincount(week, mu))[week]
        weighted = self.dummies.T * mu
        return b, mu, self.z - self.dummies @ np.linalg.lstsq(weighted @ self.dummies, weighted @ self.z)[0]

    def first_weights(self, theta):
        _, mu, z = self.fitted(self.numerators(theta))
        return np.linalg.inv(z.T @ (z * mu[:, None]))

    def linearised(self, theta, weights=None):
        """A, Z and the residuals."""
        y = self.numerators(theta)
        b, mu, z = self.fitted(y)
        steps = 1e-5 * np.eye(len(theta))
        G = np.column_stack(
            [z.T @ ((self.numerators(theta + h) - self.numerators(theta - h)) / b) / 2e-5 for h in steps]
        )
        weights = self.first_weights(theta) if weights is None else weights
        return np.linalg.solve(G.T @ weights @ G, G.T @ weights), z, y / b - mu

    def estimate(self, start, weights=None):
        def step(theta):
            A, z, residuals = self.linearised(theta, weights)
            return A @ z.T @ residuals

        found = root(step, start, tol=1e-9)
        assert np.abs(found.fun).max() < 1e-7
        return found.x

    def errors(self, theta, clusters, weights=None):
        return linear_gmm.errors(*self.linearised(theta, weights), clusters)


def assert_matches(result, twin, start, weights=None):
    theta = twin.estimate(start, weights)
    assert result.to_dict()["moment_rows"] == len(twin.part)
    np.testing.assert_allclose(result.tidy().estimate, theta, rtol=2e-5)
    np.testing.assert_allclose(result.tidy().std_error, twin.errors(theta, twin.part.store, weights), rtol=2e-4)


def test_a_logit_without_effects_matches_the_twin_in_both_steps():
    twin = Twin(DATA, [DATA.cost, DATA.cost**2], effects=False)
    assert_matches(run(DATA, instruments="cost + I(cost**2)", **PLAIN), twin, [-2, -2])
    _, z, residuals = twin.linearised(twin.estimate([-2, -2]))
    scores = pd.DataFrame(z * residuals[:, None], twin.part.index).reindex(sold(DATA).index.union(twin.part.index))
    weights = np.linalg.inv(linear_gmm.centred_scatter(scores, DATA.market_ids[scores.index]))
    assert_matches(run(DATA, instruments="cost + I(cost**2)", small_sample=False), twin, [-2, -2], weights)


def test_a_logit_with_effects_matches_the_twin_and_the_truth():
    result = run(DATA, **EFFECTS, **PLAIN, instruments="cost + I(cost**2)")
    assert_matches(result, Twin(DATA, [DATA.cost, DATA.cost**2], effects=True), [-2])
    price = result.tidy().loc["prices"]
    assert abs(price.estimate + 2) < 2.5 * price.std_error
    assert run(DATA, **EFFECTS, zeros="drop").tidy().estimate["prices"] > -2 + 4 * price.std_error


@pytest.mark.slow
@pytest.mark.parametrize("effects", [False, True])
def test_a_random_coefficient_matches_the_twin(effects):
    result = run(VARIED, **RANDOM, **PLAIN, **EFFECTS if effects else {})
    twin = Twin(VARIED, [VARIED.cost, VARIED.cost**2, VARIED.rival_cost], effects)
    assert result.tidy().estimate["sigma[prices]"] > 0.1
    assert_matches(result, twin, result.tidy().estimate.round(1))


def test_errors_by_row_and_in_two_ways_match_the_twin():
    twin = Twin(DATA, [DATA.cost], effects=True)
    theta = twin.estimate([-2])
    ways = {"row": twin.part.index, "store": twin.part.store, "product_ids": twin.part.product_ids}
    ways["both"] = twin.part.groupby(SERIES).ngroup()
    variance = {name: twin.errors(theta, clusters)[0] ** 2 for name, clusters in ways.items()}
    two_way = variance["store"] + variance["product_ids"] - variance["both"]
    for cluster, expected in [("row", variance["row"]), (SERIES, two_way)]:
        found = run(DATA, **EFFECTS, **PLAIN, cluster=cluster).tidy().std_error["prices"]
        assert found**2 == pytest.approx(expected, rel=1e-3)


def test_slow_sellers_give_no_moments_and_stay_in_their_markets():
    data = simulate(stores=30, spread=1.0)
    result = run(data, **EFFECTS, **PLAIN, min_mean_units=2)
    assert_matches(result, Twin(data, [data.cost], True, on_shelf(data) & (mean_units(data) >= 2)), [-2])
    own = result.tidy().estimate["prices"] * data.prices * (1 - data.shares)
    np.testing.assert_allclose(result.elasticities().own_price, own)


def with_agents(**changes):
    incomes = np.random.default_rng(0).normal(size=(16, 5))
    agents = pd.DataFrame({"store": np.arange(16).repeat(5) + 1, "income": incomes.ravel()})
    return RANDOM | {"agents": agents, "agents_by": "store", "demographics": "0 + income"} | changes


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        RANDOM,
        RANDOM | EFFECTS | {"lognormal": "prices"},
        with_agents(**EFFECTS, fixed={"pi[prices,income]": 0.2}),  # these data say nothing about it
    ],
    ids=["normal", "lognormal", "demographics"],
)
def test_the_jacobian_is_the_slope_of_the_moments(model):
    result = run(VARIED, **model, tolerance=0.01)
    problem = result._fitted.designed.design.problem
    estimate = result._fitted.conclusion.estimate
    theta = estimate.theta + 0.05
    passes = Passes.over(problem, parameters_of(problem, result._fitted.inputs.arguments.spec), estimate.scheme, 0)
    passes = passes.refitted(estimate.theta, MemoryStore(), Serial())
    steps = 1e-5 * np.eye(len(theta))
    slopes = [(passes.sums(theta + h, Serial()).g - passes.sums(theta - h, Serial()).g) / 2e-5 for h in steps]
    np.testing.assert_allclose(passes.sums(theta, Serial()).G, np.column_stack(slopes), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_shards_and_the_order_of_rows_make_no_difference(monkeypatch):
    model = (
        RANDOM | EFFECTS | {"instruments": "cost + hausman(prices) + quadratic(prices)", "cluster": ["store", "week"]}
    )
    whole = run(VARIED, **model)
    monkeypatch.setattr(keys, "shard_count", lambda rows: 4)
    assert_same(run(VARIED.sample(frac=1, random_state=0), **model, seed=3), whole, rtol=1e-4)


def test_built_instruments_are_those_of_the_whole_shelf():
    """Prices are predicted from the rows that sold, and rivals count whether they sold or not."""
    data = DATA[on_shelf(DATA) | (DATA.units > 0)]
    week = data.groupby(["product_ids", "week"]).prices
    others = (week.transform("sum") - data.prices.fillna(0)) / (week.transform("count") - data.prices.notna())
    known = others.notna()
    first_stage = np.column_stack([np.ones(len(data)), data.cost, others])
    rows = known & (data.units > 0)
    predicted = pd.Series(first_stage @ np.linalg.lstsq(first_stage[rows], data.prices[rows])[0], data.index)
    predicted = predicted.fillna(predicted.groupby(data.market_ids).transform("mean"))
    pairs = data.assign(p=predicted).reset_index().merge(data.assign(p=predicted), on="market_ids")
    squares = (pairs.p_x - pairs.p_y) ** 2
    own = (squares * (pairs.firm_ids_x == pairs.firm_ids_y)).groupby(pairs["index"]).sum()
    by_hand = data.assign(others=others, own=own, rival=squares.groupby(pairs["index"]).sum() - own)
    built = run(DATA, instruments="cost + hausman(prices) + quadratic(prices)")
    assert_same(built, run(by_hand, instruments="cost + others + own + rival"))


@pytest.mark.slow
def test_a_market_that_cannot_be_inverted_is_named_and_left_out(monkeypatch):
    invert = MixedLogit.invert
    failing = keys.text_keys(["3:6"])

    def invert_all_but_one(self, block, *arguments, **keywords):
        found = invert(self, block, *arguments, **keywords)
        failed = found.failed | (block.keys == failing)
        rows = np.repeat(failed, block.sizes)
        return found._replace(failed=failed, delta=np.where(rows, 0, found.delta), slopes=found.slopes * ~rows[:, None])

    without = run(VARIED[VARIED.market_ids != "3:6"], **RANDOM, **EFFECTS).tidy()
    monkeypatch.setattr(MixedLogit, "invert", invert_all_but_one)
    result = run(VARIED, **RANDOM, **EFFECTS)
    assert "3:6" in messages(result)["inversion_failed"]
    assert ((result.tidy().estimate - without.estimate).abs() < 0.005 * without.std_error).all()


def test_a_size_that_is_no_count_adds_nothing_to_the_outside_good():
    unknown = run(DATA.drop(columns="market_size"))
    assert_same(run(DATA.assign(market_size=DATA.market_size / 1000)), unknown)


@pytest.mark.slow
def test_a_saved_result_gives_the_same_tables_and_scenarios(tmp_path):
    data = sold(VARIED)
    result = run(data, **RANDOM | EFFECTS | {"instruments": "hausman(prices) + quadratic(prices)"}, tolerance=0.01)
    result.save(tmp_path / "result.zip")
    loaded = snfp.load(tmp_path / "result.zip")
    assert loaded.to_dict() == result.to_dict()
    pd.testing.assert_frame_equal(loaded.elasticities(), result.elasticities())
    pd.testing.assert_frame_equal(loaded.scenario(price_change=0.1), result.scenario(price_change=0.1))


def test_a_scenario_moves_the_rows_that_sold_as_the_logit_says():
    result = run(DATA)
    odds = DATA.shares / (1 - DATA.groupby("market_ids").shares.transform("sum"))
    odds *= np.exp(result.tidy().estimate["prices"] * 0.1 * DATA.prices)
    expected = odds / (1 + odds.groupby(DATA.market_ids).transform("sum"))
    np.testing.assert_allclose(result.scenario(price_change=0.1).share_after, expected)


def changed(name, rows, value):
    return DATA.assign(**{name: DATA[name].mask(DATA.index.isin(rows), value)})


UNSOLD = DATA.index[DATA.units == 0]
LABELLED = DATA.assign(label=np.where(DATA.index == ZERO[0], "new", np.where(DATA.feature, "on", "off")))
REFUSALS = {
    "lag": (DATA.assign(lag_price=DATA.cost), {"instruments": "lag_price"}, r"'lag_price' exists only.*hausman"),
    "instrument": (sold(DATA), {}, r"'cost' exists only where there was a sale.*joined table"),
    "rivals": (changed("feature", UNSOLD, np.nan), {"instruments": "cost + blp(feature)"}, "'feature' exists only"),
    "flag": (changed("feature", UNSOLD, np.nan), {"linear": "prices + feature"}, r"too few.*hausman\(feature\)"),
    "effects": (DATA, EFFECTS | {"absorb": ["product_ids:store", "product_ids:week"]}, "product_ids:week has 1.,"),
    "single pass": (DATA, {"refine": False}, "Remove refine = false"),
    "shared draws": (DATA, RANDOM | {"integration": "shared"}, '"shared" draws are not worked out'),
    "log(0)": (
        changed("cost", ZERO[:1], -2),
        {"instruments": "log(cost + 2)"},
        f"undefined in market {DATA.market_ids[ZERO[0]]}.*rows without a sale",
    ),
    "id": (changed("feature", ZERO[:1], np.nan), {"absorb": "feature"}, "'feature' is missing.*rows without a sale"),
    "level": (LABELLED, {"linear": "prices + label"}, "'new'.*rows without a sale"),
    "no inner sale": (DATA[DATA.week == DATA.store % 3 + 1], {}, "first and last sale.*more periods"),
}


@pytest.mark.parametrize(("data", "model", "message"), REFUSALS.values(), ids=REFUSALS)
def test_what_would_give_a_wrong_number_is_refused(data, model, message):
    with pytest.raises(InputError, match=message):
        run(data, **model)


def test_a_flag_that_only_sales_have_is_instrumented():
    data = changed("feature", UNSOLD, np.nan)
    model = {"linear": "prices + feature", "instruments": "cost + hausman(feature)"}
    result = run(data, **model)
    assert "no feature" in messages(result)["unknown_without_sale"]
    assert_same(result, run(data, **model, endogenous="feature"))


def test_a_stray_gap_in_a_row_without_a_sale_is_counted_and_left_out():
    result = run(changed("cost", ZERO[:1], np.nan), **PLAIN)
    assert_matches(result, Twin(DATA, [DATA.cost], False, on_shelf(DATA) & (DATA.index != ZERO[0])), [-2, -2])
    assert f"1 of the {len(ZERO)} rows without a sale: 1 for lack of an" in messages(result)["missing_instruments"]
    assert "zero_sales" not in messages(result)


def test_gaps_that_pick_the_rows_without_a_sale_are_grave():
    message = messages(run(changed("cost", ZERO[::4], np.nan)))["zero_sales"]
    assert f"{len(ZERO[::4])} of the {len(ZERO)} rows" in message
    assert message.endswith("Give the instruments for every week, sold or not.")


def test_rows_without_a_sale_are_counted_when_their_market_is_lost():
    market = DATA.market_ids == DATA.market_ids[ZERO[0]]
    result = run(changed("cost", DATA.index[market & (DATA.units > 0)], np.nan))
    said = " ".join(warning["message"] for warning in result.warnings)
    assert f"{market[ZERO].sum()} because nothing that sold in the market has its instruments" in said
