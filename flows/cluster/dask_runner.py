"""The Dask runner: a cluster that starts when the first task needs it, and stops with the run."""

import logging
import os
import signal
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from snfp.flows.cluster import limits, no_http, tls
from snfp.flows.failures import ClusterError
from snfp.flows.importing import without_collecting
from snfp.flows.terminal import progress, say
from snfp.flows.version import code_version
from snfp_core.errors import InputError, SnfpError
from snfp_core.runner import Item, Output, Runner

if TYPE_CHECKING:
    from distributed import Client

    from snfp.flows.cluster.batches import Cost

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_WORKER_ENVIRONMENT = {
    **ONE_THREAD,
    "POLARS_MAX_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    # Dask's default of 64 kB makes every array of a task fault its pages in afresh.
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
    "MALLOC_MMAP_THRESHOLD_": str(2**24),
}
_LOCAL_SETTINGS: dict[str, Any] = {
    "distributed.nanny.pre-spawn-environ": _WORKER_ENVIRONMENT,
    "distributed.scheduler.worker-ttl": None,  # a local worker's death closes its socket; silence means it is busy
    # Dask would give up for good on a dead worker whose successor takes over 15 seconds to start.
    "distributed.deploy.lost-worker-timeout": "3650d",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.preload": [no_http.__name__],
    "distributed.worker.preload": [no_http.__name__],
    "distributed.worker.profile.enabled": False,
    # Tasks keep their data in files, so there is nothing to spill, and a paused worker would never resume.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # Dask's watch over itself takes a tenth of a core, and tells us nothing.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.memory.monitor-interval": "250ms",
}
_SECONDS_FOR_FIRST_WORKER = 3600  # a batch queue can be slow


class DaskRunner:
    """A `snfp_core.runner.Runner` with progress bars."""

    def __init__(
        self,
        workers: int | None,
        scheduler: str | None,
        shared: Callable[[], list[Path]],
        credentials: tls.Credentials | None = None,
    ) -> None:
        self._credentials = credentials
        self._workers = workers
        self._scheduler = scheduler
        self._shared = shared
        self._client: Client | None = None
        self._open = ExitStack()
        self._costs: dict[tuple[str, str], Cost] = {}
        self.chores: list[Callable[[], None]] = []

    def map(self, function: Callable[[Item], Output], items: Sequence[Item], label: str = "") -> Iterator[Output]:
        if not len(items):
            return
        with without_collecting():
            from snfp.flows.cluster.batches import Cost, OrderedMap

        cost = self._costs.setdefault((label, _name(function)), Cost())
        with progress(label, len(items)) as advance:
            try:
                for output in OrderedMap(self.connect(), function, items, cost, self.chores):
                    advance()
                    yield output
            except ClusterError:
                self.close()  # so that a retry connects afresh
                raise

    def track(self, items: Sequence[Item], label: str) -> Iterator[Item]:
        with progress(label, len(items)) as advance:
            for item in items:
                yield item
                advance()

    def connect(self) -> "Client":
        if self._client is None:
            import dask

            with ExitStack() as stack:
                stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}))
                stack.enter_context(_quiet())
                if self._scheduler:
                    client = stack.enter_context(_remote_client(self._scheduler, self._credentials))
                    _check_cluster(client, self._shared())
                else:
                    client = stack.enter_context(_local_client(limits.local_workers(self._workers)))
                self._client = client
                self._open = stack.pop_all()
        return self._client

    def close(self) -> None:
        self._client = None
        self._open.close()


@contextmanager
def open_runner(
    workers: int | None = None,
    scheduler: str | None = None,
    shared: Callable[[], list[Path]] = list,
    credentials: tls.Credentials | None = None,
) -> Iterator[DaskRunner]:
    """A runner on local worker processes, or on `scheduler`, whose workers must see the `shared()` paths."""
    runner = DaskRunner(workers, scheduler, shared, credentials)
    try:
        yield runner
    finally:
        runner.close()


@contextmanager
def meanwhile(runner: Runner, chores: list[Callable[[], None]]) -> Iterator[None]:
    """Let the runner take chores from the list, and do them here while it waits for its workers."""
    if not isinstance(runner, DaskRunner):
        yield
        return
    runner.chores = chores
    try:
        yield
    finally:
        runner.chores = []


def worker_count(runner: Runner) -> int:
    """How many tasks run at once."""
    return max(sum(runner.connect().nthreads().values()), 1) if isinstance(runner, DaskRunner) else 1


def _name(function: Any) -> str:
    inner = getattr(function, "func", function)
    return getattr(inner, "__qualname__", type(inner).__name__)


@contextmanager
def _quiet() -> Iterator[None]:
    """Whatever matters reaches us as an error. The rest is Dask narrating its own recovery."""
    import distributed  # noqa: F401  (importing it sets the levels that are overridden here)

    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _local_client(workers: int) -> Iterator["Client"]:
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        stack.callback(_restore_environment, {name: os.environ.get(name) for name in _WORKER_ENVIRONMENT})
        with _children_deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=limits.memory_limit() // workers,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                security=True,  # TLS, with a certificate made for this cluster alone
                protocol="tls",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL + 1,
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _restore_environment(values: dict[str, str | None]) -> None:
    """Dask hands variables to its workers by setting them in this process."""
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """Ctrl-C goes to every process in the terminal. Workers inherit this mask, and wait for us to stop them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it would clear the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _remote_client(address: str, credentials: tls.Credentials | None) -> Iterator["Client"]:
    from distributed import Client

    try:
        client = Client(address, security=tls.security_for(address, credentials), set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: {error}. An address looks like tls://node1:8786.") from None
    except OSError as error:
        tls.explain_refusal(address, error)
        raise ClusterError(
            f"--scheduler {address}: no Dask scheduler answers. Start it, or fix the address. One that uses TLS "
            "answers only at tls://, and only to a certificate that it trusts."
        ) from None
    with client:
        # An adaptive cluster starts a worker only for a task, and keeps the last one while it holds a result.
        demand = client.submit(int, key=f"snfp-first-worker-{uuid.uuid4().hex}")
        if not client.nthreads():
            say(f"Waiting for a worker to join {address}")
            try:
                client.wait_for_workers(1, timeout=_SECONDS_FOR_FIRST_WORKER)
            except TimeoutError:
                raise ClusterError(f"--scheduler {address}: no worker joined within an hour. Start one.") from None
        yield client
        demand.release()


def _check_cluster(client: "Client", shared: list[Path]) -> None:
    from snfp.flows.cluster.worker import inspect

    same = "Install the same snfp there, in the same Python version, and restart it."
    try:
        client.run_on_scheduler(inspect, [])
    except Exception as error:
        raise SnfpError(f"The Dask scheduler can't import snfp ({error}). {same}") from None
    for worker, answer in client.run(inspect, [str(path) for path in shared], on_error="return").items():
        if isinstance(answer, BaseException):
            raise SnfpError(f"Dask worker {worker} can't import snfp ({answer}). {same}")
        code, unseen = answer
        if code != code_version():
            raise SnfpError(f"Dask worker {worker} has another version of snfp ({code}, not {code_version()}). {same}")
        if unseen:
            raise SnfpError(
                f"Dask worker {worker} can't see {unseen[0]}. "
                "Keep the data and the output on storage that every node mounts at the same path."
            )
