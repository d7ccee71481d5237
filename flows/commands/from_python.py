"""`snfp.run` and `snfp.build_report`: the commands `snfp run` and `snfp report`, called from Python."""

import os
import sys
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, cast

from snfp import reports
from snfp.flows.cluster import tls
from snfp.flows.commands.child_run import start_child
from snfp.flows.commands.messages import Request
from snfp.flows.run.publishing import rebuild_report
from snfp_core.errors import InputError
from snfp_core.notices.raising import warn_of_grave
from snfp_core.results import Results

if TYPE_CHECKING:
    from snfp_core.notebook.by_cell import CellResults
    from snfp_core.notebook.result import Result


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
    """Run a config file, as `snfp run` does. Inside a Prefect flow or task, the run is a subflow.

    Args:
        config: The TOML file.
        direct: Whether to leave Prefect out.
        workers: The number of local processes. By default there are as many as fit.
        scheduler: An existing Dask cluster to use instead: its address, or the cluster object, whose certificates
            are then used.

    Returns:
        The contents of the run's results.json. `load` opens its output folder as a `Result`.

    Raises:
        InputError: An argument, the config or the data can't be used.
        ConvergenceError: There is no converged estimate.
        SnfpError: There was other trouble that has a remedy.

    Warns:
        GraveWarning: The headline numbers may be wrong.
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

            results = run_as_flow(path, child.execute, PrefectEngine(echo=False))
        else:
            results = child.results()
    warn_of_grave(results["warnings"])
    return results


def build_report(
    run_folder: "str | os.PathLike[str] | Result | CellResults",
    out: str | os.PathLike[str] | None = None,
    *,
    shareable: bool = False,
) -> None:
    """Write `report.html`, with its `tables/` as CSV and LaTeX and its `figures/` as PDF and PNG.

    Args:
        run_folder: A run's output folder, or a result from `estimate` or `load`.
        out: The folder to write in. A result needs one. Without it a run's own report is replaced, as with
            `snfp report`, and no other file is touched.
        shareable: Write a copy that is fit to pass on, with no rows, store ids or paths. `out` must then be a new or
            empty folder.

    Raises:
        InputError: There are no results in the folder, or they are damaged.
    """
    if not isinstance(shareable, bool):
        raise InputError(f"build_report(): shareable: {shareable!r} is not allowed. Use True or False.")
    if shareable and out is None:
        raise InputError("build_report(): out: a report to pass on needs a folder of its own. Name a new one.")
    if not isinstance(run_folder, str | os.PathLike):
        from snfp.flows.notebook.reporting import folder_of

        with folder_of(run_folder, out) as folder:
            build_report(folder, out, shareable=shareable)
        return
    folder = _as_path(run_folder, "build_report(): run_folder")
    if out is None:
        rebuild_report(folder)
    else:
        reports.build_report(folder, _as_path(out, "build_report(): out"), shareable=shareable)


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
