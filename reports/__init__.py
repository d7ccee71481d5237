"""Stored results to HTML, figures and tables. Nothing here estimates anything."""

from pathlib import Path

from snfp.reports.reading import read_results
from snfp_core.errors import InputError
from snfp_core.privacy import as_private_as

__all__ = ["build_report", "read_results"]


def build_report(run_folder: Path, out: Path, *, shareable: bool = False) -> None:
    """Write `report.html`, `tables/` and `figures/` into `out`, from the results and summaries in `run_folder`.

    If `shareable`, they hold no rows, store ids or paths, and `out` must be new or empty.
    """
    # Imported here so that reading results doesn't cost the import of matplotlib and polars.
    from snfp.reports.cell_index import write_index
    from snfp.reports.page import write_report
    from snfp.reports.stored_run import Run

    run = Run(Path(run_folder), shareable)
    if shareable:
        _require_empty(Path(out))
    with as_private_as([Path(run_folder, "results.json"), *Path(run_folder, "summaries").glob("*")], Path(out)):
        if run.get("cells"):
            write_index(run, Path(run_folder), Path(out))
        else:
            write_report(run, Path(out))


def _require_empty(out: Path) -> None:
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(
            f"{out}: a report to pass on needs a new or empty folder, so that nothing else goes with it. "
            "Name another, or delete this one."
        )
