"""What a Prefect server of the user's is told. Others may read it, and errors and warnings may quote the data."""

from typing import cast

from snfp.flows.failures import is_transient
from snfp_core.errors import SnfpError
from snfp_core.notices import REGISTRY
from snfp_core.results import Results


class Withheld(SnfpError):
    """Stands for `error`, and names only its kind."""

    def __init__(self, error: Exception) -> None:
        super().__init__(f"{type(error).__name__}. Its message may quote the data, and is in the run's own output.")
        self.error = error


def without_quotes(error: Exception) -> Exception:
    """A passing error is about files or the cluster, and Prefect must see it to try again."""
    return error if is_transient(error) else Withheld(error)


def with_headings_for_messages(results: Results) -> Results:
    headings = [{**one, "message": REGISTRY[one["code"]].gist} for one in results["warnings"]]
    return cast(Results, {**results, "warnings": headings})
