"""Every cell's headline numbers in one figure: over time where a key is a period, and otherwise in their order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from snfp.reports.canvas import BLUE, GREY, INK, ORANGE, PALE, label
from snfp.reports.cells import exists, reach_95
from snfp.reports.doubts import doubts_of
from snfp.reports.elements import Chart, Mark
from snfp.reports.plots import OWN_PRICE, count_outside, parameter_title, span, within
from snfp.reports.reading import dig
from snfp_core.cell_results import cell_label, leading_parameters, natural_order

Entry = dict[str, Any]  # a cell's, in results.json

LERNER = "Lerner index"
_PERIODS = ("date", "week", "month", "quarter", "year")  # the finest of the keys is the time
_COLOURS = (BLUE, ORANGE, "#2e7d5b", "#7b4fa3", GREY, "#a6761d")
_MEDIAN = Mark("Median over cells", INK, width=1.6)
_MOST_TICKS = 6


@dataclass(frozen=True)
class _Layout:
    axis: str
    ticks: list[str]
    place: np.ndarray  # of each cell among the ticks
    lines: dict[str, np.ndarray]  # by name: the cells that a line joins
    doubted: np.ndarray


def cell_chart(cells: Sequence[Entry]) -> Chart | None:
    values = {OWN_PRICE: np.array(list(map(_own_price, cells)), float)}
    values[LERNER] = np.array([_lerner(cell.get("markups") or {}) for cell in cells], float)
    for name in leading_parameters(cells, 4):
        ends = [[dig(cell, "parameters", name, key) for key in ("estimate", "lower", "upper")] for cell in cells]
        values[parameter_title(name)] = np.array(ends, float)
    layout = _layout(cells)
    panels = [
        partial(_panel, layout=layout, title=title, values=found)
        for title, found in values.items()
        if np.isfinite(found[:, 0]).any()
    ]
    few = len(layout.lines) <= len(_COLOURS)
    marks = [
        Mark(label(name, 60 // len(layout.lines) + 8), colour)
        for name, colour in zip(layout.lines, _COLOURS, strict=False)
    ]
    legend = [_MEDIAN] if not few else marks if len(marks) > 1 else []
    caption = "Bars are 95% intervals." if few else "Each thin line joins the cells that differ only in their period."
    if layout.doubted.any():
        caption += " A hollow point is an estimate that a grave warning puts in doubt."
    title = "Estimates over time" if layout.lines else "Estimates by cell"
    return Chart("cells", title, caption, panels, legend) if panels else None


def _own_price(cell: Entry) -> list[float | None]:
    mean, error = dig(cell, "elasticities", "own_price_mean"), dig(cell, "elasticities", "own_price_std_error")
    if not (exists(mean) and exists(error)):
        return [mean, None, None]
    reach = reach_95(error, dig(cell, "method", "degrees_of_freedom"))
    return [mean, mean - reach, mean + reach]


def _lerner(markups: Entry) -> list[float | None]:
    return [markups.get(f"lerner_{key}") for key in ("mean", "lower", "upper")]


def _layout(cells: Sequence[Entry]) -> _Layout:
    names = list(cells[0]["keys"])
    doubted = np.array([bool(doubts_of(cell).estimate) for cell in cells])
    periods = [name for period in _PERIODS for name in names if name.lower() == period]
    if not periods:
        ticks = [", ".join(map(str, cell["keys"].values())) for cell in cells]
        return _Layout(", ".join(names), ticks, np.arange(len(cells)), {}, doubted)

    # A table's own month may be a number from 1 to 12, which only its year puts in order.
    times = [tuple(cell["keys"][name] for name in reversed(periods)) for cell in cells]
    order = sorted(set(times), key=lambda time: list(map(natural_order, time)))
    if all(len(time) == 1 and isinstance(time[0], int) for time in order) and order[-1][0] - order[0][0] < 1000:
        order = [(number,) for number in range(order[0][0], order[-1][0] + 1)]  # so that a missing year leaves a gap
    position = {time: index for index, time in enumerate(order)}
    ticks = [str(time[-1]) if str(time[0]) in str(time[-1]) else "-".join(map(str, time)) for time in order]
    others = np.array([cell_label({n: cell["keys"][n] for n in names if n not in periods}) for cell in cells])
    lines = {str(name): np.flatnonzero(others == name) for name in dict.fromkeys(others)}
    return _Layout(periods[0], ticks, np.array([position[time] for time in times]), lines, doubted)


def _panel(axes: Axes, layout: _Layout, title: str, values: np.ndarray) -> None:
    """`values` has each cell's estimate and the ends of its interval."""
    known = np.isfinite(values[:, 0])
    if len(layout.lines) > len(_COLOURS):
        _crowd(axes, layout, values[:, 0])
        limits = span(values[known, 0])
    else:
        _few(axes, layout, values)
        low, high = span(values[known, 0])
        reach = np.nan_to_num(values[known, 2] - values[known, 1]) / 2
        room = 1.1 * min(reach.max(), 3 * np.median(reach))  # one vague cell must not squash the rest
        limits = low - room, high + room
    count_outside(axes, within(values[known, 0], limits))

    def tick(place: float, _: object) -> str:
        return label(layout.ticks[int(place)], 14) if place == int(place) and 0 <= place < len(layout.ticks) else ""

    most = _MOST_TICKS if max(map(len, layout.ticks)) <= 6 else 3
    axes.xaxis.set(major_locator=MaxNLocator(most, integer=True, min_n_ticks=1), major_formatter=FuncFormatter(tick))
    axes.set(title=title, xlabel=label(layout.axis.capitalize()), xlim=(-0.5, len(layout.ticks) - 0.5), ylim=limits)


def _few(axes: Axes, layout: _Layout, values: np.ndarray) -> None:
    lines = list(layout.lines.values()) or [np.arange(len(values))]
    for number, (rows, colour) in enumerate(zip(lines, _COLOURS, strict=False)):
        shift = 0.05 * (number - (len(lines) - 1) / 2)  # so that bars don't hide one another
        x = layout.place[rows] + shift
        axes.vlines(x, values[rows, 1], values[rows, 2], color=colour, alpha=0.35, linewidth=1.4)
        if layout.lines:
            axes.plot(np.arange(len(layout.ticks)) + shift, _by_time(layout, rows, values[:, 0]), color=colour, lw=0.9)
        faces = np.where(layout.doubted[rows], "white", colour)
        axes.scatter(x, values[rows, 0], s=12 if len(rows) < 50 else 4, c=faces, edgecolors=colour, lw=0.7, zorder=3)


def _crowd(axes: Axes, layout: _Layout, estimates: np.ndarray) -> None:
    series = np.array([_by_time(layout, rows, estimates) for rows in layout.lines.values()])
    axes.plot(series.T, color=PALE, linewidth=0.5)
    faces = np.where(layout.doubted, "white", PALE)
    axes.scatter(layout.place, estimates, s=4, c=faces, edgecolors=GREY, linewidths=0.3, zorder=2)
    medians = [np.median(column[np.isfinite(column)]) if np.isfinite(column).any() else np.nan for column in series.T]
    axes.plot(medians, "o-", color=_MEDIAN.color, linewidth=_MEDIAN.width, markersize=2.5, zorder=3)


def _by_time(layout: _Layout, rows: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """With NaN in a period that has no estimate, so that no line crosses it."""
    series = np.full(len(layout.ticks), np.nan)
    series[layout.place[rows]] = estimates[rows]
    return series
