"""The second stage: clean rows to markets, a bucket at a time."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.ledger import Ledger
from snfp.data_prep.market_settings import Markets, check_together
from snfp.data_prep.markets import exchange, joins
from snfp.data_prep.markets.account import conclude, extent, notes, price_unit, require_markets, warnings
from snfp.data_prep.markets.deflation import read_deflator
from snfp.data_prep.markets.description import Summary
from snfp.data_prep.markets.finishing import Finishing
from snfp.data_prep.markets.pooling import AreaExchange, Pooling, longer_period
from snfp.data_prep.markets.ready_made import ReadyMade
from snfp.data_prep.markets.selection import best_overall, product_sales
from snfp.data_prep.markets.store_weeks import Bucket, StoreWeeks
from snfp.data_prep.readers.labels import read_labels, summarise_labels
from snfp.data_prep.settings import Data
from snfp.data_prep.storage import Manifest
from snfp.data_prep.tables.formats import find_column
from snfp.data_prep.tables.weeks import Origin
from snfp_core.errors import InputError
from snfp_core.runner import Runner


def build_markets(
    clean_folder: Path,
    data: Data,
    markets: Markets,
    needs: tuple[str, ...],
    out: Path,
    run: Runner,
    *,
    unsold_rows: bool = False,
) -> dict[str, Any]:
    """Write the markets to `out`, and give the account of the data. `needs` has the names that the model mentions.

    Each row has these columns about its series, which is its product in its store: `_mean_units`, the packs sold per
    period on the shelf; `_unsold`, which sums to the periods on the shelf without a sale; and under min_mean_units,
    `_slow`. `_spell_end` marks the first and last sale of each spell on the shelf, which could not have been zeros.
    Ready-made markets have no spells, and have the other columns only with zero shares or min_mean_units.

    With `unsold_rows`, each period without a sale has a row too, with a share of 0 and an `_unsold` of 0.
    """
    manifest = storage.read_manifest(clean_folder)
    summary = write_markets(clean_folder, data, markets, needs, out, run, unsold_rows=unsold_rows)
    require_markets(summary, data, markets, manifest["whole"])
    summarise_labels(clean_folder, summary.products if summary.described()["products"] else (), out)
    facts = {"layout": data.layout, "files": manifest["files"], "price_unit": price_unit(data, markets, manifest)}
    facts |= summary.described() | extent(summary, markets, manifest)
    return {
        "data": facts | {"notes": notes(manifest, summary, markets)},
        "ledger": summary.ledger.entries(),
        "warnings": manifest["warnings"] + warnings(summary),
    }


def write_markets(
    clean_folder: Path,
    data: Data,
    markets: Markets,
    needs: tuple[str, ...],
    out: Path,
    run: Runner,
    *,
    unsold_rows: bool = False,
) -> Summary:
    check_together(data, markets, unsold_rows)
    manifest = storage.read_manifest(clean_folder)
    for name, doubt in manifest["doubts"].items():
        if find_column([*needs, (markets.size and markets.size.column) or ""], name):
            raise InputError(doubt)
    summary = Summary(Ledger(**manifest["ledger"] | {"period": manifest["period"]}))
    parts: Iterable[Summary] = ()
    if manifest["parts"] and data.layout == "markets":
        parts = _ready_made(clean_folder, manifest, data, markets, needs, out, run, unsold_rows)
    elif manifest["parts"]:
        parts = _from_sales(clean_folder, manifest, data, markets, needs, out, run, unsold_rows)
    for part in parts:
        summary.add(part)
    conclude(summary, markets, manifest["whole"], read_labels(clean_folder))
    rows = sum(part["rows"] for part in summary.parts)
    storage.write_manifest(out, {"parts": summary.parts, "rows": rows, "markets": summary.markets})
    return summary


def _from_sales(
    folder: Path,
    manifest: Manifest,
    data: Data,
    markets: Markets,
    needs: tuple[str, ...],
    out: Path,
    run: Runner,
    unsold_rows: bool,
) -> Iterator[Summary]:
    assert markets.size is not None
    origin = Origin.of(manifest)
    period = longer_period(markets, origin)
    week_names = manifest["ledger"]["week_names"]
    buckets = _buckets(folder, manifest["parts"])
    store_weeks = StoreWeeks(
        settings=markets,
        size=markets.size,
        on_repeat=markets.on_repeat or ("error" if data.layout == "table" else "largest"),
        by_revenue=("margin",) if data.layout == "dominicks" else (),
        traits=[(join, joins.read_join(join, data, origin, needs)) for join in markets.join],
        population=joins.read_population(markets.size, data, origin),
        deflator=read_deflator(data, markets, origin.period),
        period=origin.period,
        week_names=week_names,
        unsold_rows=unsold_rows,
    )
    best_sellers = []
    if markets.ranking == "overall":
        rank = partial(_product_sales, replace(store_weeks, unsold_rows=False))
        best_sellers = best_overall(run.map(rank, buckets, "Ranking products"), markets)
    finishing = Finishing(markets, needs, best_sellers, period or origin.period, None if period else week_names, out)
    pooling = Pooling(period, markets.area, store_weeks.traits, unsold_rows) if period or markets.area else None

    if pooling is None or not markets.area:
        yield from run.map(partial(_store_markets, store_weeks, pooling, finishing), buckets, "Building markets")
        return
    with exchange.scratch(out) as scratch:
        areas = AreaExchange(scratch, len(buckets))
        yield from run.map(partial(_area_sums, store_weeks, pooling, areas), buckets, "Pooling stores")
        yield from run.map(partial(_area_markets, areas, pooling, finishing), range(len(buckets)), "Building markets")


def _product_sales(store_weeks: StoreWeeks, bucket: Bucket) -> pl.DataFrame:
    """Products are ranked on the rows that can be used, so the ranking takes a pass of its own."""
    panel, _ = store_weeks.read(bucket)
    return product_sales(panel.sold, store_weeks.settings)


def _store_markets(store_weeks: StoreWeeks, pooling: Pooling | None, finishing: Finishing, bucket: Bucket) -> Summary:
    panel, summary = store_weeks.read(bucket)
    if pooling:
        panel = pooling.panel(pooling.sums(panel, summary.ledger))
    summary.add(finishing.write(panel, bucket.number))
    return summary


def _area_sums(store_weeks: StoreWeeks, pooling: Pooling, areas: AreaExchange, bucket: Bucket) -> Summary:
    panel, summary = store_weeks.read(bucket)
    areas.scatter(pooling.sums(panel, summary.ledger), bucket.number)
    return summary


def _area_markets(areas: AreaExchange, pooling: Pooling, finishing: Finishing, number: int) -> Summary:
    return finishing.write(pooling.panel(areas.gather(number)), number)


def _ready_made(
    folder: Path,
    manifest: Manifest,
    data: Data,
    markets: Markets,
    needs: tuple[str, ...],
    out: Path,
    run: Runner,
    unsold_rows: bool,
) -> Iterator[Summary]:
    groups = exchange.batches(folder, manifest["parts"])
    buckets = -(-sum(part["rows"] for part in manifest["parts"]) // exchange.BUCKET_ROWS)
    traits = [(join, joins.read_join(join, data, Origin(), needs)) for join in markets.join]
    with exchange.scratch(out) as scratch:
        work = ReadyMade(needs, traits, markets.min_mean_units, unsold_rows, len(groups), buckets, scratch, out)
        work = replace(work, alone=groups[0]) if buckets == 1 else work
        zeros = sum(run.map(work.scatter, list(enumerate(groups)), "Gathering markets"))
        if zeros or markets.min_mean_units is not None:
            work = work.with_series(run.map(work.series_sums, range(buckets), "Counting zeros"))
        yield from run.map(work.build, range(buckets), "Checking markets")


def _buckets(folder: Path, parts: list[dict[str, Any]]) -> list[Bucket]:
    """Ranges of stores with about equal rows, from the stores that each part noted at equal steps.

    Deliveries are sorted by store, so a range is found in few parts, and the rows need no second copy on disk.
    """
    marks = sorted((name, part["rows"] / len(part["stores"])) for part in parts for name in part["stores"])
    total = sum(part["rows"] for part in parts)
    each = total / -(-total // exchange.BUCKET_ROWS)
    firsts, rows = [marks[0][0]], 0.0
    for name, weight in marks:
        if rows >= each * len(firsts) and name != firsts[-1]:
            firsts.append(name)
        rows += weight
    buckets: list[Bucket] = []
    for first, beyond in zip(firsts, [*firsts[1:], None], strict=True):
        near = [p for p in parts if p["stores"][-1] >= first and (beyond is None or p["stores"][0] < beyond)]
        slices = [(folder / part["name"], _between_marks(part, first, beyond)) for part in near]
        buckets.append(Bucket(len(buckets), first, beyond, slices))
    return buckets


def _between_marks(part: dict[str, Any], first: str, beyond: str | None) -> range:
    """From the last noted row before these stores to the first after them."""
    start = max(bisect_left(part["stores"], first) - 1, 0) * part["step"]
    stop = part["rows"] if beyond is None else bisect_left(part["stores"], beyond) * part["step"]
    return range(start, min(stop, part["rows"]))
