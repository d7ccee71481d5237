"""Firms' first-order conditions: the markups that they imply, and the prices at which they hold after a change.

D_jk = d s_j / d p_k, H is the ownership, and o multiplies entry by entry. Markups m solve s + (H o D') m = 0 where
firms set prices, and are -(H o inv(D)') s where they set quantities.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from snfp_core.data.blocks import by_size, market_sums, rows_of
from snfp_core.kernel.records import Floats, Indices
from snfp_core.model.conduct import Ownership
from snfp_core.model.parameters import Part
from snfp_core.substitution.fitted_demand import WIDE, FittedDemand, Response
from snfp_core.substitution.jacobians import Dense, Factored, by_firm

_MOST_ITERATIONS = 1000
_LONGEST_MOVE = 0.3  # of a price, in one of Cournot's iterations


def responses_for(demand: FittedDemand, ownership: Ownership | None, factors_from: float = WIDE) -> Iterator[Response]:
    """Factors serve only firms that set prices and mind their own profit alone."""
    dense = ownership is not None and (ownership.weighted or ownership.cournot)
    return demand.responses(np.inf if dense else factors_from)


def markups(jacobians: Dense | Factored, own: Floats, shares: Floats, ownership: Ownership) -> Floats:
    """p - c. `own` is d s_j / d p_j.

    NaN in a market where some demand slopes upward, since the conditions then mark no maximum.
    """
    offsets = jacobians.offsets
    if ownership.weighted or ownership.cournot:
        found = np.empty(len(shares))
        for rows, weights, transposed in _matrices(jacobians, ownership):
            if ownership.cournot:
                inverse = _solve(transposed, np.broadcast_to(np.eye(rows.shape[1]), transposed.shape))
                found[rows] = -np.einsum("tjk,tjk,tk->tj", weights, inverse, shares[rows])
            else:
                found[rows] = -_solve(weights * transposed, shares[rows, None])[..., 0]
    else:
        found = jacobians.markups(by_firm(offsets, ownership.owners), shares)
    invalid = ~((own < 0) & np.isfinite(found))
    if invalid.any():
        found[np.repeat(market_sums(offsets, invalid) > 0, np.diff(offsets))] = np.nan
    return found


def costs(demand: FittedDemand, ownership: Ownership) -> Floats:
    """The marginal costs at which the demand's prices are an equilibrium."""
    found = demand.prices.copy()
    for response in responses_for(demand, ownership):
        rows, jacobians = response.rows, response.jacobians
        found[rows] -= markups(jacobians, jacobians.own(), response.shares, ownership.of_rows(rows))
    return found


def pricing_pressure(demand: FittedDemand, margins: Floats, before: Ownership, after: Ownership) -> Floats:
    """By row j: the profit that one more sale of j takes from products that now count, which acts as a cost.

    Where firms set prices, it is the sum over its new partners k of the diversion from j to k, times k's margin.
    """
    if before.cournot:
        return costs(demand, before) - costs(demand, after)
    pressure = np.empty(len(margins))
    for response in responses_for(demand, before):
        rows, jacobians = response.rows, response.jacobians
        old, new = (_losses(jacobians, ownership.of_rows(rows), margins[rows]) for ownership in (before, after))
        with np.errstate(all="ignore"):
            pressure[rows] = (old - new) / jacobians.own()
    return pressure


def passthrough_matrix(market: FittedDemand, ownership: Ownership) -> Floats:
    """d p_j / d c_k in one market. It is the inverse of d c / d p, for the costs that other prices would imply."""
    size = len(market.prices)
    steps = 1e-4 * np.where(market.prices == 0, 1.0, np.abs(market.prices))
    copies = market.take(np.zeros(2 * size, np.int64))
    moved = copies.at(copies.prices + np.concatenate([np.diag(steps), -np.diag(steps)]).ravel())
    above, below = costs(moved, ownership.of_rows(np.tile(np.arange(size), 2 * size))).reshape(2, size, size)
    return _solve(((above - below).T / (2 * steps))[None], np.eye(size)[None])[0]


