"""The IRI Academic data set: fixed-width sales, product stubs in four vintages, and a store file beside each year."""

import re
import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.inputs import is_litter, kind_of
from snfp.data_prep.ledger import Ledger
from snfp.data_prep.readers import Facts, Plan, Survey, vendor
from snfp.data_prep.readers.iri_sales import below_header, read_sales
from snfp.data_prep.readers.iri_vintages import stub_for
from snfp.data_prep.readers.rows import attribute_names, mapped_sizes
from snfp.data_prep.settings import Data
from snfp.data_prep.tables import streams
from snfp.data_prep.tables.formats import find_column
from snfp.data_prep.tables.side import SideTable
from snfp.data_prep.tables.spelling import to_text
from snfp.data_prep.tables.weeks import WEEK_ZERO, last_day
from snfp_core.errors import InputError
from snfp_core.wording import counted

STORES_HEADER = "IRI_KEY OU EST_ACV  Market_Name              Open Clsd MskdName"

_KEY = ("SY", "GE", "VEND", "ITEM")
_CODE = (
    pl.col("sy").cast(pl.Int64) * 10**12
    + pl.col("ge").cast(pl.Int64) * 10**10
    + pl.col("vend").cast(pl.Int64) * 10**5
    + pl.col("item")
)
_STORE_ROW = re.compile(r" *([0-9]{1,9}) +(\w\w) +([0-9.]*) +(.*?) +([0-9]{1,4}) +([0-9]{1,4}) +(\S+)")
_STORE_COLUMNS = {
    "key": pl.Int32,
    "OU": pl.String,
    "EST_ACV": pl.String,
    "region": pl.String,
    "Open": pl.Int32,
    "Clsd": pl.Int32,
    "chain": pl.String,
}
_UNIT_TOLERANCE = 0.03


def survey(path: Path, data: Data, folder: Path, sample: bool) -> Facts:
    kind = kind_of(path, data)
    if kind == "stores":
        storage.write_part(_read_stores(path, data), folder / "stores.parquet")
    return {"kind": kind} | (_read_stub(path, data, folder) if kind == "stub" else {})


def plan(surveys: list[Survey], data: Data) -> Plan:
    sales, stubs, stores = ([s for s in surveys if s.facts["kind"] == kind] for kind in ("sales", "stub", "stores"))
    result = Plan({}, WEEK_ZERO, "ounces")
    used: dict[Path, Survey] = {}
    for survey in sales:
        stub = stub_for(survey.path, stubs, data, result)
        used[stub.path] = stub
        own_stores = _stores_for(survey.path, stores)
        result.jobs[survey.path] = {
            "stub": stub.folder / "stub.parquet",
            "stores": own_stores.folder / "stores.parquet",
            "category": data.category,
        }
    vendor.require_attributes(data, {"EST_ACV", *(name for stub in used.values() for name in stub.facts["columns"])})
    ounces = _unit_ounces(list(used.values()), data, result)
    result.jobs = {path: job | {"ounces": ounces} for path, job in result.jobs.items()}
    return result


def read(path: Path, job: Facts, data: Data, ledger: Ledger) -> Iterator[pl.DataFrame]:
    stub = storage.scan(job["stub"]).with_columns(pl.col("size") * job["ounces"]).collect()
    stores = storage.scan(job["stores"]).collect()
    channel = "grocery" if "_groc_" in path.name.lower() else "drug"
    for sales in read_sales(path, data.encoding):
        ledger.input_rows += sales.height
        sales = sales.with_columns(code=_CODE, cell=pl.col("key").cast(pl.Int64) * 10_000 + pl.col("week"))
        sales = sales.select(
            "code", "cell", pl.col("units").cast(pl.Float64), "revenue", "feature", "display", "price_cut"
        )
        frame = vendor.described(sales, stub, "code", ledger)
        if frame["upc"].has_nulls():
            frame = frame.with_columns(_upcs(frame["code"]))
        # A store-week's rows lie together, so each run of them is looked up once.
        runs = sales["cell"].rle().struct.unnest().rename({"value": "cell"})
        cells = _store_weeks(runs["cell"].unique(), stores, ledger).with_columns(channel=pl.lit(channel))
        cells = runs.join(storage.as_codes(cells), on="cell", how="left", maintain_order="left").drop("cell", "len")
        places = np.repeat(np.arange(runs.height, dtype=np.uint32), runs["len"].to_numpy())
        frame = frame.drop("code", "cell").hstack(cells[places])
        yield vendor.with_category(vendor.with_attributes(frame, data), job["category"], data)


