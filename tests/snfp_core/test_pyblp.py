"""Live comparisons with PyBLP, on the same data and nodes."""

from itertools import combinations

import numpy as np
import pandas as pd
import pyblp
import pytest

from snfp import estimate
from tests.snfp_core import nevo, panel

pyblp.options.verbose = False
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Detected that the estimated covariance"),  # with 12 clusters
]
TIGHT = pyblp.Iteration("squarem", {"atol": 1e-14})
FEATURES = ("absorb", "formula", "endogenous", "correlated", "lognormal", "demographics", "built", "clustered")


def ours(data, agents, features, **settings):
    linear, instruments = "1 + x + prices", panel.INSTRUMENTS
    if "formula" in features:
        linear += " + log(prices) + prices:feat" + " + C(region)" * ("absorb" not in features)
        instruments += " + cost:feat + log(0.5 + cost)"
    if "endogenous" in features:
        linear, instruments, settings["endogenous"] = linear + " + ads", instruments + " + push", ["ads"]
    if "demographics" in features:
        instruments += " + cost:income_mean + cost2:income_mean"
        settings.update(agents=agents, agents_by="store", demographics={"prices": "income"})
    instruments += " + quadratic(x) + local(cost) + blp(1)" * ("built" in features)
    if "nests" in features:
        instruments += " + nest_sum(1) + nest_sum(x)"
        instruments += " + nest_sum(x):ale" * ("rho_by_nest" in features)
        settings.update(nests="nesting_ids", rho_by_nest="rho_by_nest" in features)
        data = data.assign(ale=(data.nesting_ids == "ale") * 1.0)
    return estimate(
        data,
        linear,
        "0 + x + prices",
        instruments,
        integration="quadrature",
        nodes=5,
        absorb=["product_ids:store", "week"] * ("absorb" in features),
        correlated="correlated" in features,
        lognormal=["prices"] * ("lognormal" in features),
        cluster="store" if "clustered" in features else "market",
        **{"weighting": "2sls", "tolerance": 1e-5, "small_sample": False, **settings},
    )


def theirs(data, agents, features, costs=None, **options):
    """PyBLP's problem, with every instrument spelt out, and our names for its linear terms."""
    terms = {"x": "x", "prices": "prices"}
    instruments = [data.x, *(data[name] for name in panel.EXCLUDED)]
    data = data.assign(south=(data.region == "south") * 1.0, west=(data.region == "west") * 1.0, one=1.0)
    data["clustering_ids"] = data.store if "clustered" in features else data.market_ids
    exogenous = {} if "absorb" in features else {"one": "Intercept"}
    if "formula" in features:
        terms |= {"log(prices)": "log(prices)", "prices:feat": "prices:feat"}
        exogenous |= {"south": "C(region)[T.south]", "west": "C(region)[T.west]"} if exogenous else {}
        instruments += [data.cost * data.feat, np.log(0.5 + data.cost)]
    if "endogenous" in features:
        terms["ads"] = "ads"
        instruments.append(data.push)
    if "demographics" in features:
        instruments += [data.cost * data.income_mean, data.cost2 * data.income_mean]
    if "built" in features:
        instruments.append(pyblp.build_differentiation_instruments(pyblp.Formulation("0 + x"), data, "quadratic"))
        instruments.append(pyblp.build_differentiation_instruments(pyblp.Formulation("0 + cost"), data))
        instruments.append(pyblp.build_blp_instruments(pyblp.Formulation("1"), data))
    if "nests" in features:
        in_nest = data.groupby(["market_ids", "nesting_ids"]).x
        others = in_nest.transform("sum") - data.x
        instruments += [in_nest.transform("size"), others]
        instruments += [others * (data.nesting_ids == "ale")] * ("rho_by_nest" in features)
    if "lognormal" in features:
        del terms["prices"]
    matrix = np.column_stack([*instruments, *(data[name] for name in exogenous)])
    if "absorb" in features:  # PyBLP leaves that to us once we supply the exogenous terms ourselves
        dummies = np.hstack(
            [pd.get_dummies(ids, dtype=float) for ids in (100 * data.product_ids + data.store, data.week)]
        )
        matrix = matrix - dummies @ np.linalg.lstsq(dummies, matrix)[0]
    data = data.assign(**{f"demand_instruments{i}": column for i, column in enumerate(matrix.T)})

    nodes, weights = panel.hermite(5)
    rule = pd.DataFrame({"nodes0": nodes[0], "nodes1": nodes[1], "node_weights": weights})
    people = data[["market_ids", "store"]].drop_duplicates().merge(agents).merge(rule, how="cross")
    absorb = (
        {"absorb": "C(product_ids):C(store) + C(week)", "absorb_options": {"tol": 1e-13}}
        if "absorb" in features
        else {}
    )
    formulas = (
        pyblp.Formulation(" + ".join(["0", *exogenous, *terms]), **absorb),
        pyblp.Formulation("0 + x + I(-prices)" if "lognormal" in features else "0 + x + prices"),
    )
    problem = pyblp.Problem(
        (*formulas, costs),
        data,
        pyblp.Formulation("1 + income"),
        people.assign(weights=people.weights * people.node_weights),
        rc_types=["linear", "log" if "lognormal" in features else "linear"],
        add_exogenous=False,
        **options,
    )
    names = {**exogenous, **terms}
    return problem, [
        names[str(term).replace("feat*prices", "prices:feat").replace("prices*feat", "prices:feat")]
        for term in problem._X1_formulations
    ]


