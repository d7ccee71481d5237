"""The index page of a run with cells, and its table of every cell as Parquet and CSV."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

import polars as pl

from snfp.reports.cells import Parameter, count, estimate, exists, figure, number, percent, plural
from snfp.reports.doubts import doubts_of, graded_warnings
from snfp.reports.elements import Row, Table, by_columns, section
from snfp.reports.findings import Finding
from snfp.reports.page import write_page
from snfp.reports.plots import OWN_PRICE
from snfp.reports.reading import dig
from snfp.reports.sections.cell_charts import LERNER, Entry, cell_chart
from snfp.reports.sections.data import data
from snfp.reports.sections.estimates import stored_estimate
from snfp.reports.sections.provenance import provenance
from snfp.reports.spreadsheet import write_columns
from snfp.reports.stored_run import Run, conduct_of
from snfp_core.cell_results import cell_columns, cell_label, leading_parameters
from snfp_core.files import replacing

_MOST_ROWS = 2000
_TEXT = ("warning_code", "warning_severity", "warning_message", "reason", "folder")


def write_index(run: Run, run_folder: Path, out: Path) -> None:
    cells = run.get("cells")
    _write_table(cells, out)
    good = [cell for cell in cells if cell.get("converged")]
    links = [_link(cell, run_folder) for cell in good]
    sections = [
        section("cells", "Cells", [cell_chart(cells), _estimates(good, links), _failures(cells)]),
        data(run),
        provenance(run),
    ]
    scope = [f"{plural(len(cells), 'cell')} by {' and '.join(cells[0]['keys'])}", plural(run.get("markets"), "market")]
    write_page(run, "Demand by cell", scope, list(_findings(cells, good)), [s for s in sections if s.blocks], out)


def _write_table(cells: Sequence[Entry], out: Path) -> None:
    columns = cell_columns(cells)
    table = pl.DataFrame(columns, strict=False)
    empty = [name for name, kind in table.schema.items() if kind == pl.Null]
    table = table.cast({name: pl.String if name in _TEXT else pl.Float64 for name in empty})
    with replacing(out / "cells.parquet") as partial:
        table.write_parquet(partial, metadata={"snfp_format": "1"})
    write_columns(([name, *values] for name, values in columns.items()), out / "cells.csv")


def _link(cell: Entry, run_folder: Path) -> str:
    """To the cell's own report, if it has been asked for."""
    page = f"cells/{os.path.basename(cell.get('folder') or '')}/report.html"
    return page if cell.get("folder") and (run_folder / page).is_file() else ""


def _findings(cells: Sequence[Entry], good: Sequence[Entry]) -> Iterator[Finding]:
    own = [(value, cell) for cell in good if exists(value := dig(cell, "elasticities", "own_price_mean"))]
    if own:
        ends = [f"{figure(value)} ({cell_label(cell['keys'])})" for value, cell in _extremes(own)]
        lead = f"In the median cell, the mean own-price elasticity is {figure(median(value for value, _ in own))}."
        yield Finding(lead, f"It runs from {ends[0]} to {ends[1]}." if len(own) > 1 else "")
    if lerner := [value for cell in good if exists(value := dig(cell, "markups", "lerner_mean"))]:
        lacking = f" It doesn't exist in {plural(len(good) - len(lerner), 'cell')}." if len(lerner) < len(good) else ""
        detail = f"It runs from {percent(min(lerner))} to {percent(max(lerner))}, if {conduct_of(good[0])}."
        yield Finding(f"In the median cell, the mean markup is {percent(median(lerner))} of price.", detail + lacking)
    doubted = sum(any(doubts_of(cell)) for cell in good)
    detail = f"There is a grave warning in {count(doubted)} of them." if doubted else "None has a grave warning."
    yield Finding(f"There is an estimate in {count(len(good))} of {plural(len(cells), 'cell')}.", detail)


def _extremes(values: list[tuple[float, Entry]]) -> list[tuple[float, Entry]]:
    return [end(values, key=lambda pair: pair[0]) for end in (min, max)]


def _key_columns(cells: Sequence[Entry]) -> dict[str, Row]:
    return {
        name.capitalize(): [str(cell["keys"][name]) for cell in cells] for name in (cells[0]["keys"] if cells else ())
    }


def _estimates(cells: Sequence[Entry], links: list[str]) -> Table:
    def elasticity(cell: Entry) -> tuple[float | None, float | None]:
        return dig(cell, "elasticities", "own_price_mean"), dig(cell, "elasticities", "own_price_std_error")

    def gravest(cell: Entry) -> str:
        return next((f"{found['code']} ({found['severity']})" for found in graded_warnings(cell)), "")

    columns = _key_columns(cells) | {"Markets": [count(cell.get("markets")) for cell in cells]}
    for name in leading_parameters(cells, 3):
        columns[Parameter(name)] = [stored_estimate(dig(cell, "parameters", name)) for cell in cells]
    columns[OWN_PRICE] = [estimate(*elasticity(cell)) for cell in cells]
    columns[LERNER] = [number(dig(cell, "markups", "lerner_mean")) for cell in cells]
    columns["Gravest warning"] = list(map(gravest, cells))
    notes = ["Standard errors are in parentheses. Every parameter is in cells.csv and cells.parquet."]
    if not all(links) and (folder := cells[links.index("")].get("folder")):
        notes.append(f"For a cell's own report, give its folder to snfp report, as in {folder} below the run's.")
    heads, rows = by_columns(columns)
    return Table("by_cell", "Estimates by cell", heads, rows, notes, folded=30, most_rows=_MOST_ROWS, links=links)


def _failures(cells: Sequence[Entry]) -> Table:
    failed = [cell for cell in cells if not cell.get("converged")]
    heads, rows = by_columns(_key_columns(failed) | {"Why": [cell.get("reason") or "" for cell in failed]})
    return Table("failed_cells", "Cells without an estimate", heads, rows, folded=10)
