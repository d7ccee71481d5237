"""The second stage: clean rows to markets, a bucket at a time."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from data_prep import exchange, joins, store
from data_prep.deflation import read_deflator
from data_prep.ledger import Ledger
from data_prep.ready_made import ReadyMade
from data_prep.rows import FILTER_TALLY
from data_prep.settings import Data, Markets, Size, check_together
from data_prep.store_weeks import FAR_PRICES, Bucket, StoreWeeks, by_sales
from data_prep.summary import Summary
from data_prep.tables import find_column
from snfp_core.errors import InputError, Notice
from snfp_core.runner import Runner

Manifest = dict[str, Any]


def build_markets(
    clean_folder: Path, data: Data, markets: Markets, needs: tuple[str, ...], out: Path, run: Runner
) -> dict[str, Any]:
    """Write the markets to `out`, and give the account of the data. `needs` has the names that the model mentions."""
    manifest = store.read_manifest(clean_folder)
    summary = write_markets(clean_folder, data, markets, needs, out, run)
    require_markets(summary, data, markets, manifest["whole"])
    facts = {"layout": data.layout, "files": manifest["files"], "price_unit": price_unit(data, markets, manifest)}
    return {
        "data": facts | summary.described() | {"notes": notes(manifest, summary.ledger)},
        "ledger": summary.ledger.entries(),
        "warnings": manifest["warnings"] + warnings(summary),
    }


def write_markets(
    clean_folder: Path, data: Data, markets: Markets, needs: tuple[str, ...], out: Path, run: Runner
) -> Summary:
    check_together(data, markets)
    manifest = store.read_manifest(clean_folder)
    for name, doubt in manifest["doubts"].items():
        if find_column([*needs, (markets.size and markets.size.column) or ""], name):
            raise InputError(doubt)
    summary, parts = Summary(Ledger(**manifest["ledger"])), []
    build = _ready_made if data.layout == "markets" else _store_weeks
    for number, part in enumerate(
        build(clean_folder, manifest, data, markets, needs, out, run) if manifest["parts"] else ()
    ):
        summary.add(part)
        parts.append({"name": store.part_name(number), "rows": part.rows})
    store.write_manifest(out, {"parts": parts, "rows": summary.rows, "markets": summary.markets})
    return summary


def require_markets(summary: Summary, data: Data, markets: Markets, whole: bool) -> None:
    """Stop if the markets can't be used. Where only a sample was read, stop only for what it proves."""
    ledger = summary.ledger
    if summary.overflows and markets.on_overflow == "error":
        key, fix = (
            ("[data] path", "Leave room for the outside good")
            if data.layout == "markets"
            else ("[markets] size", "Raise per_person")
        )
        raise InputError(
            f"{key}: inside shares reach 1 in {summary.overflows:,} of {summary.markets + summary.overflows:,} markets "
            f'(worst: {summary.worst[1]}, {summary.worst[0]:.3g}). {fix}, or set on_overflow = "drop" under [markets].'
        )
    if not whole:
        return
    for what, count in ledger.tallies.items():
        if (
            what.startswith(joins.UNMATCHED)
            and count
            and not ledger.tallies[what.replace(joins.UNMATCHED, joins.MATCHED)]
        ):
            label = what.removeprefix(joins.UNMATCHED)
            raise InputError(
                f"{label}: none of its rows matches the data. Check its ids, and the settings by and keys."
            )
    if not ledger.input_rows:
        raise InputError(f"{data.path}: there are no rows below the header. Check the file.")
    if not summary.markets:
        misses = "".join(
            f" {notice['message']}" for notice in warnings(summary) if notice["code"] == "filter_unmatched"
        )
        raise InputError(
            f"[data] path: no market is left of {ledger.input_rows:,} rows. Left out: "
            f"{ledger.largest(list(ledger.rows))}. Check the settings behind these reasons.{misses}"
        )


def warnings(summary: Summary) -> list[Notice]:
    found = summary.ledger.losses()
    if similar := summary.similar_names():
        examples = "; ".join(" and ".join(names[:3]) for names in similar[:3])
        message = f"These count as different, though spelt almost alike: {examples}. If they are one, spell them alike."
        found.append(Notice(code="similar_names", message=message))
    for what, count in summary.ledger.tallies.items():
        if what.startswith(FILTER_TALLY) and not count:
            found.append(
                Notice(code="filter_unmatched", message=f"{what.removeprefix(FILTER_TALLY)}. Check its spelling.")
            )
        elif what.startswith(joins.UNMATCHED) and count:
            message = f"There are {count:,} {what}. Add their ids to it, unless they are meant to be absent."
            found.append(Notice(code="join_incomplete", message=message))
        elif what == FAR_PRICES and count:
            message = f"There are {count:,} {what}. Set [markets] outlier_ratio or price_range to leave them out."
            found.append(Notice(code="outlying_prices", message=message))
    return found


