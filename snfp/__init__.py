"""Random-coefficients logit demand on scanner data. The names in `__all__` are the public interface."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from snfp_core.errors import ConvergenceError, GraveWarning, InputError, SnfpError

if TYPE_CHECKING:
    from snfp.flows.commands.from_python import build_report, run
    from snfp.flows.notebook.comparing import Comparison, compare
    from snfp.flows.notebook.entry import load
    from snfp.reports import read_results
    from snfp_core import Result, estimate  # for its signature, which the wrapper in `_HOMES` shares

__all__ = [
    "Comparison",
    "ConvergenceError",
    "GraveWarning",
    "InputError",
    "Result",
    "SnfpError",
    "build_report",
    "compare",
    "estimate",
    "load",
    "read_results",
    "run",
]

_HOMES = {
    "Result": "snfp_core",
    "estimate": "snfp.flows.notebook.entry",
    "load": "snfp.flows.notebook.entry",
    "compare": "snfp.flows.notebook.comparing",
    "Comparison": "snfp.flows.notebook.comparing",
    "run": "snfp.flows.commands.from_python",
    "build_report": "snfp.flows.commands.from_python",
    "read_results": "snfp.reports",
}

# Once installed, data_prep, flows and reports lie inside this package. In a clone they lie beside it.
_CLONE = Path(__file__).parents[1]
if (_CLONE / "pyproject.toml").is_file():
    __path__.append(str(_CLONE))


def __getattr__(name: str) -> Any:
    """Import each part on first use, so that the command line starts at once."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
