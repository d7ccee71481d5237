"""From any reader's rows to the one clean schema: filters, the choice of product, and the rules for single rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import polars as pl

from snfp.data_prep.inputs import fold
from snfp.data_prep.ledger import Ledger
from snfp.data_prep.readers.labels import DESCRIPTION, Labels
from snfp.data_prep.readers.set_aside import POSTED, ROW, SUSPECT, lasting_filter, with_set_aside
from snfp.data_prep.settings import Data, Values
from snfp.data_prep.storage import as_codes
from snfp.data_prep.tables.formats import find_column
from snfp.data_prep.tables.pack_sizes import read_sizes
from snfp.data_prep.tables.side import Lookup, SideTable, key_columns, lookup
from snfp.data_prep.tables.spelling import match_key, read_ids
from snfp.data_prep.tables.weeks import Origin
from snfp_core.errors import InputError, suggest

CORE = ("store", "week", "date", "upc", "product", "firm", "units", "volume", "revenue")
_STANDARD = ("brand", "size", "channel", "region", "chain", "feature", "display", "price_cut", "promotion", "margin")
_MAPPED = ("upc", "product", "brand", "firm", "size")
UNKNOWN = "_unknown"


def attribute_names(data: Data) -> list[str]:
    """The columns of a vendor's product and store files that the settings ask for."""
    names = {fold(name): name for name in (*data.filter.only, *data.filter.exclude, *data.attributes)}
    return [name for folded, name in names.items() if folded not in (*CORE, *_STANDARD)]


def read_mapping(data: Data) -> Lookup | None:
    """The user's product, firm and size for each UPC."""
    if data.mapping is None:
        return None
    table = SideTable(data.mapping, _MAPPED, data)
    names = {"product": table.chunk.find("product", "brand"), "firm": table.chunk.find("firm")}
    values = [read_ids(table.chunk, column).alias(f"_{name}") for name, column in names.items() if column]
    if size := table.chunk.find("size"):
        sizes = read_sizes(table.chunk, size, data) if table.has_units(size) else table.positive(size)
        values.append(sizes.alias("_size"))
    if not values:
        raise InputError(f"{data.mapping}: it has no column product, firm or size. Add one beside upc.")
    return lookup(table, key_columns(table.chunk, {"upc": ("upc",)}), values, data, Origin())


def mapped_sizes(data: Data) -> Literal["with units", "numbers"] | None:
    """How the mapping gives sizes, if it does."""
    table = SideTable(data.mapping, _MAPPED, data) if data.mapping else None
    if table is None or not (size := table.chunk.find("size")):
        return None
    return "with units" if table.has_units(size) else "numbers"


def clean_rows(
    frame: pl.DataFrame,
    data: Data,
    mapping: Lookup | None,
    ledger: Ledger,
    file: str,
    labels: Labels,
    for_cells: bool = False,
) -> pl.DataFrame:
    if data.layout == "markets":
        frame = _filtered(frame, data, ledger)
        labels.observe(frame)
        return frame
    frame = ledger.drop(frame, pl.any_horizontal(pl.col("store", "week", "upc").is_null()), "missing_key")
    named = _with_product(_mapped(frame, mapping) if mapping else frame, data).with_row_index(ROW)
    frame = named.filter(~pl.col(SUSPECT)) if SUSPECT in named.columns else named
    frame = _within_dates(frame, data, ledger)
    if UNKNOWN in frame.columns:
        frame = ledger.drop(frame, pl.col(UNKNOWN), "unknown_product").drop(UNKNOWN)
    frame = _filtered(frame, data, ledger)
    frame = ledger.drop(frame, pl.col("product").is_null(), "unmapped")
    frame = _sold(frame, data, ledger, file)
    size = pl.col("size") if "size" in frame.columns else pl.lit(1.0)
    frame = frame.with_columns(volume=pl.col("units") * size)
    frame = ledger.drop(frame, ~(pl.col("volume").is_finite() & (pl.col("volume") > 0)).fill_null(False), "no_size")
    if "firm" in frame.columns:
        ledger.tally("no_firm", frame["firm"].null_count())
        frame = frame.with_columns(firm=pl.coalesce("firm", "product"))
    labels.observe(frame)
    if frame.height < named.height:
        frame = _with_lost(frame, named, data, for_cells)
    core, carried = frame.select(name for name in CORE if name in frame.columns), frame.select(_carried(frame, data))
    # A table's own text may differ in every row, and categories stay in memory while any is in use.
    return as_codes(core).hstack(carried if data.layout == "table" else as_codes(carried))


