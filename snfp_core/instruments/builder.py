"""Adding the columns of built instruments to each shard as it is read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from snfp_core.data.frames import Frames, Roles, id_keys, market_offsets
from snfp_core.data.store import Arrays, Store
from snfp_core.instruments import hausman, rivals
from snfp_core.instruments.calls import HAUSMAN, NEST_SUM, Call
from snfp_core.kernel.records import Floats
from snfp_core.runner import Runner


@dataclass(frozen=True)
class Builder:
    """Until `predicted` prices are stored, the columns that need them are zero."""

    calls: tuple[Call, ...]
    roles: Roles
    store: Store
    predicted: bool = False

    def surveyed(self, frames: Frames, run: Runner) -> "Builder":
        """Take the sums over all shards that the calls need."""
        calls = list(self.calls)
        for number, call in enumerate(calls):
            if call.kind == HAUSMAN and not self.predicted:
                hausman.store_cell_sums(frames, call, f"hausman-{number}", self.store, run)
            elif call.kind == "local" and call.predicts(self.roles) == self.predicted:
                parts = run.map(partial(self._squared_gaps, frames, call), range(len(frames)), "Instruments")
                squares, pairs = np.sum(list(parts), axis=0)
                calls[number] = replace(call, radius=float(np.sqrt(squares / max(pairs, 1))))
        return replace(self, calls=tuple(calls))

    def add(self, frame: pd.DataFrame, index: int) -> pd.DataFrame:
        """`frame` is all of shard `index`. Where prices are predicted it comes twice, so the other columns are kept."""
        firm = self.roles.firm
        firms = cache(lambda: id_keys(frame, [firm], self.calls[0].place) if firm else np.arange(len(frame)))
        predicting = [call.predicts(self.roles) for call in self.calls]
        columns = self.store.find("built", index) if any(predicting) else None
        if columns is None:
            columns = {}
            for number in np.flatnonzero(np.logical_not(predicting)).tolist():
                columns |= self._columns(number, frame, firms, index)
            if any(predicting):
                self.store.save("built", index, columns)
        for number in np.flatnonzero(predicting).tolist():
            zeros = dict.fromkeys(self.calls[number].names, np.zeros(len(frame)))
            columns |= self._columns(number, frame, firms, index) if self.predicted else zeros
        return frame.assign(**columns)

    def store_prediction(self, index: int, prices: Floats) -> None:
        self.store.save("predicted", index, {"price": prices})

    def _columns(self, number: int, frame: pd.DataFrame, firms: Callable[[], np.ndarray], index: int) -> Arrays:
        call = self.calls[number]
        if call.kind == HAUSMAN:
            return {call.text: hausman.mean_of_others(frame, call, f"hausman-{number}", self.store)}
        values, offsets = self._values(frame, call, index), market_offsets(frame)
        if call.kind == NEST_SUM:
            return {call.text: rivals.sums_in_nest(call, values, id_keys(frame, call.cell, "[model] nests"), offsets)}
        sums = rivals.sums_over_others(call, values, firms(), offsets)
        return {name: sums[side] for name, side in zip(call.names, call.sides, strict=True)}

    def _values(self, frame: pd.DataFrame, call: Call, index: int) -> Floats:
        if call.predicts(self.roles):
            return self.store.load("predicted", index)["price"]
        return call.values(frame)

    def _squared_gaps(self, frames: Frames, call: Call, index: int) -> tuple[float, float]:
        frame = frames.read(index, ["_key", *call.variables])
        return rivals.squared_gaps(self._values(frame, call, index), market_offsets(frame))
