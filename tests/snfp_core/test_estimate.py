"""The notebook interface, on simulated data whose truth is known."""

import dataclasses
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize
from scipy.special import ndtri

from snfp_core import ConvergenceError, InputError, estimate, keys
from snfp_core.files import jsonable
from tests.snfp_core import panel, twin

MODEL = {"linear": "1 + x + prices", "random": "0 + x + prices", "instruments": panel.INSTRUMENTS, "cluster": "market"}
TRUTH = pd.Series({**panel.BETA, "sigma[x]": 0.8, "sigma[prices]": 0.5})


@pytest.fixture(scope="module")
def data():
    return panel.simulate(stores=40, weeks=60, nodes=12)[0]


@pytest.fixture(scope="module")
def small():
    return panel.simulate()[0]


@pytest.fixture(scope="module")
def result(data):
    return estimate(data, **MODEL)


@pytest.fixture
def many_shards(monkeypatch):
    monkeypatch.setattr(keys, "shard_count", lambda rows: 7)


def run(data, **changes):
    return estimate(data, **{**MODEL, **changes})


def messages(result):
    return {notice["code"]: notice["message"] for notice in result.warnings}


def distance(table, values):
    return ((table.estimate - values).abs() / table.std_error).max(skipna=False)


def test_the_truth_is_recovered_without_a_warning_about_the_estimate(result):
    assert distance(result.tidy(), TRUTH) < 3
    assert set(messages(result)) <= {"negative_costs"}
    np.testing.assert_allclose(np.diag(result.covariance), result.tidy().std_error ** 2)
    assert "sigma[prices]" in result.summary()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result._estimation = {}


@pytest.mark.parametrize(
    ("feature", "settings", "truth"),
    [
        ("correlated", {"correlated": True}, {"sigma[prices,x]": 0.3}),
        ("lognormal", {"lognormal": ["prices"]}, {"mu[prices]": 0.7}),
        (
            "demographics",
            {"demographics": "income", "agents_by": "store"},
            {"pi[prices,income]": 0.3, "pi[x,income]": 0},
        ),
    ],
)
def test_richer_tastes_are_recovered(feature, settings, truth):
    data, agents = panel.simulate(stores=40, weeks=60, nodes=16, features=[feature])
    instruments = panel.INSTRUMENTS + " + income_mean + cost:income_mean + x:income_mean"
    table = run(data, instruments=instruments, agents=agents if feature == "demographics" else None, **settings).tidy()
    assert distance(table, pd.Series({**TRUTH, **truth})[table.index]) < 3
    assert table.std_error[list(truth)].max() < 0.05


def test_nothing_depends_on_row_order_shards_or_the_kind_of_frame(data, result, many_shards):
    shuffled = data.sample(frac=1, random_state=0)
    other = run(pl.from_pandas(shuffled))
    pd.testing.assert_frame_equal(other.tidy(), result.tidy(), rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(
        other.elasticities().own_price, result.elasticities().own_price[shuffled.index], rtol=1e-7
    )
    pd.testing.assert_frame_equal(run(shuffled).elasticities().sort_index(), result.elasticities(), rtol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"epochs": 3},
        {"batch": 10},
        {"gamma_0": 0.5, "a": 0.75, "ridge": 1e-3},
        {"pilot_weighting": "identity"},
        {"method": "nfp"},
        {"seed": 5},
    ],
    ids=str,
)
def test_variants_change_the_pass_and_not_the_refined_estimate(data, result, settings):
    table = run(data, **settings).tidy()
    assert distance(table, result.tidy().estimate) < 0.05  # `auto` may choose another rule
    assert not np.allclose(table.single_pass, result.tidy().single_pass, rtol=1e-5)


def test_more_epochs_approach_the_full_sample_estimate(data):
    one, many = (run(data, epochs=epochs, weighting="2sls").tidy() for epochs in (1, 20))
    assert distance(many, many.single_pass) < min(0.5, distance(one, one.single_pass) / 2)


def test_unrefined_is_the_single_pass(data, result):
    table = run(data, refine=False).tidy()
    np.testing.assert_array_equal(table.estimate, result.tidy().single_pass)
    np.testing.assert_allclose(table.std_error, result.tidy().std_error, rtol=0.1)


@pytest.mark.parametrize(
    ("method", "nodes"), [("sobol", 2048), ("halton", 2048), ("fresh", 2048), ("quadrature", None)]
)
def test_draw_schemes_agree_as_far_as_their_measured_error_says(data, result, method, nodes):
    other = run(data, integration=method, nodes=nodes)
    error = other.to_dict()["diagnostics"]["integration_error"]
    assert distance(result.tidy(), other.tidy().estimate) == pytest.approx(error, abs=0.04, rel=0.3)
    assert ("integration_error" in messages(other)) == (error > 0.1)