def _upcs(codes: pl.Series) -> pl.Series:
    """The stubs' spelling, SS-GG-VVVVV-IIIII."""
    distinct = codes.unique()
    spelt = distinct.cast(pl.String).str.zfill(14).str.replace(r"^(..)(..)(.....)", "$1-$2-$3-")
    return codes.replace_strict(distinct, spelt, return_dtype=pl.String).alias("upc")


def _read_stub(path: Path, data: Data, folder: Path) -> Facts:
    table = SideTable(path, (*_KEY, "L3", "L5", "L9", "VOL_EQ"), data, first_sheet=True)
    chunk = table.chunk
    *key, firm, brand, text, volume = chunk.require(*_KEY, "L3", "L5", "L9", "VOL_EQ")
    parts = pl.DataFrame({name.lower(): vendor.whole_numbers(chunk, own) for name, own in zip(_KEY, key, strict=True)})
    codes = parts.select(code=_CODE).to_series()
    names = [
        to_text(chunk.frame[own]).replace("MISSING", None).alias(name)
        for name, own in (("brand", brand), ("firm", firm))
    ]
    sizes = to_text(chunk.frame[volume]).replace("MISSING", None)
    volumes = vendor.numbers(chunk._replace(frame=chunk.frame.with_columns(sizes)), volume, data).alias("size")
    texts = vendor.attributes(chunk, data) + vendor.descriptions(chunk, data, "L9")
    stub = vendor.one_row_each(pl.DataFrame([codes, *names, volumes, *texts]), ["code"])
    storage.write_part(stub.with_columns(_upcs(stub["code"])), folder / "stub.parquet")
    ounces = chunk.frame[text].cast(pl.String).str.extract(r"(?i)([0-9]*\.?[0-9]+) ?OZ\s*$").cast(pl.Float64)
    ratios = [ratio for ratio in (ounces / volumes).drop_nulls() if 0 < ratio < float("inf")]
    unit = statistics.median(ratios) if 2 * len(ratios) > volumes.count() else None
    return {"columns": table.names, "products": stub.height, "left_out": chunk.frame.height - stub.height, "unit": unit}


def _read_stores(path: Path, data: Data) -> pl.DataFrame:
    rows = []
    for member in streams.members(path, lambda name: not is_litter(name.name)):
        text = b"".join(block.text for block in streams.blocks(member, data.encoding))
        body = below_header(member.label, streams.Block(1, text), STORES_HEADER)
        lines = body.text.decode().replace("\t", " ").split("\n")
        padded = all(len(line) >= len(STORES_HEADER) for line in lines[:-1]) and len(lines) > 1
        for number, line in enumerate(lines, body.line):
            if (match := _STORE_ROW.fullmatch(line.rstrip())) and not (padded and len(line) < len(STORES_HEADER)):
                rows.append(match.groups())
            elif line.strip():
                raise InputError(
                    f"{member.label}: line {number:,}: {line.strip()[:100]!r} doesn't fit the header "
                    f"{STORES_HEADER!r}. The file is cut short or damaged. Copy it again."
                )
    if not rows:
        raise streams.no_rows(path)
    frame = pl.DataFrame(rows, schema=list(_STORE_COLUMNS), orient="row").cast(pl.Schema(_STORE_COLUMNS))
    asked = find_column(attribute_names(data), "EST_ACV")
    acv = [pl.col("EST_ACV").cast(pl.Float64, strict=False).alias(asked)] if asked else []
    return frame.select("key", "Open", "Clsd", "region", "chain", *acv)


