"""Whose profits count when a price is set: from the settings of [conduct] to the matrix H of each market."""

from collections.abc import Sequence
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from snfp_core.data.frames import Roles, require_columns
from snfp_core.errors import InputError
from snfp_core.kernel.records import Flags, Floats, Indices
from snfp_core.model.profit_weights import ProfitWeights
from snfp_core.settings import LISTING, Conduct


class Ownership(NamedTuple):
    """H_jk, the weight of product k's profit in the choice of j's price or quantity, for j and k in one market.

    It is weights[j, owners[k]]. Where `weights` has no columns, it is 1 if owners[j] == owners[k], and else 0.
    """

    owners: Indices  # by row, from zero
    weights: Floats  # rows x owners
    cournot: bool  # whether firms set quantities, and not prices

    @property
    def weighted(self) -> bool:
        return self.weights.shape[1] > 0

    def of_rows(self, rows: Indices | slice) -> "Ownership":
        return Ownership(self.owners[rows], self.weights[rows], self.cournot)

    def matrices(self, rows: Indices) -> Floats:
        """H as markets x J x J, from the rows of markets of one size, as markets x J."""
        owners = self.owners[rows]
        if self.weighted:
            return self.weights[rows[:, :, None], owners[:, None, :]]
        return (owners[:, :, None] == owners[:, None, :]).astype(float)

    def merged(self, merging: Flags, offsets: Indices) -> "Ownership":
        """With full weight among these rows. Weights between them and the others stay as they are."""
        if not self.weighted:
            return self._replace(owners=np.where(merging, self.owners[merging.argmax()], self.owners))
        market = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        partners = np.zeros((len(offsets) - 1, self.weights.shape[1]), bool)
        partners[market[merging], self.owners[merging]] = True
        return self._replace(weights=np.where(merging[:, None] & partners[market], 1.0, self.weights))


def conduct_columns(conduct: Conduct, columns: Sequence[str]) -> list[str]:
    """Those of a table's columns that `ownership_of` reads."""
    roles = Roles.of(columns)
    names = [name for name in (roles.market, roles.product, roles.firm) if name]
    if conduct.ownership:
        names += [*_ownership_columns(conduct, columns), *LISTING]
    if isinstance(conduct.weights, dict):
        names += ProfitWeights.of(conduct.weights).data_columns(columns)
    return list(dict.fromkeys(names))


def ownership_of(conduct: Conduct, frame: pd.DataFrame, offsets: Indices) -> Ownership:
    """For a frame of whole markets. The codes of one frame mean nothing in another."""
    assert not conduct.files, "the file of weights has not been read"
    weights = np.zeros((len(frame), 0))
    if conduct.model == "monopoly" or frame.empty:
        owners = np.zeros(len(frame), np.int64)
    elif conduct.model == "single_product":
        owners = np.arange(len(frame))
    elif conduct.ownership:
        owners, weights = _from_columns(conduct, frame)
    elif isinstance(conduct.weights, dict):
        owners, weights = ProfitWeights.of(conduct.weights).among(frame, offsets, _firm_codes(frame))
    else:
        owners = _firm_codes(frame)
    return Ownership(owners, weights, conduct.model == "cournot")


def _firm_codes(frame: pd.DataFrame) -> Indices:
    """A row without a firm is its own."""
    alone, column = np.arange(len(frame)), Roles.of(list(frame)).firm
    if column is None:
        return alone
    codes, firms = pd.factorize(frame[column])
    return np.where(codes < 0, len(firms) + alone, codes)


def _ownership_columns(conduct: Conduct, columns: Sequence[str]) -> list[str]:
    known = set(columns)
    require_columns([f"{conduct.ownership}0"], [str(name) for name in columns], "[conduct] ownership")
    return list(takewhile(known.__contains__, (f"{conduct.ownership}{number}" for number in count())))


def _from_columns(conduct: Conduct, frame: pd.DataFrame) -> tuple[Indices, Floats]:
    """As in PyBLP, column k has the weight on the kth product of the market, in the order that the user listed them."""
    names = _ownership_columns(conduct, list(frame))
    weights = frame[names].apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    place, listed = (frame[name].to_numpy(np.int64) for name in LISTING)

    def refuse(bad: Flags, why: str) -> None:
        if bad.any():
            market = frame[Roles.of(list(frame)).market].iloc[bad.argmax()]
            raise InputError(
                f"[conduct] ownership: in market {market}, {why}. Build the columns from exactly these rows, in this "
                "order, or give a table of weights by firm."
            )

    refuse(listed > len(names), f"there are more products than the {len(names)} columns")
    inside = np.arange(len(names)) < listed[:, None]
    refuse((inside & ~np.isfinite(weights)).any(axis=1), "a weight is missing or not a number")
    refuse((~inside & (np.abs(weights) > 0)).any(axis=1), "there are weights for more products than it has")
    refuse(np.abs(weights[np.arange(len(place)), place] - 1) > 1e-9, "a product's weight on itself is not 1")
    return place, np.where(inside, weights, 0.0)
