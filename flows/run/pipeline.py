"""One run: every stage of the config and of its variants, and then the results."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from snfp.data_prep.inputs import StillCopying
from snfp.flows.cluster import tls
from snfp.flows.cluster.compiling import Kernel
from snfp.flows.cluster.dask_runner import meanwhile, open_runner
from snfp.flows.config.loading import Config, Settings, naming, require_separate_folders
from snfp.flows.failures import explaining_full_disk, patiently
from snfp.flows.importing import import_now
from snfp.flows.run.arrivals import state_of
from snfp.flows.run.cell_run import CellRun
from snfp.flows.run.engine import Engine
from snfp.flows.run.folder import REPORT, RESULTS, RunFolder, open_run_folder
from snfp.flows.run.plan import after_cleaning, plan
from snfp.flows.run.publishing import Results, assemble, link_tables, publish, stored_results
from snfp.flows.run.reuse import Done, Stage, cache_name, execute, fingerprint, folder_name
from snfp.flows.terminal import progress
from snfp_core.errors import ConvergenceError, SnfpError
from snfp_core.runner import Runner
from snfp_core.storage_faults import storage_faults

_MOST_ROUNDS = 3


class Run:
    """A config, and the folder that is held for it. The main specification is the variant None."""

    def __init__(
        self,
        config: Config,
        folder: RunFolder,
        workers: int | None,
        scheduler: str | None,
        credentials: tls.Credentials | None = None,
    ) -> None:
        self.config = config
        self._folder = folder
        self._workers = workers
        self._scheduler = scheduler
        self._credentials = credentials or tls.from_config(config.main.tls)
        self._settings: dict[str | None, Settings] = dict([(None, config.main), *config.variants.items()])
        self._variants = [None, *config.variants]  # the main one runs first, and the others reuse its stages
        self._plans = {variant: plan(self._settings[variant]) for variant in self._variants}
        self._done: dict[str | None, dict[str, Done]] = {variant: {} for variant in self._plans}
        self._failures: dict[str, ConvergenceError] = {}
        self.kernel = Kernel(nests=any(settings.model.nests for settings in self._settings.values()))
        # These stages often keep one worker busy and leave the other processors idle.
        self._chores: dict[str, list[Callable[[], None]]] = {
            "clean": self.kernel.chores,
            "pilot": [partial(import_now, "snfp.reports.page")],
        }
        self._cells = CellRun(config, folder, self.kernel) if config.main.cells else None

    def unchanged(self) -> Results | None:
        """The stored results, if they are those of this config, these input files and this code."""
        stored = patiently(lambda: stored_results(self._folder), self._folder.root)
        stamp = patiently(lambda: self._stamp(self._folder_names()), self.config.path)
        return stored if stamp == self._folder.manifest.stamp else None

    def execute(self, engine: Engine) -> Results:
        caches = [cache_name(stage) for stages in self._plans.values() for stage in stages]
        caches += [self._cells.home.name] if self._cells else []
        patiently(lambda: self._folder.prune(keep=[*self._folder_names(), *caches]), self._folder.root)
        with open_runner(self._workers, self._scheduler, self._shared_paths, self._credentials) as runner:
            for _ in range(_MOST_ROUNDS):
                self._all_stages(engine, runner)
                # A file that arrived meanwhile would leave the variants with other data than the main specification.
                if not self.config.variants or patiently(self._data_are_as_read, self.config.path):
                    break
                engine.log("The input files have changed, so the specifications are run again on the same data.")
            else:
                raise StillCopying("[data] path: the files keep changing. Run again when the delivery is complete.")
            if self._cells:
                self._cells.estimate(self._done[None]["split"], engine, runner)
        results = engine.call("report", partial(self._publish, engine))
        self._folder.prune(keep=caches)
        return results

    def _data_are_as_read(self) -> bool:
        return self._folder_names() == self._folder_names(as_done=False)

    def _all_stages(self, engine: Engine, runner: Runner) -> None:
        self._failures = {}
        for variant in self._variants:
            self._done[variant] = {}
            try:
                for stage in self._plans[variant]:
                    title = stage.name if variant is None else f"{variant}: {stage.name}"
                    step = partial(self._stage, stage, variant, title, engine, runner)
                    self._done[variant][stage.name] = engine.call(title, step)
            except ConvergenceError as error:
                if variant is None:
                    raise
                self._failures[variant] = error

    def _stage(self, stage: Stage, variant: str | None, title: str, engine: Engine, runner: Runner) -> Done:
        settle = self._settings[variant].data.settle_seconds
        prepare = partial(self.kernel.load_everywhere, runner) if stage.uses_kernel else None
        showing = progress(title, log=engine.log_progress)
        chores = meanwhile(runner, self._chores.get(stage.name, []))
        with explaining_full_disk(self._folder.root), naming(self.config, variant), showing, chores:
            done = execute(stage, self._done[variant], self._folder, runner, settle, prepare)
        if not done.reused:
            engine.log(f"{title:<13} {done.seconds:6.1f} s{_file_counts(done)}")
        elif variant is None:
            engine.log(f"{title:<13}   reused")
        return done

    def _publish(self, engine: Engine) -> Results:
        names = self._folder_names()
        stamp = self._stamp(names, as_done=True)
        root = self._folder.root
        with explaining_full_disk(root), storage_faults(root), progress("report", log=engine.log_progress):
            results = (
                self._cells.publish(self._finished(None), stamp, names)
                if self._cells
                else self._publish_estimate(stamp, names)
            )
        engine.log(f"{'report':<13} {results['seconds']['report']:6.1f} s")
        return results

    def _publish_estimate(self, stamp: str, names: list[str]) -> Results:
        history = self._folder.manifest.history
        if stamp == self._folder.manifest.stamp:
            history = history[:-1]  # replacing a lost file is no new run, so it takes the place of the last one
        main = self._finished(None)
        variants = {name: self._failures.get(name) or self._finished(name) for name in self.config.variants}
        results = assemble(self.config.main, main, variants, history)
        publish(self._folder, results, partial(link_tables, main), stamp, names)
        return results

    def _finished(self, variant: str | None) -> list[Done]:
        return [self._done[variant][stage.name] for stage in self._plans[variant]]

    def _folder_names(self, as_done: bool = True) -> list[str]:
        """Where each stage's files are, or else would be with the input files as they are now."""
        found: list[str] = []
        for variant in self._variants:
            stages = self._plans[variant]
            names = {name: done.folder.name for name, done in self._done[variant].items()} if as_done else {}
            with naming(self.config, variant):
                for stage in stages:
                    if stage.name not in names:
                        names[stage.name] = folder_name(stage, names, state_of(stage.files()))
            found += [names[stage.name] for stage in stages]
        return found

    def _stamp(self, folder_names: list[str], as_done: bool = False) -> str:
        return fingerprint(folder_names, list(self.config.variants), self._cells and self._cells.inputs(as_done))

    def _shared_paths(self) -> list[Path]:
        # The scratch folder of the running stage has a random name: an old copy of the run folder can't pass for it.
        inputs = {path for stages in self._plans.values() for stage in stages for path in stage.files()}
        inputs |= set(self._cells.files()) if self._cells else set()
        return [self._folder.root, *self._folder.stages.glob("[!.]*.partial"), *sorted(inputs)]


def _inputs(config: Config) -> list[Path]:
    """The config, and every file that its stages will read."""
    found = [config.path]
    stages = [stage for settings in (config.main, *config.variants.values()) for stage in plan(settings)]
    for stage in stages + (after_cleaning(config.main) if config.main.cells else []):
        with suppress(SnfpError, OSError):  # the stage itself will explain
            found += stage.files()
    return found


def _file_counts(done: Done) -> str:
    if done.name != "clean":
        return ""
    return f" (files: {done.fragment['files_cleaned']:,} cleaned, {done.fragment['files_reused']:,} reused)"


@contextmanager
def open_run(
    config: Config, workers: int | None = None, scheduler: str | None = None, credentials: tls.Credentials | None = None
) -> Iterator[Run]:
    patiently(partial(require_separate_folders, config), config.path)
    with open_run_folder(config.main.output, _inputs(config)) as folder:
        folder.require_ours([RESULTS, REPORT])
        yield Run(config, folder, workers, scheduler, credentials)
