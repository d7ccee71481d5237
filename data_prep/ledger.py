"""The account of every input row: used, or left out for a named reason."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, SupportsInt

import polars as pl

from snfp.data_prep.tallies import Tally
from snfp_core.notices import Notice, notice
from snfp_core.wording import counted, percent

ROWS = "_rows"
_EXAMPLES = 3
_LARGE_SHARE = 0.1
_NAMING = ("market_ids", "product_ids", "store", "week", "upc", "product", "units", "shares", "price")

# Reason: its description, and whether it is a loss. The others were asked for, or are rows without sales.
REASONS = {
    "used": ("Used in a market", False),
    "in_cell": ("Passed on to a cell, whose own ledger says what became of it", False),
    "placeholder": ("A placeholder with no sales and no price", False),
    "suspect": ("Marked as suspect by the vendor", True),
    "missing_key": ("No store, week or product", True),
    "unknown_product": ("The UPC is not in the product file", True),
    "filtered": ("Left out by a filter", False),
    "unmapped": ("The UPC is not in the mapping, or has no brand or firm", True),
    "missing_sales": ("No units, or no price", True),
    "zero_sales": ("Nothing sold", False),
    "returns": ("Negative units", True),
    "bad_price": ("A price of zero or less", True),
    "no_size": ("No pack size in the chosen unit", True),
    "no_cell": ("No value in a column of [cells] by", True),
    "repeated_key": ("Repeats a store, week and UPC", True),
    "outlying_price": ("A price outside price_range or outlier_ratio", True),
    "no_population": ("No population for the store", True),
    "no_area": ("No value in a column of area", True),
    "not_top": ("Not among the top products, so part of the outside good", False),
    "missing_value": ("No value in a column that the model uses", True),
    "overflow": ("In a market whose inside shares reach 1", True),
    "no_lag": ("In a market with no lagged price", True),
}


@dataclass
class Ledger:
    """Counts that add up over files and buckets. A row of a frame stands for `_rows` input rows, if it says so."""

    input_rows: int = 0
    rows: dict[str, int] = field(default_factory=dict)
    revenue: dict[str, float] = field(default_factory=dict)
    examples: dict[str, list[str]] = field(default_factory=dict)
    tallies: dict[Tally, int] = field(default_factory=dict)
    matched: dict[str, int] = field(default_factory=dict)  # Product-weeks, by the table that was joined to them.
    unmatched: dict[str, int] = field(default_factory=dict)
    sought: dict[str, bool] = field(default_factory=dict)  # What to say of each filter value, and if a row had it.
    week_names: dict[str, str] = field(default_factory=dict)  # Our numbers of the periods, as the files spell them.
    period: str = "week"

    def describe(self, row: dict[str, Any]) -> str:
        """A row in the user's terms. Nobody knows the numbers that we give to dates."""
        return describe(row | {"week": self.week_name(row.get("week"))}, self.period)

    def week_name(self, week: int | None) -> str | int | None:
        return self.week_names.get(str(week), week)

    def when(self, week: int) -> str:
        return f"{self.period} {self.week_name(week)}"

    def drop(self, frame: pl.DataFrame, where: pl.Expr | pl.Series, reason: str) -> pl.DataFrame:
        """The frame without the rows where a condition is true, which are counted under `reason`."""
        mask = (frame.select(where).to_series() if isinstance(where, pl.Expr) else where).fill_null(False)
        if not mask.any():
            return frame
        self.count(frame.filter(mask), reason)
        return frame.filter(~mask)

    def count(self, frame: pl.DataFrame, reason: str) -> None:
        if frame.is_empty():
            return
        rows = int(frame[ROWS].sum()) if ROWS in frame.columns else frame.height
        revenue = (
            float(frame["revenue"].filter(frame["revenue"].is_finite()).abs().sum())
            if "revenue" in frame.columns
            else 0.0
        )
        examples = [] if reason == "used" else [self.describe(row) for row in frame.head(_EXAMPLES).to_dicts()]
        self.add(Ledger(0, {reason: rows}, {reason: revenue}, {reason: examples}))

    def tally(self, what: Tally, count: SupportsInt) -> None:
        """Note something that removes no row."""
        self.tallies[what] = self.tallies.get(what, 0) + int(count)

    def joined(self, table: str, matched: SupportsInt, unmatched: SupportsInt) -> None:
        self.matched[table] = self.matched.get(table, 0) + int(matched)
        self.unmatched[table] = self.unmatched.get(table, 0) + int(unmatched)

    def seek(self, complaint: str, found: bool) -> None:
        """Note whether these rows have a filter's value. The complaint is made only if no file or bucket has it."""
        self.sought[complaint] = self.sought.get(complaint, False) or found

    def add(self, other: "Ledger") -> None:
        self.input_rows += other.input_rows
        self.week_names |= other.week_names
        for reason, rows in other.rows.items():
            self.rows[reason] = self.rows.get(reason, 0) + rows
            self.revenue[reason] = self.revenue.get(reason, 0.0) + other.revenue[reason]
            self.examples[reason] = (self.examples.get(reason, []) + other.examples[reason])[:_EXAMPLES]
        for what, count in other.tallies.items():
            self.tally(what, count)
        for table, matched in other.matched.items():
            self.joined(table, matched, other.unmatched[table])
        for complaint, found in other.sought.items():
            self.seek(complaint, found)

    def entries(self) -> list[dict[str, Any]]:
        if sum(self.rows.values()) != self.input_rows:
            raise AssertionError(f"The ledger has {self.rows} for {self.input_rows} input rows.")
        total = sum(self.revenue.values())
        return [
            {
                "reason": reason,
                "description": description,
                "rows": self.rows[reason],
                "revenue_share": self.revenue[reason] / total if total else None,
                "examples": self.examples[reason],
            }
            for reason, (description, _) in REASONS.items()
            if reason in self.rows
        ]

    def losses(self) -> list[Notice]:
        """A warning when a large share of the rows or revenue that the user asked for is lost."""
        lost = [reason for reason in self.rows if REASONS[reason][1]]
        rows, revenue = (
            sum(counts[reason] for reason in lost) / (sum(counts.values()) - counts.get("filtered", 0) or 1)
            for counts in (self.rows, self.revenue)
        )
        if max(rows, revenue) <= _LARGE_SHARE:
            return []
        shares = f"{percent(rows)} of the rows and {percent(revenue)} of the revenue"
        return [notice("data_lost", f"Of the input, {shares} could not be used: {self.largest(lost)}.")]

    def largest(self, reasons: list[str]) -> str:
        counts = Counter({reason: self.rows[reason] for reason in reasons})
        return "; ".join(
            f"{counted(rows, 'row')} as {reason} ({REASONS[reason][0]})" for reason, rows in counts.most_common(3)
        )


def describe(row: dict[str, Any], period: str = "week") -> str:
    if row.get("upc") == row.get("product"):
        row = row | {"upc": None}
    named = {period if name == "week" else name: row[name] for name in _NAMING if row.get(name) is not None}
    return ", ".join(
        f"{name} {value:.6g}" if isinstance(value, float) else f"{name} {value}" for name, value in named.items()
    )
