"""Hausman instruments: the mean of a column over the same product and period, in other stores or regions.

With `within`, those others lie in the same wider region.
"""

from functools import partial

import numpy as np
import pandas as pd

from snfp_core.data.frames import Frames, id_keys
from snfp_core.data.store import Store
from snfp_core.data.tally import Tally, sum_by_key
from snfp_core.instruments.calls import Call
from snfp_core.kernel.lookups import places_of
from snfp_core.kernel.records import Floats
from snfp_core.keys import Keys
from snfp_core.runner import Runner


def store_cell_sums(frames: Frames, call: Call, name: str, store: Store, run: Runner) -> None:
    """Sum the column over all shards, by cell and by the part of each cell that a row leaves out."""
    for number, columns in enumerate(_groupings(call)):
        tally = Tally()
        for part in run.map(partial(_shard_sums, frames, call, columns), range(len(frames)), "Instruments"):
            tally.add(*part)
        keys, sums = tally.result()
        store.save(name, number, {"keys": keys, "sums": sums})


def mean_of_others(frame: pd.DataFrame, call: Call, name: str, store: Store) -> Floats:
    """By row: (the cell's sum - the own part's) / (the cell's count - the own part's), or NaN without others."""
    sums = []
    for number, columns in enumerate(_groupings(call)):
        stored = store.load(name, number)
        sums.append(stored["sums"][places_of(id_keys(frame, columns, call.place), stored["keys"])])
    own = sums[1] if call.own else _value_and_count(call.values(frame))
    total, count = (sums[0] - own).T
    return total / np.where(count > 0, count, np.nan)


def _groupings(call: Call) -> list[tuple[str, ...]]:
    return [call.cell, call.cell + call.own] if call.own else [call.cell]


def _value_and_count(values: Floats) -> Floats:
    return np.column_stack([np.nan_to_num(values), ~np.isnan(values)])


def _shard_sums(frames: Frames, call: Call, columns: tuple[str, ...], index: int) -> tuple[Keys, Floats]:
    frame = frames.read(index, call.variables)
    return sum_by_key(id_keys(frame, columns, call.place), _value_and_count(call.values(frame)))
