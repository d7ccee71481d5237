"""NielsenIQ's product and store tables. They have millions of rows, so they stay on disk and are asked by UPC."""

from pathlib import Path

import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.inputs import fold
from snfp.data_prep.readers import Facts, vendor
from snfp.data_prep.readers.labels import DESCRIPTION
from snfp.data_prep.readers.rows import attribute_names
from snfp.data_prep.settings import Data
from snfp.data_prep.tables.formats import Chunk, Reading, read_member
from snfp.data_prep.tables.pack_sizes import UNITS
from snfp.data_prep.tables.spelling import to_text
from snfp.data_prep.tables.streams import Member, no_rows

_KEYS = {"upc": "code", "upc_ver_uc": "version", "store_code_uc": "store"}
_NUMBERS = ("multi", "size1_amount")
_REQUIRED = {
    "stores": ("store_code_uc", "channel_code"),
    "rms_versions": ("upc", "upc_ver_uc"),
    "products": ("upc", "upc_ver_uc", "brand_descr", "multi", "size1_amount", "size1_units"),
    "products_extra": ("upc", "upc_ver_uc"),
}
_OPTIONAL = {"stores": ("fips_state_code", "parent_code"), "productdesc": ("multi",), "productattributes": ("brand",)}
_OUR_NAMES = {"channel_code": "channel", "fips_state_code": "region", "parent_code": "chain", "brand_descr": "brand"}

Copies = list[list[Path]]


def keep_lookup(member: Member, kind: str, data: Data, folder: Path, number: int) -> Facts:
    """Store the columns that will be needed as Parquet."""
    required = _REQUIRED.get(kind, ("upc", data.size_column) if kind == "productattributes" else ("upc",))
    wanted = (*required, *_OPTIONAL.get(kind, ()))
    parts: list[str] = []
    columns: list[str] = []
    rows = 0
    for chunk in read_member(member, Reading(required, data.encoding, quoted=False, delivered=True)):
        chunk.require(*required)
        kept = [_column(chunk, name, own, data) for name in wanted if (own := chunk.find(name))]
        kept += [] if kind == "stores" else vendor.descriptions(chunk, data, "upc_descr", "product_descr")
        parts.append(f"{number}-{len(parts)}.parquet")
        storage.write_part(pl.DataFrame(kept + vendor.attributes(chunk, data)), folder / parts[-1], 32_768)
        columns, rows = chunk.frame.columns, rows + chunk.frame.height
    if not rows:
        raise no_rows(member.label)
    return {"parts": parts, "columns": columns}


def read_stores(copies: Copies) -> pl.DataFrame:
    stores = _rows(copies, ["store"], pl.lit(True))
    absent = [pl.lit(None, pl.String).alias(name) for name in ("region", "chain") if name not in stores.columns]
    return stores.with_columns(absent).select(
        "store", "channel", "region", "chain", pl.exclude("store", "channel", "region", "chain")
    )


class Catalogue:
    """Brand, size and attributes of one year's UPCs, looked up when a UPC is first met."""

    def __init__(self, lookups: dict[str, Copies], data: Data) -> None:
        self._lookups, self._data = lookups, data
        self._asked = pl.Series(dtype=pl.Int64)
        self._known = self._look_up(self._asked)

    def of(self, codes: pl.Series) -> pl.DataFrame:
        distinct = codes.drop_nulls().unique()
        if len(new := distinct.filter(~distinct.is_in(self._asked.implode()))):
            self._asked = pl.concat([self._asked, new])
            self._known = pl.concat([self._known, self._look_up(new)])
        return self._known

    def _look_up(self, codes: pl.Series) -> pl.DataFrame:
        among, data = pl.col("code").is_in(codes.implode()), self._data
        if "rms_versions" in self._lookups:
            key, more = ["code", "version"], ["products_extra"]
            frame = _rows(self._lookups["rms_versions"], ["code"], among).select(key)
            frame = frame.join(_rows(self._lookups["products"], key, among), on=key)
        else:
            key, more = ["code"], ["productdesc", "producthierarchy"]
            frame = _rows(self._lookups["productattributes"], key, among)
        for kind in more:
            if kind in self._lookups:
                table = _rows(self._lookups[kind], key, among)
                fresh = [name for name in table.columns if name not in frame.columns]
                frame = frame.join(table.select(*key, *fresh), on=key, how="left")
        brand = pl.col("brand") if "brand" in frame.columns else pl.lit(None, pl.String).alias("brand")
        asked = [name for name in (*attribute_names(data), DESCRIPTION) if name in frame.columns]
        return frame.select("code", brand, _sizes(frame, data), *asked)


def _sizes(frame: pl.DataFrame, data: Data) -> pl.Series:
    if "_size" in frame.columns:
        sizes = vendor.pack_sizes(frame["_size"], data.size_unit)
        return sizes if data.size_includes_multi else sizes * frame["_multi"]
    units = frame["_size1_units"].str.to_uppercase()
    factors = units.replace_strict(UNITS[data.size_unit], default=None, return_dtype=pl.Float64)
    return (frame["_multi"] * frame["_size1_amount"] * factors).alias("size")


def _column(chunk: Chunk, name: str, own: str, data: Data) -> pl.Series:
    if name in _KEYS:
        return vendor.whole_numbers(chunk, own).alias(_KEYS[name])
    if name in _NUMBERS:
        return vendor.numbers(chunk, own, data).alias(f"_{name}")
    ours = "_size" if fold(name) == fold(data.size_column) else "_size1_units" if name == "size1_units" else name
    return to_text(chunk.frame[own]).alias(_OUR_NAMES.get(name, ours))


def _rows(copies: Copies, key: list[str], wanted: pl.Expr) -> pl.DataFrame:
    """One row for each key, from the first copy of the table that has it."""
    found = [vendor.one_row_each(storage.scan(parts).filter(wanted).collect(), key) for parts in copies]
    return pl.concat(found, how="diagonal").unique(key, keep="first", maintain_order=True)
