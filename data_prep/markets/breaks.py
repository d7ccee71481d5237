"""Weeks at which products or stores leave or enter the data together, which a model reads as a change in demand.

Products are followed by their rows per open store, which promotions and seasons move far less than they move sales.
Time is counted in the weeks that have data. Entering is leaving with time reversed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from snfp.data_prep.ledger import ROWS, Ledger
from snfp.data_prep.markets.coverage import NAMED_STORES, Coverage
from snfp.data_prep.markets.owners import Owners
from snfp.data_prep.markets.panel import Floats
from snfp_core.notices import Notice, notice
from snfp_core.wording import agreeing, counted, percent

_BREAK = 0.25  # the share of the volume, or of the stores, that must move
_STEADY = 4  # weeks for which what leaves must have been there
_SPREAD = 3  # weeks over which it may leave
_REMNANT = 0.2  # the most that remains of the rows of a product that has left
_FEWEST_ROWS = 12  # fewer missing rows than this may be chance
_FEWEST_ROWS_EACH = 3  # and likewise for each product
_FEWEST_STORES = 3
_NAMED = 3


@dataclass(frozen=True)
class Break:
    """`position` is the first week after the change, among the weeks with data. `share` is 0 for empty weeks."""

    position: int
    share: float
    text: str
    when: str = ""


def find_breaks(coverage: Coverage, owners: Owners, ledger: Ledger, labels: dict[str, str]) -> list[Break]:
    """The largest first."""
    if coverage.weeks.height <= _STEADY:
        return []
    times = [_time(week, day, ledger) for week, day in coverage.weeks.select("week", "date").rows()]
    kinds = _of_products(coverage, owners, times, labels), _of_stores(coverage, times), _empty_weeks(coverage, times)
    found = [replace(entry, when=times[entry.position]) for kind in kinds for entry in kind]
    return sorted(found, key=lambda entry: (-round(entry.share, 6), entry.position))


def break_warnings(breaks: list[Break]) -> list[Notice]:
    if not breaks:
        return []
    cause = breaks[0].text
    if others := [entry.when for entry in breaks[1:]]:
        cause += f" The report describes {counted(len(others), 'other break')}, in {_first_few(others)}."
    if breaks[0].share:
        return [notice("coverage_break", cause)]
    cause += " No market is made there, and no lag bridges the gap. Check that no file is missing."
    return [notice("coverage_break", cause, followed=["filter"], severity="caution")]


def _time(week: int, day: date | None, ledger: Ledger) -> str:
    """As the user wrote it, and with its date if that was a mere number."""
    numbered = str(ledger.week_name(week)) == str(week)
    return f"{ledger.when(week)} ({day})" if day and numbered else ledger.when(week)


def _of_products(coverage: Coverage, owners: Owners, times: list[str], labels: dict[str, str]) -> Iterator[Break]:
    cells = coverage.products
    names = cells["product"].unique().sort()
    place = (coverage.weeks["week"].search_sorted(cells["week"]), names.search_sorted(cells["product"]))
    rows, quantity = np.zeros((2, len(times), len(names)))
    rows[place] = cells[ROWS]
    quantity[place] = cells["quantity"]
    stores = coverage.weeks["stores"].to_numpy()
    totals = coverage.weeks["quantity"].to_numpy()
    forward = _Leavers(rows, quantity, stores, totals)
    backward = _Leavers(rows[::-1], quantity[::-1], stores[::-1], totals[::-1])

    for leaving, own, other in ((True, forward, backward), (False, backward, forward)):
        # Products that take the place of others are turnover, so only the balance counts.
        # Where turnover is high in every week, the balance swings too, and a break must stand out from it.
        usual = np.quantile(own.shares, 0.75, axis=1, keepdims=True, method="lower")
        for start, delay in _peaks(own.shares - _mirrored(other.shares) - 2 * usual):
            shares = own.shares_by_product(start, delay)
            movers = pl.DataFrame({"product": names, "share": shares}).filter(pl.col("share") > 0)
            position = start if leaving else len(times) - start - delay
            change = "leave the data, wholly or nearly, that had" if leaving else "enter the data that then have"
            text = f"In {times[position]}, products {change} {percent(shares.sum())} of the volume: "
            yield Break(position, float(shares.sum()), text + _products_named(movers, owners, labels))


class _Leavers:
    """`shares[delay, start]` is the volume of the products that were there before `start`, and gone `delay` later."""

    def __init__(self, rows: Floats, quantity: Floats, stores: NDArray[np.integer], totals: Floats) -> None:
        self._quantity = quantity
        self._totals = totals
        self._stores = stores
        self._presence = rows / stores[:, None]
        self._lowest = _rolling(np.minimum, self._presence, _STEADY)
        self._volume = _rolling(np.add, quantity, _STEADY)
        self.shares = np.zeros((_SPREAD, len(rows)))
        for delay in range(_SPREAD):
            # A quick bound on each week's share spares the full test in nearly all of them.
            after = self._presence[_STEADY + delay :]
            low = after <= _REMNANT * self._lowest[: len(after)]
            bound = (self._volume[: len(after)] * low).sum(1) / _rolling(np.add, totals, _STEADY)[: len(after)]
            for start in (np.flatnonzero(bound > _BREAK / 5) + _STEADY).tolist():
                self.shares[delay, start] = self.shares_by_product(start, delay).sum()

    def shares_by_product(self, start: int, delay: int) -> Floats:
        before = start - _STEADY
        lowest = self._lowest[before]
        volume = self._volume[before]
        gone = np.zeros(len(volume), bool)
        # One week is proof enough in many stores. A few stores need a longer absence.
        for weeks in (1, _STEADY, _FEWEST_ROWS):
            after = slice(start + delay, start + delay + weeks)
            highest = self._presence[after].max(0)
            season = self._season(before, after, highest >= _REMNANT * lowest)
            expected = season * lowest
            expected_rows = expected * self._stores[after].sum()
            gone |= (highest <= _REMNANT * expected) & (expected_rows >= _FEWEST_ROWS_EACH)
            if expected_rows[gone].sum() >= _FEWEST_ROWS:
                return volume * gone / self._totals[before:start].sum()
        return np.zeros_like(volume)

    def _season(self, before: int, after: slice, staying: NDArray[np.bool_]) -> float:
        """What remains of the sales per store of the products that stay. When a season ends, theirs fall too."""
        earlier = self._volume[before][staying].sum() / self._stores[before : before + _STEADY].sum()
        later = self._quantity[after, staying].sum() / self._stores[after].sum()
        return min(later / earlier, 1.0) if earlier else 1.0


def _of_stores(coverage: Coverage, times: list[str]) -> Iterator[Break]:
    open_stores = coverage.weeks["stores"].to_numpy()
    fewest = max(_FEWEST_STORES, 4 * np.median(np.abs(np.diff(open_stores))))
    for leaving, stores in ((True, open_stores), (False, open_stores[::-1])):
        lowest = _rolling(np.minimum, stores, _STEADY)
        # Stores must stay away for two weeks, so that a holiday's closing is no break.
        highest = _rolling(np.maximum, stores, 2)
        shares = np.zeros((_SPREAD, len(stores)))
        for delay in range(_SPREAD):
            after = highest[_STEADY + delay :]
            before = lowest[: len(after)]
            shares[delay, _STEADY : _STEADY + len(after)] = (1 - after / before) * (before - after >= fewest)
        for start, delay in _peaks(shares):
            position = start if leaving else len(times) - start - delay
            first = position - 1 if leaving else position
            near = coverage.weeks["week"][first : first + delay + 1]
            absent = coverage.absences.filter(pl.col("week").is_in(near.implode()), leaves=leaving)
            text = (
                f"In {times[position]}, stores {'leave' if leaving else 'enter'} the data: their number goes from "
                f"{open_stores[position - 1]:,} to {open_stores[position + delay]:,}. "
                f"Among them are {', '.join(absent['store'].unique(maintain_order=True).head(NAMED_STORES))}."
            )
            yield Break(position, float(shares[delay, start]), text)


def _empty_weeks(coverage: Coverage, times: list[str]) -> Iterator[Break]:
    """Two periods or more with no rows at all, at the data's usual step."""
    steps = np.diff(coverage.weeks["week"].to_numpy())
    if len(times) >= 3 * _STEADY:
        for last in np.flatnonzero(steps >= 3 * np.median(steps)):
            yield Break(int(last) + 1, 0.0, f"There are no sales between {times[last]} and {times[last + 1]}.")


