"""Compiling the kernel once on each machine, and saying so."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial

from filelock import FileLock

from snfp.flows.cluster.dask_runner import meanwhile, worker_count
from snfp.flows.importing import import_now, without_collecting
from snfp.flows.terminal import progress, say
from snfp_core import kernel
from snfp_core.durability import sync_all
from snfp_core.kernel.cache import cache_folder
from snfp_core.runner import Runner

_ESTIMATION = ("snfp.flows.stages.estimation", "snfp.flows.stages.substitution")
_PATIENCE_SECONDS = 300


class Kernel:
    """Compiled here first, so that the workers find it in the cache and no stage's time includes that."""

    def __init__(self, nests: bool = False) -> None:
        self._nests = nests
        self._here = False
        self._on_workers = False
        # What this process must load sooner or later, and can while it waits for the workers.
        self.chores: list[Callable[[], None]] = [self._load_if_compiled, partial(import_now, *_ESTIMATION)]

    def load(self) -> None:
        if self._here:
            return
        if not kernel.compiled(self._nests):
            say("Compiling the kernel for this machine. This happens once, and takes a minute or two.")
        with progress("kernel"):
            _compile_in_turn(self._nests)
        self._here = True

    def load_everywhere(self, runner: Runner) -> None:
        if not kernel.compiled(self._nests):
            self.load()
        if not self._on_workers:
            # A map begins by giving each worker one item.
            with progress("kernel"), meanwhile(runner, self.chores):
                list(runner.map(_load_on_worker, [self._nests] * worker_count(runner)))
            self._on_workers = True
        while self.chores:
            self.chores.pop(0)()

    def _load_if_compiled(self) -> None:
        if kernel.compiled(self._nests):
            self.load()


@cache
def _load_on_worker(nests: bool) -> None:
    _compile_in_turn(nests)
    import_now(*_ESTIMATION)


def _compile_in_turn(nests: bool) -> None:
    """On a node with a cache of its own, one worker compiles and the others wait for it."""
    with ExitStack() as stack:
        if (folder := cache_folder()) and not kernel.compiled(nests):
            with suppress(OSError):  # without the lock, we only compile twice
                stack.enter_context(FileLock(folder / "lock", timeout=_PATIENCE_SECONDS, fallback_to_soft=False))
        if loading := kernel.compiled(nests):  # compiling, unlike loading, leaves much garbage
            stack.enter_context(without_collecting())
        kernel.compile_all(nests)
        if folder and not loading:
            with suppress(OSError):  # numba trusts its cache, even after a power cut
                sync_all(list(folder.rglob("*")))
