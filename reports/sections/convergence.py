"""How the estimate was reached, and the checks on it."""

from functools import partial

import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from snfp.reports.canvas import BLUE, PALE, RED
from snfp.reports.cells import count, exists, figure, hundredfold, number, p_value
from snfp.reports.elements import Chart, Mark, Row, Section, Table, by_columns, section
from snfp.reports.plots import parameter_title, stroke
from snfp.reports.reading import dig
from snfp.reports.stored_run import Run
from snfp_core.wording import agreeing

_ITERATE = Mark("Iterate", PALE, width=0.7)
_AVERAGE = Mark("Running average", BLUE, width=1.4)
_FINAL = Mark("Reported estimate", RED, "dashed", 1.0)
_FIRST_ROUND = Mark("First round", RED, "dashed", 1.0)
_WEIGHTINGS = {"2sls": "2SLS", "two_step": "Two-step"}
_PANELS = 6
_FAR = 3  # standard errors


def convergence(run: Run) -> Section:
    return section("convergence", "Convergence", [_iterates(run), _held(run), _diagnostics(run), _refinement(run)])


def _iterates(run: Run) -> Chart | None:
    iterates = run.summary("iterates")
    stored = set(iterates["parameter"]) - set(run.held)
    names = run.leading_parameters(_PANELS, among=stored)
    if not names:
        return None
    panels = [
        partial(
            _path,
            name=name,
            path=iterates.filter(pl.col("parameter") == name).sort("markets"),
            final=dig(run.get("first_round") or run.results, "parameters", name, "estimate"),
        )
        for name in names
    ]
    caption = "The iterate moves with every market. Its running average ends at the single-pass estimate."
    caption += f" {len(names)} of {len(stored)} parameters are shown." if len(names) < len(stored) else ""
    if run.get("method", "refined") and (distance := run.get("diagnostics", "single_pass_distance") or 0) > _FAR:
        caption += (
            f" That is {number(distance, 1)} standard errors from the refined estimate, which starts there and doesn't "
            "depend on it."
        )
    legend = [_ITERATE, _AVERAGE, _FIRST_ROUND if run.get("first_round") else _FINAL]
    if len(names) % 3 == 0:
        return Chart(
            "iterates", "Path of the iterates", caption, panels, legend, 3, (2.2, 1.9), (0.48, 0.48, 0.14, 0.3)
        )
    return Chart("iterates", "Path of the iterates", caption, panels, legend)


def _held(run: Run) -> str:
    """Their paths would be flat lines, which look like a pass that converged to the wrong place."""
    if not run.held:
        return ""
    parts = []
    for name, value in run.held.items():
        final = dig(run.get("first_round") or run.results, "parameters", name, "estimate")
        moved = exists(final) and number(final).text != number(value).text
        parts.append(f"{name} at {number(value)}" + (f" (refinement moved it to {number(final)})" if moved else ""))
    paths = agreeing(len(parts), "it has", "they have")
    return f"The single pass held {', '.join(parts)}, so {paths} no path to draw."


def _path(axes: Axes, name: str, path: pl.DataFrame, final: float | None) -> None:
    for column, mark in (("iterate", _ITERATE), ("average", _AVERAGE)):
        axes.plot(path["markets"].to_numpy(), path[column].to_numpy(), **stroke(mark))
    if exists(final):
        axes.axhline(final, **stroke(_FINAL))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(title=parameter_title(name), xlabel="Markets seen")


def _diagnostics(run: Run) -> Table:
    stored = run.get("diagnostics") or {}
    test = stored.get("overidentification") or {}
    rule = run.get("method", "integration")
    hansen = "Overidentification test of the first round" if run.get("first_round") else "Overidentification test"
    checks = [
        ("GMM objective", figure(stored.get("objective"), 4)),
        *((f"First-stage F, {term}", number(value, 1)) for term, value in (stored.get("first_stage_f") or {}).items()),
        (f"{hansen}, statistic", number(test.get("statistic"), 2)),
        (f"{hansen}, degrees of freedom", count(test.get("df"))),
        (f"{hansen}, p-value", p_value(test.get("p_value"))),
        ("Serial correlation of the residuals", number(stored.get("serial_correlation"))),
        ("Single pass to full-sample GMM (standard errors)", number(stored.get("single_pass_distance"), 2)),
        ("Integration error (standard errors)", number(stored.get("integration_error"), 3)),
        (f"Integration nodes ({rule})" if rule else "Integration nodes", count(run.get("method", "nodes"))),
        ("Updates held back by a bound (%)", number(hundredfold(stored.get("projection_share")), 2)),
        ("Consumers with a positive price coefficient (%)", number(hundredfold(stored.get("positive_price_share")), 2)),
        ("Markets whose inversion failed", count(stored.get("failed_markets"))),
        ("Markets in the pilot", count(run.get("method", "pilot_markets"))),
        ("Passes over the data", count(run.get("method", "passes"))),
    ]
    rows: list[Row] = [check for check in checks if check[1].value is not None]
    return Table("diagnostics", "Diagnostics", ["Check", "Value"], rows)


def _refinement(run: Run) -> Table:
    steps = run.get("diagnostics", "refinement") or []
    heads, rows = by_columns(
        {
            "Iteration": [str(index) for index in range(1, len(steps) + 1)],
            "Weighting": [_WEIGHTINGS.get(kind := step.get("weighting") or "", kind) for step in steps],
            "Objective": [figure(step.get("objective"), 6) for step in steps],
            "Step (standard errors)": [number(step.get("step"), 4) for step in steps],
        }
    )
    notes = ["Objectives can be compared only under the same weighting."]
    return Table("refinement", "Refinement on the full sample", heads, rows, notes, folded=10)