def _peaks(shares: Floats) -> Iterator[tuple[int, int]]:
    """The start and delay of each break. The sharpest reading that explains most of one is taken, to date it right."""
    shares = shares.copy()
    while (largest := shares.max()) >= _BREAK:
        centre = int(shares.max(0).argmax())
        first = max(centre - _SPREAD, 0)
        near = shares[:, first : centre + _SPREAD + 1]
        delay = int(np.argmax(near.max(1) >= 0.8 * largest))
        yield first + int(near[delay].argmax()), delay
        near[:] = 0


def _mirrored(shares: Floats) -> Floats:
    """Shares that were found with time reversed, at the starts that they have in the other direction."""
    weeks = shares.shape[1]
    mirrored = np.zeros_like(shares)
    for delay in range(_SPREAD):
        starts = np.arange(1, weeks - delay)
        mirrored[delay, starts] = shares[delay, weeks - starts - delay]
    return mirrored


def _rolling(combine: np.ufunc, values: NDArray[Any], width: int) -> NDArray[Any]:
    """Row t combines the rows from t to t + width - 1."""
    return reduce(combine, (values[shift : len(values) - width + 1 + shift] for shift in range(width)))


def _products_named(movers: pl.DataFrame, owners: Owners, labels: dict[str, str]) -> str:
    text = _first_few([f"{name} ({labels[name]})" if name in labels else name for name in _largest(movers, "product")])
    firms = movers.join(owners.spans.unique("product", keep="first"), on="product")
    if (firms["firm"] != firms["product"]).any():
        names = _largest(firms, "firm")
        text += f". {agreeing(len(names), 'The firm is', 'Their firms are')} {_first_few(names)}"
    return f"{text}."


def _largest(movers: pl.DataFrame, column: str) -> list[str]:
    totals = movers.group_by(column).agg(pl.col("share").sum().round(9))
    return totals.sort("share", column, descending=[True, False])[column].to_list()


def _first_few(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
