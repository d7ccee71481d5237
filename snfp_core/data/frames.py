"""Shuffled tables of markets: what their columns mean, and how a notebook's frame becomes one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd

from snfp_core import keys
from snfp_core.errors import InputError, suggest
from snfp_core.kernel.records import Flags, Indices
from snfp_core.wording import counted

_PYBLP_MATRICES = ("demand_instruments", "supply_instruments", "covariance_instruments", "nodes", "ownership")


class Frames(Protocol):
    """Shards with the same columns. A market's rows lie together and share a `_key`; markets are in shuffled order."""

    @property
    def columns(self) -> Sequence[str]: ...

    def __len__(self) -> int: ...

    def read(self, index: int, columns: Iterable[str]) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Roles:
    """The name of the column in each role, or None where the data have none."""

    market: str
    share: str
    price: str
    product: str | None
    firm: str | None
    store: str | None
    week: str | None

    @classmethod
    def of(cls, columns: Sequence[str]) -> "Roles":
        def first(*names: str) -> str | None:
            return next((name for name in names if name in columns), None)

        required = ("market_ids", "shares", "prices") if "market_ids" in columns else ("market", "share", "price")
        optional = first("product_ids", "product"), first("firm_ids", "firm"), first("store"), first("week")
        return cls(*required, *optional)

    @property
    def names(self) -> list[str]:
        return [name for name in vars(self).values() if name is not None]


def market_offsets(frame: pd.DataFrame) -> Indices:
    key = frame["_key"].to_numpy()
    return np.flatnonzero(np.concatenate([[True], key[1:] != key[:-1], [True]])) if len(key) else np.zeros(1, np.int64)


def as_text(value: Any) -> str:
    """An id as the pipeline spells it, so that 5, 5.0 and "5" are one id."""
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else str(value)


def id_keys(frame: pd.DataFrame, columns: Sequence[str], place: str | None) -> keys.Keys:
    """A key for each row, equal in rows that agree in all the columns.

    A missing id is refused in the name of `place`. Without one, it is an id like any other.
    """
    parts = []
    for column in columns:
        codes, distinct = pd.factorize(frame[column], use_na_sentinel=place is not None)
        if (codes < 0).any():
            raise InputError(f"{place}: {column!r} is missing in some rows. Fill it in, or leave those rows out.")
        parts.append(keys.text_keys(map(as_text, distinct.tolist()))[codes])
    return joint_keys(parts) if parts else np.zeros(len(frame), np.uint64)


def joint_keys(parts: Sequence[keys.Keys]) -> keys.Keys:
    """One key for each combination of the parts' keys."""
    return reduce(lambda first, second: keys.mix(first) ^ second, parts)


def varies_within_market(values: np.ndarray, offsets: Indices) -> Flags:
    """By row: whether the value differs from that of the market's first row."""
    return values != np.repeat(values[offsets[:-1]], np.diff(offsets))


def market_level_keys(frame: pd.DataFrame, offsets: Indices, columns: Sequence[str], place: str) -> keys.Keys:
    """Each market's key in columns that must not vary within a market."""
    parts = [id_keys(frame, [column], place) for column in columns]
    for column, by_row in zip(columns, parts, strict=True):
        if (varying := varies_within_market(by_row, offsets)).any():
            market = frame[Roles.of(list(frame)).market].iloc[varying.argmax()]
            raise InputError(
                f"{place}: {column!r} varies within market {market}. Name a column with one value a market."
            )
    return joint_keys([by_row[offsets[:-1]] for by_row in parts])


def require_columns(wanted: Iterable[str], columns: Sequence[str], place: str) -> None:
    for name in wanted:
        if name not in columns:
            raise InputError(f"{place}: there is no column {name!r}. {suggest(name, columns)}")


def to_pandas(table: Any, what: str) -> pd.DataFrame:
    if isinstance(table, np.ndarray) and table.dtype.names:
        table = {name: table[name] for name in table.dtype.names}
    if isinstance(table, Mapping):
        table = _from_arrays(table, what)
    if not isinstance(table, pd.DataFrame):
        if not hasattr(table, "to_pandas"):
            raise InputError(f"{what}: a {type(table).__name__} is not a table. Pass a pandas or polars DataFrame.")
        table = table.to_pandas()
    if table.columns.has_duplicates:
        raise InputError(f"{what}: the column {table.columns[table.columns.duplicated()][0]!r} occurs twice. Drop one.")
    return table.reset_index(drop=True)


