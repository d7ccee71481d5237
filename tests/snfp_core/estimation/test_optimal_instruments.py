"""Optimal instruments: against PyBLP, against a twin where PyBLP has no answer, and what is said of them."""

import numpy as np
import pandas as pd
import pyblp
import pytest

import snfp
from snfp import ConvergenceError, InputError
from tests.snfp_core import nevo, panel, twin
from tests.snfp_core.support import messages, run
from tests.snfp_core.test_pyblp import assert_same_estimates, assert_same_matrices, ours, solve, their_table, theirs

OPTIMAL = {"optimal_instruments": True}


def first_round(result):
    return pd.DataFrame(result.to_dict()["first_round"]["parameters"], dtype=float).T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "method"),
    [
        (("lognormal", "nests"), "snfp"),
        (("nests", "rho_by_nest", "absorb"), "snfp"),
        (("absorb", "demographics", "lognormal"), "snfp"),
        (("formula",), "nfp"),
        (("correlated", "absorb"), "nfp"),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, tuple) else value,
)
def test_pyblp_agrees_on_estimates_errors_elasticities_costs_and_merger_prices(features, method):
    data, agents = panel.simulate(stores=8, weeks=10, noise=0.03, features=features)
    result = ours(data, agents, features, method=method, pilot_markets=50, **OPTIMAL)
    problem, linear = theirs(data, agents, features)
    first = solve(problem, first_round(result).estimate)
    found = first.compute_optimal_instruments()
    found.demand_instruments /= np.abs(found.demand_instruments).max(axis=0)  # its absorbing has an absolute tolerance
    second = solve(found.to_problem(), result.tidy().estimate)
    assert result.to_dict()["method"]["method"] == method
    assert_same_estimates(result, their_table(second, linear))
    assert second.objective.item() < 1e-8 * first.objective.item()  # our estimate solves PyBLP's moments
    assert_same_matrices(data, result.elasticity_matrix, second.compute_elasticities())
    if "lognormal" in features:
        costs = second.compute_costs()
        np.testing.assert_allclose(result.elasticities().cost, costs.ravel(), atol=1e-6)
        prices = second.compute_prices(data.firm_ids.replace(1, 0), costs=costs)
        np.testing.assert_allclose(result.scenario(merge=[0, 1]).price_after, prices.ravel(), rtol=1e-6)


@pytest.mark.slow
def test_nevos_price_coefficient_halves_and_its_error_falls_to_a_third():
    products, agents = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    result = snfp.estimate(products, agents=agents, **nevo.SETTINGS, **OPTIMAL, cluster="row")
    before, after = first_round(result).loc["prices"], result.tidy().loc["prices"]
    assert (round(before.estimate), round(before.std_error)) == (-63, 15)
    assert (round(after.estimate), round(after.std_error, 1)) == (-31, 4.5)


def test_pyblp_agrees_on_the_plain_nested_logit():
    data, _ = panel.simulate(features=("nests", "plain"))
    data["demand_instruments0"] = data.cost
    data["demand_instruments1"] = data.groupby(["market_ids", "nesting_ids"]).x.transform("size")
    settings = {"cluster": "row", "small_sample": False, "tolerance": 1e-5}
    result = snfp.estimate(data, "1 + x + prices", nests="nesting_ids", **settings, **OPTIMAL)
    table, options = result.tidy(), {"method": "1s", "optimization": pyblp.Optimization("return")}
    first = pyblp.Problem(pyblp.Formulation("1 + x + prices"), data).solve(rho=table.first_round["rho"], **options)
    second = first.compute_optimal_instruments().to_problem().solve(rho=table.estimate["rho"], **options)
    assert second.objective.item() < 1e-8
    np.testing.assert_allclose(table.std_error, np.vstack([second.beta_se, second.rho_se]).ravel(), rtol=1e-5)