def test_shared_draws_widen_the_errors_and_fresh_draws_follow_the_papers_rate(data, result):
    shared = run(data, integration="shared", nodes=128).tidy()
    assert shared.std_error["x"] > 5 * result.tidy().std_error["x"]
    assert distance(shared, TRUTH) < 3
    assert run(data, integration="fresh").to_dict()["method"]["nodes"] == np.ceil(2 * 2400 ** (2 / 3))


def test_the_plain_logit_and_the_first_stage_match_numpy(small):
    result = run(small, random="", instruments="cost + cost2", weighting="2sls")
    y = np.log(small.shares / (1 - small.groupby("market_ids").shares.transform("sum"))).to_numpy()
    x = np.column_stack([np.ones(len(y)), small.x, small.prices])
    z = np.column_stack([x[:, :2], small.cost, small.cost2])
    results = result.to_dict()
    for name, w in (("ols", x), ("iv", z @ np.linalg.lstsq(z, x)[0])):
        bread = np.linalg.inv(w.T @ x)
        beta = bread @ w.T @ y
        scores = pd.DataFrame(w * (y - x @ beta)[:, None]).groupby(small.market_ids).sum().to_numpy() @ bread
        table = pd.DataFrame(results["logit"][name]["parameters"]).T
        np.testing.assert_allclose(table, np.column_stack([beta, np.linalg.norm(scores, axis=0)]), rtol=1e-8)
        own = beta[2] * small.prices * (1 - small.shares)
        assert results["elasticities"]["logit"][name]["own_price_mean"] == pytest.approx(own.mean())
    np.testing.assert_allclose(result.tidy()[["estimate", "std_error"]], table, rtol=1e-4)
    restricted, full = (np.linalg.lstsq(w, x[:, 2])[1].item() for w in (z[:, :2], z))
    classical = (restricted - full) / 2 / (full / len(y))
    assert results["diagnostics"]["first_stage_f"]["prices"] == pytest.approx(classical, rel=0.25)


def test_absorbed_effects_equal_dummies_on_an_unbalanced_panel(many_shards):
    data = panel.simulate(features=["absorb"])[0]
    data.loc[::9, "cost"] = np.nan
    model = {"weighting": "2sls", "tolerance": 1e-5, "cluster": "store"}
    absorbed = run(data, absorb=["product_ids:region", "week", "store"], **model).tidy()
    dummies = run(data, linear="1 + x + prices + C(product_ids):C(region) + C(week) + C(store)", **model).tidy()
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(absorbed[columns], dummies.loc[absorbed.index, columns], rtol=1e-4)


def test_categories_and_centring_are_the_same_in_every_shard(small, many_shards):
    data = small.assign(kind=np.where(small.market_ids == 3, "rare", small.region))
    by_hand = data.assign(centred=data.x - data.x.mean(), scaled=(data.cost - data.cost.mean()) / data.cost.std())
    by_hand = by_hand.join(pd.get_dummies(data.kind, dtype=float))
    model = {"weighting": "2sls", "tolerance": 1e-5}
    one = run(
        data,
        linear="1 + center(x) + prices + kind + I(scale(cost)**3)",
        instruments=panel.INSTRUMENTS.replace("cost3 + ", ""),
        **model,
    )
    other = run(
        by_hand,
        linear="1 + centred + prices + rare + south + west + I(scaled**3)",
        instruments=panel.INSTRUMENTS.replace("cost3 + ", ""),
        **model,
    )
    np.testing.assert_allclose(one.tidy().estimate, other.tidy().estimate, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "own"), [("hausman(prices)", "store"), ("hausman(prices, region, time=week)", "region")]
)
def test_hausman_prices_leave_ones_own_out(small, many_shards, call, own):
    pairs = small.reset_index().merge(small, on=["product_ids", "week"])
    others = pairs[pairs[f"{own}_x"] != pairs[f"{own}_y"]].groupby("index").prices_y.mean()
    built, by_hand = (run(small.assign(others=others), random="", instruments=text) for text in (call, "others"))
    pd.testing.assert_frame_equal(built.tidy(), by_hand.tidy(), rtol=1e-8)


