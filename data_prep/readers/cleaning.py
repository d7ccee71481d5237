"""The first stage: raw files to clean Parquet. A file is read again only when it, or what it depends on, changes."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from snfp.data_prep import readers, storage
from snfp.data_prep.inputs import Stamp, delivered_files, input_files, kind_of, require_unchanged, stamp
from snfp.data_prep.ledger import Ledger
from snfp.data_prep.readers import Facts, Plan, Survey, reader_for
from snfp.data_prep.readers.labels import Labels, publish_labels
from snfp.data_prep.readers.left_out import StoringLedger
from snfp.data_prep.readers.rows import clean_rows, read_mapping
from snfp.data_prep.settings import Data
from snfp.data_prep.tables.streams import no_rows
from snfp_core.errors import InputError
from snfp_core.files import link
from snfp_core.runner import Runner

PART_ROWS = 500_000
ROW_GROUP = 16_384
_MARKS = 64


@dataclass(frozen=True)
class Task:
    """One file, and the folder where its result is kept. Without a job, the task is to survey it."""

    path: Path
    stamp: Stamp
    folder: Path
    job: Facts | None = None
    for_cells: bool = False  # whether the rows that are left out are stored too


def clean(data: Data, out: Path, cache: Path, run: Runner, for_cells: bool = False) -> dict[str, Any]:
    """Write the clean rows of every input file to `out`, reusing what `cache` holds from earlier runs."""
    stamps = {path: stamp(path) for path in input_files(data)}
    read_mapping(data)
    cache.mkdir(parents=True, exist_ok=True)
    surveys = [task_for(path, stamps, data, cache) for path in delivered_files(data) if path in stamps]
    _run_missing(surveys, data, run, "Surveying files")
    plan = plan_from(surveys, data)
    tasks = [task_for(path, stamps, data, cache, job, for_cells) for path, job in plan.jobs.items()]
    cleaned = _run_missing(tasks, data, run, "Cleaning files")
    for path, before in stamps.items():
        require_unchanged(path, before)
    ledger = publish(tasks, plan, out)
    publish_labels([task.folder for task in tasks], data, plan.size_unit, out)
    storage.prune(cache, {task.folder for task in surveys + tasks})
    return {"files_cleaned": cleaned, "files_reused": len(tasks) - cleaned, "input_rows": ledger.input_rows}


def task_for(
    path: Path, stamps: dict[Path, Stamp], data: Data, cache: Path, job: Facts | None = None, for_cells: bool = False
) -> Task:
    settings = {key: value for key, value in asdict(data).items() if key not in ("path", "settle_seconds")}
    if data.layout != "nielsen" or kind_of(path, data) != "archive":
        # What a file holds doesn't depend on the other categories, so a longer list reads only its new files.
        settings |= {"category": isinstance(data.category, tuple), "stub_category": None}
    mapping = stamps[data.mapping] if data.mapping and job is not None else None
    name = storage.fingerprint(path, stamps[path], settings, mapping, job, for_cells)
    return Task(path, stamps[path], cache / name, job, for_cells)


def perform(task: Task, data: Data, sample: bool = False) -> None:
    def make(folder: Path) -> Facts:
        # A file that is still growing looks cut short, and that error would hide the real cause.
        try:
            if task.job is None:
                return reader_for(data).survey(task.path, data, folder, sample)
            return _clean_file(task.path, task.job, data, folder, sample, task.for_cells)
        finally:
            require_unchanged(task.path, task.stamp)

    storage.keep(task.folder, make)


def plan_from(surveys: list[Task], data: Data) -> Plan:
    found = [Survey(task.path, task.folder, storage.read_manifest(task.folder)["result"]) for task in surveys]
    if not isinstance(data.category, tuple):
        return reader_for(data).plan(found, data)
    return _joined({name: _plan_of_category(found, data.of_category(name)) for name in data.categories})


def _plan_of_category(surveys: list[Survey], data: Data) -> Plan:
    kinds = [kind_of(survey.path, data) for survey in surveys]
    if not {"sales", "archive"} & set(kinds):
        delivered_files(data)  # refuses the category, and names those that there are
    # To one category, the packed sales of another look like an archive that might hold anything.
    own = [survey for survey, kind in zip(surveys, kinds, strict=True) if kind and not _are_others(survey, kind)]
    return reader_for(data).plan(own, data)


def _are_others(survey: Survey, kind: str) -> bool:
    return kind == "archive" and any(table["name"] is None for table in survey.facts["tables"])


def _joined(plans: dict[str, Plan]) -> Plan:
    """One plan for several categories, in which an archive that holds many is still one job."""
    whole = replace(next(iter(plans.values())), jobs={}, notes=[], warnings=[])
    for category, plan in plans.items():
        if plan.size_unit != whole.size_unit:
            raise InputError(
                f"[data] category: {category} is measured in {plan.size_unit}, and others in {whole.size_unit}. "
                "Give it a config of its own."
            )
        for path, job in plan.jobs.items():
            whole.jobs[path] = whole.jobs.get(path, {}) | job
        whole.notes += [f"Category {category}: {note}" for note in plan.notes]
        whole.warnings += [found for found in plan.warnings if found not in whole.warnings]
    return whole


def publish(tasks: list[Task], plan: Plan, out: Path, whole: bool = True) -> Ledger:
    """Gather the files' parts in one folder, with a manifest for the next stage."""
    out.mkdir(parents=True, exist_ok=True)
    ledger = Ledger()
    parts: list[Facts] = []
    left_out: list[Facts] = []
    for task in tasks:
        result = storage.read_manifest(task.folder)["result"]
        ledger.add(Ledger(**result["ledger"]))
        whole &= result["whole"]
        for number, part in enumerate(result["parts"]):
            name = storage.part_name(len(parts))
            link(task.folder / storage.part_name(number), out / name)
            parts.append(part | {"name": name, "source": f"{task.folder.name}/{number}"})
        for stored in result["left_out"]:
            name = f"_left-out-{len(left_out)}.parquet"
            link(task.folder / stored, out / name)
            left_out.append({"name": name, "source": f"{task.folder.name}/{stored}"})
    found = {key: value for key, value in asdict(plan).items() if key != "jobs"}
    found["week_zero"] = plan.week_zero and plan.week_zero.isoformat()
    found |= {"files": len(tasks), "whole": whole, "parts": parts, "left_out": left_out, "ledger": asdict(ledger)}
    storage.write_manifest(out, found)
    return ledger


