"""Reading results.json, and refusing one that this release can't read."""

from pathlib import Path
from typing import Any

from snfp_core.errors import InputError
from snfp_core.files import read_json
from snfp_core.results import FORMAT as RESULTS_FORMAT
from snfp_core.results import Results, misfit
from snfp_core.storage_faults import storage_faults


def read_results(run_folder: Path) -> dict[str, Any]:
    """The contents of a run's results.json, as plain Python. `load` opens the same folder as a `Result`.

    Args:
        run_folder: The folder that the config names as `output`.

    Raises:
        InputError: There are no results there, they are damaged, or a newer snfp wrote them.
    """
    path = Path(run_folder) / "results.json"
    try:
        with storage_faults(path):
            results = read_json(path)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{path}: no such file. Give the folder that the config names as output, once a run has finished."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the file's permissions.") from None
    except ValueError as error:
        raise damaged(path, str(error)) from None
    stamp = results.get("format") if isinstance(results, dict) else None
    if type(stamp) is not int or stamp < 1:
        raise damaged(path, "it has no format number")
    if stamp > RESULTS_FORMAT:
        raise InputError(
            f"{path}: format {stamp} is newer than this release reads (format {RESULTS_FORMAT}). Upgrade snfp."
        )
    if place := misfit(results, Results):
        raise damaged(path, f"{place} holds the wrong kind of value")
    if cells := results.get("cells"):
        if not all(cell.get("keys") and list(cell["keys"]) == list(cells[0]["keys"]) for cell in cells):
            raise damaged(path, "its cells don't have the same keys")
    elif not results.get("parameters"):
        raise damaged(path, "it has no parameters")
    return results


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: the file is damaged ({cause}). Delete it and repeat snfp run to write it again.")


def dig(record: Any, *keys: str) -> Any:
    """`record[key][key]...`, or None where the path ends early."""
    for key in keys:
        record = record.get(key) if isinstance(record, dict) else None
    return record
