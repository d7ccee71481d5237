"""What the three vendors' readers share: catalogues, attributes and pack sizes."""

import re
from collections.abc import Collection

import polars as pl

from snfp.data_prep.inputs import fold
from snfp.data_prep.ledger import Ledger
from snfp.data_prep.readers.labels import DESCRIPTION
from snfp.data_prep.readers.rows import UNKNOWN, attribute_names
from snfp.data_prep.settings import Data
from snfp.data_prep.storage import as_codes
from snfp.data_prep.tables.formats import Chunk
from snfp.data_prep.tables.pack_sizes import worth
from snfp.data_prep.tables.spelling import read_ids, read_numbers, refuse, to_text
from snfp_core.errors import InputError, suggest

MISSING = ["NA", "."]
_SIZE = re.compile(r"(?:([0-9]+) ?[/X] ?)?([0-9]*\.?[0-9]+) ?([A-Z][A-Z .]*)")


def pack_sizes(texts: pl.Series, unit: str) -> pl.Series:
    """Sizes such as `11.25O`, `2/20 O` or `1.5 POUND`, in one unit. Null where the text gives none in that unit."""
    return pl.Series("size", [_pack_size(text or "", unit) for text in texts], dtype=pl.Float64)


def whole_numbers(chunk: Chunk, name: str) -> pl.Series:
    """Codes, of which any may be missing."""
    codes = chunk.frame[name].cast(pl.String).cast(pl.Int64, strict=False)
    if codes.null_count() > chunk.frame[name].null_count():
        text = read_ids(chunk, name).replace(MISSING, None)
        grouped = text.str.contains(r"^[1-9][0-9]{0,2}([,. ][0-9]{3})+$").fill_null(False)
        codes = text.str.replace_all("[,. ]", "").zip_with(grouped, text).cast(pl.Int64, strict=False)
        refuse(chunk, name, codes.is_null() & text.is_not_null(), "not a whole number. Copy the file again")
    refuse(chunk, name, codes < 0, "negative. Copy the file again")
    return codes


def numbers(chunk: Chunk, name: str, data: Data) -> pl.Series:
    if chunk.separator == ";":
        return read_numbers(chunk, name, data.decimal)
    # A decimal comma that was set for the user's own tables must not turn a vendor's 6.000 into six thousand.
    by_setting = data.decimal == "," and chunk.frame[name].cast(pl.String).str.contains(",", literal=True).any()
    return read_numbers(chunk, name, "," if by_setting else ".")


def flags(chunk: Chunk, name: str, data: Data) -> pl.Series:
    values = numbers(chunk, name, data)
    refuse(chunk, name, (values != 0) & (values != 1), "neither 0 nor 1. Copy the file again")
    return values


def attributes(chunk: Chunk, data: Data) -> list[pl.Series]:
    """The columns of a lookup table that the settings ask for, under the settings' spelling."""
    found = {name: chunk.find(name) for name in attribute_names(data)}
    return [to_text(chunk.frame[column]).alias(name) for name, column in found.items() if column]


def descriptions(chunk: Chunk, data: Data, *usual: str) -> list[pl.Series]:
    """A product file's column that labels the products, if it has one and they need it."""
    by_upc = data.product == "upc" or data.layout == "dominicks"
    column = chunk.find(data.label) if data.label else chunk.find(*usual) if by_upc else None
    return [to_text(chunk.frame[column]).alias(DESCRIPTION)] if column else []


def require_attributes(data: Data, available: Collection[str]) -> None:
    if data.label and fold(data.label) not in map(fold, (*available, "brand", "firm")):
        raise InputError(
            f"[data] label: no product file has a column {data.label!r}. {suggest(data.label, sorted(available))}"
        )
    for name in attribute_names(data):
        if fold(name) not in map(fold, available):
            key = "[data] attributes" if name in data.attributes else "[data.filter]"
            raise InputError(
                f"{key}: no product or store file has a column {name!r}. {suggest(name, sorted(available))}"
            )


def with_attributes(frame: pl.DataFrame, data: Data) -> pl.DataFrame:
    """The same columns in the same order for every year, though only some years have an attribute."""
    names = attribute_names(data)
    own = (pl.col(name) if name in frame.columns else pl.lit(None, pl.String).alias(name) for name in names)
    return frame.select(*(name for name in frame.columns if name not in names), *own)


def with_category(frame: pl.DataFrame, category: str, data: Data) -> pl.DataFrame:
    """Where the config lists categories, each row says whose it is."""
    return frame.with_columns(category=pl.lit(category, pl.Categorical)) if isinstance(data.category, tuple) else frame


def one_row_each(catalogue: pl.DataFrame, key: list[str]) -> pl.DataFrame:
    """A key with two different rows is as good as unknown, and must never multiply sales. Labels may differ."""
    facts = [name for name in catalogue.columns if name != DESCRIPTION]
    distinct = catalogue.drop_nulls(key).unique(facts, keep="first", maintain_order=True)
    return distinct.filter(~pl.struct(key).is_duplicated())


def described(sales: pl.DataFrame, catalogue: pl.DataFrame, key: str, ledger: Ledger) -> pl.DataFrame:
    """Sales with their products' descriptions, and a mark on those that have none."""
    catalogue = as_codes(catalogue).with_columns(pl.lit(False).alias(UNKNOWN))
    joined = sales.join(catalogue, on=key, how="left", maintain_order="left")
    ledger.tally("in_product_files", joined[UNKNOWN].count())
    return joined.with_columns(pl.col(UNKNOWN).fill_null(True))


def _pack_size(text: str, unit: str) -> float | None:
    if not (match := _SIZE.fullmatch(text.strip().upper())):
        return None
    # In a field of six letters, L could be a pound and G a gallon, cut short.
    cut_short = match[3] in ("L", "G") and len(text) == 6
    if cut_short or not (factor := worth(match[3], unit)):
        return None
    count, amount = int(match[1] or 1), float(match[2])
    is_fraction = (
        match[1]
        and (count, amount) in ((1, 2), (1, 4), (3, 4))
        and (count == 1 or worth(match[3], "ounces") in (16, 128))
    )
    return factor * (count / amount if is_fraction else count * amount)
