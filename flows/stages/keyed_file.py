"""A user's file whose rows belong to markets, dealt out on disk so that each shard reads only its own.

The file spells ids and periods in its own way. Its rows are therefore matched to the markets here, and handed on under
the markets' own ids. Rows and markets meet in buckets of their ids, so neither is ever held whole.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from snfp.data_prep.markets.pooling import longer_period, named_periods
from snfp.data_prep.tables.delimited import LINE
from snfp.data_prep.tables.formats import Chunk
from snfp.data_prep.tables.long_table import LongTable
from snfp.data_prep.tables.side import SideTable, key_columns, key_names, week_places
from snfp.data_prep.tables.spelling import MISSING, match_key, read_ids, refuse
from snfp.data_prep.tables.weeks import Origin, covered_weeks
from snfp.flows.config.loading import Settings
from snfp_core.data.blocks import offsets_of, rows_of
from snfp_core.data.frames import Frames, as_text, require_columns
from snfp_core.errors import InputError

_BUCKET_ROWS = 400_000
_ROW = "_row"  # in the file
_SET = "_set"  # numbers a bucket's sets of rows. The rows of a set have the same ids
_WHEN = "_when"  # a period as the file spells it
_PERIOD = "_period"
_SHARD = "_shard"


@dataclass(frozen=True)
class Keying:
    """What a file's rows are, and how they belong to markets."""

    place: str
    noun: str  # in the plural
    by: tuple[str, ...]
    shared: bool  # a set of rows may stand for several periods, and a period has just one. So it is with agents
    as_ids: tuple[str, ...] = ()  # other columns that stay text


@dataclass(frozen=True)
class DealtRows:
    files: tuple[Path, ...]  # each has a batch for every shard
    by: tuple[str, ...]
    columns: tuple[str, ...]

    def read(self, index: int) -> pd.DataFrame:
        """The rows of this shard's markets, in the file's order."""
        return _read_batch(self.files, index).sort(_ROW, maintain_order=True).drop(_ROW).to_pandas()


@dataclass(frozen=True)
class OneShard:
    """Markets in memory, as frames."""

    frame: pd.DataFrame

    @property
    def columns(self) -> Sequence[str]:
        return list(self.frame)

    def __len__(self) -> int:
        return 1

    def read(self, index: int, columns: Iterable[str]) -> pd.DataFrame:
        return self.frame[list(columns)]


@dataclass(frozen=True)
class _Time:
    """The key that says when a set of rows applies."""

    name: str  # in `Keying.by`
    column: str  # of the markets: "date" where the user wrote dates, so that no message shows our week numbers
    origin: Origin  # of the markets' periods
    pooled: bool

    def periods_of(self, markets: pd.DataFrame) -> np.ndarray:
        codes, distinct = pd.factorize(markets[self.column])
        periods = [self.origin.holding(day.date()) for day in distinct] if self.column == "date" else distinct
        return np.array(periods, np.int64)[codes]


def header_names(by: Sequence[str]) -> list[str]:
    """Those by which the file's header may be known."""
    return [name for choices in key_names(by, {}).values() for name in choices]


