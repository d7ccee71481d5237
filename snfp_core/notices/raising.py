"""Notices as Python warnings."""

import inspect
import warnings
from collections.abc import Iterable

from snfp_core.errors import GraveWarning
from snfp_core.notices import Notice

_OUR_PACKAGES = ("snfp", "snfp_core", "functools")  # the last stands between us and a cached property's caller


def warn_of_grave(notices: Iterable[Notice]) -> None:
    warn_of(found for found in notices if found.get("severity") == "grave")


def warn_of(notices: Iterable[Notice]) -> None:
    for found in notices:
        kind = GraveWarning if found["severity"] == "grave" else UserWarning
        warnings.warn(f"[{found['code']}] {found['message']}", kind, stacklevel=_level_of_user())


def _level_of_user() -> int:
    """Python shows a warning once for each line, and that should be the user's line."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OUR_PACKAGES:
        frame, level = frame.f_back, level + 1
    return level