def test_a_twin_agrees_with_a_sigma_at_zero_a_second_endogenous_term_and_rows_without_instruments(many_shards):
    data, _ = panel.simulate(stores=8, weeks=8, features=("endogenous", "absorb"), seed=1)
    data.loc[(data.index % 11 == 0) & data.market_ids.duplicated(), "push"] = np.nan
    model = {"linear": "0 + x + prices + ads", "random": "0 + x + ads", "absorb": "store", "endogenous": "ads"}
    rule = {"integration": "quadrature", "nodes": 5, "tolerance": 1e-7, "weighting": "2sls"}
    result = run(data, instruments=panel.INSTRUMENTS + " + push + I(push**2)", **model, **rule, **OPTIMAL)
    first = first_round(result).estimate
    assert first["sigma[ads]"] == 0 < first["sigma[x]"]

    nodes, weights = panel.hermite(5)

    def by_market(function, frame, values, variances):
        spreads = np.sqrt(variances)[:, None] * nodes
        x2 = frame[["x", "ads"]].to_numpy()
        markets = frame.groupby("market_ids").indices.values()
        return np.concatenate([function(values[rows], x2[rows] @ spreads, weights) for rows in markets])

    def fitted(y, x):
        return x @ np.linalg.lstsq(x, y)[0]

    variances, linear = first[["sigma[x]", "sigma[ads]"]].to_numpy() ** 2, ["x", "prices", "ads"]
    data["delta"] = by_market(twin.contraction, data, data.shares.to_numpy(), variances)
    used = data.dropna()
    dummies = pd.get_dummies(used.store, dtype=float).to_numpy()
    known = np.column_stack([dummies, used[["x", *panel.EXCLUDED, "push"]], used.push**2])
    expected = used.assign(prices=fitted(used.prices, known), ads=fitted(used.ads, known))
    delta = expected[linear].to_numpy() @ first[linear] + fitted(used.delta - used[linear] @ first[linear], dummies)
    shares = by_market(twin.shares, expected, delta, variances)
    slopes = [by_market(twin.contraction, expected, shares, variances + 1e-5 * unit) - delta for unit in np.eye(2)]
    wanted = np.column_stack([expected[linear], *slopes])
    wanted -= fitted(wanted, dummies)

    blocks = result._fitted.conclusion.optimal.blocks
    found = pd.concat(pd.DataFrame(a["z"], a["shares"]) for a in map(blocks.arrays, blocks.indices))
    assert not found.loc[data.shares[data.push.isna()]].any(axis=None)
    found = found.loc[used.shares].to_numpy()
    units = [matrix / np.linalg.norm(matrix, axis=0) for matrix in (found, wanted)]
    assert (np.linalg.norm(units[0] - units[1], axis=0) < [1e-6, 1e-6, 1e-6, 2e-3, 2e-3]).all()


def test_the_first_round_is_the_plain_estimate_and_keeps_its_j(small, tmp_path):
    plain, result = run(small), run(small, **OPTIMAL)
    table, stored = result.tidy(), result.to_dict()
    assert table.first_round.equals(plain.tidy().estimate) and table.first_round_error.equals(plain.tidy().std_error)
    assert table.std_error["sigma[prices]"] < table.first_round_error["sigma[prices]"]
    test = plain.to_dict()["diagnostics"]["overidentification"]
    assert stored["diagnostics"]["overidentification"] == test and test["df"] == 6
    assert f"whose J is {test['statistic']:.2f} (df = 6" in result.summary()
    assert "rounds_disagree" not in messages(result)
    result.save(tmp_path / "result.zip")
    assert snfp.load(tmp_path / "result.zip").summary() == result.summary()


def test_many_weak_instruments_are_not_hidden_by_their_best_combination(small):
    rng = np.random.default_rng(0)
    noise = {f"demand_instruments{i}": rng.normal(size=len(small)) for i in range(40)}
    result = snfp.estimate(small.assign(**noise), "1 + x + prices", cluster="market", **OPTIMAL)
    assert result.to_dict()["diagnostics"]["identification"]["prices"]["conditional_f"] > 10
    assert result.warnings[0]["code"] == "weak_instruments"


def test_an_invalid_instrument_is_still_reported(data):
    result = run(data.head(3000), instruments=panel.INSTRUMENTS + " + I(ads - push)", **OPTIMAL)
    assert messages(result)["overidentification_rejected"].startswith("This is of the first round")


def test_rounds_disagree_where_the_model_is_too_simple(data):
    data = data.head(4000).copy()
    bend = data.cost2 - np.polyval(np.polyfit(data.cost, data.cost2, 1), data.cost)  # the first round can't see it
    odds = np.exp(3 * bend - 2 * np.log(data.prices))
    data["shares"] = odds / (1 + odds.groupby(data.market_ids).transform("sum"))
    result = snfp.estimate(data, "1 + log(prices)", instruments="cost", **OPTIMAL)
    assert "log(prices) (" in messages(result)["rounds_disagree"]


def test_a_term_that_has_no_value_at_a_predicted_price_takes_its_own_regression(small):
    data = small.assign(prices=np.exp(3 * small.prices - 5))
    known = np.column_stack([np.ones(len(data)), data.x, data.cost])
    assert (known @ np.linalg.lstsq(known, data.prices)[0] < 0).any()
    result = snfp.estimate(data, "1 + x + log(prices)", instruments="cost", **OPTIMAL)
    row = result.tidy().loc["log(prices)"]
    assert abs(row.estimate - row.first_round) < 3 * row.std_error


def test_what_cannot_work_is_refused(small):
    with pytest.raises(InputError, match="not for the exponential moment"):
        run(small, zeros="exponential", **OPTIMAL)
    with pytest.raises(InputError, match="no single pass to report"):
        run(small, refine=False, **OPTIMAL)
    with pytest.raises(ConvergenceError, match=r"that of I\(prices > 2.4\).* is a combination.*Remove \[estimation\]"):
        snfp.estimate(small, "1 + prices + I(prices > 2.4)", instruments="x2 + rivals", **OPTIMAL)
