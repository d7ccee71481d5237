"""Estimated demand in one block of markets: its shares and their derivatives, at observed or other prices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from snfp_core.data.blocks import as_block, between, market_sums, offsets_of, rows_of, take, take_rows
from snfp_core.data.store import Arrays
from snfp_core.design.utility import Utility
from snfp_core.errors import InputError
from snfp_core.kernel.records import Block, Flags, Floats, Indices
from snfp_core.kernel.responses import PriceSlopes
from snfp_core.model.choice import ChoiceModel, LowRank
from snfp_core.model.parameters import Parameters
from snfp_core.model.terms import Terms
from snfp_core.substitution.jacobians import Dense, Factored

WIDE = 16  # products a market, from which Jacobians are cheaper to use in factors
_CELLS = 500_000  # entries of Jacobians, or of their factors, that are held at once


def check_price_cap(cap: float | None, utility: Utility, terms: Terms) -> None:
    if cap is not None and not (utility.plain and utility.price in terms.random):
        raise InputError(
            f"[elasticities] price_cap: the cap needs {utility.price!r} to have a random coefficient and to enter "
            "utility in no other term. Remove the cap, or make the coefficient lognormal instead."
        )


@dataclass(frozen=True)
class Preferences:
    """Everything about demand that is the same in all markets."""

    utility: Utility
    parameters: Parameters
    choice: ChoiceModel
    theta: Floats
    price_cap: float | None = None

    def __post_init__(self) -> None:
        check_price_cap(self.price_cap, self.utility, self.terms)

    @property
    def terms(self) -> Terms:
        return self.parameters.terms

    @property
    def theta2(self) -> Floats:
        return self.theta[self.parameters.theta2]

    @property
    def priced_beta(self) -> Floats:
        """The linear coefficients of the priced columns."""
        return self.utility.selection(self.terms.linear) @ self.theta[self.parameters.beta]

    @property
    def capped_choice(self) -> ChoiceModel:
        """The cap acts inside utility, so shares are inverted again under it and still match the data."""
        if self.price_cap is None:
            return self.choice
        return self.choice.capped(self.terms.random.index(self.utility.price), self.price_cap - self.priced_beta[0])


class Response(NamedTuple):
    """How shares respond to prices in some consecutive markets. See `Responses` for the arrays."""

    markets: slice
    rows: slice
    jacobians: Dense | Factored
    shares: Floats
    direct: Floats
    surplus: Floats
    upward: Floats


@dataclass(frozen=True)
class FittedDemand:
    """Markets whose shares were inverted. `frame` has one row for each of theirs."""

    preferences: Preferences
    block: Block
    frame: pd.DataFrame
    prices: Floats
    delta: Floats
    slopes: Floats  # the priced columns' derivatives in price, as rows x priced

    @classmethod
    def unsolved(cls, preferences: Preferences, arrays: Arrays, frame: pd.DataFrame) -> "FittedDemand":
        """At the observed prices, with a delta of zero."""
        prices = np.array(frame[preferences.utility.price], float)
        slopes = preferences.utility.slopes(frame, prices)
        return cls(preferences, as_block(arrays), frame, prices, np.zeros(len(prices)), slopes)

    @classmethod
    def observed(cls, preferences: Preferences, arrays: Arrays, frame: pd.DataFrame) -> "FittedDemand":
        """Demand at the observed prices, without the markets whose inversion fails."""
        return cls.unsolved(preferences, arrays, frame).solved()

    def under(self, theta: Floats) -> "FittedDemand":
        """The observed markets under other parameters, with their shares inverted again."""
        return replace(self, preferences=replace(self.preferences, theta=theta)).solved(self.delta)

    def solved(self, start: Floats | None = None) -> "FittedDemand":
        delta, failed, *_ = self.preferences.capped_choice.invert(self.block, self.preferences.theta2, start=start)
        demand = replace(self, delta=delta)
        return demand.take(np.flatnonzero(~failed)) if failed.any() else demand

    def take(self, markets: Indices) -> "FittedDemand":
        rows, block = rows_of(self.block.offsets, markets), as_block(take(self.block._asdict(), markets))
        by_row = self.prices[rows], self.delta[rows], self.slopes[rows]
        return FittedDemand(self.preferences, block, self.frame.iloc[rows], *by_row)

    def with_only(self, rows: Flags) -> "FittedDemand":
        """The same consumers and mean utilities, with fewer products. Markets that are left with none are gone."""
        block = as_block(take_rows(self.block._asdict(), rows))
        by_row = self.prices[rows], self.delta[rows], self.slopes[rows]
        return FittedDemand(self.preferences, block, self.frame[rows], *by_row)

    def for_pricing(self) -> "FittedDemand":
        """Without the columns that no change of prices needs, so that taking markets copies less."""
        nothing = np.zeros((len(self.prices), 0))
        frame = pd.DataFrame(nothing) if self.preferences.utility.proportional else self.frame
        return replace(self, block=self.block._replace(x1=nothing, z=nothing), frame=frame)

    def at(self, prices: Floats) -> "FittedDemand":
        """The same markets and demand shocks at other prices: delta and X2 move by the change in the priced terms."""
        utility, preferences, slopes = self.preferences.utility, self.preferences, self.slopes
        if utility.proportional:
            change = slopes * (prices - self.prices)[:, None]
        else:
            change = utility.values(self.frame, prices) - utility.values(self.frame, self.prices)
            slopes = utility.slopes(self.frame, prices)
        block = self.block._replace(x2=self.block.x2 + change @ utility.selection(preferences.terms.random))
        delta = self.delta + change @ preferences.priced_beta
        return replace(self, block=block, prices=prices, delta=delta, slopes=slopes)

    @property
    def linear_in_price(self) -> Flags:
        """By market: whether a consumer's price coefficient is the same for all products and at all prices."""
        utility, block, slopes = self.preferences.utility, self.block, self.slopes
        if utility.plain:
            return np.ones(block.markets, bool)
        same = np.isclose(slopes, np.repeat(slopes[block.offsets[:-1]], block.sizes, axis=0), rtol=1e-6)
        if not utility.proportional:
            same &= np.isclose(slopes, utility.slopes(self.frame, 1.5 * self.prices), rtol=1e-6)
        return np.ones(block.markets, bool) if same.all() else market_sums(block.offsets, (~same).sum(axis=1)) == 0

    def responses(self, factors_from: float = np.inf) -> Iterator[Response]:
        """In parts that stay in the cache. The Jacobians are in factors if markets typically have that many products.

        Consumer i has d utility_j / d p_j = slopes_j (beta + her random coefficients).
        """
        preferences, sizes = self.preferences, self.block.sizes
        choice, theta2 = preferences.capped_choice, preferences.theta2
        mean = self.slopes @ preferences.priced_beta
        random = self.slopes @ preferences.utility.selection(preferences.terms.random)
        low_rank = (
            choice if sizes @ sizes > factors_from * max(sizes.sum(), 1) and isinstance(choice, LowRank) else None
        )
        cells = sizes * (2 * low_rank.consumers(self.block, theta2) if low_rank else sizes)
        starts = np.flatnonzero(np.diff(offsets_of(cells)[:-1] // _CELLS, prepend=-1))
        for first, last in pairwise([*starts, len(sizes)]):
            block = as_block(between(self.block._asdict(), first, last))
            rows = slice(self.block.offsets[first], self.block.offsets[last])
            alpha = PriceSlopes(mean[rows], random[rows])
            jacobians: Dense | Factored
            if low_rank:
                out, factors = low_rank.factorise(block, theta2, self.delta[rows], alpha)
                jacobians = Factored(block.offsets, out.direct, *factors)
            else:
                out = choice.respond(block, theta2, self.delta[rows], alpha)
                jacobians = Dense(block.offsets, out.jacobians)
            if preferences.utility.from_shares:  # these would hold still a term that moves
                for values in (out.direct, out.jacobians, out.surplus, *(factors if low_rank else ())):
                    values[:] = np.nan
            yield Response(slice(first, last), rows, jacobians, out.shares, out.direct, out.surplus, out.upward)

    def shares_and_surplus(self) -> tuple[Floats, Floats]:
        """By row, and by market. Surplus is NaN where it doesn't exist."""
        shares, surplus = np.empty(len(self.prices)), np.empty(self.block.markets)
        for response in self.responses(WIDE):
            shares[response.rows], surplus[response.markets] = response.shares, response.surplus
        return shares, np.where(self.linear_in_price, surplus, np.nan)
