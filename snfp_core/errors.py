"""The errors that stop a run, and the warning that doubts one."""

from collections.abc import Iterable
from difflib import get_close_matches
from traceback import StackSummary, walk_tb


class SnfpError(Exception):
    """A failure whose message names the place, the cause and the fix. It needs no traceback."""

    exit_status = 1

    def _render_traceback_(self) -> list[str]:
        """What Jupyter shows: the user's own lines and the message, without the pages of our source between them."""
        own = [entry for entry in walk_tb(self.__traceback__) if entry[0].f_globals.get("__name__") == "__main__"]
        lines = [f"Line {entry.lineno}: {entry.line}" for entry in StackSummary.extract(own)]
        return [*lines, f"{type(self).__name__}: {self}"]


class InputError(SnfpError):
    """The config or the data can't be used as they are."""

    exit_status = 2


class ConvergenceError(SnfpError):
    """There is no converged estimate."""

    exit_status = 3


class GraveWarning(UserWarning):
    """There is an estimate, but its headline numbers may be wrong. The message gives the cause and what to try.

    `warnings.simplefilter("error", snfp.GraveWarning)` makes a script stop at one.
    """


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest spelling, or else lists the choices."""
    known = [choice for choice in choices if not choice.startswith("_")]
    if close := get_close_matches(name, known, n=1):
        return f"Did you mean {close[0]!r}?"
    shown = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
    return f"Choose from: {shown}." if known else "There is none to choose from."