def test_the_price_cap_acts_inside_utility(small):
    result = run(small, random="0 + prices", price_cap=-1.8)
    table, market = result.tidy().estimate, small[small.market_ids == 7]
    nodes, weights = ndtri((np.arange(50_000)[None] + 0.5) / 50_000), np.full(50_000, 1 / 50_000)
    alpha = np.minimum(table["prices"] + table["sigma[prices]"] * nodes, -1.8)
    assert 0.1 < (alpha == -1.8).mean() < 0.9
    prices, shares = market.prices.to_numpy(), market.shares.to_numpy()
    delta = twin.contraction(shares, prices[:, None] * alpha, weights)
    moved = [
        np.log(twin.shares(delta, (prices * (1 + step))[:, None] * alpha, weights) / shares)
        for step in 1e-7 * np.eye(len(prices))
    ]
    np.testing.assert_allclose(result.elasticity_matrix(7), np.transpose(moved) / 1e-7, rtol=1e-3)


def test_errors_of_mean_elasticities_follow_the_delta_method(small):
    result = run(small, random="")
    elasticities, price = result.to_dict()["elasticities"], result.tidy().loc["prices"]
    for name in ("own_price", "cross_price", "category"):  # in the logit they are proportional to the coefficient
        assert elasticities[f"{name}_std_error"] == pytest.approx(abs(elasticities[f"{name}_mean"] / price.z), rel=1e-4)


def test_bertrand_prices_give_back_their_true_costs():
    rng, (nodes, weights), rows = np.random.default_rng(0), panel.hermite(9, 1), []
    alpha, firms = -np.exp(0.7 + 0.3 * nodes), np.array([0, 0, 1, 2])
    for market in range(60):
        x, costs = rng.normal(size=4), rng.uniform(0.5, 2, 4)

        def shares(prices, x=x):
            return twin.shares(1 + x, prices[:, None] * alpha, weights)

        def conditions(prices, costs=costs, shares=shares):
            def profit(at, j):
                return ((at - costs) * shares(at))[firms == firms[j]].sum()

            steps = enumerate(1e-5 * np.eye(4))
            return [(profit(prices + h, j) - profit(prices - h, j)) / 2e-5 for j, h in steps] / shares(prices)

        prices = optimize.fsolve(conditions, costs + 0.6, xtol=1e-9)
        columns = {"firm_ids": firms, "x": x, "cost": costs, "prices": prices, "shares": shares(prices)}
        rows.append(pd.DataFrame({"market_ids": market, **columns}))
    data = pd.concat(rows)
    instruments = "cost + I(cost**2) + blp(cost)"
    result = run(
        data,
        random="0 + prices",
        lognormal="prices",
        instruments=instruments,
        integration="quadrature",
        nodes=9,
        weighting="2sls",
    )
    np.testing.assert_allclose(result.elasticities().cost, data.cost, atol=1e-5)


def test_fixed_and_bounded_parameters_have_no_error(small):
    result = run(small, correlated=True, fixed={"sigma[prices,x]": 0.1}, bounds={"sigma[x]": (0.0, 0.6)})
    table = result.tidy().loc[["sigma[x]", "sigma[prices,x]"]]
    assert table.estimate.tolist() == [0.6, 0.1] and table.std_error.isna().all()
    assert "sigma[x]" in messages(result)["parameter_at_bound"]


@pytest.mark.parametrize(
    ("changes", "code", "named"),
    [
        ({"instruments": panel.INSTRUMENTS + " + I(2 * cost - x)"}, "collinear_instruments", "I(2 * cost - x)"),
        ({"linear": "1 + x + prices + I(3 * x)"}, "collinear_terms", "I(3 * x)"),
        ({"linear": "x + prices + income_mean", "absorb": "store"}, "absorbed_terms", "income_mean"),
        ({"absorb": "lonely"}, "singletons", "alone"),
        ({"random": "", "instruments": "feat"}, "weak_instruments", "F = "),
        ({"instruments": panel.INSTRUMENTS + " + ads + push"}, "overidentification_rejected", "J = "),
        ({"cluster": "region"}, "few_clusters", "only 3"),
        ({"gamma_0": 300.0}, "projection_binds", "can't be trusted"),
        ({"gamma_0": 300.0, "refine": False}, "single_pass_far", "refine = true"),
        ({"integration": "quadrature", "nodes": 2}, "integration_error", "nodes"),
        ({"instruments": panel.INSTRUMENTS + " + gappy"}, "missing_instruments", "rows lack"),
        ({"instruments": panel.INSTRUMENTS + " + gappy + lag_price"}, "missing_instruments", "rows lack"),
    ],
    ids=lambda value: value if isinstance(value, str) and "_" in value else "",
)
def test_each_warning_names_its_cause(data, changes, code, named):
    data = data.assign(
        lonely=np.where(data.index == 5, "alone", data.region),
        gappy=data.push.where(data.index % 50 > 0),
        lag_price=data.push**2,
    )
    assert named in messages(run(data, **changes))[code]


