"""`snfp.run` and `snfp.build_report`: the commands `snfp run` and `snfp report`, called from Python."""

import os
import sys
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol, cast

from snfp import reports
from snfp.flows.cluster import tls
from snfp.flows.commands.child_run import start_child
from snfp.flows.commands.messages import Request
from snfp.flows.run.publishing import rebuild_report
from snfp_core.errors import InputError
from snfp_core.results import Results


class DaskCluster(Protocol):
    """A cluster object, such as dask-jobqueue's `SLURMCluster`."""

    @property
    def scheduler_address(self) -> Any: ...


def run(
    config: str | os.PathLike[str],
    direct: bool = False,
    workers: int | None = None,
    scheduler: str | DaskCluster | None = None,
) -> Results:
    """Run a config file as `snfp run` does, and return the contents of its results.json.

    `direct=True` leaves Prefect out. `workers` is the number of local processes, by default as many as fit. Or else
    `scheduler` is an existing Dask cluster: its address, or the cluster object, whose certificates are then used.
    Inside a Prefect flow or task, the run is a subflow.

    Raises `InputError` for a bad argument, config or data, `ConvergenceError` if there is no converged estimate, and
    `SnfpError` for any other trouble that has a remedy.
    """
    path = _as_path(config, "run(): config")
    address = getattr(scheduler, "scheduler_address", scheduler)
    _check_options(direct, workers, address)
    credentials = tls.from_security(getattr(scheduler, "security", None))
    as_subflow = not direct and _inside_prefect()
    request = Request(
        path,
        bool(direct),
        as_subflow,
        None if workers is None else int(workers),
        cast(str | None, address),
        credentials,
    )
    with start_child(request) as child:
        if as_subflow and child.has_work():
            from snfp.flows.scheduling.prefect_flow import PrefectEngine, run_as_flow

            return run_as_flow(path, child.execute, PrefectEngine(echo=False))
        return child.results()


def build_report(run_folder: str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> None:
    """Write `report.html`, `tables/` and `figures/` from the results in `run_folder`.

    They go into `out`. Without it they replace the run's own, as with `snfp report`, and no other file is touched.
    """
    folder = _as_path(run_folder, "build_report(): run_folder")
    if out is None:
        rebuild_report(folder)
    else:
        reports.build_report(folder, _as_path(out, "build_report(): out"))


def _as_path(value: object, place: str) -> Path:
    text = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(text, str) or "\0" in text:
        raise InputError(f"{place}: {value!r:.80} is not a path. Give one as text or as a pathlib.Path.")
    return Path(os.path.abspath(os.path.expanduser(text)))


def _check_options(direct: object, workers: object, scheduler: object) -> None:
    if not isinstance(direct, bool):
        raise InputError(f"run(): direct: {direct!r} is not allowed. Use True or False.")
    is_count = isinstance(workers, Integral) and not isinstance(workers, bool) and int(workers) >= 1
    if workers is not None and not is_count:
        raise InputError(f"run(): workers: {workers!r} is not allowed. Use a whole number, 1 or more.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(
            f"run(): scheduler: {scheduler!r} is not allowed. Use an address such as 'tls://node1:8786', "
            "or a Dask cluster object."
        )
    if workers is not None and scheduler is not None:
        raise InputError("run(): workers starts local processes, and scheduler uses a cluster's. Give only one.")


def _inside_prefect() -> bool:
    if "prefect" not in sys.modules:  # importing it would take seconds, and change the caller's logging
        return False
    from prefect.context import FlowRunContext, TaskRunContext

    return FlowRunContext.get() is not None or TaskRunContext.get() is not None
