"""A quick trial of the real stages on a sample of the data, which gathers problems instead of stopping at the first."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.inputs import delivered_files, input_files, side_files, stamp
from snfp.data_prep.ledger import REASONS
from snfp.data_prep.market_settings import Markets
from snfp.data_prep.markets import account, joins
from snfp.data_prep.markets import building as stage
from snfp.data_prep.markets.deflation import read_deflator
from snfp.data_prep.markets.description import Summary
from snfp.data_prep.markets.splitting import CellRows, cells_in, split
from snfp.data_prep.readers import cleaning
from snfp.data_prep.readers.rows import read_mapping
from snfp.data_prep.settings import Data
from snfp.data_prep.tables.spelling import Ambiguous
from snfp.data_prep.tables.weeks import WEEK_ZERO, Origin
from snfp_core.cell_results import cell_label
from snfp_core.errors import SnfpError
from snfp_core.runner import Serial
from snfp_core.storage_faults import StorageFault, storage_faults
from snfp_core.wording import counted, percent

_SECONDS = 5
_SETTLED_BYTES = 2**30
_SAMPLE_ROWS = 8
_CELLS_TRIED = 4
_UNKNOWN_ORIGIN = Origin(WEEK_ZERO)  # If the sales can't be read, side tables may have dates or numbers.


@dataclass
class Findings:
    """What was found, a few rows as they were understood, what is wrong, and the columns that formulas can use."""

    lines: list[str] = field(default_factory=list)
    sample: pl.DataFrame = field(default_factory=pl.DataFrame)
    problems: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    markets: pl.DataFrame = field(default_factory=pl.DataFrame)  # Every market of the sample, with its rows together.
    whole: bool = False  # Whether the sample is all of the data.
    origin: Origin = _UNKNOWN_ORIGIN  # How the sales number their periods.
    cells: dict[str, "Findings"] = field(default_factory=dict)  # Under [cells]: those that were tried, by their label.


def check(
    data: Data, markets: Markets, needs: tuple[str, ...] = (), unsold_rows: bool = False, cells_by: tuple[str, ...] = ()
) -> Findings:
    """Read the start of as many files as a few seconds allow. Nothing is left on disk."""
    found = Findings()
    with tempfile.TemporaryDirectory(prefix="snfp-check-") as name:
        clean = Path(name, "clean")
        with _noting(found):
            _clean_sample(data, Path(name), clean, found, bool(cells_by))
        if clean.exists():
            found.origin = Origin.of(storage.read_manifest(clean))
        if _side_tables_read(data, markets, found.origin, needs, found) and clean.exists():
            with _noting(found):
                if not cells_by:
                    _build_sample(clean, data, markets, needs, unsold_rows, Path(name, "markets"), found)
                    return found
                for cell in _cells_to_try(clean, data, markets, cells_by, Path(name), found):
                    own = found.cells[cell_label(cell.keys)] = Findings(origin=found.origin)
                    rows, out = Path(name, "cells", cell.name), Path(name, "markets", cell.name)
                    with _noting(own):
                        _build_sample(rows, data, markets, needs, unsold_rows, out, own)
    return found


def _cells_to_try(
    clean: Path, data: Data, markets: Markets, by: tuple[str, ...], folder: Path, found: Findings
) -> list[CellRows]:
    """The largest, and a few from the first to the last."""
    whole = found.whole = storage.read_manifest(clean)["whole"]
    told = split(clean, data, markets, by, folder / "cells", folder / "pieces", Serial())
    cells = cells_in(folder / "cells")
    rows = counted(told["data"]["input_rows"], "row")
    found.lines.append(
        f"{'All' if whole else 'A sample of'} {rows} make {counted(len(cells), 'cell')} by {' and '.join(by)}."
    )
    found.lines += [f"{entry['description']}: {counted(entry['rows'], 'row')}." for entry in told["ledger"]]
    found.lines += [f"Warning{'' if whole else ', in the sample'}: {w['message']}" for w in told["warnings"]]
    if not cells:
        return []
    steps = {round(step * (len(cells) - 1) / (_CELLS_TRIED - 2)) for step in range(_CELLS_TRIED - 1)}
    largest = max(cells, key=lambda cell: cell.rows)
    return [largest, *(cells[step] for step in sorted(steps) if cells[step] is not largest)]


@contextmanager
def _noting(found: Findings) -> Iterator[None]:
    try:
        with storage_faults("snfp check"):
            yield
    except StorageFault:
        raise
    except SnfpError as error:
        found.problems += [] if str(error) in found.problems else [str(error)]


def _clean_sample(data: Data, cache: Path, out: Path, found: Findings, for_cells: bool) -> None:
    stamps = {path: stamp(path) for path in input_files(data)}
    size = sum(size for size, _ in stamps.values())
    found.lines.append(f"Found {counted(len(stamps), 'file')} of layout {data.layout!r}, {size / 1e6:,.1f} MB in all.")
    with _noting(found):
        read_mapping(data)
    own_tables = data.layout in ("table", "markets")
    surveys = [cleaning.task_for(path, stamps, data, cache) for path in delivered_files(data)]
    done = _performed(surveys, data, found, _SECONDS if own_tables else float("inf"))
    if not done or (len(done) < len(surveys) and not own_tables):
        return
    try:
        plan = cleaning.plan_from(done, data)
    except Ambiguous as doubt:
        if size > _SETTLED_BYTES:
            found.lines.append(f"The run will stop here, unless the rest of the data settle it: {doubt}")
            return
        # Only all the values can say whether the run would stop here.
        (cache / "whole").mkdir()
        done = [cleaning.task_for(task.path, stamps, data, cache / "whole") for task in surveys]
        for task in done:
            cleaning.perform(task, data)
        plan = cleaning.plan_from(done, data)
    tasks = [cleaning.task_for(path, stamps, data, cache, job, for_cells) for path, job in plan.jobs.items()]
    if cleaned := _performed(tasks, data, found, _SECONDS):
        cleaning.publish(cleaned, plan, out, whole=len(cleaned) == len(tasks) and len(done) == len(surveys))


def _performed(tasks: list[cleaning.Task], data: Data, found: Findings, seconds: float) -> list[cleaning.Task]:
    """The tasks that succeeded in time. The first and last go first, so that the sample spans the data."""
    deadline, done = time.monotonic() + seconds, []
    for task in tasks[:1] + tasks[:0:-1]:
        with _noting(found):
            cleaning.perform(task, data, sample=True)
            done.append(task)
        if time.monotonic() > deadline:
            break
    return sorted(done, key=tasks.index)


def _side_tables_read(data: Data, markets: Markets, origin: Origin, needs: tuple[str, ...], found: Findings) -> bool:
    before = len(found.problems)
    with _noting(found):
        side_files(data, markets)
    with _noting(found):
        if not markets.index or markets.index.file.is_file():
            read_deflator(data, markets)
    with _noting(found):
        if markets.size and markets.size.file and markets.size.file.is_file():
            joins.read_population(markets.size, data, origin)
    for join in markets.join:
        with _noting(found):
            if join.file.is_file():
                joins.read_join(join, data, origin, needs)
    return len(found.problems) == before


def _build_sample(
    clean: Path, data: Data, markets: Markets, needs: tuple[str, ...], unsold_rows: bool, out: Path, found: Findings
) -> None:
    manifest = storage.read_manifest(clean)
    summary = stage.write_markets(clean, data, markets, needs, out, Serial(), unsold_rows=unsold_rows)
    found.lines += _described(summary, manifest, markets, account.price_unit(data, markets, manifest))
    if parts := sorted(out.glob("*.parquet")):
        found.markets = storage.scan(parts).collect()
        found.columns = found.markets.columns
        found.sample = found.markets.head(_SAMPLE_ROWS).drop("^_.*$")
    found.whole = manifest["whole"]
    account.require_markets(summary, data, markets, manifest["whole"])


def _described(summary: Summary, manifest: storage.Manifest, markets: Markets, price_unit: str) -> list[str]:
    period = markets.period or manifest["period"]
    ledger, facts = summary.ledger, summary.described()
    extent = "all" if manifest["whole"] else "a sample of"
    lines = [f"Read {extent} {counted(ledger.input_rows, 'row')} from {manifest['files']:,} of the sales files."]
    names = {"markets": "market", "stores": "store", "weeks": period, "products": "product"}
    counts = [counted(facts[fact], name) for fact, name in names.items() if facts[fact]]
    span = f", from {period} {facts['first_week']} to {period} {facts['last_week']}" if facts["weeks"] else ""
    lines += [f"They make {', '.join(counts) or 'no markets'}{span}.", f"Prices are in {price_unit}."]
    lines += [f"{note}." for note in account.notes(manifest, summary, markets)]
    for reason, (description, _) in REASONS.items():
        if rows := ledger.rows.get(reason):
            lines.append(f"{description}: {counted(rows, 'row')} ({percent(rows / ledger.input_rows)}).")
    warnings = manifest["warnings"] + account.warnings(summary)
    return lines + [f"Warning{'' if manifest['whole'] else ', in the sample'}: {w['message']}" for w in warnings]
