"""Ready-made markets: bring each market's rows together, wherever they were in the files, and check them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.ledger import Ledger, describe
from snfp.data_prep.market_settings import Join
from snfp.data_prep.markets import exchange, joins, zero_shares
from snfp.data_prep.markets.description import Summary
from snfp.data_prep.tables.side import Lookup
from snfp_core import keys
from snfp_core.errors import InputError
from snfp_core.settings import LISTING


@dataclass(frozen=True)
class ReadyMade:
    needs: tuple[str, ...]
    traits: list[tuple[Join, Lookup]]
    min_mean_units: float | None
    unsold_rows: bool
    writers: int
    buckets: int
    scratch: Path
    out: Path
    series: Path | None = None  # Their sums over all buckets, where the markets need them.
    alone: list[Path] | None = None  # The parts, where one bucket takes them all and so nothing is scattered.

    def scatter(self, group: tuple[int, list[Path]]) -> int:
        """Returns the number of zero shares."""
        if self.alone:
            return int(storage.scan(self.alone).select((pl.col("shares") == 0).sum()).collect().item())
        frame = _keyed(group[1])
        exchange.scatter(
            frame, keys.shard_of(frame["_key"].to_numpy(), self.buckets), self.buckets, self.scratch, group[0]
        )
        return int((frame["shares"] == 0).sum())

    def series_sums(self, bucket: int) -> pl.DataFrame:
        return zero_shares.sums(pl.concat(self._rows(bucket, Summary())))

    def with_series(self, sums: Iterable[pl.DataFrame]) -> "ReadyMade":
        path = self.scratch / "series.parquet"
        storage.write_part(zero_shares.described(sums, self.min_mean_units), path)
        return replace(self, series=path)

    def build(self, bucket: int) -> Summary:
        summary = Summary()
        frame, zeros = self._rows(bucket, summary)
        summary.observe(frame, "shares", "prices", "product_ids")
        summary.shelf.unsold = zeros.height
        summary.shelf.on_shelf = zeros.height + frame.height
        if self.unsold_rows:
            frame = _in_order(pl.concat([frame, zeros.join(frame, on="_key", how="semi")]))
        if self.series:
            frame = zero_shares.with_columns(frame, storage.scan(self.series).collect(), summary.shelf)
        summary.write(frame, self.out, bucket)
        return summary

    def _rows(self, bucket: int, summary: Summary) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The bucket's rows that sold, and those with a share of zero."""
        rows = _keyed(self.alone) if self.alone else exchange.gather(self.scratch, self.writers, bucket)
        if LISTING[0] in self.needs:  # the rows are still in the files' order
            counts = pl.int_range(pl.len()).over("_key"), pl.len().over("_key").cast(pl.Int64)
            rows = rows.with_columns(**dict(zip(LISTING, counts, strict=True)))
        is_zero = pl.col("shares") == 0
        sold = _in_order(summary.ledger.drop(rows, is_zero, "zero_sales"))
        summary.note_names(sold, "product_ids", "firm_ids")
        sold = self._with_traits(sold, summary.ledger)
        kept = summary.without_overflow(sold, "shares", lambda row: f"market {row['market_ids'].item()}")

        # A price of zero stands for none. The ledger has counted these rows already.
        zeros = rows.filter(is_zero).with_columns(pl.col("prices").replace(0, None))
        zeros = self._with_traits(zeros, Ledger())
        if summary.overflows:
            zeros = zeros.join(sold.join(kept, on="_key", how="anti"), on="_key", how="anti")
        return kept, zeros

    def _with_traits(self, frame: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
        frame = joins.attach_traits(frame, self.traits, ledger)
        return frame.rename(joins.spelt_as_needed(frame.columns, self.needs))


def _keyed(parts: list[Path]) -> pl.DataFrame:
    frame = exchange.read_parts(parts)
    return frame.insert_column(0, exchange.market_keys(frame["market_ids"]))


def _in_order(frame: pl.DataFrame) -> pl.DataFrame:
    if "product_ids" not in frame.columns:
        first = ["_key", "prices", "shares"]
        return frame.sort(*first, *(name for name in frame.columns if name not in first))
    frame = frame.sort("_key", "product_ids")
    again = pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in ("product_ids", "market_ids"))
    if (repeats := frame.filter(again)).height:
        row = repeats.select("market_ids", "product_ids").row(0, named=True)
        raise InputError(
            f"[data] path: there are several rows for {describe(row)}. Keep one row for each product in a market."
        )
    return frame