def test_a_market_that_cannot_be_inverted_is_named_and_left_out(data):
    broken = data.assign(x=data.x.mask(data.market_ids == 77, 1e9), x_linear=data.x)
    model = {"linear": "1 + x_linear + prices", "start": {"sigma[x]": 0.7, "sigma[prices]": 0.6}, "tolerance": 1e-4}
    result = run(broken, **model)
    assert "1 markets at the estimate (such as 77)" in messages(result)["inversion_failed"]
    assert distance(result.tidy(), run(broken[broken.market_ids != 77], **model).tidy().estimate) < 0.01
    assert result.elasticities().own_price.isna().tolist() == (data.market_ids == 77).tolist()


def test_a_pilot_that_says_too_little_is_enlarged():
    data = panel.simulate(stores=40, weeks=60, noise=1.0)[0]
    assert run(data, pilot_markets=20).to_dict()["method"]["pilot_markets"] > 20


def test_a_price_that_cancels_may_be_vouched_for(small):
    data = small.assign(margin=1 - small.cost / small.prices)
    one, other = (run(data, random="", instruments=text) for text in ("exogenous(prices * (1 - margin))", "cost"))
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())


def test_serial_correlation_is_that_of_the_shocks_a_week_apart(small):
    result = run(small, random="", weighting="2sls", instruments="cost")
    beta, outside = result.tidy().estimate, 1 - small.groupby("market_ids").shares.transform("sum")
    xi = np.log(small.shares / outside) - beta["Intercept"] - beta["x"] * small.x - beta["prices"] * small.prices
    shocks = small[["store", "week", "product_ids"]].assign(xi=xi)
    pairs = shocks.merge(shocks.assign(week=shocks.week + 1), on=["store", "week", "product_ids"])
    assert result.to_dict()["diagnostics"]["serial_correlation"] == pytest.approx(pairs.xi_x.corr(pairs.xi_y))


def test_entries_fixed_at_zero_leave_the_model(small):
    columns = ["estimate", "std_error"]
    diagonal = run(small, correlated=True, fixed={"sigma[prices,x]": 0}).tidy()
    pd.testing.assert_frame_equal(diagonal[columns], run(small).tidy()[columns])
    assert (
        "sigma[x]"
        not in run(small, correlated=True, fixed={"sigma[x]": 0, "sigma[prices,x]": 0.1}, lognormal="x").tidy().index
    )


def test_a_diagonal_at_zero_does_not_trap_a_correlated_search():
    data = panel.simulate(20, 15, features=["correlated"], noise=0.3)[0]
    model = {"random": "1 + x + prices", "weighting": "2sls", "integration": "quadrature", "nodes": 4}
    nested, full = (run(data, correlated=flag, **model).to_dict()["diagnostics"]["objective"] for flag in (False, True))
    assert full < min(nested, 0.3)


def test_a_model_needs_no_linear_term():
    data = panel.simulate(features=["lognormal"])[0]
    result = run(
        data.assign(x_bin=data.x.round()), linear="0 + prices", random="0 + prices", lognormal="prices", absorb="x_bin"
    )
    assert list(result.tidy().index) == ["sigma[prices]", "mu[prices]"]
    assert result.to_dict()["elasticities"]["own_price_std_error"] > 0


def test_a_price_change_tells_products_from_firms(small):
    result = run(small, random="")
    for name, changed in ((1, {1}), ("firm:1", {2, 3})):
        after = result.scenario(price_change={name: 0.1}).price_after
        assert set(small.product_ids[after != small.prices]) == changed


def test_surplus_is_withheld_if_any_market_values_a_dollar_unequally(data):
    rare = (data.market_ids == 5) & (data.index == data.index[data.market_ids == 5][0])
    result = run(
        data.assign(rare=rare | (data.index == 4000)),
        linear="1 + x + prices + prices:rare",
        random="",
        instruments="cost + rare",
    )
    assert result.to_dict()["surplus"]["mean"] is None


def test_a_product_without_a_firm_is_its_own_and_counted(small):
    result = run(small.assign(firm_ids=small.firm_ids.mask(small.firm_ids == 1)), random="")
    apart = run(small.assign(firm_ids=small.firm_ids.mask(small.firm_ids == 1, small.product_ids + 10)), random="")
    np.testing.assert_allclose(result.elasticities().markup, apart.elasticities().markup)
    assert f"{(small.firm_ids == 1).sum()} rows" in messages(result)["missing_firms"]


