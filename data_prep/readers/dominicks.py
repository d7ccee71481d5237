"""Dominick's Finer Foods: a movement file and a UPC file for each category."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.inputs import kind_of
from snfp.data_prep.ledger import Ledger
from snfp.data_prep.readers import Facts, Plan, Survey, vendor
from snfp.data_prep.readers.set_aside import POSTED, SUSPECT
from snfp.data_prep.settings import Data
from snfp.data_prep.tables.formats import Chunk, Reading, read_table
from snfp.data_prep.tables.side import SideTable
from snfp.data_prep.tables.spelling import refuse, to_text
from snfp.data_prep.tables.weeks import last_day
from snfp_core.errors import InputError
from snfp_core.wording import counted

_WEEK_ZERO = date(1989, 9, 7)
_MOVEMENT = ("STORE", "UPC", "WEEK", "MOVE", "QTY", "PRICE", "SALE", "PROFIT", "OK")


def survey(path: Path, data: Data, folder: Path, sample: bool) -> Facts:
    if kind_of(path, data) == "sales":
        return {}
    table = SideTable(path, ("UPC", "DESCRIP", "SIZE"), data)
    upc, size = table.chunk.require("UPC", "SIZE")
    sizes = vendor.pack_sizes(table.chunk.frame[size].cast(pl.String), data.size_unit)
    texts = vendor.attributes(table.chunk, data) + vendor.descriptions(table.chunk, data, "DESCRIP")
    catalogue = pl.DataFrame([vendor.whole_numbers(table.chunk, upc).alias("code"), sizes, *texts])
    storage.write_part(vendor.one_row_each(catalogue, ["code"]), folder / "upcs.parquet")
    return {"columns": table.names, "upcs": len(sizes), "sized": sizes.count()}


def plan(surveys: list[Survey], data: Data) -> Plan:
    # Where a file is there both zipped and unpacked, the unpacked one is read.
    surveys = sorted(surveys, key=lambda survey: survey.path.suffix.lower() != ".csv")
    sales, upcs = ([survey for survey in surveys if bool(survey.facts) == wanted] for wanted in (False, True))
    if not upcs:
        raise InputError(
            f"[data] path: {data.path} holds no upc{data.category}.csv, which has the sizes. Add it there."
        )
    for first, *others in (sales, upcs):
        for other in others:
            if (other.path.suffix.lower() == ".csv") == (first.path.suffix.lower() == ".csv"):
                raise InputError(f"{other.path}: {first.path} is the same table. Keep one of them under [data] path.")
    found = upcs[0].facts
    vendor.require_attributes(data, found["columns"])
    sized = f"{found['sized']:,} of {counted(found['upcs'], 'UPC')}"
    notes = [f"{upcs[0].path.name} gives a size in {data.size_unit} for {sized}"]
    notes += [f"{twin.path} is passed over, since {sales[0].path.name} is there unpacked" for twin in sales[1:]]
    job = {"upcs": upcs[0].folder / "upcs.parquet", "category": data.category}
    return Plan({sales[0].path: job}, _WEEK_ZERO, data.size_unit, notes)


def read(path: Path, job: Facts, data: Data, ledger: Ledger) -> Iterator[pl.DataFrame]:
    catalogue = storage.scan(job["upcs"]).collect()
    for chunk in read_table(
        path, Reading(_MOVEMENT, data.encoding, delivered=True, only=[name.lower() for name in _MOVEMENT])
    ):
        ledger.input_rows += chunk.frame.height
        frame = vendor.with_category(_movement(chunk, data), job["category"], data)
        frame = ledger.drop(frame, pl.any_horizontal(pl.col("store", "week", "upc").is_null()), "missing_key")
        frame = frame.with_columns((pl.col("ok").fill_null(0) == 0).alias(SUSPECT))
        ledger.count(frame.filter(SUSPECT), "suspect")
        frame = frame.with_columns(units=pl.when(~pl.col(SUSPECT)).then("units"))
        frame = ledger.drop(frame, (pl.col("units") == 0) & (pl.col("price") == 0), "placeholder")
        frame = vendor.described(frame, catalogue, "code", ledger).drop("code", "ok", "price")
        yield vendor.with_attributes(frame, data)


def _movement(chunk: Chunk, data: Data) -> pl.DataFrame:
    shop, upc, week, move, qty, price, sale, profit, ok = chunk.require(*_MOVEMENT)
    weeks, codes = vendor.whole_numbers(chunk, week), vendor.whole_numbers(chunk, upc)
    refuse(chunk, week, ~weeks.is_between(1, 999), "not one of Dominick's weeks. Copy the file again")
    units, prices = vendor.numbers(chunk, move, data), vendor.numbers(chunk, price, data)
    bundle = vendor.numbers(chunk, qty, data)
    return pl.DataFrame(
        {
            "store": vendor.whole_numbers(chunk, shop).cast(pl.String),
            "week": weeks,
            "upc": codes.cast(pl.String),
            "code": codes,
            "units": units,
            "price": prices,
            "revenue": units * prices / bundle,
            POSTED: prices / bundle,
            "promotion": to_text(chunk.frame[sale]).replace(vendor.MISSING, None).is_not_null().cast(pl.Int8),
            "margin": vendor.numbers(chunk, profit, data),
            "ok": vendor.flags(chunk, ok, data),
        }
    ).with_columns(date=last_day(pl.col("week"), _WEEK_ZERO))