def solve(problem, values, optimise=False, **options):
    sigma = [[values["sigma[x]"], 0], [values.get("sigma[prices,x]", 0), values["sigma[prices]"]]]
    pi = [[0, 0], [values.get("mu[prices]", 0), values.get("pi[prices,income]", 0)]]
    optimization = pyblp.Optimization("bfgs", {"gtol": 1e-7}) if optimise else pyblp.Optimization("return")
    options = {"method": "1s", "se_type": "clustered", "check_optimality": "gradient", **options}
    if problem.H:  # a rho of zero is fixed
        options["rho"] = values.get("rho") or [values.get(f"rho[{nest}]", 0) for nest in problem.unique_nesting_ids]
    return problem.solve(sigma, pi, optimization=optimization, iteration=TIGHT, **options)


def their_table(results, linear):
    places = {"sigma[x]": (0, 0), "sigma[prices,x]": (1, 0), "sigma[prices]": (1, 1)}
    rows = {name: (results.sigma[at], results.sigma_se[at]) for name, at in places.items()}
    rows |= {
        name: (results.pi[1, i], results.pi_se[1, i]) for i, name in enumerate(["mu[prices]", "pi[prices,income]"])
    }
    rhos = ["rho"] if results.rho.size == 1 else [f"rho[{nest}]" for nest in results.problem.unique_nesting_ids]
    rows |= dict(zip(rhos, zip(results.rho.ravel(), results.rho_se.ravel(), strict=True), strict=False))
    rows |= dict(zip(linear, zip(results.beta.ravel(), results.beta_se.ravel(), strict=True), strict=True))
    return pd.DataFrame(rows, ["estimate", "std_error"]).T.query("estimate != 0")


def assert_same_estimates(result, table):
    own = result.tidy()
    assert sorted(own.index) == sorted(table.index)
    assert ((own.estimate - table.estimate).abs() / table.std_error).max() < 1e-3
    np.testing.assert_allclose(own.std_error, table.std_error[own.index], rtol=1e-4)


def assert_at_their_optimum(results):
    """PyBLP's own Gauss-Newton step from our estimate is nil."""
    jacobian, errors = results.moments_jacobian, np.sqrt(np.diag(results.parameter_covariances) / results.problem.N)
    step = np.linalg.solve(jacobian.T @ results.W @ jacobian, jacobian.T @ results.W @ results.moments).ravel()
    assert np.abs(step / errors).max() < 1e-3


