"""`snfp.estimate` and `snfp.load`: the core's own, with what only the whole of snfp can do."""

import os
from functools import wraps
from typing import Any

from snfp_core.notebook import estimating
from snfp_core.notebook.by_cell import CellResults, load_file
from snfp_core.notebook.keywords import read_arguments, read_cells
from snfp_core.notebook.micro_keyword import split_purchases
from snfp_core.notebook.result import Result, as_path
from snfp_core.notices.raising import warn_of_grave


# It keeps its own module and name, by which pickle finds it.
@wraps(estimating.estimate, assigned=("__doc__", "__annotations__"))
def estimate(data: Any, linear: Any, random: Any = "", instruments: Any = "", **keywords: Any) -> Result | CellResults:
    if keywords.get("markets") is None and keywords.get("sales") is None:
        return estimating.estimate(data, linear, random, instruments, **keywords)
    from snfp.flows.notebook.from_sales import Tables, estimate_from_sales

    keywords["micro"], purchases = split_purchases(keywords.get("micro"))
    sales, markets, agents = (keywords.pop(name, None) for name in ("sales", "markets", "agents"))
    tables = Tables(data, sales, markets, agents, purchases)
    cells = keywords.pop("cells", None)
    arguments = read_arguments({"linear": linear, "random": random, "instruments": instruments} | keywords)
    result = estimate_from_sales(tables, arguments, None if cells is None else read_cells(cells))
    warn_of_grave(result.warnings)
    return result


def load(path: str | os.PathLike[str]) -> Result | CellResults:
    """Open a result that `Result.save` wrote, or the output folder of `snfp run`.

    A run's estimates, warnings and report need only its `results.json` and `summaries/`. Its tables by row, its
    matrices and new scenarios also need `stages/`, from which all its markets are then read into memory.

    The formulas of a result are run as Python, so load only files and folders that you trust.

    Args:
        path: The file or the folder. A cell's own folder, below the run's `cells/`, will do too.

    Returns:
        A `Result`, or for an estimate by cells a mapping from each cell's keys to its `Result`.

    Raises:
        InputError: There is no result at `path`, it is damaged, or a newer snfp wrote it.

    Warns:
        GraveWarning: The result has a grave warning.
    """
    place = as_path(path)
    if place.is_dir() or place.name == "results.json":
        from snfp.flows.notebook.from_run import open_results

        result = open_results(place if place.is_dir() else place.parent)
    else:
        result = load_file(place)
    warn_of_grave(result.warnings)
    return result