def _with_lost(kept: pl.DataFrame, named: pl.DataFrame, data: Data, for_cells: bool) -> pl.DataFrame:
    """Put back, with a mark, the rows that were left out and that the shelf must know of."""
    counted = Ledger()
    lost = named.filter(~pl.col(ROW).is_in(kept[ROW].implode()), pl.col("product").is_not_null())
    lost = _filtered(_within_dates(lost, data, counted), replace(data, filter=lasting_filter(data)), counted)
    unsold = _filtered(lost.filter(pl.col("units") == 0), data, counted)
    return with_set_aside(kept, lost, unsold, for_cells) if lost.height else kept


def matching(frame: pl.DataFrame, name: str, values: Values, place: str, ledger: Ledger) -> pl.Series:
    """Which rows have one of the values. Matches are tallied, so that a misspelt value can be reported."""
    column = find_column(frame.columns, name)
    if column is None:
        raise InputError(f"{place}: there is no column {name!r}. {suggest(name, frame.columns)}")
    present = frame.select(pl.col(column).unique().alias("value")).with_columns(key=match_key(pl.col("value")))
    keys = pl.select(
        match_key(pl.lit(pl.Series([str(value).strip() for value in values], dtype=pl.String)))
    ).to_series()
    for value, key in zip(values, keys, strict=True):
        ledger.seek(f"{place}: no row has {name} = {value!r}.", key in present["key"])
    wanted = present.filter(pl.col("key").is_in(keys.implode()))["value"]
    return frame[column].is_in(wanted.implode()).fill_null(False)


def keep_only(frame: pl.DataFrame, required: Mapping[str, Values], place: str, ledger: Ledger) -> pl.DataFrame:
    for name, values in required.items():
        frame = ledger.drop(frame, ~matching(frame, name, values, place, ledger), "filtered")
    return frame


def _mapped(frame: pl.DataFrame, mapping: Lookup) -> pl.DataFrame:
    """The mapping's products replace the vendor's, and its firms and sizes correct them."""
    frame = mapping.attach(frame)[0]
    if UNKNOWN in frame.columns and "_size" in frame.columns:
        frame = frame.with_columns(pl.col(UNKNOWN) & pl.col("_size").is_null())
    for column in mapping.columns:
        name = column.removeprefix("_")
        corrects = name != "product" and name in frame.columns
        frame = frame.with_columns((pl.coalesce(column, name) if corrects else pl.col(column)).alias(name)).drop(column)
    return frame


def _with_product(frame: pl.DataFrame, data: Data) -> pl.DataFrame:
    brand = "product" if "product" in frame.columns else "brand"  # A table's or a mapping's, or else the vendor's.
    level = brand if data.product == "brand" else data.product or (brand if brand in frame.columns else "upc")
    if level not in frame.columns:
        raise InputError(f'[data] product: these data have no {level}. Give one in [data] mapping, or use "upc".')
    return frame.with_columns(product=level)


def _within_dates(frame: pl.DataFrame, data: Data, ledger: Ledger) -> pl.DataFrame:
    if data.filter.weeks and "week" in frame.columns:
        frame = ledger.drop(frame, ~pl.col("week").is_between(*data.filter.weeks), "filtered")
    if data.filter.start:
        frame = ledger.drop(frame, pl.col("date") < data.filter.start, "filtered")
    if data.filter.end:
        frame = ledger.drop(frame, pl.col("date") > data.filter.end, "filtered")
    return frame


def _filtered(frame: pl.DataFrame, data: Data, ledger: Ledger) -> pl.DataFrame:
    for name, values in data.filter.exclude.items():
        frame = ledger.drop(frame, matching(frame, name, values, "[data.filter]", ledger), "filtered")
    return keep_only(frame, data.filter.required, "[data.filter]", ledger)


def _sold(frame: pl.DataFrame, data: Data, ledger: Ledger, file: str) -> pl.DataFrame:
    units, revenue = pl.col("units"), pl.col("revenue")
    if data.on_return == "error" and (returns := frame.filter(units < 0)).height:
        raise InputError(
            f"{file}: units are negative ({ledger.describe(returns.row(0, named=True))}). "
            'Correct the row, or set [data] on_return = "drop".'
        )
    frame = ledger.drop(frame, units == 0, "zero_sales")
    frame = ledger.drop(frame, units < 0, "returns")
    frame = ledger.drop(frame, units.is_null() | revenue.is_null(), "missing_sales")
    return ledger.drop(frame, (revenue <= 0) | ~revenue.is_finite(), "bad_price")


def _carried(frame: pl.DataFrame, data: Data) -> list[str]:
    """The other columns. A vendor's attribute that only a filter asked for stays behind."""
    unasked = set() if data.layout == "table" else {"brand", "size", *attribute_names(data)} - {*data.attributes}
    return [name for name in frame.columns if name not in (*CORE, ROW, POSTED, SUSPECT, DESCRIPTION, *unasked)]
