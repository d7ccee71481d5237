"""From the pilot to the refined estimate, on simulated data whose truth is known."""

import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest

from snfp import ConvergenceError
from tests.snfp_core import panel
from tests.snfp_core.support import TRUTH, distance, messages, run


def test_the_truth_is_recovered_without_a_warning_about_the_estimate(result):
    assert distance(result.tidy(), TRUTH) < 3
    assert set(messages(result)) <= {"negative_costs"}
    np.testing.assert_allclose(np.diag(result.covariance), result.tidy().std_error ** 2)
    assert "sigma[prices]" in result.summary()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.covariance = None


@pytest.mark.slow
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
@pytest.mark.slow
def test_variants_change_the_pass_and_not_the_refined_estimate(data, result, settings):
    table = run(data, **settings).tidy()
    assert distance(table, result.tidy().estimate) < 0.05  # `auto` may choose another rule
    assert not np.allclose(table.single_pass, result.tidy().single_pass, rtol=1e-5)


@pytest.mark.slow
def test_more_epochs_approach_the_full_sample_estimate(data):
    one, many = (run(data, epochs=epochs, weighting="2sls").tidy() for epochs in (1, 20))
    assert distance(many, many.single_pass) < min(0.5, distance(one, one.single_pass) / 2)


def test_unrefined_is_the_single_pass(data, result):
    table = run(data, refine=False).tidy()
    np.testing.assert_array_equal(table.estimate, result.tidy().single_pass)
    np.testing.assert_allclose(table.std_error, result.tidy().std_error, rtol=0.1)


@pytest.mark.slow
def test_a_market_that_cannot_be_inverted_is_named_and_left_out(data):
    broken = data.assign(x=data.x.mask(data.market_ids == 77, 1e9), x_linear=data.x)
    model = {"linear": "1 + x_linear + prices", "start": {"sigma[x]": 0.7, "sigma[prices]": 0.6}, "tolerance": 1e-4}
    result = run(broken, **model)
    assert "1 market at the estimate (such as 77)" in messages(result)["inversion_failed"]
    assert distance(result.tidy(), run(broken[broken.market_ids != 77], **model).tidy().estimate) < 0.01
    assert result.elasticities().own_price.isna().tolist() == (data.market_ids == 77).tolist()


@pytest.mark.slow
def test_a_pilot_that_says_too_little_is_enlarged():
    data = panel.simulate(stores=40, weeks=60, noise=1.0)[0]
    assert run(data, pilot_markets=20).to_dict()["method"]["pilot_markets"] > 20


@pytest.mark.slow
def test_a_diagonal_at_zero_does_not_trap_a_correlated_search():
    data = panel.simulate(20, 15, features=["correlated"], noise=0.3)[0]
    model = {"random": "1 + x + prices", "weighting": "2sls", "integration": "quadrature", "nodes": 4}
    nested, full = (run(data, correlated=flag, **model).to_dict()["diagnostics"]["objective"] for flag in (False, True))
    assert full < min(nested, 0.3)


def test_no_convergence_gives_no_result(data):
    with pytest.raises(ConvergenceError, match="No converged estimate"):
        run(data, max_passes=1)
