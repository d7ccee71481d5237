"""What the report calls each product: the vendor's description, or a column. No estimate depends on it."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from pathlib import Path

import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.inputs import fold
from snfp.data_prep.settings import Data
from snfp.data_prep.tables.formats import find_column
from snfp.data_prep.tables.spelling import to_text
from snfp_core.errors import InputError, suggest
from snfp_core.files import read_json, write_json

LABELS = "_labels.json"  # beside the clean rows
DESCRIPTION = "_description"  # a vendor's, among the rows

_SEEN = "labels.parquet"  # in each file's folder
_LIKELY_COLUMNS = (DESCRIPTION, "description", "descrip", "upc_descr", "product_name", "brand")
_SHORT_UNITS = {"ounces": "oz", "grams": "g", "milliliters": "ml", "count": "ct"}
_NO_UNITS = ("", "pack", "units of size", "units of VOL_EQ")
_SCHEMA = pl.Schema({"product": pl.String, "text": pl.String, "size": pl.Float64})


@dataclass
class Labels:
    """The texts and pack sizes that each product's rows have shown so far."""

    data: Data
    seen: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=_SCHEMA))

    def observe(self, rows: pl.DataFrame) -> None:
        product = "product_ids" if self.data.layout == "markets" else "product"
        if column := self._column(rows, product):
            sized = self.data.layout != "markets" and "size" in rows.columns
            distinct = rows.select(product=product, text=column, size="size" if sized else None).unique()
            text = to_text(storage.as_strings(distinct)["text"])
            self.add(distinct.with_columns(text).cast(_SCHEMA))

    def add(self, more: pl.DataFrame) -> None:
        """A product's first and last text and size are enough to tell whether its rows agree."""
        groups = pl.concat([self.seen, more.drop_nulls(["product", "text"])]).group_by("product")
        self.seen = pl.concat([groups.min(), groups.max()]).unique()

    def store(self, folder: Path) -> None:
        if self.seen.height:
            storage.write_part(self.seen, folder / _SEEN)

    def chosen(self, size_unit: str) -> pl.DataFrame:
        """One label a product. Those that share a text are told apart by their sizes."""
        found = self.seen.group_by("product").agg(
            text=pl.col("text").min(),
            agreed=pl.col("text").n_unique() == 1,
            size=pl.when(pl.col("size").n_unique() == 1).then(pl.col("size").first()),
        )
        if not self.data.label:
            # An id with a word in it is a name already. A vendor may reword a description, but a table's column
            # that varies within a product describes something else.
            found = found.filter(~pl.col("product").str.contains(r"\p{L}{3}"))
            found = found if self.data.layout not in ("table", "markets") else found.filter("agreed")
        amount = pl.col("size").round_sig_figs(4).cast(pl.String).str.strip_suffix(".0")
        unit = _SHORT_UNITS.get(size_unit.lower(), size_unit)
        size = "size " + amount if size_unit in _NO_UNITS else amount + f" {unit}"
        differs = pl.col("size").n_unique().over("text") > 1
        label = pl.concat_str("text", pl.when(differs).then(size), separator=", ", ignore_nulls=True)
        return found.select("product", label=label).sort("product")

    def _column(self, rows: pl.DataFrame, product: str) -> str | None:
        named = self.data.label
        if named and product not in rows.columns:
            raise InputError("[data] label: the markets have no product_ids to label. Add them, or remove the key.")
        if not named:
            by_upc = product in rows.columns and ("upc" not in rows.columns or rows["upc"].equals(rows[product]))
            likely = (find_column(rows.columns, name) for name in _LIKELY_COLUMNS)
            return next(filter(None, likely), None) if by_upc else None
        column = DESCRIPTION if DESCRIPTION in rows.columns else find_column(rows.columns, named)
        roles = {own: role for role, own in asdict(self.data.columns).items() if own and role in rows.columns}
        column = column or roles.get(find_column(roles, named) or "")  # the rows have it under its role's name
        # A vendor's columns were checked with its product files, of which some years' may lack one.
        if column is None and (self.data.layout in ("table", "markets") or fold(named) in ("brand", "firm")):
            raise InputError(f"[data] label: there is no column {named!r}. {suggest(named, rows.columns)}")
        return column


def publish_labels(folders: list[Path], data: Data, size_unit: str, out: Path) -> None:
    """Gather what each file's folder holds."""
    labels = Labels(data)
    for folder in folders:
        if (folder / _SEEN).exists():
            labels.add(storage.scan(folder / _SEEN).collect())
    if (chosen := labels.chosen(size_unit)).height:
        write_json(out / LABELS, dict(chosen.rows()), indent=None)


def read_labels(clean: Path) -> dict[str, str]:
    return dict(read_json(clean / LABELS)) if (clean / LABELS).exists() else {}


def summarise_labels(clean: Path, products: Collection[str], out: Path) -> None:
    """Write summaries/labels.parquet, for these products alone if any are given."""
    known = read_labels(clean)
    if rows := [(product, label) for product, label in known.items() if not products or product in products]:
        table = pl.DataFrame(rows, schema=["product", "label"], orient="row")
        storage.write_part(table, out / "summaries" / "labels.parquet")
