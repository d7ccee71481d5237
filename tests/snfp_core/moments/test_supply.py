"""Supply moments and the covariance restriction, against known truth, closed forms and finite differences."""

import numpy as np
import pandas as pd
import pyblp
import pytest

import snfp
from snfp_core.data.store import MemoryStore
from snfp_core.model.integration import Scheme
from snfp_core.moments.passes import Passes
from snfp_core.moments.registry import parameters_of
from snfp_core.notebook.keywords import read_arguments
from snfp_core.notebook.origin import Inputs
from snfp_core.runner import Serial
from tests.snfp_core import bertrand, panel, support

JOINT = bertrand.MODEL | {"supply": bertrand.SUPPLY}


@pytest.fixture(scope="module")
def data():
    return bertrand.simulate(300, stores=10).assign(week=lambda frame: frame.market_ids // 10)


def nevo():
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    return products.drop(columns=products.filter(like="instruments").columns)


def roots(products, covariance):
    """Of the logit with product effects: the sum of (h - alpha p)(p + l / alpha) is the covariance times the rows."""
    inverse = 1 / (1 - products.groupby(["market_ids", "firm_ids"]).shares.transform("sum"))
    columns = pd.DataFrame({"h": support.log_odds(products), "p": products.prices, "l": inverse})
    h, p, inverse = (columns - columns.groupby(products.product_ids).transform("mean")).to_numpy().T
    return np.sort(np.roots([p @ p, p @ inverse - h @ p + covariance * len(p), -h @ inverse]))


def test_bertrand_data_give_back_their_tastes_and_costs():
    data = bertrand.simulate(1500, correlation=0.5)
    joint, alone = snfp.estimate(data, **JOINT), snfp.estimate(data, **bertrand.MODEL)
    assert support.distance(joint.tidy(), pd.Series(bertrand.TRUTH)) < 3
    assert joint.tidy().std_error["sigma[x]"] < alone.tidy().std_error["sigma[x]"]
    assert np.abs(joint.elasticities().cost - data.cost).max() < 0.05
    assert joint.to_dict()["supply"]["shock_correlation"] == pytest.approx(0.5, abs=0.05)
    assert not joint.warnings


@pytest.mark.parametrize("covariance", [0.0, 0.002, -0.002])
@pytest.mark.parametrize("cost_effects", [["product_ids"], []])
def test_without_an_instrument_price_is_the_lower_root(covariance, cost_effects):
    products, supply = nevo(), {"covariance": covariance, "absorb": cost_effects}
    result = snfp.estimate(products, "0 + prices", absorb=["product_ids"], supply=supply, tolerance=1e-6)
    assert result.tidy().estimate["prices"] == pytest.approx(roots(products, covariance)[0], rel=1e-7)
    slope = (roots(products, covariance + 1e-7)[0] - roots(products, covariance - 1e-7)[0]) / 2e-7
    assert result.to_dict()["supply"]["covariance_slopes"]["prices"] == pytest.approx(slope, rel=1e-4)
    assert covariance or result.tidy().estimate["prices"] == pytest.approx(-31.671461, abs=1e-6)


@pytest.mark.parametrize("unit", [1, 10, 100])
@pytest.mark.parametrize("seed", range(4))
def test_the_root_is_found_where_each_side_has_terms_of_its_own(seed, unit):
    data = bertrand.simulate(300, sigma=0.0, seed=seed)
    data["prices"] *= unit
    result = snfp.estimate(data, "1 + prices + x", supply={"costs": "1 + x + w", "covariance": 0.0}, tolerance=1e-5)

    def left_by(names, values):
        columns = data.assign(one=1.0)[["one", *names]].to_numpy()
        return values - columns @ np.linalg.lstsq(columns, values)[0]

    inverse = 1 / (1 - data.groupby(["market_ids", "firm_ids"]).shares.transform("sum"))
    h, p = (left_by(["x"], values) for values in (support.log_odds(data), data.prices))
    q, inverse = (left_by(["x", "w"], values) for values in (data.prices, inverse))
    lower = np.roots([p @ q, p @ inverse - h @ q, -h @ inverse]).min()
    assert result.tidy().estimate["prices"] == pytest.approx(lower, rel=1e-5)


def test_tastes_dont_run_off_while_price_is_far_from_its_root():
    data = bertrand.simulate(300, seed=3)
    supply = {"costs": "1 + x + w", "covariance": 0.0}
    result = snfp.estimate(data, "1 + prices + x", "0 + x", "quadratic(x) + I(x**2)", supply=supply, weighting="2sls")
    assert support.distance(result.tidy(), pd.Series(bertrand.TRUTH)) < 3


def test_a_cost_term_that_the_user_vouches_for_instruments_itself(data):
    data = data.assign(ratio=data.w / data.prices)
    plain, vouched = (
        snfp.estimate(data, "1 + prices + x", instruments="w", supply={"costs": term}).tidy().estimate
        for term in ("w", "exogenous(prices * ratio)")
    )
    np.testing.assert_allclose(vouched, plain)


def test_of_two_negative_roots_the_upper_is_named_and_none_is_refused():
    """The firm's share is high where its small products sell little, so both roots are negative."""
    rng = np.random.default_rng(0)
    large = rng.uniform(0.1, 0.7, (100, 1))
    shares = np.hstack([large, 0.01 * np.exp(-6 * large + rng.normal(scale=0.1, size=(100, 5)))])
    markets, products = np.indices(shares.shape).reshape(2, -1)
    frame = pd.DataFrame({"market_ids": markets, "product_ids": products, "firm_ids": 0, "shares": shares.ravel()})
    frame["prices"] = 10 - support.log_odds(frame) + rng.normal(scale=0.05, size=len(frame))
    lower, upper = roots(frame, 0.0)
    assert lower < upper < 0

    def fit(covariance, **settings):
        return snfp.estimate(frame, "0 + prices", absorb=["product_ids"], supply={"covariance": covariance}, **settings)

    result = fit(0.0, tolerance=1e-5)
    assert result.tidy().estimate["prices"] == pytest.approx(lower) and "upper_root" not in support.messages(result)
    result = fit(
        0.0, tolerance=1e-5, bounds={"prices": ((lower + upper) / 2 + 0.05, 0)}, start={"prices": upper + 0.05}
    )
    assert result.tidy().estimate["prices"] == pytest.approx(upper) and "upper_root" in support.messages(result)
    assert np.iscomplex(roots(frame, -0.3)).all()
    with pytest.raises(snfp.ConvergenceError, match=r"no root.*so low a \[supply\] covariance"):
        fit(-0.3)


@pytest.mark.parametrize("features", [(), ("nests", "rho_by_nest", "lognormal", "demographics"), ("formula",)])
@pytest.mark.parametrize("conduct", ["bertrand", "cournot", "monopoly"])
def test_derivatives_match_finite_differences_with_unlike_effects_and_missing_instruments(features, conduct):
    data, agents = panel.simulate(stores=4, weeks=5, features=features)
    data = data.assign(patchy=data.rivals.where(data.index % 7 > 0))
    keywords = {
        "linear": "1 + x + prices" + " + log(prices) + prices:feat" * ("formula" in features),
        "random": "0 + x + prices",
        "instruments": panel.INSTRUMENTS,
        "absorb": ["product_ids", "week"],
        "supply": {"costs": "cost", "instruments": "patchy", "absorb": ["store"], "covariance": 0.01, "form": "log"},
        "conduct": {"model": conduct},
    }
    if "nests" in features:
        keywords |= {"nests": "nesting_ids", "rho_by_nest": True, "lognormal": ["prices"], "correlated": True}
        keywords |= {"demographics": {"prices": "income"}, "agents_by": "store"}
    chain = Inputs.of(data, agents if "nests" in features else None, read_arguments(keywords)).chain()
    problem = chain.design().design.problem
    parameters = parameters_of(problem, chain.spec)
    values = {"prices": -8.0, "mu[prices]": 2.0}
    theta = np.array([values.get(name, 0.2 + 0.01 * number) for number, name in enumerate(parameters.names)])
    passes = Passes.over(problem, parameters, Scheme("quadrature", 3), 0).refitted(theta, MemoryStore(), Serial())
    sums = passes.sums(theta, Serial())
    steps = 1e-5 * np.eye(len(theta))
    slopes = [(passes.sums(theta + step, Serial()).g - passes.sums(theta - step, Serial()).g) / 2e-5 for step in steps]
    assert not sums.failures
    np.testing.assert_allclose(sums.G, np.transpose(slopes), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1e5])