def equilibrium_prices(demand: FittedDemand, costs: Floats, ownership: Ownership, kept: Floats) -> Floats:
    """Prices at which every firm's first-order conditions hold, or NaN in markets where none are found.

    `kept` is the part of each price that is left to the firm after tax. The search starts at the observed prices, and
    markets leave the loop as they settle.
    """
    found, rows = np.full(len(costs), np.nan), np.arange(len(costs))
    going = market_sums(demand.block.offsets, np.isnan(costs)) == 0
    demand, start = demand.for_pricing(), demand.prices
    last = np.zeros((2, len(costs)))  # Cournot's last move, and the step that it was made from
    # Where a firm owns a whole nest, an iteration closes only 1 - rho of the gap.
    rho = demand.preferences.theta[demand.preferences.parameters.of(Part.RHO)].max(initial=0.0)
    for _ in range(max(_MOST_ITERATIONS, int(50 / max(1 - rho, 1e-3)))):
        if not going.all():
            inner = rows_of(demand.block.offsets, np.flatnonzero(going))
            demand, ownership = demand.take(np.flatnonzero(going)), ownership.of_rows(inner)
            rows, start, last = rows[inner], start[inner], last[:, inner]
        if not len(rows):
            break
        step, offsets = _step(demand, costs[rows], ownership, kept[rows]), demand.block.offsets
        move = step
        if ownership.cournot:
            move = _damped(demand, step, *last)
            last = np.array([move, step])
        prices = demand.prices + move
        lost = market_sums(offsets, ~((prices > 0) & (prices < 1000 * start))) > 0
        settled = (market_sums(offsets, ~(np.abs(step) < 1e-11 * start)) == 0) & ~lost
        done = np.repeat(settled, demand.block.sizes)
        found[rows[done]] = prices[done]
        going = ~(lost | settled)
        demand = demand.at(np.where(np.repeat(going, demand.block.sizes), prices, demand.prices))
    return found


def _step(demand: FittedDemand, costs: Floats, ownership: Ownership, kept: Floats) -> Floats:
    """A change of prices that is zero in equilibrium, and NaN where demand slopes upward.

    Where firms set prices it is Morrow and Skerlos's: -F_j / E[P_ij alpha_ij], with F_j the first-order condition.
    Where they set quantities it is the gap between cost plus markup and the price.
    """
    margins, step = kept * demand.prices - costs, np.empty(len(costs))
    for response in responses_for(demand, ownership):
        rows, jacobians = response.rows, response.jacobians
        owners, sales, own = ownership.of_rows(rows), kept[rows] * response.shares, jacobians.own()
        with np.errstate(all="ignore"):
            if ownership.cournot:
                step[rows] = markups(jacobians, own, sales, owners) - margins[rows]
            else:
                conditions = sales + _losses(jacobians, owners, margins[rows])
                step[rows] = np.where(own < 0, -conditions / response.direct, np.nan)
    return step / kept


def _damped(demand: FittedDemand, step: Floats, last_move: Floats, last_step: Floats) -> Floats:
    """Whole steps overshoot once a firm outsells the outside good, so a secant sets each market's step length."""
    offsets, sizes = demand.block.offsets, demand.block.sizes
    with np.errstate(all="ignore"):
        secant = market_sums(offsets, last_move**2) / market_sums(offsets, last_move * (last_step - step))
        length = np.where(secant > 0, np.minimum(secant, 5.0), 0.5)
        longest = _LONGEST_MOVE / np.maximum.reduceat(np.abs(step / demand.prices), offsets[:-1])
    return step * np.repeat(np.minimum(length, longest), sizes)


def _losses(jacobians: Dense | Factored, ownership: Ownership, margins: Floats) -> Floats:
    """(H o D') m."""
    if not ownership.weighted:
        return jacobians.losses(by_firm(jacobians.offsets, ownership.owners), margins)
    losses = np.empty(len(margins))
    for rows, weights, transposed in _matrices(jacobians, ownership):
        losses[rows] = np.einsum("tjk,tjk,tk->tj", weights, transposed, margins[rows])
    return losses


def _matrices(jacobians: Dense | Factored, ownership: Ownership) -> Iterator[tuple[Indices, Floats, Floats]]:
    """For markets of one size at a time: their rows, H and D'."""
    assert isinstance(jacobians, Dense)
    for markets, rows in by_size(jacobians.offsets):
        yield rows, ownership.matrices(rows), jacobians.matrices(markets).transpose(0, 2, 1)


def _solve(matrices: Floats, right: Floats) -> Floats:
    """Many systems at once, with NaN for any that is singular."""
    with suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.solve(matrices, right), float)
    if len(matrices) == 1:
        return np.full(right.shape, np.nan)
    return np.concatenate([_solve(one[None], side[None]) for one, side in zip(matrices, right, strict=True)])
