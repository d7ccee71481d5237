"""results.json, put together from the stages' fragments, and the files that are published with it."""

import time
from collections.abc import Callable
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import cast

from snfp import reports
from snfp.flows.config.loading import Settings
from snfp.flows.run.folder import CELLS, REPORT, RESULTS, RunFolder, link_files, open_run_folder
from snfp.flows.run.manifest import MANIFEST
from snfp.flows.run.reuse import Done
from snfp.flows.version import versions
from snfp_core.errors import ConvergenceError
from snfp_core.files import jsonable, read_json, refuse_newer, write_json
from snfp_core.notices import notice
from snfp_core.results import FORMAT as RESULTS_FORMAT
from snfp_core.results import EarlierRun, Results, Variant, merged

_PUBLISHED_FOLDERS = ("summaries", "elasticities", "matrices", "scenarios")
_COUNTING_STAGES = ("clean", "shuffle")  # what they return is for the log; the markets stage describes the data


def _merge(stages: list[Done]) -> Results:
    parts = [
        {"seconds": done.fragment["seconds"]} if done.name in _COUNTING_STAGES else done.fragment for done in stages
    ]
    return merged(*cast(list[Results], parts))


def assemble(
    settings: Settings,
    stages: list[Done],
    variants: dict[str, list[Done] | ConvergenceError],
    history: list[EarlierRun],
) -> Results:
    failures = [notice("variant_failed", str(error)) for error in variants.values() if isinstance(error, Exception)]
    results = results_of(settings, stages, {"warnings": failures})
    if variants:
        results["variants"] = {name: _variant(outcome) for name, outcome in variants.items()}
    results["history"] = [*history, _history_entry(results)]
    return results


def results_of(settings: Settings, stages: list[Done], more: Results) -> Results:
    created = datetime.now(UTC).isoformat(timespec="seconds")
    head: Results = {"format": RESULTS_FORMAT, "converged": True, "created": created}
    return merged(head, _merge(stages), more, {"settings": jsonable(asdict(settings)), "versions": versions()})


def _variant(outcome: list[Done] | ConvergenceError) -> Variant:
    if isinstance(outcome, ConvergenceError):
        return {"unavailable": str(outcome)}
    return cast(Variant, {key: value for key, value in _merge(outcome).items() if key in Variant.__annotations__})


def publish(folder: RunFolder, results: Results, fill: Callable[[Path], None], stamp: str, used: list[str]) -> None:
    """Build the whole new set of results aside, report included, and only then replace the old one.

    `fill` puts in a folder the files that go with results.json.
    """
    with folder.scratch(f"results-{stamp}") as new:
        fill(new)
        write_json(new / RESULTS, results)
        started = time.perf_counter()
        reports.build_report(new, new)
        results["seconds"]["report"] = time.perf_counter() - started
        write_json(new / RESULTS, results)
        history = results.get("history", folder.manifest.history)
        folder.publish(new, lambda name: True, stamp=stamp, stages=used, history=history)


def link_tables(stages: list[Done], target: Path) -> None:
    for done in stages:
        for name in _PUBLISHED_FOLDERS:
            link_files(done.folder / name, target / name)


def rebuild_report(root: Path) -> None:
    """Replace a run's report, tables and figures, with the same care as a run takes."""
    results = reports.read_results(root)  # before anything is written in what may not be a run folder
    whole = root.resolve().parent
    if results.get("cell") and whole.name == CELLS and (whole.parent / MANIFEST).exists():
        _report_on_cell(whole.parent, f"{CELLS}/{root.resolve().name}")
        return
    with open_run_folder(root, [root / RESULTS]) as folder, folder.scratch(f"report-{'0' * 16}") as new:
        reports.build_report(folder.root, new)
        folder.publish(new, lambda name: name == REPORT or name.startswith(("tables/", "figures/")))


def _report_on_cell(root: Path, cell: str) -> None:
    """The whole run owns these files, so that none outlives the estimate behind it. Its index then links to them."""
    with open_run_folder(root, [root / RESULTS]) as folder:
        for part in (cell, ""):
            with folder.scratch(f"report-{'0' * 16}") as new:
                reports.build_report(root / part, new / part)
                folder.publish(new, lambda name: False)


def stored_results(folder: RunFolder) -> Results | None:
    """The published results, unless a file of theirs is missing or empty, or results.json is damaged."""
    try:
        results = read_json(folder.root / RESULTS)
    except (FileNotFoundError, ValueError):
        return None
    refuse_newer(folder.root / RESULTS, results, RESULTS_FORMAT)
    files = [folder.root / name for name in folder.manifest.files]
    whole = isinstance(results, dict) and all(path.exists() and path.stat().st_size for path in files)
    return results if whole and ("parameters" in results or "cells" in results) else None


def _history_entry(results: Results) -> EarlierRun:
    return {
        "created": results["created"],
        "markets": results["markets"],
        "parameters": {
            name: {"estimate": entry["estimate"], "std_error": entry["std_error"]}
            for name, entry in results["parameters"].items()
        },
        "own_price_mean": results["elasticities"]["own_price_mean"],
    }
