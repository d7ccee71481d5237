"""All the cells of a run: the large ones spread over the workers in turn, and the small ones side by side."""

import shutil
import time
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from snfp.flows.cluster.compiling import Kernel
from snfp.flows.cluster.dask_runner import worker_count
from snfp.flows.config.loading import Config, Settings, naming
from snfp.flows.run.arrivals import State, require_unchanged, settled, state_of
from snfp.flows.run.engine import Engine
from snfp.flows.run.folder import CELLS, RunFolder, link_files
from snfp.flows.run.one_cell import CellTask, Outcome
from snfp.flows.run.plan import after_cleaning
from snfp.flows.run.publishing import publish, results_of
from snfp.flows.run.reuse import Done, fingerprint
from snfp.flows.terminal import progress
from snfp_core.cell_results import CellKeys, cell_label, of_all_cells
from snfp_core.results import CellEstimate, Results
from snfp_core.runner import Runner

_FEWEST_ROWS_TO_SPREAD = 250_000  # below this, handing out a cell's tasks takes as long as doing them
_ROWS_A_WORKER = 100_000  # about a shard


class CellRun:
    def __init__(self, config: Config, folder: RunFolder, kernel: Kernel) -> None:
        assert config.main.cells is not None
        self._config = config
        self._folder = folder
        self._kernel = kernel
        self._stages = after_cleaning(config.main)
        self._side_files: dict[str, State] = {}
        self._outcomes: dict[str, Outcome] = {}  # by the name of the cell's folder
        self._seconds = 0.0
        self._results: Results = {}
        self.home = folder.stages / f"cells-{fingerprint(config.main.cells.by)}"  # it outlasts changes of the data

    def files(self) -> list[Path]:
        return [path for stage in self._stages for path in stage.files()]

    def inputs(self, as_done: bool) -> object:
        """All that the cells depend on beside their rows, as they were estimated or as things are now."""
        settings = self._config.main
        with naming(self._config):
            files = self._side_files if as_done else {stage.name: state_of(stage.files()) for stage in self._stages}
        unfinished = as_done and any(outcome.failure == "accident" for outcome in self._outcomes.values())
        return [asdict(replace(settings, data=replace(settings.data, settle_seconds=0))), files, unfinished]

    def estimate(self, split: Done, engine: Engine, runner: Runner) -> None:
        """Every cell that has no stored outcome. The engine sees each large cell, and then all the small ones."""
        started = time.perf_counter()
        tasks: dict[str, CellTask] = {}
        spread = engine.call("cells: plan", partial(self._plan, split, tasks, runner))
        for name in spread:
            title = f"cell {cell_label(tasks[name].keys)}"
            self._outcomes[name] = engine.call(title, partial(self._spread, tasks[name], title, engine, runner))
        engine.call("cells", partial(self._side_by_side, tasks, engine, runner))
        self._outcomes = {name: self._outcomes[name] for name in tasks}
        self._seconds = time.perf_counter() - started
        engine.log(f"{'cells':<13} {self._seconds:6.1f} s ({_counts(list(self._outcomes.values()))})")

        entries: list[CellEstimate] = [
            {**outcome.entry, "folder": f"{CELLS}/{name}" if outcome.files else None}
            for name, outcome in self._outcomes.items()
        ]
        with naming(self._config):
            self._results = of_all_cells(entries, all(one.failure == "bad_input" for one in self._outcomes.values()))

    def publish(self, stages: list[Done], stamp: str, used: list[str]) -> Results:
        def fill(target: Path) -> None:
            for name, outcome in self._outcomes.items():
                if outcome.files:
                    link_files(outcome.files, target / CELLS / name)

        results = results_of(self._config.main, stages, {**self._results, "seconds": {"cells": self._seconds}})
        publish(self._folder, results, fill, stamp, used)
        return results

    def _plan(self, split: Done, tasks: dict[str, CellTask], runner: Runner) -> list[str]:
        """Fill `tasks`, recall the outcomes that stand, and name the cells that are to be spread."""
        from snfp.data_prep.markets.splitting import cells_in

        settings = self._config.main
        with naming(self._config):
            self._side_files = {
                stage.name: settled(stage.files, settings.data.settle_seconds) for stage in self._stages
            }
        for cell in cells_in(split.folder):
            home = self.home / f"cell-{fingerprint(cell.keys)}"
            own = own_settings(settings, cell.keys)
            task = CellTask(own, cell.keys, cell.rows, cell.digest, split.folder / cell.name, home, self._side_files)
            tasks[cell.name] = task
            if outcome := task.stored():
                self._outcomes[cell.name] = outcome
        for gone in set(self.home.glob("cell-*")) - {task.home for task in tasks.values()}:
            shutil.rmtree(gone, ignore_errors=True)

        rows = {name: task.rows for name, task in tasks.items() if name not in self._outcomes}
        if not rows:
            return []
        self._kernel.load_everywhere(runner)
        return to_spread(rows, worker_count(runner))

    def _spread(self, task: CellTask, title: str, engine: Engine, runner: Runner) -> Outcome:
        started = time.perf_counter()
        with progress(title, log=engine.log_progress):
            outcome = task.estimate(runner)
        engine.log(f"{title:<13} {time.perf_counter() - started:6.1f} s")
        return outcome

    def _side_by_side(self, tasks: dict[str, CellTask], engine: Engine, runner: Runner) -> None:
        from snfp.flows.cluster.worker import Isolated

        # The largest go first, so that no worker is left with a long one at the end.
        left = sorted((name for name in tasks if name not in self._outcomes), key=lambda name: -tasks[name].rows)
        work = Isolated(CellTask.estimate, CellTask.after_accident)
        with progress("cells", log=engine.log_progress):
            outcomes = runner.map(work, [tasks[name] for name in left], "Cells")
            for name, outcome in zip(left, outcomes, strict=True):
                self._outcomes[name] = outcome
        with naming(self._config):
            for stage in self._stages:
                require_unchanged(self._side_files[stage.name], stage.files())


def to_spread(rows: dict[str, int], workers: int) -> list[str]:
    """The cells that would keep one worker busy after the others had done all the smaller ones."""
    spread = []
    left = sum(rows.values())
    for name in sorted(rows, key=lambda name: -rows[name]):
        usable = min(workers, rows[name] // _ROWS_A_WORKER)
        if rows[name] < _FEWEST_ROWS_TO_SPREAD or rows[name] * usable <= left:
            break
        spread.append(name)
        left -= rows[name]
    return spread


def own_settings(settings: Settings, keys: CellKeys) -> Settings:
    category = next((value for name, value in keys.items() if name.lower() == "category"), None)
    if category not in settings.data.categories:
        return settings
    return replace(settings, data=settings.data.of_category(str(category)))


def _counts(outcomes: list[Outcome]) -> str:
    failed = sum(bool(outcome.failure) for outcome in outcomes)
    reused = sum(outcome.reused and not outcome.failure for outcome in outcomes)
    return f"{len(outcomes) - failed - reused:,} estimated, {reused:,} reused, {failed:,} without an estimate"
