"""The user's file of agents, as a table from which each shard reads its own.

The file spells ids and periods in its own way. Each set of agents is therefore matched to the markets here, and handed
on under the markets' own ids.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.markets.pooling import longer_period, named_periods
from snfp.data_prep.tables.side import SideTable, key_columns, key_names, week_places
from snfp.data_prep.tables.spelling import MISSING, match_key, read_ids, refuse
from snfp.data_prep.tables.weeks import Origin, covered_weeks
from snfp.flows.config.loading import Settings
from snfp.flows.stages import stored
from snfp.flows.stages.job import Job
from snfp_core.data.frames import Roles, as_text, require_columns
from snfp_core.errors import InputError

_SET = "_set"  # numbers the sets of agents. The rows of a set have the same ids
_PERIOD = "_period"


@dataclass(frozen=True)
class _Time:
    """The key that says when a set of agents applies."""

    name: str  # in [agents] by
    column: str  # of the markets: "date" where the user wrote dates, so that no message shows our week numbers
    origin: Origin  # of the markets' periods
    pooled: bool

    def periods_of(self, markets: pd.DataFrame) -> list[int]:
        values = markets[self.column]
        return [self.origin.holding(day.date()) for day in values] if self.column == "date" else values.tolist()


@dataclass(frozen=True)
class StoredAgents:
    folder: Path
    ids: tuple[str, ...]
    exact: tuple[str, ...]  # ids that the file tells apart by letter case or leading zeros
    time: _Time | None
    traits: tuple[str, ...]
    importance_sampling: bool

    @property
    def by(self) -> tuple[str, ...]:
        return (*self.ids, self.time.column) if self.time else self.ids

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.by, *self.traits)

    def read(self, markets: pd.DataFrame) -> pd.DataFrame:
        wanted = markets[list(self.by)].drop_duplicates().reset_index(drop=True)
        keys = pl.DataFrame({name: wanted[name].map(as_text).tolist() for name in self.ids})
        keys = _comparable(keys, self.ids, self.exact)
        if self.time:
            keys = pl.DataFrame([*keys, pl.Series(_PERIOD, self.time.periods_of(wanted), pl.Int64)])
        sets = pl.scan_parquet(self.folder / "sets.parquet", glob=False)
        found = keys.with_row_index("_wanted").lazy().join(sets, keys.columns).select("_wanted", _SET)
        agents = pl.scan_parquet(self.folder / "agents.parquet", glob=False)
        rows = agents.join(found, _SET, maintain_order="left").collect()
        ids = wanted.iloc[rows["_wanted"].to_numpy()].reset_index(drop=True)
        return pd.concat([ids, rows.select(self.traits).to_pandas()], axis=1)


@contextmanager
def agents_from_file(settings: Settings, job: Job) -> Iterator[StoredAgents | None]:
    if settings.agents is None:
        yield None
        return
    columns = stored.Shards.at(job.folders["shuffle"]).columns
    origin = Origin.of(storage.read_manifest(job.folders["clean"]))
    yield store_agents(settings, columns, origin, job.out)
    for name in ("agents", "sets"):
        (job.out / f"{name}.parquet").unlink()


def store_agents(settings: Settings, columns: Sequence[str], sales: Origin, folder: Path) -> StoredAgents:
    """Read the file, for markets that have these columns and were made from sales with this origin."""
    assert settings.agents is not None
    market = Roles.of(columns).market
    by = list(dict.fromkeys(market if name == "market" else name for name in settings.agents.columns))
    time = _time_among(by, settings, columns, sales)
    ids = [name for name in by if not (time and name == time.name)]
    _require_ids(ids, settings, columns)

    names = key_names(by, {})
    table = SideTable(settings.agents.path, [name for choices in names.values() for name in choices], settings.data)
    in_file = key_columns(table.chunk, names)
    keys = pl.DataFrame({name: read_ids(table.chunk, column) for name, column in in_file.items()})
    traits = [table.column(name) for name in table.names if name not in (*in_file.values(), *ids)]
    _require_keys(table, in_file, keys, traits)
    if time and sales.first_year and (years := _years_of_weeks(table, keys[time.name], settings)) is not None:
        # The year is then part of the week's name, and at a year's end need not be that of the week's date.
        ids = [name for name in ids if name != "year"]
        keys = keys.select(*ids, (years + " " + keys[time.name]).alias(time.name))
    traits = [trait for trait in traits if not (time and trait.name == time.column)]

    # A set takes the number of its first row.
    numbered = keys.with_row_index(_SET).with_columns(pl.col(_SET).first().over(keys.columns))
    exact = tuple(name for name in ids if keys.select(match_key(pl.col(name))).n_unique() < keys[name].n_unique())
    sets = _comparable(numbered.unique(_SET, maintain_order=True), ids, exact)
    if time:
        sets = _by_period(sets, table, in_file[time.name], keys[time.name], time, settings)
    stored.write_table(folder / "sets.parquet", sets)
    stored.write_table(folder / "agents.parquet", pl.DataFrame([numbered[_SET], *traits]))
    trait_names = tuple(trait.name for trait in traits)
    return StoredAgents(folder, tuple(ids), exact, time, trait_names, settings.agents.importance_sampling)


def _time_among(by: list[str], settings: Settings, columns: Sequence[str], sales: Origin) -> _Time | None:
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
    if not (named := [name for name in by if name in ours]):
        return None
    if len(named) > 1:
        raise InputError(f"[agents] by: {named[0]!r} and {named[1]!r} both say when agents apply. Keep the finer one.")
    counted = not pooled and (data.week_one is not None or data.layout in ("iri", "dominicks"))
    return _Time(named[0], "date" if origin.dated and not counted else "week", origin, bool(pooled))


def _require_ids(ids: list[str], settings: Settings, columns: Sequence[str]) -> None:
    require_columns(ids, columns, "[agents] by")
    area = settings.markets.area
    if "store" in ids and area and "store" not in area:
        raise InputError(
            f"[agents] by: [markets] area pools the stores, so no market is one store's. Give agents for each "
            f"{' and '.join(area)}, and name that in place of 'store'."
        )


def _require_keys(table: SideTable, in_file: dict[str, str], keys: pl.DataFrame, traits: list[pl.Series]) -> None:
    """A row that belongs to no market is no agent: a row of units, say, or of totals."""
    without_traits = pl.repeat(True, keys.height, eager=True)
    for trait in traits:
        without_traits &= trait.is_null()
    why = "no id. Give every agent one, and take out any row of units or totals"
    for name, column in in_file.items():
        placeholder = keys[name].str.to_lowercase().is_in(MISSING)
        refuse(table.chunk, column, keys[name].is_null() | (placeholder & without_traits), why)


def _years_of_weeks(table: SideTable, weeks: pl.Series, settings: Settings) -> pl.Series | None:
    """The file's years, where its week numbers restart each year."""
    if not weeks.str.contains(r"(?i)^(w|wk|week)? ?[0-9]{1,2}$").all():
        return None
    column = table.chunk.find("year") or table.chunk.require(settings.data.columns.week_year or "year")[0]
    years = read_ids(table.chunk, column)
    refuse(table.chunk, column, years.is_null(), "no year. Fill it in")
    return years


