"""What the user is told about the markets: errors, warnings, notes and units."""

from typing import Any

from snfp.data_prep.ledger import Ledger
from snfp.data_prep.market_settings import Markets
from snfp.data_prep.markets.breaks import break_warnings, find_breaks
from snfp.data_prep.markets.description import Summary
from snfp.data_prep.settings import Data
from snfp.data_prep.storage import Manifest
from snfp.data_prep.tallies import all_in_words, in_words
from snfp_core.errors import InputError
from snfp_core.notices import Notice, notice
from snfp_core.wording import counted, percent


def conclude(summary: Summary, markets: Markets, whole: bool, labels: dict[str, str]) -> None:
    """Add what can be known only once all the buckets are in. A sample has breaks of its own making."""
    if whole:
        summary.breaks = find_breaks(summary.coverage, summary.owners, summary.ledger, labels)
    summary.cut_by_week = markets.ranking == "week" and "not_top" in summary.ledger.rows


def extent(summary: Summary, markets: Markets, manifest: Manifest) -> dict[str, Any]:
    """What a market is, what went unsold, and what the data cover over time."""
    if summary.coverage.weeks.is_empty():
        # Ready-made markets have no shelf to work out, but their zero shares are known.
        return {"zero_sales": summary.shelf.described()} if summary.shelf.unsold else {}
    weeks = summary.coverage.weeks["week"]
    breaks = [{"week": weeks[entry.position], "text": entry.text} for entry in summary.breaks]
    return {
        "period": markets.period or manifest["period"],
        "area": list(markets.area),
        "zero_sales": summary.shelf.described(),
        "coverage": summary.coverage.described() | {"period": manifest["period"], "breaks": breaks},
    }


def require_markets(summary: Summary, data: Data, markets: Markets, whole: bool) -> None:
    """Stop if the markets can't be used. Where only a sample was read, stop only for what it proves."""
    ledger = summary.ledger
    if summary.overflows and markets.on_overflow == "error":
        key = "[markets] size" if markets.size else "[data] path"
        fix = "Leave room for the outside good"
        if markets.size:
            fix = "Lower inside_share" if markets.size.inside_share else "Raise per_person"
        raise InputError(
            f"{key}: inside shares reach 1 in {summary.overflows:,} of "
            f"{counted(summary.markets + summary.overflows, 'market')} "
            f'(worst: {summary.worst[1]}, {summary.worst[0]:.3g}). {fix}, or set on_overflow = "drop" under [markets].'
        )
    if not whole:
        return
    for table, unmatched in ledger.unmatched.items():
        if unmatched and not ledger.matched[table]:
            raise InputError(
                f"{table}: none of its rows matches the data. Check its ids, and the settings by and keys."
            )
    if not ledger.input_rows:
        raise InputError(f"{data.path}: there are no rows below the header. Check the file.")
    if not summary.markets:
        misses = "".join(f" {found['message']}" for found in warnings(summary) if found["code"] == "filter_unmatched")
        raise InputError(
            f"[data] path: no market is left of {counted(ledger.input_rows, 'row')}. Left out: "
            f"{ledger.largest(list(ledger.rows))}. Check the settings behind these reasons.{misses}"
        )
    if summary.shelf.slow_rows == summary.rows:
        fix = "Lower it" if data.layout == "markets" else "Lower it, or pool weeks with period"
        raise InputError(
            f"[markets] min_mean_units: no product averages {markets.min_mean_units:g} packs in any store, so no row "
            f"would give moments. The highest mean is {summary.shelf.highest_mean_units:.4g}. {fix}."
        )


def warnings(summary: Summary) -> list[Notice]:
    found = summary.ledger.losses() + break_warnings(summary.breaks) + summary.owners.warnings(summary.ledger)
    if summary.cut_by_week:
        found.append(_selected_products(summary.ledger))
    if similar := summary.similar_names():
        examples = "; ".join(" and ".join(names[:3]) for names in similar[:3])
        message = f"These count as different, though spelt almost alike: {examples}."
        found.append(notice("similar_names", message))
    found += [notice("filter_unmatched", complaint) for complaint, met in summary.ledger.sought.items() if not met]
    if count := summary.ledger.tallies.get("no_firm"):
        found.append(notice("missing_firms", f"The data have {in_words('no_firm', count)} in markups and mergers."))
    for table, count in summary.ledger.unmatched.items():
        if count:
            found.append(notice("join_incomplete", f"The data have {_with_match(count, 'no', table)}."))
    if count := summary.ledger.tallies.get("far_prices"):
        found.append(notice("outlying_prices", f"The data have {in_words('far_prices', count)}."))
    return found


def _selected_products(ledger: Ledger) -> Notice:
    rows, revenue = (
        counts["not_top"] / (counts["not_top"] + counts.get("used", 0)) for counts in (ledger.rows, ledger.revenue)
    )
    cause = (
        f"top_products left out {percent(rows)} of the rows, with {percent(revenue)} of the revenue, by ranking "
        "products within each market. A product near the cut stays only when its demand shock is high, which biases "
        "the elasticities."
    )
    return notice("selected_products", cause)


def notes(manifest: Manifest, summary: Summary, markets: Markets) -> list[str]:
    ledger = summary.ledger
    found = manifest["notes"] + all_in_words(ledger.tallies)
    for table in ledger.matched:
        counts = {"a": ledger.matched[table], "no": ledger.unmatched[table]}
        found += [_with_match(count, article, table) for article, count in counts.items() if count]
    if slow := summary.shelf.slow_rows:
        found.append(
            f"{counted(slow, 'row')} of products that average under {markets.min_mean_units:g} packs in their store, "
            "which add nothing to the moments"
        )
    return found


def _with_match(count: int, article: str, table: str) -> str:
    return f"{counted(count, 'product-week')} with {article} match in {table}"


def price_unit(data: Data, markets: Markets, manifest: Manifest) -> str:
    if data.layout == "markets":
        return "the file's own units"
    money = "dollars" if data.layout != "table" or (markets.deflate_to and not markets.index) else "currency units"
    money = f"{markets.deflate_to} {money}" if markets.deflate_to else money
    if manifest["size_unit"] == "pack":
        return f"{money} per pack" if markets.serving == 1 else f"{money} per {markets.serving:g} packs"
    return f"{money} per serving of {markets.serving:g} {manifest['size_unit']}"
