"""`lag_price` in a frame of markets: the same store's price of the same product, exactly one period earlier."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from snfp_core.data.frames import Roles
from snfp_core.errors import InputError
from snfp_core.kernel.records import Floats
from snfp_core.notices import Notice, notice
from snfp_core.settings import Spec
from snfp_core.wording import counted

_LAG = re.compile(r"\blag([2-9]|[1-9]\d+)?_prices?\b")
_OWN_COLUMN = "or add the lag as a column of your own"


def lags_wanted(spec: Spec, columns: Sequence[str]) -> dict[str, int]:
    """The lags that any formula names and the data lack, with how many periods each goes back."""
    return {match[0]: int(match[1] or 1) for match in _LAG.finditer(repr(spec)) if match[0] not in columns}


def lagged_prices(frame: pd.DataFrame, lags: dict[str, int]) -> dict[str, Floats]:
    """NaN where the product had no sale in that period. A lag never bridges a gap."""
    if not lags:
        return {}
    roles, first = Roles.of(list(frame)), next(iter(lags))
    if not (roles.week and roles.product):
        raise InputError(
            f"data: {first} needs the products' ids and a column `week` with each row's period, and `store` if there "
            f"are several. Add them, {_OWN_COLUMN}."
        )
    period = period_numbers(frame[roles.week])
    if period is None:
        raise InputError(
            f"data: {first} needs the order of the periods, which `week` doesn't show (it starts with "
            f"{frame[roles.week].iloc[0]!r}). Give every row a whole number or a date there, {_OWN_COLUMN}."
        )
    ids = [name for name in (roles.store, roles.product) if name]
    if frame[ids].isna().any(axis=None):
        raise InputError(f"data: {first} needs {' and '.join(ids)} in every row. Fill them in, {_OWN_COLUMN}.")
    series = frame.groupby(ids, sort=False, observed=True).ngroup().to_numpy()
    sold = frame[roles.share].to_numpy() > 0
    prices = pd.Series(frame[roles.price].to_numpy(float, na_value=np.nan), [series, period])[sold]
    if prices.index.has_duplicates:
        row = frame[sold][[*ids, roles.week]].iloc[prices.index.duplicated().argmax()]
        raise InputError(
            f"data: {first} is ambiguous, as several rows are for {', '.join(f'{k} {v}' for k, v in row.items())}. "
            f"Name each row's place in `store`, and count `week` on across the years, {_OWN_COLUMN}."
        )
    return {
        name: prices.reindex(pd.MultiIndex.from_arrays([series, period - lag])).to_numpy() for name, lag in lags.items()
    }


def with_lags(frame: pd.DataFrame, lags: dict[str, int]) -> tuple[pd.DataFrame, list[Notice]]:
    """As in the pipeline, a market in which no product has all the lags is left out before anything is estimated."""
    if not lags:
        return frame, []
    frame = frame.assign(**lagged_prices(frame, lags))
    sold = frame[Roles.of(list(frame)).share] > 0
    kept = frame["_key"].isin(frame["_key"][sold & frame[list(lags)].notna().all(axis=1)])
    names = " and ".join(lags)
    if not kept.any():
        raise InputError(
            f"data: no row has {names}. Check that `week` rises by one a period, or holds evenly spaced dates."
        )
    markets = counted(frame["_key"][~kept].nunique(), "market is", "markets are")
    cause = f"{markets} left out ({counted(int((sold & ~kept).sum()), 'row')}), as no product there has {names}."
    lost = (sold & ~kept).sum() / sold.sum()
    return frame[kept], [notice("missing_instruments", cause, severity="caution" if lost > 0.1 else "note")]


def period_numbers(weeks: pd.Series) -> np.ndarray | None:
    """Numbers that rise by one a period, or None where the column doesn't tell."""
    if weeks.isna().any():
        return None
    codes, distinct = pd.factorize(weeks)
    numbers = _numbered(pd.Series(np.asarray(distinct, object)).infer_objects())
    if numbers is not None:
        return numbers[codes]
    return weeks.cat.codes.to_numpy(np.int64) if getattr(weeks.dtype, "ordered", False) else None


def _numbered(values: pd.Series) -> np.ndarray | None:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if values.dtype.kind != "M":
        numbers = pd.to_numeric(values.astype(str), errors="coerce")
        if numbers.notna().all():
            return numbers.to_numpy(np.int64) if (numbers % 1 == 0).all() else None
        values = pd.to_datetime(values.astype(str), errors="coerce", format="ISO8601", utc=True)
        if values.isna().any():
            return None
    days = values.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    monthly = len(np.unique(months)) == len(days) and _step(days) % 7
    times = months if monthly else days
    return (times - times.min()).astype(np.int64) // _step(times)


def _step(times: np.ndarray) -> int:
    """The longest period on whose grid they all lie."""
    return max(int(np.gcd.reduce((times - times.min()).astype(np.int64))), 1)
