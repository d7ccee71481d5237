"""Whether demand shocks persist from week to week, which would make lagged prices invalid instruments."""

from functools import partial

import numpy as np
import pandas as pd

from snfp_core import keys
from snfp_core.data.blocks import rows_of
from snfp_core.data.frames import Frames, Roles, id_keys
from snfp_core.kernel.records import Floats
from snfp_core.moments.passes import Passes
from snfp_core.runner import Runner

_SERIAL_ROWS = 500_000


def serial_correlation(frames: Frames, passes: Passes, theta: Floats, rows: int, run: Runner) -> float | None:
    """The correlation of xi with the same store's and product's a week earlier. Large data give a draw of stores."""
    roles = Roles.of(frames.columns)
    if not (roles.store and roles.week and roles.product):
        return None
    share = min(_SERIAL_ROWS / rows, 1.0)
    parts = run.map(partial(_shocks, frames, passes, theta, share), passes.blocks.indices, "Residuals")
    series, week, xi = np.concatenate(list(parts), axis=1)
    order = np.lexsort((week, series))
    series, week, xi = series[order], week[order], xi[order]
    follows = (series[1:] == series[:-1]) & (week[1:] == week[:-1] + 1)
    return float(np.corrcoef(xi[1:][follows], xi[:-1][follows])[0, 1]) if follows.sum() > 10 else None


def _shocks(frames: Frames, passes: Passes, theta: Floats, share: float, index: int) -> Floats:
    """Series, week and xi, as 3 x rows."""
    roles, solved = Roles.of(frames.columns), passes.solve(theta, index)
    offsets = solved.arrays["offsets"]
    store, week, product = str(roles.store), str(roles.week), str(roles.product)
    week = "_period" if "_period" in frames.columns else week  # a notebook's dates, as numbers
    frame = frames.read(index, [store, week, product])[solved.arrays["kept"]]
    if not pd.api.types.is_numeric_dtype(frame[week]) or frame.isna().any(axis=None):
        return np.zeros((3, 0))
    stores = keys.keyed(id_keys(frame.iloc[offsets[:-1]], [store], "data"), 0, "residuals")
    rows = rows_of(offsets, np.flatnonzero((stores / 2.0**64 <= share) & ~solved.failed))
    rows = rows[solved.arrays["used"][rows]]
    frame = frame.iloc[rows]
    series = id_keys(frame, [store, product], "data") >> np.uint64(12)  # 52 bits fit a double
    xi = passes.families[0].contribute(solved).residuals[rows]
    return np.array([series, frame[week].to_numpy(float), xi])
