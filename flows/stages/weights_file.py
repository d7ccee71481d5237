"""The user's file of profit weights, as the table that the econometrics take."""

from dataclasses import replace

import polars as pl

from snfp.data_prep.markets.pooling import longer_period
from snfp.data_prep.tables.side import SideTable, week_places
from snfp.data_prep.tables.spelling import read_ids, refuse
from snfp.data_prep.tables.weeks import Origin, covered_weeks
from snfp.flows.config.loading import Settings
from snfp_core.errors import InputError
from snfp_core.model.profit_weights import REQUIRED, ProfitWeights
from snfp_core.settings import Conduct

_PERIODS = ("period", "week", "date", "month", "quarter")


def conduct_of(settings: Settings, sales: Origin) -> Conduct:
    """With the file's table in place of its path. `sales` tells how the data number their periods."""
    conduct = settings.conduct
    if not conduct.files:
        return conduct
    file = SideTable(conduct.files[0], REQUIRED, settings.data)
    ours = dict(zip(file.chunk.require(*REQUIRED), REQUIRED, strict=True))
    if settings.data.layout != "markets":
        ours |= {found: name for name in (*_PERIODS, "year", "store") if (found := file.chunk.find(name))}
    columns = {}
    for column in file.names:
        name = ours.get(column, column)
        columns[name] = file.numbers(column) if name == "weight" else read_ids(file.chunk, column)
        refuse(file.chunk, column, columns[name].is_null(), "no value. Fill it in, or take the row out")
    table = pl.DataFrame(columns)
    ProfitWeights.of(table.to_dict(as_series=False))  # so that a refusal shows periods as the user wrote them

    times = [column for column, name in ours.items() if name in _PERIODS]
    if len(times) > 1:
        raise InputError(f"{file.chunk.label}: {times[0]!r} and {times[1]!r} both say when weights apply. Keep one.")
    if times:
        table = _by_week(table, ours[times[0]], file, times[0], settings, sales)
    return replace(conduct, weights={column.name: tuple(column) for column in table})


def _by_week(
    table: pl.DataFrame, name: str, file: SideTable, column: str, settings: Settings, sales: Origin
) -> pl.DataFrame:
    """A row for each of the markets' periods that a row of the file stands for."""
    pooled = longer_period(settings.markets, sales)
    places = week_places(file.chunk, column, table[name])
    numbered = table[name].str.contains(r"^[0-9]{1,4}$").all()
    if name == "period" and numbered and sales.dated and table[name].cast(pl.Int64).is_between(1900, 2100).all():
        return table.rename({name: "year"})
    if numbered and ((name in ("month", "quarter") and sales.dated) or pooled not in (None, "year")):
        raise InputError(
            f"{next(iter(places.values()))}, which could be in any year. Write each period as a date, or as in 2020m1 "
            "or 2020Q1."
        )
    covered = covered_weeks(places, settings.data, column, Origin(period=pooled, shift=0) if pooled else sales)
    weeks = pl.DataFrame({name: list(covered), "_week": list(covered.values())})
    table = table.join(weeks, name, maintain_order="left").drop(name).explode("_week").drop_nulls("_week")
    return table.rename({"_week": "week"}).with_columns(pl.col("week").cast(pl.String)).unique(maintain_order=True)