def assert_same_matrices(data, of_market, stacked):
    sizes = data.groupby("market_ids").size()
    for market in (sizes.idxmin(), sizes.idxmax(), 7):
        rows = (data.market_ids == market).to_numpy()
        np.testing.assert_allclose(of_market(market), stacked[rows, : rows.sum()], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("weighting", ["2sls", "two_step"])
def test_both_tools_find_the_same_estimate_by_themselves(weighting):
    data, agents = panel.simulate(stores=8, weeks=10)
    assert data.groupby("market_ids").size().agg(["min", "max"]).tolist() == [1, 6]
    result, (problem, linear) = ours(data, agents, (), weighting=weighting, pilot_markets=40), theirs(data, agents, ())
    results = solve(problem, {"sigma[x]": 0.5, "sigma[prices]": 0.7}, True)
    if weighting == "two_step":  # PyBLP centres rows where we centre markets, which differs when sizes do
        moments = pd.DataFrame(problem.products.ZD * results.xi).groupby(data.market_ids).sum()
        weights = np.linalg.inv(moments.cov()) * len(moments) * 1e-4
        results = solve(problem, their_table(results, linear).estimate, True, W=weights)
    assert result.to_dict()["method"]["method"] == "snfp"
    assert_same_estimates(result, their_table(results, linear))
    assert_same_matrices(data, result.elasticity_matrix, results.compute_elasticities())
    demand = result._substitution.demand(0, ["_row"])
    np.testing.assert_allclose(demand.delta, results.delta.ravel()[demand.frame["_row"]], atol=1e-5)


@pytest.mark.parametrize("features", [*combinations(FEATURES, 1), *combinations(FEATURES, 2)], ids="+".join)
def test_features_alone_and_in_pairs(features):
    data, agents = panel.simulate(noise=0.03, features=features)
    method = {"method": "nfp"} if len("".join(features)) % 2 else {"pilot_markets": 70}
    result, (problem, linear) = ours(data, agents, features, **method), theirs(data, agents, features)
    results = solve(problem, result.tidy().estimate)
    assert_same_estimates(result, their_table(results, linear))
    assert_at_their_optimum(results)
    elasticities = results.compute_elasticities()
    assert_same_matrices(data, result.elasticity_matrix, elasticities)
    np.testing.assert_allclose(
        result.elasticities().own_price, results.extract_diagonals(elasticities).ravel(), rtol=1e-5
    )
    if "correlated" in features:
        implied = result.to_dict()["taste_covariance"]["cov[prices,x]"]
        assert implied["estimate"] == pytest.approx(results.sigma_squared[1, 0])
        assert implied["std_error"] == pytest.approx(results.sigma_squared_se[1, 0], rel=1e-4)


@pytest.mark.parametrize(
    "features",
    [("lognormal", *others) for others in [(), ("demographics",), ("formula",), ("nests", "rho_by_nest")]],
    ids="+".join,
)
def test_diversion_markups_surplus_and_mergers(features):
    data, agents = panel.simulate(stores=8, weeks=8, noise=0.03, features=features)
    result, (problem, _) = ours(data, agents, features), theirs(data, agents, features)
    results, rows = solve(problem, result.tidy().estimate), result.elasticities()
    if "formula" in features:  # PyBLP's ratios take d s_j / d p_k for d s_k / d p_j, so use its derivatives instead
        slopes = results.compute_demand_jacobians(market_id=7).T
        expected = -(slopes - np.diag(slopes.sum(axis=1) + np.diag(slopes))) / np.diag(slopes)[:, None]
        np.testing.assert_allclose(result.diversion_matrix(7), expected, rtol=1e-5)
    else:
        assert_same_matrices(data, result.diversion_matrix, results.compute_diversion_ratios())
    np.testing.assert_allclose(result.diversion_matrix(7).sum(axis=1), 1)
    costs = results.compute_costs()
    np.testing.assert_allclose(rows.cost, costs.ravel(), atol=1e-6)
    inside = data.groupby("market_ids").shares.sum()
    category = results.compute_aggregate_elasticities(factor=1e-6).ravel() / inside
    np.testing.assert_allclose(rows.groupby("market_ids").category.first(), category, rtol=1e-4)

    merged = result.scenario(merge=[0, 1])
    prices = results.compute_prices(data.firm_ids.replace(1, 0), costs=costs)
    np.testing.assert_allclose(merged.price_after, prices.ravel(), rtol=1e-6)
    np.testing.assert_allclose(merged.share_after, results.compute_shares(prices).ravel(), rtol=1e-5)
    dearer = data.prices * np.where(data.product_ids == 5, 1.1, 1.02)
    shares = result.scenario(price_change={"*": 0.02, 5: 0.1}).share_after
    np.testing.assert_allclose(shares, results.compute_shares(dearer).ravel(), rtol=1e-6)
    if "formula" in features:
        assert "value a dollar alike" in result.to_dict()["surplus"]["unavailable"]
        assert rows.surplus.isna().all() and merged.surplus_change.isna().all()
    else:
        before, after = results.compute_consumer_surpluses().ravel(), results.compute_consumer_surpluses(prices).ravel()
        np.testing.assert_allclose(rows.groupby("market_ids").surplus.first(), before, rtol=1e-6)
        np.testing.assert_allclose(merged.groupby("market_ids").surplus_change.first(), after - before, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*no equilibrium was found")  # normal tastes have a tail that likes high prices
@pytest.mark.parametrize(
    "others",
    [(), *combinations(FEATURES, 1), ("rho_by_nest",), ("rho_by_nest", "absorb", "demographics")],
    ids="+".join,
)
def test_nests_with_each_other_feature(others):
    features = ("nests", *others)
    data, agents = panel.simulate(stores=10, weeks=10, noise=0.03, features=features)
    assert set(pd.crosstab(data.market_ids, data.nesting_ids).stack()) == {0, 1, 2, 3}
    method = {"method": "nfp"} if len("".join(features)) % 2 else {"pilot_markets": 60}
    result, (problem, linear) = ours(data, agents, features, **method), theirs(data, agents, features)
    results = solve(problem, result.tidy().estimate)
    assert_same_estimates(result, their_table(results, linear))
    assert_at_their_optimum(results)
    assert_same_matrices(data, result.elasticity_matrix, results.compute_elasticities())
    costs = results.compute_costs()
    np.testing.assert_allclose(result.elasticities().cost, costs.ravel(), atol=1e-5)
    merged = result.scenario(merge=[0, 1]).price_after.to_numpy()
    for market in data.market_ids[np.isfinite(merged) & (data.product_ids == 2)].iloc[:4]:
        rows = (data.market_ids == market).to_numpy()
        prices = results.compute_prices(data.firm_ids[rows].replace(1, 0), costs=costs[rows], market_id=market)
        np.testing.assert_allclose(merged[rows], prices.ravel(), rtol=1e-5)
    assert np.isfinite(merged).mean() > 0.9


@pytest.mark.parametrize("features", [("demographics", "lognormal"), ("demographics", "nests")], ids="+".join)
@pytest.mark.filterwarnings("ignore:Integration weights")
def test_weights_from_importance_sampling(features):
    data, agents = panel.simulate(stores=8, weeks=8, noise=0.03, features=features)
    mass = np.linspace(0.3, 1.2, 8)
    data, agents = (
        data.assign(shares=data.shares * mass[data.store]),
        agents.assign(weights=agents.weights * mass.repeat(3)),
    )
    result = ours(data, agents, features, importance_sampling=True, pilot_markets=40)
    problem, linear = theirs(data, agents, features)
    results = solve(problem, result.tidy().estimate)
    assert_same_estimates(result, their_table(results, linear))
    assert_at_their_optimum(results)
    assert_same_matrices(data, result.elasticity_matrix, results.compute_elasticities())
    assert_same_matrices(data, result.diversion_matrix, results.compute_diversion_ratios())
    if "lognormal" in features:
        surplus = result.elasticities().groupby("market_ids").surplus.first()
        np.testing.assert_allclose(surplus, results.compute_consumer_surpluses().ravel(), rtol=1e-6)


def test_nevos_nested_logit():
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    settings = {"instruments": "demand_instruments + nest_sum(1)", "weighting": "2sls", "small_sample": False}
    result = estimate(products, "0 + prices", nests="mushy", **settings)
    table = result.tidy().loc[["rho", "prices"], ["estimate", "std_error"]]
    np.testing.assert_allclose(table, [[0.953721, 0.029330], [-6.904403, 0.710698]], atol=1e-6)

    # With 24 products a market, what follows comes from the Jacobian's factors.
    count = products.groupby(["market_ids", "mushy"]).shares.transform("size")
    products = products.assign(nesting_ids=products.mushy, demand_instruments20=count)
    problem = pyblp.Problem(pyblp.Formulation("0 + prices"), products)
    results = problem.solve(rho=table.estimate["rho"], method="1s", optimization=pyblp.Optimization("return"))
    rows, costs = result.elasticities(), results.compute_costs()
    np.testing.assert_allclose(rows.own_price, results.extract_diagonals(results.compute_elasticities()).ravel())
    np.testing.assert_allclose(rows.cost, costs.ravel())
    np.testing.assert_allclose(
        rows.groupby("market_ids").surplus.first()[problem.unique_market_ids],
        results.compute_consumer_surpluses().ravel(),
    )
    first = (products.market_ids == "C01Q1").to_numpy()
    prices = results.compute_prices(products.firm_ids[first].replace(2, 1), costs=costs[first], market_id="C01Q1")
    np.testing.assert_allclose(result.scenario(merge=[1, 2]).price_after[first], prices.ravel(), rtol=1e-6)


def test_predicted_prices_stand_in_for_prices_in_built_instruments():
    data, _ = panel.simulate()
    known = np.column_stack([np.ones(len(data)), data.x, data.cost])
    data["fitted"] = known @ np.linalg.lstsq(known, data.prices)[0]
    formula = pyblp.Formulation("0 + fitted")
    built = [pyblp.build_differentiation_instruments(formula, data, version) for version in ("local", "quadratic")]
    spelt = data.assign(**{f"demand_instruments{i}": z for i, z in enumerate(np.column_stack([data.cost, *built]).T)})
    model = {"linear": "1 + x + prices", "random": "0 + x", "tolerance": 1e-6}
    result = estimate(data, instruments="cost + local(prices) + quadratic(prices)", **model)
    assert_same_estimates(result, estimate(spelt, **model).tidy())


def test_nevos_cereal_example_reaches_pyblps_objective():
    products, agents = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    result = estimate(products, agents=agents, **nevo.SETTINGS)
    table = result.tidy()
    results = nevo.solve_with_pyblp(products, agents, table.estimate, pyblp.Optimization("return"))
    assert result.to_dict()["diagnostics"]["objective"] == pytest.approx(results.objective.item(), rel=1e-6)
    assert results.objective.item() < 4.56152  # where PyBLP's BFGS stops from this start
    assert table.std_error["prices"] == pytest.approx(results.beta_se.item(), rel=1e-4)
    assert table.estimate["prices"] == pytest.approx(-62.73, abs=0.05)
