"""The sections of nests, optimal instruments and zero sales, and parameters that a pass held fixed."""

import polars as pl
import pytest

from snfp.reports.sections.convergence import convergence
from snfp.reports.sections.nesting import nests
from snfp.reports.sections.subsamples import subsamples
from snfp.reports.sections.two_rounds import rounds
from snfp.reports.sections.zeros import zeros
from snfp.reports.stored_run import Run
from tests.reports.stored_runs import full_results, full_summaries, minimal_results, write_run


@pytest.fixture
def run_with(tmp_path):
    return lambda summaries=None, **parts: Run(write_run(tmp_path, minimal_results() | parts, summaries))


def test_a_model_has_no_section_unless_it_is_used(run_with):
    assert [build(run_with()).blocks for build in (nests, rounds, zeros)] == [[], [], []]


def test_each_rho_is_shown_with_what_it_does_to_elasticities(run_with):
    parameters = {"price": {"estimate": -2}, "rho[ale]": {"estimate": 0.75}, "rho[stout]": {"estimate": 0.5}}
    about, table = nests(run_with(parameters=parameters, settings={"model": {"nests": "kind"}})).blocks
    assert "nested by kind" in about
    assert [(row[0], row[-1].value) for row in table.rows] == [("rho[ale]", 4), ("rho[stout]", 2)]


def test_the_rounds_are_compared_in_the_first_ones_errors(run_with):
    first = {"parameters": {"price": {"estimate": -63, "std_error": 16}}, "instruments": 20}
    run = run_with(parameters={"price": {"estimate": -31, "std_error": 4}}, first_round=first)
    assert [cell.value for cell in rounds(run).blocks[-1].rows[0][1:]] == [-63, -31, 2, 0.25]


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        ({}, "The bias grows"),
        ({"method": {"zeros": "exponential"}}, "takes those in"),
        ({"settings": {"markets": {"min_mean_units": 10.0}}, "moment_rows": 900}, "900 of the 46,680 observations"),
    ],
)
def test_what_became_of_the_zeros_is_said(run_with, parts, said):
    text, _ = zeros(run_with(data={"zero_sales": {"unsold": 25, "on_shelf": 100}}, **parts)).blocks
    assert "25% of cases" in text and said in text


def test_a_held_parameter_is_named_and_not_drawn(run_with):
    def held(name, column):
        return full_summaries()[name].with_columns(
            pl.when(parameter="sigma[price]").then(0.1).otherwise(column).alias(column)
        )

    summaries = {"iterates": held("iterates", "iterate"), "replications": held("replications", "value")}
    run = run_with(summaries, subsamples=full_results()["subsamples"])
    chart, said, *_ = convergence(run).blocks
    assert [panel.keywords["name"] for panel in chart.panels] == ["Intercept", "price"]
    assert "held sigma[price] at 0.100 (refinement moved it to 2.767)" in said
    chart = subsamples(run).blocks[1]
    assert "sigma[price]" not in {panel.keywords["parameter"] for panel in chart.panels}
    assert "held the same value: sigma[price]" in chart.caption
