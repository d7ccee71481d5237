"""Whose profits count when a price is set: from the settings of [conduct] to the matrix H of each market."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from snfp_core.data.frames import Roles
from snfp_core.kernel.records import Floats, Indices
from snfp_core.settings import Conduct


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


def conduct_columns(conduct: Conduct, columns: Sequence[str]) -> list[str]:
    """Those of a table's columns that `ownership_of` reads."""
    roles = Roles.of(columns)
    return [name for name in (roles.market, roles.product, roles.firm) if name]


def ownership_of(conduct: Conduct, frame: pd.DataFrame, offsets: Indices) -> Ownership:
    """For a frame of whole markets. The codes of one frame mean nothing in another."""
    if conduct.model == "monopoly":
        owners = np.zeros(len(frame), np.int64)
    elif conduct.model == "single_product":
        owners = np.arange(len(frame))
    else:
        owners = firm_codes(frame)
    return Ownership(owners, np.zeros((len(frame), 0)), conduct.model == "cournot")


def firm_codes(frame: pd.DataFrame) -> Indices:
    """A code for each row's firm. A row without a firm is its own."""
    alone, column = np.arange(len(frame)), Roles.of(list(frame)).firm
    if column is None:
        return alone
    codes, firms = pd.factorize(frame[column])
    return np.where(codes < 0, len(firms) + alone, codes)