def test_dates_are_categories_and_can_be_compared(small):
    data = small.assign(date=pd.Timestamp("2020-01-05") + pd.to_timedelta(7 * small.week, "D"))
    for by_date, by_week in (("C(date)", "C(week)"), ("I(date > '2020-02-01')", "I(week > 3)")):
        one, other = (run(data, linear=f"1 + x + prices + {term}", random="") for term in (by_date, by_week))
        np.testing.assert_allclose(one.tidy().estimate, other.tidy().estimate)
        assert json.dumps(jsonable(one._substitution.design.record()))


def test_agents_who_share_a_draw_share_its_error():
    data, agents = panel.simulate(features=["demographics"])
    model = {"agents_by": "store", "demographics": {"prices": "income"}, "integration": "shared", "nodes": 8}
    agents = agents.groupby("store").head(1).drop(columns="weights")
    few, many = (run(data, agents=agents.loc[agents.index.repeat(copies)], **model).tidy() for copies in (8, 32))
    np.testing.assert_allclose(few.std_error, many.std_error, rtol=1e-6)


def test_no_convergence_gives_no_result(data):
    with pytest.raises(ConvergenceError, match="No converged estimate"):
        run(data, max_passes=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"linear": "1 + x + price"}, r"\[model\] linear: there is no column 'price'. Did you mean 'prices'"),
        ({"linear": "1 + (x"}, "is not a formula"),
        ({"linear": "shares ~ prices"}, "several parts"),
        ({"linear": "1 + prices + nonsense(x)"}, "can't be evaluated"),
        ({"linear": "1 + x", "random": ""}, "no term involves 'prices'"),
        ({"linear": "1 + prices + log(x)"}, r"'log\(x\)' is infinite or undefined in market"),
        ({"linear": "1 + prices + I(x - x.mean())"}, "depends on other rows"),
        ({"linear": "1 + prices + poly(x, 2)"}, "from all the data at once"),
        ({"instruments": "cost"}, "too few instruments: 3 .* for 5 parameters"),
        ({"instruments": "cost + prices"}, "can't be an instrument"),
        ({"instruments": "cost + blp(x + 1)"}, "wrong arguments"),
        ({"instruments": "cost + log(blp(x))"}, "two columns"),
        ({"cluster": "product_ids"}, "varies within market"),
        ({"absorb": "prices", "random": "0 + x"}, "no variation in 'prices'"),
        ({"absorb": "prices"}, "no variation in 'prices'"),
        ({"instruments": "cost + blp(shares)"}, "built from an endogenous column"),
        ({"lognormal": "feat"}, "not a random term"),
        ({"demographics": "income"}, "no table of agents"),
        ({"bounds": {"sigma[price]": (0, 1)}}, r"Did you mean 'sigma\[prices\]'"),
        ({"weighting": "twostep"}, "Did you mean 'two_step'"),
        ({"epoch": 2}, "Did you mean 'epochs'"),
        ({"price_cap": -0.001, "random": "0 + x"}, "price_cap"),
    ],
    ids=str,
)
def test_bad_settings_are_explained(small, changes, message):
    with pytest.raises(InputError, match=message):
        run(small, **changes)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.assign(shares=d.shares * 50), "inside shares reach 1"),
        (lambda d: d.assign(shares=d.shares.mask(d.index == 3, 0)), r"not positive in 1 of .* \(first: row 3"),
        (lambda d: d.assign(prices=d.prices.mask(d.index == 3)), "'prices' is missing"),
        (lambda d: d.assign(x=d.x.mask(d.index == 3)), "'x' is missing in market"),
        (lambda d: d.assign(prices=d.prices.astype(str)), "holds text"),
        (lambda d: d.assign(product_ids=0), "a product repeats"),
        (lambda d: d.drop(columns="market_ids"), "no column 'market_ids'"),
        (lambda d: d.assign(cost=np.nan), "no row has all its instruments"),
        (lambda d: d.iloc[:0], "no rows"),
    ],
)
def test_bad_data_are_explained(small, damage, message):
    with pytest.raises(InputError, match=message):
        run(damage(small))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda a: a[a.store != 4], "store 4 has no agents"),
        (lambda a: a.assign(weights=1.0), "don't sum to 1"),
        (lambda a: a.assign(income=a.income.mask(a.store == 2)), "store 2 has a missing value"),
        (lambda a: a.assign(nodes0=0.1), "no column 'nodes1'"),
    ],
)
def test_bad_agents_are_explained(damage, message):
    data, agents = panel.simulate()
    with pytest.raises(InputError, match=message):
        run(data, agents=damage(agents), agents_by="store", demographics="income")


def test_the_notebook_interface_loads_neither_dask_nor_prefect():
    code = "import sys; from snfp_core import estimate; print({'dask', 'distributed', 'prefect'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
