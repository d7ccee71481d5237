"""A matrix of products by products: a shaded table on the page, and the same as a figure for papers."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb

from snfp.reports.canvas import BLUE, ORANGE, inches_across, label
from snfp.reports.cells import Cell, aligned, exists, number
from snfp.reports.elements import Chart, Table

_DIAGONAL, _EMPTY = "#e4e7eb", "#ffffff"
_DEEPEST = 0.55  # Dark text stays readable on this much colour.
_LONGEST_HEAD, _LONGEST_WORD = 16, 8  # Letters in a name that can head a column, and in one of its lines.
_LINE = 34  # Letters in each of the two lines that a name may take in the figure.


def heat_map(
    name: str,
    title: str,
    products: Sequence[str],
    values: dict[tuple[str, str], float | None],
    sides: tuple[str, str],
    note: str,
    name_of: Callable[[str], str],
) -> Table:
    """`sides` names the rows and the columns. The diagonal is left grey, as it would drown the rest."""
    pairs = [(row, column) for row in products for column in products if row != column]
    largest = max((abs(value) for value in map(values.get, pairs) if exists(value)), default=0.0)
    decimals = int(np.clip(2 - np.floor(np.log10(largest)), 0, 3 if largest >= 0.01 else 5)) if largest else 0
    cells = {
        pair: replace(number(values.get(pair), decimals), fill=_shade(values.get(pair), largest)) for pair in pairs
    }
    for product, cell in zip(products, aligned(values.get((own, own)) for own in products), strict=True):
        cells[product, product] = replace(cell, fill=_DIAGONAL)
    grid = [[cells[row, column] for column in products] for row in products]
    names = [name_of(product) for product in products]
    numbered = any(
        len(text) > _LONGEST_HEAD or max(map(len, text.split()), default=0) > _LONGEST_WORD for text in names
    )
    labels = _row_labels(names) if numbered else [label(text) for text in names]
    room = 1.04 * max(inches_across(line) for text in labels for line in text.split("\n"))
    margins = (0.32 + room, 0.45 if numbered else 0.42 + 0.72 * room, 0.1, 0.1)
    across = min(0.7, max(0.4, (6.4 - margins[0]) / len(products))) * len(products)
    inches = (margins[0] + across + 0.1, margins[1] + 0.3 * len(products) + 0.1)
    panel = partial(_draw, grid=grid, labels=labels, sides=sides, numbered=numbered)
    note += " A column's number is that of its product's row." if numbered else ""
    return Table(
        name,
        title,
        [sides[0], *names],
        [[text, *row] for text, row in zip(names, grid, strict=True)],
        [note],
        groups=["", *[sides[1]] * len(products)],
        heat_map=Chart(name, title, note, [panel], columns=1, inches=inches, margins=margins),
        numbered=numbered,
    )


def _shade(value: float | None, largest: float) -> str:
    if not exists(value) or not value:
        return _EMPTY
    depth = _DEEPEST * abs(value) / largest
    return to_hex(tuple(1 - depth * (1 - np.array(to_rgb(BLUE if value > 0 else ORANGE)))))


def _row_labels(names: list[str]) -> list[str]:
    """Each name on one line or two, and then its number. Only a name too long for two is cut."""
    labels = []
    for rank, name in enumerate(names, 1):
        first, *rest = textwrap.wrap(name, _LINE, break_on_hyphens=False) or [""]
        lines = [first, " ".join(rest)] if rest else [first]
        labels.append("\n".join(label(line, _LINE) for line in lines) + f"  [{rank}]")
    return labels


def _draw(axes: Axes, grid: list[list[Cell]], labels: list[str], sides: tuple[str, str], numbered: bool) -> None:
    axes.pcolormesh([[to_rgb(cell.fill) for cell in row] for row in grid], edgecolors="white", linewidth=0.8)
    size = 8 if max(len(cell.text) for row in grid for cell in row) <= 6 else 6.5
    for down, row in enumerate(grid):
        for across, cell in enumerate(row):
            axes.text(across + 0.5, down + 0.5, cell.text, ha="center", va="center", size=size)
    centres = np.arange(len(labels)) + 0.5
    if numbered:
        axes.set_xticks(centres, [f"[{rank}]" for rank in range(1, len(labels) + 1)])
    else:
        axes.set_xticks(centres, labels, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(centres, labels, linespacing=0.95)
    axes.tick_params(length=0, labelcolor=axes.xaxis.label.get_color())
    axes.set(ylim=(len(labels), 0), ylabel=sides[0], xlabel=sides[1], frame_on=False)
