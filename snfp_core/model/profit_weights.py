"""The user's table of how much each firm values another's profit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from snfp_core.data.frames import Roles, as_text, require_columns, varies_within_market
from snfp_core.errors import InputError
from snfp_core.kernel.records import Floats, Indices

PLACE = "[conduct] weights"
REQUIRED = ("firm", "other", "weight")
_LOWEST, _HIGHEST = -1.0, 5.0  # common ownership can give more than 1. Much more is a percentage


@dataclass(frozen=True)
class ProfitWeights:
    """A firm's own profit has weight 1, and that of a firm which the table doesn't pair with it has none."""

    firms: pd.Index  # every name in the table
    by: tuple[str, ...]  # its further columns, which say in which markets a row applies
    periods: pd.Index  # their distinct values, as `period_names` spells them
    cells: pd.Index  # for each row: its period, firm and other firm, in one number
    values: Floats

    @classmethod
    def of(cls, columns: Mapping[str, Sequence[str | float]]) -> "ProfitWeights":
        require_columns(REQUIRED, list(columns), PLACE)
        if len({len(values) for values in columns.values()}) > 1 or not len(columns["firm"]):
            raise InputError(f"{PLACE}: the table must have rows, and a value in each of its columns for every row.")
        table = pd.DataFrame({name: pd.Series(values, dtype=object) for name, values in columns.items()})
        by = tuple(name for name in columns if name not in REQUIRED)
        weights = pd.to_numeric(table.weight, errors="coerce").to_numpy(float)
        codes, firms = pd.factorize(np.concatenate([as_texts(table.firm), as_texts(table.other)]))
        firm, other = codes.reshape(2, -1)
        period, periods = pd.factorize(period_names(table, by))
        cells = pd.Index((period * len(firms) + firm) * len(firms) + other)

        def refuse(bad: np.ndarray, why: str) -> None:
            if bad.any():
                row = ", ".join(f"{name} = {as_text(value)}" for name, value in table.iloc[bad.argmax()].items())
                raise InputError(f"{PLACE}: the row with {row} {why}.")

        refuse((table == "").any(axis=1).to_numpy(), "has an empty cell. Fill it in, or take the row out")
        within = (weights >= _LOWEST) & (weights <= _HIGHEST)
        refuse(~within, f"needs a weight from {_LOWEST:g} to {_HIGHEST:g}. Write 30% as 0.3")
        refuse((firm == other) & (np.abs(weights - 1) > 1e-9), "weighs a firm's own profit. That weight is always 1")
        refuse(cells.duplicated(), "repeats an earlier pair. Keep one, or add a column that says when each applies")
        return cls(pd.Index(firms), by, pd.Index(periods), cells, weights)

    def data_columns(self, columns: Sequence[str]) -> list[str]:
        """The data's names for `by`. A table may call the week "period", and the market "market"."""
        roles = Roles.of(columns)
        if not (roles.firm or roles.product):
            raise InputError(f"{PLACE}: the data name neither firms nor products. Add a column of firms.")
        aliases = {"period": roles.week, "market": roles.market}
        names = [name if name in columns else aliases.get(name) or name for name in self.by]
        require_columns(
            names, columns, f"{PLACE}: any column besides firm, other and weight must be one of the data's, and"
        )
        return names

    def period_of_markets(self, frame: pd.DataFrame, offsets: Indices) -> Indices:
        """Each market's place among `periods`, or -1."""
        names = self.data_columns(list(frame))
        for name in names:
            if (varying := varies_within_market(pd.factorize(frame[name])[0], offsets)).any():
                market = frame[Roles.of(list(frame)).market].iloc[varying.argmax()]
                raise InputError(f"{PLACE}: {name!r} varies within market {market}. Take that column out of the table.")
        return self.periods.get_indexer(period_names(frame.iloc[offsets[:-1]], names))

    def firm_of_rows(self, frame: pd.DataFrame) -> Indices:
        """Each row's place among `firms`, or -1. Where the data name no firms, each product is one."""
        roles = Roles.of(list(frame))
        return self.firms.get_indexer(as_texts(frame[roles.firm or roles.product]))

    def among(self, frame: pd.DataFrame, offsets: Indices, codes: Indices) -> tuple[Indices, Floats]:
        """The `owners` and `weights` of an `Ownership`, from each row's code for its firm."""
        # Number the firms within each market, so that the weights are no wider than a market has firms.
        market = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        _, first, seller = np.unique(market * (codes.max() + 1) + codes, return_index=True, return_inverse=True)
        market, firm = market[first], self.firm_of_rows(frame)[first]
        owner = np.arange(len(first)) - np.searchsorted(market, market)
        present = np.full((len(offsets) - 1, owner.max() + 1), -1)
        present[market, owner] = firm

        period, other = self.period_of_markets(frame, offsets)[market], present[market]
        cells = ((period * len(self.firms) + firm) * len(self.firms))[:, None] + other
        cells[(period < 0) | (firm < 0)] = -1
        cells[other < 0] = -1
        found = self.cells.get_indexer(cells.ravel()).reshape(cells.shape)
        weights = np.where(found < 0, 0.0, self.values[found])
        weights[np.arange(len(owner)), owner] = 1.0
        return owner[seller], weights[seller]


def period_names(table: pd.DataFrame, by: Sequence[str]) -> np.ndarray:
    names = np.full(len(table), "", object)
    for number, column in enumerate(by):
        names = names + (", " if number else "") + as_texts(table[column])
    return names


def as_texts(values: pd.Series) -> np.ndarray:
    """Ids as text. A date has no time of day, so that it matches one that was read from a file."""
    codes, distinct = pd.factorize(values)
    return np.array([*(as_text(value).removesuffix(" 00:00:00") for value in distinct), ""], object)[codes]
