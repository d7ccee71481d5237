"""One cell: the stages of a run of its own, from its clean rows on, in a folder of its own."""

import hashlib
import traceback
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from snfp import reports
from snfp.flows.config.loading import Settings
from snfp.flows.failures import WorkersDied, explaining_full_disk, is_transient
from snfp.flows.run.arrivals import State
from snfp.flows.run.folder import RESULTS, RunFolder
from snfp.flows.run.plan import after_cleaning
from snfp.flows.run.publishing import link_tables, results_of
from snfp.flows.run.reuse import Done, Fragment, Stage, cache_name, execute, fingerprint, finished, folder_name
from snfp.flows.stages.job import Job
from snfp_core.cell_results import CellKeys, converged_cell, failed_cell
from snfp_core.errors import ConvergenceError, InputError, SnfpError
from snfp_core.files import write_json
from snfp_core.notices import Notice, notice
from snfp_core.results import CellEstimate
from snfp_core.runner import Runner, Serial

_STUDIES = ("scenarios", "subsamples", "groups")
# These keys of [data] only choose the rows, for which a cell's digest stands.
_CHOICE_OF_ROWS = ("path", "category", "stub_category", "filter", "settle_seconds")

# bad_input and no_estimate would come again, so they are stored. An accident is tried again by the next run.
Failure = Literal["bad_input", "no_estimate", "accident"]


class Outcome(NamedTuple):
    entry: CellEstimate
    failure: Failure | None
    files: Path | None  # the folder of what is published for it
    reused: bool


@dataclass(frozen=True)
class CellTask:
    settings: Settings  # with the cell's own category
    keys: CellKeys
    rows: int
    digest: str  # of its rows
    clean: Path  # their folder
    home: Path
    side_files: dict[str, State]  # by stage: the user's files that it reads, once they had stopped changing

    def stored(self) -> Outcome | None:
        stage = self._as_one_stage()
        done = finished(stage, RunFolder(self.home).stages / folder_name(stage, {}, {}))
        return _outcome(done) if done else None

    def estimate(self, run: Runner | None = None) -> Outcome:
        """Without a runner, all of it happens in this process. Only trouble that any cell would meet is raised."""
        try:
            with explaining_full_disk(self.home):
                self.home.mkdir(parents=True, exist_ok=True)
                folder = RunFolder(self.home)
                done = execute(self._as_one_stage(), {}, folder, run or Serial(), 0)
                caches = map(cache_name, after_cleaning(self.settings))
                folder.prune(keep=[done.folder.name, *done.fragment["stages"], *caches])
        except Exception as error:
            everyones = isinstance(error, SnfpError | OSError) and not isinstance(error, WorkersDied)
            if everyones or is_transient(error):
                raise
            return self.after_accident(error)
        return _outcome(done)

    def after_accident(self, error: Exception) -> Outcome:
        if isinstance(error, SnfpError):
            reason = str(error)
        elif isinstance(error, MemoryError):
            reason = "It ran out of memory. Use fewer --workers, or give the job more memory."
        else:
            place = traceback.extract_tb(error.__traceback__)[-1]
            reason = f"This is a bug in snfp: {error!r}, in {Path(place.filename).name}, line {place.lineno}."
        return Outcome(failed_cell(self.keys, reason), "accident", None, reused=False)

    def _as_one_stage(self) -> Stage:
        inputs = (self.keys, self.digest, self.side_files, asdict(self.settings) | {"data": self._data_settings})
        return Stage("cell", self._all_stages, after=(), settings=inputs)

    @property
    def _data_settings(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self.settings.data).items() if key not in _CHOICE_OF_ROWS}

    def _all_stages(self, job: Job) -> Fragment:
        size = sum(path.stat().st_size for path in self.clean.iterdir())
        rows = Done("clean", self.clean, {"seconds": {}}, size, True, fingerprint(self.digest, self._data_settings))
        done = {"clean": rows}
        lost_studies: list[Notice] = []
        for stage in after_cleaning(self.settings):
            try:
                done[stage.name] = self._execute(stage, done, job.run)
            except (InputError, ConvergenceError) as error:
                if stage.name in _STUDIES:  # a scenario may name a firm that this cell lacks
                    lost_studies.append(notice("study_failed", f"There are no {stage.name}: {error}"))
                    continue
                failure = "bad_input" if isinstance(error, InputError) else "no_estimate"
                return _fragment(failed_cell(self.keys, str(error)), failure, done, estimated=True)

        results = results_of(self.settings, list(done.values()), {"cell": self.keys, "warnings": lost_studies})
        link_tables(list(done.values()), job.out)
        write_json(job.out / RESULTS, results)
        if self.settings.cells and self.settings.cells.reports:
            reports.build_report(job.out, job.out)
        return _fragment(converged_cell(self.keys, results), None, done, estimated=not done["refine"].reused)

    def _execute(self, stage: Stage, earlier: dict[str, Done], run: Runner) -> Done:
        own = replace(stage, files=list, settings=(stage.settings, self.side_files.get(stage.name)))
        done = execute(own, earlier, RunFolder(self.home), run, 0)
        if stage.name == "markets" and self.side_files.get("markets"):
            # A side table that gains a year leaves the other years' markets as they were, and so their estimates.
            return replace(done, digest=_digest_of(done.folder))
        return done


def _fragment(entry: CellEstimate, failure: str | None, done: dict[str, Done], estimated: bool) -> Fragment:
    stages = [one.folder.name for one in done.values()]
    return {"entry": entry, "failure": failure, "stages": stages, "estimated": estimated}


def _outcome(done: Done) -> Outcome:
    found = done.fragment
    files = None if found["failure"] else done.folder
    return Outcome(found["entry"], found["failure"], files, done.reused or not found["estimated"])


def _digest_of(folder: Path) -> str:
    digests = []
    for path in sorted(path for path in folder.iterdir() if path.suffix == ".parquet"):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return fingerprint(digests)