def _from_arrays(arrays: Mapping[Any, Any], what: str) -> pd.DataFrame:
    """As PyBLP keeps its tables, where one field may be a matrix whose columns are numbered from zero."""
    columns = {}
    try:
        for name, values in arrays.items():
            matrix = np.asarray(values)
            if matrix.ndim != 2:
                columns[str(name)] = matrix
            elif matrix.shape[1] == 1 and name not in _PYBLP_MATRICES:
                columns[str(name)] = matrix[:, 0]
            else:
                columns |= {f"{name}{number}": column for number, column in enumerate(matrix.T)}
        return pd.DataFrame(columns).infer_objects()
    except ValueError:
        raise InputError(f"{what}: its entries are not columns of one length. Pass a DataFrame.") from None


@dataclass(frozen=True)
class SoldFrames:
    """Shards without their rows that didn't sell."""

    shelf: Frames

    @property
    def columns(self) -> Sequence[str]:
        return self.shelf.columns

    def __len__(self) -> int:
        return len(self.shelf)

    def read(self, index: int, columns: Iterable[str]) -> pd.DataFrame:
        names = list(dict.fromkeys(columns))
        share = Roles.of(self.columns).share
        frame = self.shelf.read(index, [*names, share])
        return frame.loc[frame[share] > 0, names].reset_index(drop=True)


def keyed_frame(table: Any, allow_zeros: bool) -> pd.DataFrame:
    """A notebook's frame, checked, with each row's market `_key` and its place `_row`."""
    frame = to_pandas(table, "data")
    roles = Roles.of([*frame] if "market" in frame and "share" in frame else [*frame, "market_ids"])
    if "units" in frame and not {"share", "shares"} & set(frame):
        raise InputError(
            "data: there are units, but no shares. To build markets from sales, say how large a market is, as in "
            'markets={"size": {"peak_multiple": 2}}.'
        )
    require_columns((roles.market, roles.share, roles.price), list(frame), "data")
    if frame.empty:
        raise InputError("data: the table has no rows.")
    frame = frame.assign(_key=id_keys(frame, [roles.market], "data"), _row=np.arange(len(frame)))
    _check_markets(frame, roles, allow_zeros)
    return frame


class MemoryFrames:
    """A frame with `_key`, shuffled and cut as in the pipeline."""

    def __init__(self, frame: pd.DataFrame, seed: int) -> None:
        order = keys.shuffle_order(frame["_key"].to_numpy(), seed)
        rows = np.argsort(order, kind="stable")
        shard = keys.shard_of(order[rows], keys.shard_count(len(frame)))
        self._shards = [frame.iloc[part] for part in np.split(rows, np.flatnonzero(np.diff(shard)) + 1)]
        self.columns = list(frame)

    def __len__(self) -> int:
        return len(self._shards)

    def read(self, index: int, columns: Iterable[str]) -> pd.DataFrame:
        return self._shards[index][list(dict.fromkeys(columns))].reset_index(drop=True)


def _check_markets(frame: pd.DataFrame, roles: Roles, allow_zeros: bool) -> None:
    def refuse(bad: pd.Series, problem: str, fix: str) -> None:
        if bad.any():
            row = int(bad.to_numpy().argmax())
            where = f"first: row {row}, market {frame[roles.market].iloc[row]}"
            raise InputError(f"data: {problem} in {bad.sum():,} of {counted(len(frame), 'row')} ({where}). {fix}")

    for name in (roles.share, roles.price):
        if not pd.api.types.is_numeric_dtype(frame[name]):
            raise InputError(f"data: {name!r} holds text. Convert it to numbers.")
        unknown = ~np.isfinite(frame[name].astype(float))
        if name == roles.price:
            unknown &= frame[roles.share] != 0  # a product that didn't sell needs no price
        refuse(unknown, f"{name!r} is missing or infinite", "Leave those rows out.")
    refuse(frame[roles.share] < 0, f"{roles.share!r} is not positive", "Correct those rows.")
    if not allow_zeros:
        fix = 'Pass zeros="exponential" to use products that didn\'t sell, or zeros="drop" to leave them out.'
        refuse(frame[roles.share] == 0, f"{roles.share!r} is not positive", fix)
    if not frame[roles.share].any():
        raise InputError(f"data: {roles.share!r} is zero in every row. Check how the shares were made.")
    inside = frame.groupby("_key")[roles.share].transform("sum")
    refuse(
        inside >= 1, "inside shares reach 1", "Divide by a larger market size, so that the outside good has a share."
    )
    if roles.product:
        refuse(frame.duplicated(["_key", roles.product]), "a product repeats within a market", "Add its rows up.")