def _comparable(keys: pl.DataFrame, ids: Sequence[str], exact: Sequence[str]) -> pl.DataFrame:
    return keys.with_columns(match_key(pl.col(name)) for name in ids if name not in exact)


def _by_period(
    sets: pl.DataFrame, table: SideTable, column: str, texts: pl.Series, time: _Time, settings: Settings
) -> pl.DataFrame:
    """A row for each set and each of the markets' periods that it stands for."""
    places = week_places(table.chunk, column, texts)
    period = time.origin.period
    if time.pooled and period != "year" and texts.str.contains(r"^[0-9]{1,4}$").all():
        raise InputError(
            f"{next(iter(places.values()))}, but the markets are pooled by {period}. Give agents for each {period}, "
            "written as a date, or as in 2020m1 or 2020Q1."
        )
    covered = covered_weeks(places, settings.data, column, time.origin)
    periods = pl.DataFrame({time.name: list(covered), _PERIOD: list(covered.values())})
    sets = sets.join(periods, time.name, maintain_order="left").drop(time.name).explode(_PERIOD)
    seconds = sets.filter(~pl.struct(pl.exclude(_SET)).is_first_distinct())[_SET]
    repeats = pl.int_range(len(texts), eager=True).is_in(seconds.to_list())
    refuse(table.chunk, column, repeats, f"in the same {period} as earlier agents. Give one set for each {period}")
    return sets