def test_the_unit_of_price_changes_no_conclusion(unit):
    data = bertrand.simulate(300)
    model = JOINT | {"supply": bertrand.SUPPLY | {"covariance": 0.0}}
    dollars, other = (snfp.estimate(data.assign(prices=data.prices * scale), **model) for scale in (1, unit))
    before, after = dollars.tidy().loc["prices"], other.tidy().loc["prices"]
    assert abs(after.estimate * unit - before.estimate) < 0.3 * before.std_error
    strengths = [
        result.to_dict()["diagnostics"]["identification"]["prices"]["conditional_f"] for result in (dollars, other)
    ]
    assert strengths[1] == pytest.approx(strengths[0], rel=0.2)


def test_groups_and_subsamples_refit_costs_too(data):
    effects = {"absorb": ["product_ids:store"]}
    model = JOINT | effects | {"supply": bertrand.SUPPLY | effects | {"covariance": 0.0}, "cluster": "market"}
    data = data.assign(half=data.store % 2)
    result = snfp.estimate(data, **model, groups={"by": ["half"]}, subsamples={"fractions": [1.0], "replications": 2})
    results, alone = result.to_dict(), snfp.estimate(data[data.half == 1], **model).tidy()
    of_group = pd.Series({name: entry["estimate"] for name, entry in results["groups"][1]["parameters"].items()})
    assert support.distance(alone, of_group) < 0.05
    (study,) = results["subsamples"]
    assert support.distance(result.tidy(), pd.Series({n: e["mean"] for n, e in study["parameters"].items()})) < 0.05


