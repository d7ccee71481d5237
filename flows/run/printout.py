"""The results as text, for the terminal and for Prefect's UI."""

import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from snfp.flows.run.folder import CELLS, REPORT, RESULTS
from snfp_core.cell_results import headline_rows
from snfp_core.notices import headed
from snfp_core.results import about_conduct, about_rounds
from snfp_core.wording import agreeing, counted

Rows = list[list[str]]

_FILES = (("Report:", REPORT), ("Estimates:", RESULTS), ("Elasticities:", "elasticities"))
_FILES_OF_CELLS = (("Index:", REPORT), ("Table:", "cells.csv"), ("Estimates:", RESULTS), ("Each cell:", CELLS))
_MOST_CELLS_SHOWN = 40
_MOST_FIRMS_SHOWN = 6
_OF_FIRMS = {
    "price_change_mean": ("Prices", "+z.2%"),
    "share_change": ("Sales", "+z.2%"),
    "profit_change": ("Profit", "+z.2%"),
    "upp": ("UPP", "z.2%"),
    "pass_through": ("Pass-through", "z.2f"),
}
NOTHING_NEW = "Nothing has changed since the last run, so its results stand."


def summary(results: Mapping[str, Any], folder: Path, truth: dict[str, float] | None = None) -> str:
    parts = _of_cells(results) if "cells" in results else _of_one_estimate(results, truth)
    files = _FILES_OF_CELLS if "cells" in results else _FILES
    parts += _warnings(results)
    parts.append("\n".join(f"{label:<15}{folder / name}" for label, name in files))
    return "\n" + "\n\n".join(parts)


def _of_cells(results: Mapping[str, Any]) -> list[str]:
    parts = [_heading(results), _aligned(_cell_rows(results))]
    hidden = len(results["cells"]) - _MOST_CELLS_SHOWN
    return [*parts, f"The table has {counted(hidden, 'more cell')}."] if hidden > 0 else parts


def _cell_rows(results: Mapping[str, Any]) -> Rows:
    return headline_rows(results["cells"])[: 1 + _MOST_CELLS_SHOWN]


def _of_one_estimate(results: Mapping[str, Any], truth: dict[str, float] | None) -> list[str]:
    own = _number(results["elasticities"].get("own_price_mean"))
    cross = _number(results["elasticities"].get("cross_price_mean"))
    parts = [
        _heading(results),
        _aligned(_estimates(results, truth)),
        *map(_wrapped, about_rounds(results)),
        f"Mean elasticities: own price {own}, cross price {cross}",
    ]
    if results.get("variants"):
        parts.append(_aligned(_variants(results)))
    parts += map(_wrapped, about_conduct(results))
    parts += [_scenario(name, outcome) for name, outcome in results.get("scenarios", {}).items()]
    return parts


def _scenario(name: str, outcome: Mapping[str, Any]) -> str:
    heading = _wrapped(f"Scenario {name}: {outcome['description']}")
    if outcome.get("unavailable"):
        return f"{heading}\n{outcome['unavailable']}"
    firms = list(outcome.get("firms", {}).items())[:_MOST_FIRMS_SHOWN]
    firms.append(("All", {**outcome, "share_change": outcome["inside_share_change"]}))
    shown = {key: column for key, column in _OF_FIRMS.items() if any(one.get(key) is not None for _, one in firms)}
    rows = [["Firm", *(head for head, _ in shown.values())]]
    for firm, one in firms:
        rows.append([firm, *("" if one.get(k) is None else format(one[k], form) for k, (_, form) in shown.items())])
    hidden = len(outcome.get("firms", {})) - _MOST_FIRMS_SHOWN
    rest = f"\nThe report has {counted(hidden, 'more firm')}." if hidden > 0 else ""
    return f"{heading}\n{_aligned(rows)}{rest}"


def markdown(results: Mapping[str, Any]) -> str:
    plain = _cell_rows(results) if "cells" in results else _estimates(results, None)
    header, *rows = ([_escaped(cell) for cell in row] for row in plain)
    table = "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    warnings = [_escaped(headed(notice)) for notice in results["warnings"]]
    return "\n\n".join([_heading(results), table, *about_rounds(results), *warnings])


def _heading(results: Mapping[str, Any]) -> str:
    heading = f"{results['markets']:,} markets, {results['rows']:,} rows"
    if cells := results.get("cells"):
        good = sum(cell["converged"] for cell in cells)
        heading = f"{good:,} of {counted(len(cells), 'cell')} {agreeing(good, 'has', 'have')} an estimate: {heading}"
    if cluster := results.get("method", {}).get("cluster"):
        heading += f"; standard errors clustered by {cluster}"
    return heading


def _warnings(results: Mapping[str, Any]) -> list[str]:
    """The main specification's, and then those of each variant that it doesn't share."""
    lines = [headed(notice) for notice in results["warnings"]]
    shown = {notice["code"] for notice in results["warnings"]}
    for name, variant in results.get("variants", {}).items():
        for notice in variant.get("warnings", []):
            if notice["code"] not in shown:
                lines.append(headed(notice, f" in {name}"))
    return [_wrapped(line) for line in lines]


def _estimates(results: Mapping[str, Any], truth: dict[str, float] | None) -> Rows:
    columns = {"estimate": "Estimate", "std_error": "Std. error", "single_pass": "Single pass"}
    if any(entry.get("first_step") is not None for entry in results["parameters"].values()):
        columns["first_step"] = "First step"
    header = ["Parameter", *columns.values()]
    first_round = results.get("first_round", {}).get("parameters")
    if first_round:
        header[3:3] = ["First round", "Std. error"]
    if truth:
        header.append("Truth")
    rows = [header]
    for name, entry in results["parameters"].items():
        values = [entry.get(key) for key in columns]
        if first_round:
            values[2:2] = [first_round[name]["estimate"], first_round[name]["std_error"]]
        if truth:
            values.append(truth.get(name))
        rows.append([name, *map(_number, values)])
    return rows


def _variants(results: Mapping[str, Any]) -> Rows:
    columns = [results, *results["variants"].values()]
    tables = [column.get("parameters", {}) for column in columns]
    rows = [["Variant", "(main)", *results["variants"]]]
    for name in dict.fromkeys(name for table in tables for name in table):
        rows.append([name, *(_number(table[name]["estimate"]) if name in table else "" for table in tables)])
        rows.append(["", *(f"({_number(table[name]['std_error'])})" if name in table else "" for table in tables)])
    means = [
        _number(column["elasticities"]["own_price_mean"]) if "elasticities" in column else "" for column in columns
    ]
    sizes = [f"{column['markets']:,}" if "markets" in column else "no estimate" for column in columns]
    return [*rows, ["Own-price elasticity", *means], ["Markets", *sizes]]


def _number(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:.4f}" if value == 0 or 0.001 <= abs(value) < 1e6 else f"{value:.3e}"


def _aligned(rows: Rows) -> str:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["   ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in rows]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|<>])", r"\\\1", text)