def notes(manifest: Manifest, ledger: Ledger) -> list[str]:
    tallies = {what: count for what, count in ledger.tallies.items() if count and not what.startswith(FILTER_TALLY)}
    return manifest["notes"] + [f"{count:,} {what}" for what, count in tallies.items()]


def price_unit(data: Data, markets: Markets, manifest: Manifest) -> str:
    if data.layout == "markets":
        return "the file's own units"
    money = "dollars" if data.layout != "table" or (markets.deflate_to and not markets.index) else "currency units"
    money = f"{markets.deflate_to} {money}" if markets.deflate_to else money
    if manifest["size_unit"] == "pack":
        return f"{money} per pack" if markets.serving == 1 else f"{money} per {markets.serving:g} packs"
    return f"{money} per serving of {markets.serving:g} {manifest['size_unit']}"


def week_zero(manifest: Manifest) -> date | None:
    return manifest["week_zero"] and date.fromisoformat(manifest["week_zero"])


def _store_weeks(
    folder: Path, manifest: Manifest, data: Data, markets: Markets, needs: tuple[str, ...], out: Path, run: Runner
) -> Iterator[Summary]:
    zero, size = week_zero(manifest), markets.size
    assert isinstance(size, Size)
    work = StoreWeeks(
        settings=markets,
        size=size,
        on_repeat=markets.on_repeat or ("error" if data.layout == "table" else "largest"),
        needs=needs,
        traits=[(join, joins.read_join(join, data, zero, needs)) for join in markets.join],
        population=joins.read_population(size, data, zero),
        deflator=read_deflator(data, markets),
        best_sellers=_best_sellers(folder, manifest, markets, run) if markets.top_by == "overall" else [],
        out=out,
    )
    return run.map(work.build, _buckets(folder, manifest["parts"]), "Building markets")


def _ready_made(
    folder: Path, manifest: Manifest, data: Data, markets: Markets, needs: tuple[str, ...], out: Path, run: Runner
) -> Iterator[Summary]:
    groups = exchange.batches(folder, manifest["parts"])
    buckets = -(-sum(part["rows"] for part in manifest["parts"]) // exchange.BUCKET_ROWS)
    traits = [(join, joins.read_join(join, data, None, needs)) for join in markets.join]
    with exchange.scratch(out) as scratch:
        work = ReadyMade(needs, traits, len(groups), buckets, scratch, out)
        list(run.map(work.scatter, list(enumerate(groups)), "Gathering markets"))
        yield from run.map(work.build, range(buckets), "Checking markets")


def _buckets(folder: Path, parts: list[dict[str, Any]]) -> list[Bucket]:
    """Ranges of stores with about equal rows, from the stores that each part noted at equal steps.

    Deliveries are sorted by store, so a range is found in few parts, and the rows need no second copy on disk.
    """
    marks = sorted((name, part["rows"] / len(part["stores"])) for part in parts for name in part["stores"])
    firsts, rows = [marks[0][0]], 0.0
    for name, weight in marks:
        if rows >= exchange.BUCKET_ROWS and name != firsts[-1]:
            firsts.append(name)
            rows = 0
        rows += weight
    buckets: list[Bucket] = []
    for first, beyond in zip(firsts, [*firsts[1:], None], strict=True):
        near = [p for p in parts if p["stores"][-1] >= first and (beyond is None or p["stores"][0] < beyond)]
        buckets.append(Bucket(len(buckets), first, beyond, [folder / part["name"] for part in near]))
    return buckets


def _best_sellers(folder: Path, manifest: Manifest, markets: Markets, run: Runner) -> list[str]:
    totals = pl.DataFrame(schema={"product": pl.String, "volume": pl.Float64})
    for part in run.map(_volumes, exchange.batches(folder, manifest["parts"]), "Ranking products"):
        totals = pl.concat([totals, part]).group_by("product").sum()
    return totals.sort("product").filter(by_sales(pl.col("volume")) <= markets.top_products)["product"].to_list()


def _volumes(parts: list[Path]) -> pl.DataFrame:
    return store.scan(parts).group_by("product").agg(pl.col("volume").sum()).collect()
