"""What the user is told about the markets: errors, warnings, notes and units."""

from data_prep import joins
from data_prep.ledger import Ledger
from data_prep.rows import FILTER_TALLY, NO_FIRM
from data_prep.settings import Data, Markets
from data_prep.store import Manifest
from data_prep.store_weeks import FAR_PRICES
from data_prep.summary import Summary
from snfp_core.errors import InputError, Notice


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
        elif what == NO_FIRM and count:
            message = f"There are {count:,} {what} in markups and mergers. Fill in their firms."
            found.append(Notice(code="missing_firms", message=message))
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
