"""The test of conduct: against pyRVtest, against a jackknife, and on known truth."""

from itertools import combinations

import numpy as np
import pandas as pd
import pyblp
import pytest

import snfp
from tests.snfp_core import oligopoly, panel
from tests.snfp_core.oligopoly import MODEL, SUPPLY

pyblp.options.verbose = False
MODELS = ["bertrand", "monopoly", "cournot"]


def compare(data, models=MODELS, supply=SUPPLY, conduct=None, **settings):
    return snfp.estimate(data, **MODEL | settings, supply=supply, conduct={"compare": models, **(conduct or {})})


def verdict(result):
    return result.to_dict()["conduct_test"]


def codes(result):
    return {found["code"] for found in result.warnings}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("many_shards")
def test_statistics_and_effective_f_are_pyrvtests():
    import pyRVtest

    data = oligopoly.simulate(["bertrand", "cournot"], stores=15, weeks=2, sigma=0.8, lasting=0.3)
    supply = SUPPLY | {"costs": "0 + x + w", "absorb": "product_ids"}
    settings = {"integration": "quadrature", "nodes": 9, "weighting": "2sls", "small_sample": False, "tolerance": 1e-6}
    result = compare(data, supply=supply, random="0 + x", instruments=MODEL["instruments"] + " + rival_w", **settings)
    assert not any(name.startswith("gamma") for name in result.tidy().index)

    # pyRVtest's variance takes the instruments' cross products to commute, which they do once they are orthonormal.
    known = np.column_stack([data.x, data.w, pd.get_dummies(data.product_ids, dtype=float)])
    z = data[["rival_x", "rival_w", "partner_x"]].to_numpy()
    data[["z0", "z1", "z2"]] = np.linalg.qr(z - known @ np.linalg.lstsq(known, z)[0])[0]
    excluded = (data.w, data.rival_x, data.x**2, data.rival_w)
    data = data.assign(clustering_ids=data.store, **{f"demand_instruments{i}": z for i, z in enumerate(excluded)})
    formulas = pyblp.Formulation(MODEL["linear"]), pyblp.Formulation("0 + x")
    demand = pyblp.Problem(formulas, data, integration=pyblp.Integration("product", 9)).solve(
        result.tidy().estimate["sigma[x]"], method="1s", optimization=pyblp.Optimization("return")
    )
    demand.updated_W = demand.W  # it reads the next step's weights for those of the estimate
    pyRVtest.options.verbose, pyRVtest.options.finite_differences_epsilon = False, 1e-5
    owners = {"bertrand": "firm_ids", "monopoly": "monopoly", "cournot": "firm_ids"}
    theirs = pyRVtest.Problem(
        cost_formulation=pyRVtest.Formulation("0 + x + wage", absorb="C(product_ids)"),
        instrument_formulation=pyRVtest.Formulation("0 + z0 + z1 + z2"),
        model_formulations=[
            pyRVtest.ModelFormulation(model_downstream=name, ownership_downstream=owners[name]) for name in MODELS
        ],
        product_data=data.rename(columns={"w": "wage"}),
        demand_results=demand,
    ).solve(demand_adjustment=True, clustering_adjustment=True)

    ours, pairs = verdict(result), tuple(np.transpose(list(combinations(range(3), 2))))
    np.testing.assert_allclose([model["lack_of_fit"] for model in ours["models"].values()], theirs.Q[0], rtol=1e-6)
    for name, expected in (("statistic", theirs.TRV), ("effective_f", theirs.F), ("rho", theirs.rho)):
        np.testing.assert_allclose([pair[name] for pair in ours["pairs"]], expected[0][pairs], rtol=1e-4)
    p_values = [model["p_value"] for model in ours["models"].values()]
    np.testing.assert_allclose(p_values, theirs.MCS_pvalues[0].ravel(), atol=0.01)


@pytest.mark.slow
def test_the_error_is_the_jackknifes_with_nests_effects_weights_and_log_costs():
    data = panel.simulate(stores=14, weeks=14, noise=0.1, features=("nests", "plain"))[0]
    data["prices"] += 2.0
    model = {"linear": "0 + x + prices", "instruments": "cost + rivals + nest_sum(1)", "nests": "nesting_ids"}
    model |= {"absorb": "product_ids", "weighting": "2sls", "small_sample": False, "tolerance": 1e-6}
    supply = {"costs": "0 + cost", "instruments": "rivals + rival_cost", "absorb": "firm_ids", "form": "log"}
    conduct = {"weights": pd.DataFrame({"firm": [0, 1], "other": [1, 2], "weight": [0.9, 0.5]})}

    def gap_and_statistic(rows):
        test = verdict(compare(rows, ["weights", "single_product"], supply, conduct, **model))
        fits = [model["lack_of_fit"] for model in test["models"].values()]
        return fits[0] - fits[1], test["pairs"][0]["statistic"]

    gap, statistic = gap_and_statistic(data)
    gaps = [gap_and_statistic(data[data.store != store])[0] for store in range(14)]
    assert gap / statistic == pytest.approx(np.sqrt(13 * np.var(gaps)), rel=0.15)


@pytest.mark.parametrize("truth", MODELS)
def test_it_picks_the_true_model(truth):
    result = compare(oligopoly.simulate([truth], stores=150), optimal_instruments=truth == "cournot")
    assert {name for name, model in verdict(result)["models"].items() if model["p_value"] > 0.05} == {truth}
    assert f"{truth} fits best" in result.summary()
    assert ("conduct_rejected" in codes(result)) == (truth != "bertrand")
    assert "weak_conduct_test" not in codes(result)


@pytest.mark.slow
def test_it_holds_its_size_when_two_models_fit_alike():
    samples = (oligopoly.simulate(MODELS[:2], seed=seed, lasting=0.6) for seed in range(30))
    pairs = pd.DataFrame(verdict(compare(data, MODELS[:2]))["pairs"][0] for data in samples)
    assert (pairs.p_value < 0.05).sum() <= 4
    assert 0.7 < pairs.statistic.std() < 1.35


def test_useless_instruments_and_identical_models_are_warned_of():
    data = oligopoly.simulate(["bertrand"]).drop(columns="firm_ids")
    data["noise"] = np.random.default_rng(1).normal(size=len(data))
    result = compare(data, ["bertrand", "single_product", "monopoly"], SUPPLY | {"instruments": "noise"})
    (message,) = (found["message"] for found in result.warnings if found["code"] == "weak_conduct_test")
    assert "bertrand and single_product imply the same costs" in message and "says little" in message
    assert verdict(result)["pairs"][0]["statistic"] is None


@pytest.mark.parametrize(
    ("supply", "message"),
    [
        (None, "needs a model of costs"),
        ({"costs": "1 + w", "instruments": "I(2 * w)"}, "needs instruments that move markups"),
        (SUPPLY | {"covariance": 0}, "presupposes a conduct"),
    ],
)
def test_a_cost_side_that_cant_test_is_refused(supply, message):
    with pytest.raises(snfp.InputError, match=message):
        compare(oligopoly.simulate(["bertrand"], stores=5), supply=supply)
