"""What a fraction of the data would have given: the paper's subsample study."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from snfp.reports.canvas import BLUE, INK, RED
from snfp.reports.cells import Parameter, count, exists, hundredfold, number, plural
from snfp.reports.elements import Block, Chart, Mark, Row, Section, Table, section
from snfp.reports.plots import OWN_PRICE, histogram, parameter_title, span, upright
from snfp.reports.reading import dig
from snfp.reports.stored_run import Run

Study = dict[str, Any]

_ELASTICITY = "own_price_mean"
_MARKS = {
    "full": Mark("Full-sample estimate", RED),
    "mean": Mark("Mean of the subsamples", BLUE, "dashed"),
    "pilot": Mark("Pilot", INK, "dotted"),
}
_STATISTICS = {"full": "Full sample", "mean": "Mean", "bias": "Bias", "sd": "SD", "rmse": "RMSE"}
_STATISTICS |= {"p05": "5th pct.", "p95": "95th pct."}
_DRAWN = 4


def subsamples(run: Run) -> Section:
    return section("subsamples", "Subsamples", _blocks(run))


def _blocks(run: Run) -> Iterator[Block | None]:
    for refined in (False, True):
        studies = [study for study in run.get("subsamples") or [] if bool(study.get("refined")) == refined]
        if not studies:
            continue
        studies.sort(key=lambda study: study["fraction"])
        if refined:
            name, title = "subsamples_refined", "Refined estimates from repeated subsamples"
            yield "Here each subsample is refined to its own GMM estimate, which removes the pull of the pilot."
            if run.get("first_round"):
                yield "Each uses the optimal instruments of the full sample, and doesn't make its own."
        else:
            name, title = "subsamples", "Estimates from repeated subsamples"
            yield (
                "Each subsample makes one pass from the full run's pilot. A short pass stays near where it started, "
                "so what looks like bias may be the pull of the pilot."
            )
        yield _figure(run, studies, name, title)
        yield _table(studies, name, title)


def _statistics(study: Study, name: str) -> dict[str, float | None]:
    return (study.get(name) if name == _ELASTICITY else dig(study, "parameters", name)) or {}


def _names(studies: list[Study]) -> list[str]:
    return list(dict.fromkeys(name for study in studies for name in study.get("parameters") or {}))


def _size(study: Study) -> str:
    return f"{100 * study['fraction']:g}%"


def _table(studies: list[Study], name: str, title: str) -> Table:
    rows: list[Row] = []
    measured = any(exists(_statistics(study, _ELASTICITY).get("mean")) for study in studies)
    for parameter in [*_names(studies), *([_ELASTICITY] if measured else [])]:
        for study in studies:
            stored = _statistics(study, parameter)
            rows.append(
                [
                    OWN_PRICE if parameter == _ELASTICITY else Parameter(parameter),
                    _size(study),
                    *(
                        number(stored.get(key), 3 if abs(stored.get("full") or 1) >= 0.1 else None)
                        for key in _STATISTICS
                    ),
                    number(hundredfold(stored.get("within_10_percent")), 1),
                ]
            )
    notes = [f"Subsamples are drawn by {studies[0].get('unit') or 'market'}."]
    notes += [
        f"At {_size(study)}: {plural(study.get('replications'), 'replication')}, "
        f"{count(study.get('failed') or 0)} failed"
        + (f", {plural(study['markets_mean'], 'market')} on average." if study.get("markets_mean") else ".")
        for study in studies
    ]
    notes.append("Bias, RMSE and the last column are measured from the full-sample estimate.")
    if measured:
        notes.append("The elasticity is the full sample's mean, at each replication's parameters.")
    heads = ["Parameter", "Sample", *_STATISTICS.values(), "Within 10% (%)"]
    return Table(name, title, heads, rows, notes, rules=range(len(studies), len(rows), len(studies)), folded=24)


def _figure(run: Run, studies: list[Study], name: str, title: str) -> Chart | None:
    stored = run.summary("replications").drop_nulls("value")
    if stored.is_empty():
        return None
    stored = stored.filter(pl.col("refined") == bool(studies[0].get("refined")))
    spreads = stored.group_by("parameter").agg(still=(pl.col("value").n_unique() == 1) & (pl.len() > 1))
    held = sorted(spreads.filter("still")["parameter"])
    present = set(stored["parameter"]) - set(held)
    drawn = run.leading_parameters(_DRAWN, among=present) + ([_ELASTICITY] if _ELASTICITY in present else [])
    panels = []
    for parameter in drawn:
        values = stored.filter(pl.col("parameter") == parameter)
        marks = [_statistics(study, parameter).get(key) for study in studies for key in _MARKS]
        limits = span(values["value"].to_numpy(), *marks)
        for study in studies:
            chosen = values.filter(pl.col("fraction") == study["fraction"])["value"].to_numpy()
            panels.append(partial(_panel, values=chosen, limits=limits, study=study, parameter=parameter))
    if not panels:
        return None
    caption = "Histograms of the replications. A parameter's panels share their scale."
    caption += " The table has the other parameters." if len(drawn) < len(present) else ""
    caption += f" Not drawn, as every replication held the same value: {', '.join(held)}." if held else ""
    columns = len(studies) if 2 <= len(studies) <= 4 else 3
    inches = (round(6.6 / columns, 2), 1.5)
    return Chart(name, title, caption, panels, list(_MARKS.values()), columns, inches, (0.16, 0.44, 0.16, 0.28))


def _panel(axes: Axes, values: np.ndarray, limits: tuple[float, float], study: Study, parameter: str) -> None:
    histogram(axes, values, limits)
    for key, mark in _MARKS.items():
        upright(axes, _statistics(study, parameter).get(key), mark)
    axes.yaxis.set_visible(False)
    axes.spines["left"].set_visible(False)
    axes.set_title(f"{_size(study)} sample" + ("" if len(values) else ": no estimates"))
    axes.set_xlabel(OWN_PRICE if parameter == _ELASTICITY else parameter_title(parameter), labelpad=2)
