"""Tables as CSV: every row, unrounded numbers, and text that a spreadsheet won't run."""

import csv
from collections.abc import Iterable
from pathlib import Path

from snfp.reports.cells import Cell
from snfp.reports.elements import Table
from snfp.reports.product_names import Product
from snfp_core.files import replacing

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(table: Table, path: Path) -> None:
    groups = table.groups or [""] * len(table.heads)
    columns: list[list[str | float | None]] = []
    labels: list[list[str | float | None]] = []  # these go last, so that no column moves when products have labels
    for group, head, cells in zip(groups, table.heads, zip(*table.rows, strict=True), strict=True):
        name = f"{group}: {head}" if group and not table.heat_map else head
        columns.append(list(map(_value, (name, *cells))))
        if not table.heat_map and any(isinstance(cell, Product) for cell in cells):
            labels.append([f"{name} (label)", *(cell.label if isinstance(cell, Product) else "" for cell in cells)])
        errors = [cell.error.value if isinstance(cell, Cell) and cell.error else None for cell in cells]
        if any(error is not None for error in errors):
            columns.append([f"{name} (standard error)", *errors])
    write_columns(columns + labels, path)


def _value(cell: Cell | str) -> str | float | None:
    return cell.value if isinstance(cell, Cell) else cell.id if isinstance(cell, Product) else cell


def write_columns(columns: Iterable[Iterable[object]], path: Path) -> None:
    """Each column begins with its name."""
    inert = ([_inert(value) if isinstance(value, str) else value for value in column] for column in columns)
    # Without the byte order mark, Excel reads UTF-8 as Windows-1252.
    with replacing(path) as partial, partial.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(zip(*inert, strict=True))


def _inert(text: str) -> str:
    """Quotes alone don't stop a spreadsheet from evaluating a formula; a leading apostrophe does."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