def test_optimal_instruments_replace_demands_and_keep_the_supply_moments():
    data = bertrand.simulate(400)
    result = snfp.estimate(data, **JOINT, optimal_instruments=True)
    first, table = result.to_dict()["first_round"]["parameters"], result.tidy()
    assert support.distance(table, pd.Series(bertrand.TRUTH)) < 3
    assert table.std_error["sigma[x]"] < first["sigma[x]"]["std_error"]
    assert not result.warnings


def test_data_without_firms_are_named_unless_the_conduct_needs_none(data):
    model = {"linear": "1 + prices + x", "instruments": "w", "supply": {"costs": "1 + x + w"}}
    for conduct, warned in [("bertrand", True), ("single_product", False)]:
        result = snfp.estimate(data.drop(columns="firm_ids"), **model, conduct={"model": conduct})
        assert ("The data name no firms" in str(result.warnings)) == warned


def test_rows_without_a_supply_instrument_are_counted(data):
    patchy = data.assign(z=data.x.pow(2).where(data.index % 10 > 0))
    result = snfp.estimate(patchy, **bertrand.MODEL, supply={"costs": "1 + x + w", "instruments": "z"})
    assert "120 rows lack an instrument of [supply]" in support.messages(result)["missing_instruments"]
    assert result.to_dict()["supply"]["rows"] == len(data) - 120


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"supply": {"costs": "1 + ww"}}, r"\[supply\] costs: .*'ww'"),
        ({"supply": {"costs": "1 + shares"}}, r"\[supply\] costs: 'shares' moves with the cost shock"),
        ({"supply": {"costs": "1 + log(sold)"}}, r"\[supply\] costs: 'sold' moves with the cost shock"),
        ({"supply": {"instruments": "sold"}}, r"\[supply\] instruments: 'sold' is endogenous \(it is made from"),
        ({"supply": {"instruments": "hausman(prices)"}}, r"hausman\(prices\) serves demand because"),
        ({"supply": {"instruments": "lag_price"}}, "lag_price serves demand because"),
        ({"supply": {"costs": "log(w - 5)"}}, r"\[supply\]: 'log\(w - 5\)' is infinite or undefined"),
        ({"supply": {"instruments": "prices"}}, r"\[supply\] instruments: 'prices' is endogenous"),
        ({"supply": {"instruments": "local(prices)"}}, r"\[supply\] instruments: local\(prices\) is built from prices"),
        ({"supply": {"instruments": "blp(x, 2)"}}, r"\[supply\] instruments: blp\(x, 2\) has the wrong arguments"),
        ({"supply": {"absorb": ["chain"]}}, r"\[supply\] absorb: .*'chain'"),
        ({"supply": {"form": "log", "lowest_cost": 0}}, r"\[supply\] lowest_cost"),
        ({"supply": {}, "integration": "shared"}, "not worked out for"),
        ({"supply": {}, "refine": False}, "no single pass"),
        ({"supply": {}, "instruments": ""}, "too few instruments"),
    ],
)
def test_bad_settings_name_their_place(data, changes, message):
    with pytest.raises(snfp.InputError, match=message):
        snfp.estimate(data.assign(sold=1e4 * data.shares), **bertrand.MODEL | changes)