def _run_missing(tasks: list[Task], data: Data, run: Runner, label: str) -> int:
    # The largest go first, so that no worker is left with a big file at the end.
    missing = sorted((task for task in tasks if not storage.is_kept(task.folder)), key=lambda task: -task.stamp[0])
    return len(list(run.map(partial(perform, data=data), missing, label))) if missing else 0


def _clean_file(path: Path, job: Facts, data: Data, folder: Path, sample: bool, for_cells: bool) -> Facts:
    ledger = StoringLedger(folder) if for_cells else Ledger()
    parts: list[Facts] = []
    labels = Labels(data)
    mapping = read_mapping(data)
    rules = partial(
        clean_rows, data=data, mapping=mapping, ledger=ledger, file=str(path), labels=labels, for_cells=for_cells
    )
    frames = _Start(reader_for(data).read(path, job, data, ledger), ledger, readers.SAMPLE_ROWS if sample else math.inf)
    for frame in _gathered(frames, rules):
        # In store order and with small row groups, so that a range of stores can be read without the rest.
        if data.layout != "markets":
            frame = _in_store_order(frame)
        storage.write_part(frame, folder / storage.part_name(len(parts)), ROW_GROUP)
        parts.append(described_part(frame, data))
    if not ledger.input_rows and data.layout not in ("table", "markets"):
        raise no_rows(path)
    labels.store(folder)
    left_out = ledger.stored() if isinstance(ledger, StoringLedger) else []
    return {"parts": parts, "left_out": left_out, "ledger": asdict(ledger), "whole": frames.whole}


def _in_store_order(frame: pl.DataFrame) -> pl.DataFrame:
    stores = storage.ranks(frame["store"])
    if (stores[:-1] <= stores[1:]).all():
        return frame
    return frame.rechunk()[np.argsort(stores.astype(np.min_scalar_type(stores.max())), kind="stable")]


def described_part(frame: pl.DataFrame, data: Data) -> Facts:
    """A part's entry in the manifest: its rows, and its stores at equal steps."""
    if data.layout == "markets":
        return {"rows": frame.height}
    stores, step = frame["store"], -(-frame.height // _MARKS)
    return {"rows": frame.height, "step": step, "stores": [*stores.gather_every(step), stores[-1]]}


@dataclass
class _Start:
    """A file's frames, up to the first that starts beyond a number of rows. So a file of one frame is always whole."""

    frames: Iterable[pl.DataFrame]
    ledger: Ledger
    rows: float
    whole: bool = False

    def __iter__(self) -> Iterator[pl.DataFrame]:
        rows_before = 0
        for frame in self.frames:
            yield frame
            if rows_before >= self.rows:
                return
            rows_before = self.ledger.input_rows
        self.whole = True


def _gathered(frames: Iterable[pl.DataFrame], rules: Callable[..., pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    for frame in frames:
        held.append(rules(frame))
        if sum(part.height for part in held) >= PART_ROWS:
            yield pl.concat(held)
            held = []
    if any(part.height for part in held):
        yield pl.concat(held)