def deal(
    table: LongTable, keying: Keying, frames: Frames, settings: Settings, sales: Origin, folder: Path
) -> DealtRows:
    """For these markets, which were made from sales with this origin."""
    time = _time_among(keying, settings, frames.columns, sales)
    ids = [name for name in keying.by if not (time and name == time.name)]
    _require_ids(keying, ids, settings, frames.columns)
    in_file = key_columns(table.chunk, key_names(keying.by, {}))
    values = [name for name in table.names if name not in (*in_file.values(), *ids, time and time.column)]
    years = _years_column(table, in_file[time.name], settings) if time and sales.first_year else None
    if years:  # the year is then part of the week's name, and at a year's end need not be that of the week's date
        ids = [name for name in ids if name != "year"]
    dealer = _Dealer(keying, in_file, ids, values, time, years, -(-table.rows // _BUCKET_ROWS) if ids else 1)

    # Rows and markets go to their buckets.
    places: dict[str, str] = {}
    of_rows: list[Path] = []
    first = 0
    for part in table.parts():
        rows = dealer.rows_of(part).with_row_index(_ROW, first)
        first += rows.height
        if time:
            places |= {
                text: place
                for text, place in week_places(part.chunk, in_file[time.name], rows[_WHEN]).items()
                if text not in places
            }
        of_rows.append(_write_batches(folder / f"rows-{len(of_rows)}.arrow", dealer.in_buckets(rows)))
    of_markets = [
        _write_batches(folder / f"markets-{index}.arrow", dealer.in_buckets(dealer.markets_of(frames, index)))
        for index in range(len(frames))
    ]

    # Each bucket's rows go to the shards whose markets they belong to.
    periods = _periods(keying, places, in_file[time.name], time, settings) if time else None
    files = []
    for bucket in range(dealer.buckets):
        rows, markets = _read_batch(of_rows, bucket), _read_batch(of_markets, bucket)
        dealt = dealer.by_shard(table.chunk._replace(frame=rows), markets, periods, len(frames))
        files.append(_write_batches(folder / f"dealt-{bucket}.arrow", dealt))
    return DealtRows(tuple(files), dealer.by, (*dealer.by, *values))


def values_of(part: SideTable, names: Iterable[str], as_ids: Sequence[str]) -> list[pl.Series]:
    return [read_ids(part.chunk, name) if name in as_ids else part.column(name) for name in names]


@dataclass(frozen=True)
class _Dealer:
    keying: Keying
    in_file: dict[str, str]  # the file's column for each key
    ids: list[str]
    values: list[str]
    time: _Time | None
    years: str | None  # the file's column, where its week numbers restart each year
    buckets: int

    @property
    def by(self) -> tuple[str, ...]:
        return (*self.ids, self.time.column) if self.time else tuple(self.ids)

    def rows_of(self, part: SideTable) -> pl.DataFrame:
        keys = pl.DataFrame({name: read_ids(part.chunk, column) for name, column in self.in_file.items()})
        values = values_of(part, self.values, self.keying.as_ids)
        self._require_keys(part.chunk, keys, values)
        columns = [*keys.select(self.ids), part.chunk.frame[LINE], *values]
        if self.time:
            when = keys[self.time.name]
            if self.years:
                years = read_ids(part.chunk, self.years)
                refuse(part.chunk, self.years, years.is_null(), "no year. Fill it in")
                when = years + " " + when
            columns.append(when.alias(_WHEN))
        return pl.DataFrame(columns)

    def markets_of(self, frames: Frames, index: int) -> pl.DataFrame:
        """A shard's distinct keys, as the text by which the estimator tells them apart."""
        markets = frames.read(index, self.by).drop_duplicates().dropna()
        columns = [pl.Series(name, markets[name].map(as_text).tolist(), pl.String) for name in self.by]
        if self.time:
            columns.append(pl.Series(_PERIOD, self.time.periods_of(markets)))
        return pl.DataFrame(columns).with_columns(pl.repeat(index, len(markets), dtype=pl.Int64).alias(_SHARD))

    def in_buckets(self, frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
        if self.buckets == 1:
            return iter([frame])
        buckets = frame.select(match_key(pl.col(self.ids))).hash_rows() % self.buckets
        return _split(frame, buckets.cast(pl.Int64), self.buckets)

    def by_shard(
        self, bucket: Chunk, markets: pl.DataFrame, periods: pl.DataFrame | None, shards: int
    ) -> Iterator[pl.DataFrame]:
        """The bucket's rows under the ids of their markets."""
        # A set takes the number of its first row, and its rows are put together.
        keys = [*self.ids, _WHEN] if self.time else self.ids
        rows = bucket.frame.with_columns(pl.col(_ROW).first().over(keys).alias(_SET)).sort(_SET, maintain_order=True)
        sets = rows.group_by(_SET, maintain_order=True).agg(pl.col(*keys, LINE).first(), _size=pl.len())
        offsets = offsets_of(sets["_size"].to_numpy().astype(np.int64))
        sets = sets.drop(_SET).with_row_index(_SET)

        sets, markets, on = self._comparable(sets, markets)
        if periods is not None:
            sets = sets.join(periods, _WHEN, maintain_order="left").explode(_PERIOD)
            on = [*on, _PERIOD]
            self._require_one_set_a_period(bucket, sets, on)
        found = markets.join(sets.select(*on, _SET), on, maintain_order="left_right")
        values = rows.select(*self.values, _ROW)
        for own in _split(found, found[_SHARD], shards):
            numbers = own[_SET].to_numpy().astype(np.int64)
            ids = own.select(self.by)[np.repeat(np.arange(own.height), np.diff(offsets)[numbers])]
            yield ids.hstack(values[rows_of(offsets, numbers)])

    def _comparable(self, sets: pl.DataFrame, markets: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
        """Both with the columns to match on. Letter case and leading zeros count only where the file relies on them."""
        on = []
        for name in self.ids:
            spellings = sets.select(name).unique().with_columns(_loose=match_key(pl.col(name)))
            twice = spellings.filter(pl.col("_loose").is_duplicated())["_loose"].implode()
            loose = match_key(pl.col(name))
            key = pl.when(loose.is_in(twice)).then(name).otherwise(loose).alias(f"_on_{name}")
            sets, markets = sets.with_columns(key), markets.with_columns(key)
            on.append(f"_on_{name}")
        return sets, markets, on

    def _require_keys(self, chunk: Chunk, keys: pl.DataFrame, values: list[pl.Series]) -> None:
        """A row that belongs to no market is a row of units, say, or of totals."""
        without_values = pl.repeat(True, keys.height, eager=True)
        for series in values:
            without_values &= series.is_null()
        why = f"no id. Give all {self.keying.noun} one, and take out any row of units or totals"
        for name, column in self.in_file.items():
            placeholder = keys[name].str.to_lowercase().is_in(MISSING)
            refuse(chunk, column, keys[name].is_null() | (placeholder & without_values), why)

    def _require_one_set_a_period(self, bucket: Chunk, sets: pl.DataFrame, on: list[str]) -> None:
        assert self.time is not None
        if self.keying.shared:
            period, column = self.time.origin.period, self.in_file[self.time.name]
            repeats = ~sets.select(pl.struct(on).is_first_distinct()).to_series()
            why = f"in the same {period} as earlier {self.keying.noun}. Give one set for each {period}"
            refuse(bucket._replace(frame=sets.select(LINE, pl.col(_WHEN).alias(column))), column, repeats, why)


def _time_among(keying: Keying, settings: Settings, columns: Sequence[str], sales: Origin) -> _Time | None:
    """The key that names periods, if one does. A column of the user's own is an id, whatever its name."""
    data = settings.data
    if data.layout == "markets":
        return None
    pooled = longer_period(settings.markets, sales)
    origin = Origin(period=pooled, shift=0) if pooled else sales
    ours = ["week"]
    if origin.dated:
        made = named_periods(origin.period)
        ours += ["date", *(name for name in ("month", "quarter") if name in made or name not in columns)]
    if not (named := [name for name in keying.by if name in ours]):
        return None
    if len(named) > 1:
        raise InputError(
            f"{keying.place}: {named[0]!r} and {named[1]!r} both say when {keying.noun} apply. Keep the finer one."
        )
    counted = not pooled and (data.week_one is not None or data.layout in ("iri", "dominicks"))
    return _Time(named[0], "date" if origin.dated and not counted else "week", origin, bool(pooled))


def _require_ids(keying: Keying, ids: list[str], settings: Settings, columns: Sequence[str]) -> None:
    require_columns(ids, columns, keying.place)
    area = settings.markets.area
    if "store" in ids and area and "store" not in area:
        raise InputError(
            f"{keying.place}: [markets] area pools the stores, so no market is one store's. Give {keying.noun} for "
            f"each {' and '.join(area)}, and name that in place of 'store'."
        )


def _years_column(table: LongTable, weeks: str, settings: Settings) -> str | None:
    """The file's column of years, where its week numbers restart each year."""
    numbers = r"(?i)^(w|wk|week)? ?[0-9]{1,2}$"
    if not all(read_ids(part.chunk, weeks).str.contains(numbers).all() for part in table.parts()):
        return None
    return table.chunk.find("year") or table.chunk.require(settings.data.columns.week_year or "year")[0]


def _periods(keying: Keying, places: dict[str, str], column: str, time: _Time, settings: Settings) -> pl.DataFrame:
    """For each of the file's periods, the list of the markets' that it stands for."""
    period = time.origin.period
    if time.pooled and period != "year" and all(text.isdecimal() and len(text) <= 4 for text in places):
        raise InputError(
            f"{next(iter(places.values()))}, but the markets are pooled by {period}. Give {keying.noun} for each "
            f"{period}, written as a date, or as in 2020m1 or 2020Q1."
        )
    covered = covered_weeks(places, settings.data, column, time.origin)
    if not keying.shared and (long := [text for text, periods in covered.items() if len(periods) > 1]):
        raise InputError(f"{places[long[0]]}, which is more than one {period}. Give each row its date.")
    return pl.DataFrame({_WHEN: list(covered), _PERIOD: list(covered.values())})


def _split(frame: pl.DataFrame, numbers: pl.Series, count: int) -> Iterator[pl.DataFrame]:
    """The rows that have each number from 0 up to `count`, in their order."""
    frame = frame[np.argsort(numbers.to_numpy(), kind="stable")]
    offsets = offsets_of(np.bincount(numbers.to_numpy(), minlength=count))
    return (frame[first:last] for first, last in pairwise(offsets))


def _write_batches(path: Path, frames: Iterator[pl.DataFrame]) -> Path:
    """One file, from which each frame can be read alone."""
    writer = None
    with path.open("wb") as file:
        for frame in frames:
            table = frame.to_arrow(compat_level=pl.CompatLevel.oldest())
            writer = writer or pa.ipc.new_file(file, table.schema)
            writer.write_batch(pa.record_batch([column.combine_chunks() for column in table.columns], table.schema))
        assert writer is not None
        writer.close()
    return path


def _read_batch(paths: Iterable[Path], number: int) -> pl.DataFrame:
    frames = []
    for path in paths:
        with path.open("rb") as file:
            frames.append(pl.DataFrame(pa.ipc.open_file(file).get_batch(number)))
    return pl.concat(frames, how="vertical_relaxed")
