"""Raw deliveries to clean Parquet, markets and shuffled shards."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from data_prep.inputs import input_files, side_files

if TYPE_CHECKING:
    from data_prep.checking import Findings, check
    from data_prep.cleaning import clean
    from data_prep.demo import write_demo
    from data_prep.markets import build_markets
    from data_prep.shuffling import shuffle
    from data_prep.side import read_side_table

__all__ = [
    "Findings",
    "build_markets",
    "check",
    "clean",
    "input_files",
    "read_side_table",
    "shuffle",
    "side_files",
    "write_demo",
]

_HOMES = {
    "Findings": "checking",
    "build_markets": "markets",
    "check": "checking",
    "clean": "cleaning",
    "read_side_table": "side",
    "shuffle": "shuffling",
    "write_demo": "demo",
}


def __getattr__(name: str) -> Any:
    # A run with nothing to do reads only the settings and the file list, and shouldn't wait for polars.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"data_prep.{_HOMES[name]}"), name)
