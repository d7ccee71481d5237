"""Supply moments and the covariance restriction against PyBLP, on the same data and nodes."""

import numpy as np
import pandas as pd
import pyblp
import pytest

from snfp import estimate
from tests.snfp_core import bertrand, cars, panel
from tests.snfp_core.test_pyblp import (
    FEATURES,
    assert_at_their_optimum,
    assert_same_estimates,
    ours,
    solve,
    their_table,
    theirs,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Detected that")]
EXCLUDED = ["x2", "rivals", "rival_cost"]


def within(data, columns, effects):
    dummies = np.hstack([pd.get_dummies(data[name], dtype=float) for name in effects])
    return columns - dummies @ np.linalg.lstsq(dummies, columns)[0]


def both(features, supply=None, **settings):
    """Our result, and PyBLP's at our estimate. Costs absorb what demand does."""
    data, agents = panel.simulate(stores=8, weeks=8, noise=0.03, features=features)
    data = data.assign(series=100 * data.product_ids + data.store, one=1.0)
    if "conduct" in settings:  # weights that differ by direction
        weights = pyblp.build_ownership(data, lambda firm, other: 1.0 if firm == other else 0.1 + 0.2 * other)
        data = data.assign(**{f"ownership{i}": column for i, column in enumerate(weights.T)})
    effects = ["series", "week"] * ("absorb" in features)
    terms = ["cost", "x"] if effects else ["one", "cost", "x"]
    supply = {
        "costs": " + ".join(["0", *terms]),
        "instruments": " + ".join(EXCLUDED),
        "absorb": effects,
        **(supply or {}),
    }
    result = ours(data, agents, features, supply=supply, **settings)

    columns = data[terms + EXCLUDED].to_numpy()
    columns = within(data, columns, effects) if effects else columns
    data = data.assign(**{f"supply_instruments{i}": column for i, column in enumerate(columns.T)})
    options = {"costs_bounds": (supply.get("lowest_cost"), None)}
    if "covariance" in supply:
        data, options["covariance_moments_mean"] = data.assign(covariance_instruments=1.0), supply["covariance"]
    absorb = {"absorb": "C(series) + C(week)", "absorb_options": {"tol": 1e-13}} if effects else {}
    costs = pyblp.Formulation(supply["costs"], **absorb)
    problem, linear = theirs(data, agents, features, costs, costs_type=supply.get("form", "linear"))
    values, gammas = result.tidy().estimate, [f"gamma[{term}]" for term in terms]
    if "covariance" in supply:  # PyBLP would concentrate them out without that moment
        options["gamma"] = values[gammas]
    results = solve(problem, values, beta=values[linear], **options)
    of_costs = pd.DataFrame({"estimate": results.gamma.ravel(), "std_error": results.gamma_se.ravel()}, gammas)
    assert_same_estimates(result, pd.concat([their_table(results, linear), of_costs]))
    assert_at_their_optimum(results)
    assert result.to_dict()["diagnostics"]["objective"] == pytest.approx(results.objective.item(), rel=1e-6)
    return result, results


@pytest.mark.parametrize(
    "features",
    [(), *((name,) for name in FEATURES), ("nests",), ("nests", "rho_by_nest", "absorb", "lognormal")],
    ids="+".join,
)
def test_supply_moments_with_each_other_feature(features):
    result, results = both(features)
    np.testing.assert_allclose(result.elasticities().cost, results.tilde_costs.ravel(), atol=1e-6)


@pytest.mark.parametrize("features", [(), ("absorb",), ("nests", "demographics")], ids="+".join)
def test_the_covariance_restriction_beside_instruments(features):
    result, results = both(features, {"covariance": 0.0004})
    summary = result.to_dict()["supply"]
    assert summary["shock_covariance"] == pytest.approx((results.xi * results.omega).mean(), rel=1e-3)
    assert summary["cost_shock_sd"] == pytest.approx(results.omega.std(), rel=1e-3)


@pytest.mark.parametrize("features", [("formula",), ("nests", "rho_by_nest", "demographics")], ids="+".join)
def test_supply_moments_follow_ownership_weights(features):
    both(features, conduct={"ownership": "ownership"})


def test_log_costs_are_clipped_and_counted_as_pyblp_does():
    result, results = both(("lognormal",), {"form": "log", "lowest_cost": 0.25})
    assert 0 < result.to_dict()["supply"]["clipped_costs"] == results.clipped_costs.sum()
    assert "clipped_costs" in {found["code"] for found in result.warnings}


def test_both_tools_find_the_same_two_step_estimate_by_themselves():
    data = bertrand.simulate(25, nodes=5)
    data = data.assign(square=data.x**2, rivals=data.groupby("market_ids").x.transform("sum") - data.x)
    data = data.assign(
        **{
            f"{side}_instruments{i}": data[name]
            for side, names in [("demand", ["w", "square", "rivals"]), ("supply", ["square", "rivals"])]
            for i, name in enumerate(names)
        }
    )
    settings = {"cluster": "row", "weights_by": "row", "small_sample": False, "tolerance": 1e-6}
    result = estimate(
        data, "1 + prices + x", "0 + x", supply={"costs": "1 + x + w"}, integration="quadrature", nodes=5, **settings
    )
    assert "unused_columns" not in {found["code"] for found in result.warnings}

    formulas = [pyblp.Formulation(text) for text in ("1 + prices + x", "0 + x", "1 + x + w")]
    problem = pyblp.Problem(formulas, data, integration=pyblp.Integration("product", 5))
    results = problem.solve(0.8, beta=[np.nan, -1.8, np.nan], optimization=pyblp.Optimization("bfgs", {"gtol": 1e-6}))
    table = result.tidy()
    for column, parts in [("estimate", ("beta", "sigma", "gamma")), ("std_error", ("beta_se", "sigma_se", "gamma_se"))]:
        np.testing.assert_allclose(
            table[column], np.vstack([getattr(results, part) for part in parts]).ravel(), rtol=1e-4
        )


@pytest.mark.filterwarnings("ignore:Integration weights")
def test_on_blps_cars_our_estimate_is_an_optimum_of_pyblps_objective():
    """From our own start. `python -m benchmarks.speed supply_cars` has PyBLP search too."""
    still = {"method": "1s", "optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}
    result = estimate(
        cars.products(), agents=cars.agents(), **cars.SETTINGS | {"start": None}, weighting="2sls", tolerance=1e-5
    )
    table, results = result.tidy(), cars.solve(result.tidy().estimate, **still)
    assert result.to_dict()["diagnostics"]["objective"] == pytest.approx(results.objective.item(), rel=1e-7)
    np.testing.assert_allclose(table.estimate, cars.theta_of(results), atol=1e-3)
    np.testing.assert_allclose(table.std_error.filter(like="gamma"), results.gamma_se.ravel(), rtol=1e-3)
    assert_at_their_optimum(results)
