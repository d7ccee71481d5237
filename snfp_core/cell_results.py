"""The results of many cells as one: their entries in results.json, their warnings, and their flat table."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any, cast

from snfp_core.errors import ConvergenceError, InputError
from snfp_core.notices import gathered, gravest_first, notice
from snfp_core.results import CellEstimate, Results
from snfp_core.wording import counted

CellKeys = dict[str, Any]  # by column: the value that all of a cell's rows have

MOST_CELLS = 10_000
_MEASURES = ("own_price_", "cross_price_", "category_", "diversion_outside_", "lerner_", "markup_")
_NAMED = 3


def plain_key(value: Any) -> str | int | float:
    """As results.json has it. Tables hold every number as a float, but a year is 2019."""
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return value if isinstance(value, int) else str(value)


def natural_order(value: Any) -> tuple[int, Any]:
    """Numbers in their order, then text, in which whole numbers come first."""
    if isinstance(value, str):
        return (len(value) if value.isdigit() else 10**6), value
    return -1, value


def key_order(keys: CellKeys) -> list[tuple[int, Any]]:
    return list(map(natural_order, keys.values()))


def cell_label(keys: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in keys.items())


def require_few_cells(by: Iterable[str], count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"[cells] by: {' and '.join(by)} would make {count:,} cells or more, over the limit of {MOST_CELLS:,}. "
            "Use coarser columns."
        )


def converged_cell(keys: CellKeys, results: Mapping[str, Any]) -> CellEstimate:
    shared = {name: results[name] for name in CellEstimate.__annotations__ if name in results}
    return cast(CellEstimate, {"keys": keys, "converged": True, "reason": None} | shared)


def failed_cell(keys: CellKeys, reason: str) -> CellEstimate:
    return {"keys": keys, "converged": False, "reason": reason, "parameters": {}, "elasticities": {}, "warnings": []}


def of_all_cells(cells: list[CellEstimate], bad_input: bool) -> Results:
    """Refused unless some cell has an estimate. `bad_input` is whether each one that failed was refused its input."""
    good = [cell for cell in cells if cell["converged"]]
    failed = [cell for cell in cells if not cell["converged"]]
    if not good:
        kind = InputError if bad_input else ConvergenceError
        raise kind(f"[cells]: no cell has an estimate, of {len(cells):,}. {_reasons(failed)}")
    warnings = gathered([(cell_label(cell["keys"]), cell["warnings"]) for cell in good], "cells")
    if failed:
        cause = f"There is no estimate in {len(failed):,} of {counted(len(cells), 'cell')}. {_reasons(failed)}"
        warnings.insert(0, notice("cell_failed", cause))
    return {
        "converged": True,
        "markets": sum(cell["markets"] for cell in good),
        "rows": sum(cell["rows"] for cell in good),
        "cells": cells,
        "warnings": gravest_first(warnings),
    }


def _reasons(failed: list[CellEstimate]) -> str:
    """The first few that differ."""
    first: dict[str | None, CellKeys] = {}
    for cell in failed:
        first.setdefault(cell["reason"], cell["keys"])
    return " ".join(f"In {cell_label(keys)}: {reason}" for reason, keys in list(first.items())[:_NAMED])


def cell_columns(cells: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The table of one row a cell, by column. A value that a cell lacks is None."""
    parts = [[part(cell) for cell in cells] for part in (_outcome, _parameters, _measures, _gravest_warning)]
    columns = {name: [cell["keys"][name] for cell in cells] for name in cells[0]["keys"]}
    for rows in parts:
        for name in dict.fromkeys(name for row in rows for name in row):
            columns[f"{name}_" if name in columns else name] = [row.get(name) for row in rows]
    return columns


def _outcome(cell: Mapping[str, Any]) -> dict[str, Any]:
    return {name: cell.get(name) for name in ("converged", "markets", "rows")}


def _parameters(cell: Mapping[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, entry in (cell.get("parameters") or {}).items():
        row |= {name: entry.get("estimate"), f"{name}_std_error": entry.get("std_error")}
    return row


def _measures(cell: Mapping[str, Any]) -> dict[str, Any]:
    found = (cell.get("elasticities") or {}) | (cell.get("markups") or {})
    return {name: value for name, value in found.items() if name.startswith(_MEASURES)}


def _gravest_warning(cell: Mapping[str, Any]) -> dict[str, Any]:
    gravest: Mapping[str, Any] = next(iter(cell.get("warnings") or []), {})
    row = {f"warning_{name}": gravest.get(name) for name in ("code", "severity", "message")}
    return row | {name: cell[name] for name in ("reason", "folder") if name in cell}


def headline_rows(cells: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """A head, and a short row of text for each cell."""

    def shown(value: float | None) -> str:
        return "n/a" if value is None else f"{value:.4g}"

    names = leading_parameters(cells, 3)
    rows = [[*cells[0]["keys"], "Markets", *names, "Own price", "Lerner", "Gravest warning"]]
    for cell in cells:
        row = list(map(str, cell["keys"].values()))
        if cell["converged"]:
            numbers = _parameters(cell) | _measures(cell)
            row += [
                f"{cell['markets']:,}",
                *(shown(numbers.get(name)) for name in (*names, "own_price_mean", "lerner_mean")),
            ]
            rows.append([*row, _gravest_warning(cell)["warning_code"] or ""])
        else:
            rows.append([*row, *[""] * (len(names) + 3), "no estimate"])
    return rows


def leading_parameters(cells: Sequence[Mapping[str, Any]], most: int) -> list[str]:
    """Those on price first, then the other tastes and the nests, and then the rest."""
    names = list(dict.fromkeys(name for cell in cells for name in cell.get("parameters") or {}))
    tastes = ("sigma[", "pi[", "mu[", "rho")
    kept = sorted(names, key=lambda name: ("price" not in name, not name.startswith(tastes)))[:most]
    return [name for name in names if name in kept]
