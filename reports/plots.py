"""Strokes that several charts share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from snfp.reports.canvas import PALE, label
from snfp.reports.cells import exists
from snfp.reports.elements import Mark
from snfp.reports.stored_run import TASTE_PARAMETER

GREEK = {
    "rho": "\N{GREEK SMALL LETTER RHO}",
    "sigma": "\N{GREEK SMALL LETTER SIGMA}",
    "pi": "\N{GREEK SMALL LETTER PI}",
    "gamma": "\N{GREEK SMALL LETTER GAMMA}",
    "mu": "\N{GREEK SMALL LETTER MU}",
}
OWN_PRICE = "Own-price elasticity"


def parameter_title(name: str, longest: int = 30) -> str:
    taste = TASTE_PARAMETER.fullmatch(name)
    return label(f"{GREEK[taste[1]]}[{taste[2]}]" if taste else name, longest)


def stroke(mark: Mark) -> dict[str, Any]:
    return {"color": mark.color, "linestyle": mark.line, "linewidth": mark.width}


def upright(axes: Axes, x: float | None, mark: Mark) -> None:
    if exists(x):
        axes.axvline(x, **stroke(mark))


def span(values: ArrayLike, *marks: float | None) -> tuple[float, float]:
    """Limits that hold every value and mark, unless far outliers would squash the rest."""
    data = np.asarray(values, dtype=float)
    low, high = np.quantile(data, [0.01, 0.99], method="nearest")
    near = data[(data >= low - (high - low) / 2) & (data <= high + (high - low) / 2)]
    ends = [near.min(), near.max(), *filter(exists, marks)]
    low, high = min(ends), max(ends)
    size = max(abs(low), abs(high))
    pad = 0.04 * (high - low) if high - low > 1e-6 * size else 0.05 * size or 1.0
    return low - pad, high + pad


def within(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return (values >= limits[0]) & (values <= limits[1])


def count_outside(axes: Axes, inside: np.ndarray) -> None:
    if hidden := int((~inside).sum()):
        axes.text(1, 1, f"{hidden:,} off the scale", transform=axes.transAxes, ha="right", va="top", size=7.5)


def histogram(axes: Axes, values: np.ndarray, limits: tuple[float, float]) -> None:
    """Percentages of all the values. Those beyond the limits are counted in a corner."""
    inside = within(values, limits)
    if inside.any():
        low, high = values[inside].min(), values[inside].max()
        widen = max(0.0, (limits[1] - limits[0]) / 60 - (high - low)) / 2
        bins = int(np.clip(min(1.5 * np.sqrt(inside.sum()), 60 * (high - low) / (limits[1] - limits[0])), 1, 40))
        counts, edges = np.histogram(values[inside], bins, (low - widen, high + widen))
        axes.stairs(100 * counts / len(values), edges, fill=True, color=PALE, linewidth=0)
    count_outside(axes, inside)
    axes.set_xlim(limits)
