"""Elasticities, diversion, markups and surplus in some markets, and sums of them that add up over blocks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from snfp_core.data.blocks import market_sums, rows_of, take
from snfp_core.data.store import Arrays
from snfp_core.kernel.records import Floats, Indices
from snfp_core.model.conduct import Ownership
from snfp_core.substitution import pricing
from snfp_core.substitution.fitted_demand import WIDE, FittedDemand, Preferences
from snfp_core.substitution.pairs import PairSums

_FACTORS_FROM = 128  # products a market. Sums of squares and by pair make factors pay later than at WIDE


@dataclass(frozen=True)
class Piece:
    """What was measured in some markets."""

    demand: FittedDemand
    columns: dict[str, Floats]  # by row
    sums: dict[str, Floats]


def measure(demand: FittedDemand, ownership: Ownership | None, pairs: PairSums | None = None) -> Piece:
    """Everything about substitution in these markets, by row. Markups need `ownership`, and `pairs` is added to.

    With D_jk = d s_j / d p_k, the elasticity [j, k] is D_jk p_k / s_j, and diversion from j to the outside good is the
    sum over k of D_kj / D_jj.
    """
    block, prices = demand.block, demand.prices
    shares, sizes = block.shares, block.sizes
    own, cross, squares, outside, markup = np.full((5, len(prices)), np.nan)
    surplus = np.empty(block.markets)
    for response in pricing.responses_for(demand, ownership, _FACTORS_FROM):
        rows = response.rows
        margins = response.jacobians.margins(prices[rows])
        own[rows] = margins.own * prices[rows] / shares[rows]
        cross[rows] = margins.along / shares[rows]
        squares[rows] = margins.squares / shares[rows] ** 2
        # Nothing is diverted from a product that gains.
        outside[rows] = margins.inside / np.where(margins.own < 0, margins.own, np.nan)
        surplus[response.markets] = response.surplus
        if ownership is not None:
            markup[rows] = pricing.markups(response.jacobians, margins.own, shares[rows], ownership.of_rows(rows))
        if pairs:
            pairs.add(demand, response, margins.inside)
    others = np.repeat(sizes - 1.0, sizes)
    category = market_sums(block.offsets, shares * (own + cross)) / market_sums(block.offsets, shares)
    surplus = np.where(demand.linear_in_price, surplus, np.nan)
    columns = {
        "own_price": own,
        "cross_price": cross / np.where(others > 0, others, np.nan),
        "category": np.repeat(category, sizes),
        "diversion_outside": outside,
        "markup": markup,
        "cost": prices - markup,
        "surplus": np.repeat(surplus, sizes),
    }
    sums = {name: moments_of(columns[name]) for name in ("own_price", "diversion_outside", "markup", "cost")}
    with np.errstate(all="ignore"):
        sums["lerner"] = moments_of(markup / prices)
    sums.update(
        cross_price=np.array([others.sum(), cross.sum(), squares.sum()]),
        own_price_weighted=moments_of(own, shares),
        cross_price_weighted=moments_of(columns["cross_price"], shares * others),
        category=moments_of(category),
        negative_cost=moments_of((columns["cost"] < 0) * 1.0),
        surplus=moments_of(surplus),
    )
    return Piece(demand, columns, sums)


def own_price_sums(
    preferences: Preferences, arrays: Arrays, frame: pd.DataFrame, markets: Indices | None = None
) -> Floats:
    """What `mean` needs for the mean own-price elasticity, over all of a block's markets or the given ones."""
    if markets is not None:
        arrays, frame = take(arrays, markets), frame.iloc[rows_of(arrays["offsets"], markets)]
    demand = FittedDemand.observed(preferences, arrays, frame)
    own = np.empty(len(demand.prices))
    for response in demand.responses(WIDE):
        own[response.rows] = response.jacobians.own()
    return moments_of(own * demand.prices / demand.block.shares)


def moments_of(values: np.ndarray, weights: Floats | None = None) -> Floats:
    """The weight, sum and sum of squares of the values that exist."""
    with np.errstate(invalid="ignore"):
        complete = np.isfinite(values.sum())
    if not complete:
        known = np.isfinite(values)
        values, weights = values[known], None if weights is None else weights[known]
    weighted = values if weights is None else weights * values
    return np.array([len(values) if weights is None else weights.sum(), weighted.sum(), weighted @ values])


def mean(moments: Floats) -> float:
    return float(moments[1] / moments[0]) if moments[0] else np.nan


def standard_deviation(moments: Floats) -> float:
    return float(np.sqrt(max(moments[2] / moments[0] - mean(moments) ** 2, 0.0))) if moments[0] else np.nan