def _store_weeks(cells: pl.Series, stores: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
    """Each store-week's row of Delivery_Stores: the last that is open in that week, or else the last of all."""
    week = pl.col("week")
    frame = cells.to_frame().with_columns(key=(pl.col("cell") // 10_000).cast(pl.Int32), week=pl.col("cell") % 10_000)
    frame = frame.join(stores.with_row_index("row"), on="key", how="left")
    frame = frame.with_columns(is_open=week.is_between("Open", "Clsd"), repeated=pl.col("cell").is_duplicated())
    frame = frame.sort("cell", "is_open", "row").filter(pl.col("cell").is_last_distinct())
    ledger.tally("unlisted_store_weeks", frame["row"].null_count())
    ledger.tally("repeated_store_keys", (frame["repeated"] & frame["is_open"]).sum())
    ledger.tally("closed_store_weeks", (~frame["is_open"]).sum())
    frame = frame.with_columns(store=pl.col("key").cast(pl.String), date=last_day(week, WEEK_ZERO))
    return frame.drop("key", "row", "Open", "Clsd", "is_open", "repeated")


def _stores_for(sales: Path, stores: list[Survey]) -> Survey:
    for folder in sales.parents:
        for survey in stores:
            if survey.path.parent == folder:
                return survey
    raise InputError(f"{sales}: there is no Delivery_Stores beside it. Copy that file from the delivery too.")


def _unit_ounces(stubs: list[Survey], data: Data, result: Plan) -> float:
    """The ounces in VOL_EQ = 1. IRI doesn't state it, so it is checked against the sizes in the descriptions."""
    estimates = {stub.path: float(f"{stub.facts['unit']:.3g}") for stub in stubs if stub.facts["unit"]}
    ounces = data.unit_ounces or next(iter(estimates.values()), None)
    if ounces is None:
        raise InputError(
            f"[data] unit_ounces: the descriptions in {stubs[0].path} don't show how many ounces VOL_EQ = 1 is. "
            "Set it, or set it to 1 to count in IRI's own unit, which serving must then be in too."
        )
    if estimates and max(estimates.values()) / min(estimates.values()) > 1 + 2 * _UNIT_TOLERANCE:
        units = ", ".join(f"{estimate:g} ounces in {path}" for path, estimate in estimates.items())
        raise InputError(
            f"[data] path: the stubs' descriptions put VOL_EQ = 1 at {units}. No one unit_ounces fits them. "
            "Convert VOL_EQ to one unit in all stubs, or run the vintages apart."
        )
    if ounces == 1 and not estimates:
        if mapped_sizes(data) == "with units":
            raise InputError(f"{data.mapping}: with unit_ounces = 1, give its sizes as plain numbers, in IRI's unit.")
        result.size_unit = "units of VOL_EQ"
    for path, estimate in estimates.items():
        if abs(estimate / ounces - 1) > _UNIT_TOLERANCE:
            raise InputError(
                f"[data] unit_ounces: the descriptions in {path} put VOL_EQ = 1 at {estimate:g} ounces, "
                f"not {ounces:g}. Set unit_ounces = {estimate:g}, and give [markets] serving in ounces."
            )
    result.notes.append(f"VOL_EQ = 1 is {ounces:g} ounces, {'as the descriptions show' if estimates else 'as set'}")
    for stub in stubs:
        products, left_out = stub.facts["products"], stub.facts["left_out"]
        keyless = f", and {counted(left_out, 'row')} with a missing or repeated key" if left_out else ""
        result.notes.append(f"{stub.path.name} has {counted(products, 'UPC')}" + keyless)
    return ounces
