"""The keyword `micro`, whose tables of purchases are frames."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from snfp_core.data.frames import to_pandas
from snfp_core.notebook.keywords import Arguments
from snfp_core.results import Results


def split_purchases(micro: Any) -> tuple[Any, dict[Path, pd.DataFrame]]:
    """The keyword with a name in place of each frame, and the frames by name. Equal frames are one table."""
    if not isinstance(micro, Mapping):
        return micro, {}
    frames: dict[Path, pd.DataFrame] = {}
    named = {}
    for name, moment in micro.items():
        given = moment.get("purchases") if isinstance(moment, Mapping) else None
        if given is not None and not isinstance(given, str | os.PathLike):
            frame = to_pandas(given, f"[micro.{name}] purchases")
            label = next((key for key, other in frames.items() if other.equals(frame)), None)
            label = label or Path(f"purchases[{len(frames)}]")
            frames[label] = frame
            moment = {**moment, "purchases": label}
        named[name] = moment
    return named, frames


def without_purchases(arguments: Arguments, results: Results) -> Arguments:
    """With the values that were worked out from them, so that a saved result holds no household's rows."""
    moments = dict(arguments.micro)
    for name, moment in arguments.micro.items():
        if moment.purchases:
            fit = results["micro"][name]
            moments[name] = replace(
                moment, purchases=None, survey="", value=fit["value"], observations=fit["observations"]
            )
    return replace(arguments, micro=moments)
