"""Standard errors and 95% intervals for means over markets, from the parameters' covariance.

It is the delta method, sqrt(h' V h). Each gradient h comes from moving one parameter at a time, in a draw of markets
whose shares are inverted again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from snfp_core.data.blocks import market_sums
from snfp_core.kernel.records import Flags, Floats, Indices
from snfp_core.model.integration import rougher
from snfp_core.runner import Runner
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.fitted_demand import FittedDemand

_ROWS = 8000  # of each of the first blocks
_BLOCKS = 8

# From demand in some markets to each market's part in several means, as means x 2 x markets: see `parts_of_mean`.
Statistic = Callable[[Substitution, FittedDemand], Floats]


class Focus(NamedTuple):
    """For means that only some markets move. The draw is then of those, however rare they are."""

    select: Callable[[Substitution, FittedDemand], Flags]  # by market
    markets: float  # how many of them the means cover
    denominators: Floats  # of the means, over all markets


@dataclass(frozen=True)
class Means:
    statistic: Statistic
    count: int
    step: float  # in standard errors
    focus: Focus | None = None


def parts_of_mean(offsets: Indices, values: Floats, weights: Floats | float = 1.0) -> Floats:
    """By market: the weight of the rows' values that exist, and their weighted sum."""
    known = np.isfinite(values)
    return np.array([market_sums(offsets, weights * part) for part in (known, np.where(known, values, 0.0))])


def standard_errors(substitution: Substitution, means: Means, run: Runner) -> Floats:
    estimate, parameters, focus = substitution.estimate, substitution.parameters, means.focus
    variances = np.diag(estimate.covariance)
    moves_demand = parameters.named(substitution.design.utility.priced) | parameters.in_theta2
    moving = np.flatnonzero(moves_demand & (variances > 0))
    if not len(moving) or substitution.design.utility.from_shares:
        return np.full(means.count, np.nan)
    if focus and not focus.markets:
        return np.zeros(means.count)

    # A sigma at zero moves in its variance. Its step is long enough to drown any linear term that draws leave.
    in_variance = estimate.in_variance[moving]
    steps = np.where(in_variance, (0.05 / parameters.scale[moving]) ** 2, means.step * np.sqrt(variances[moving]))
    moves = np.eye(len(variances))[moving] * np.where(in_variance, np.sqrt(steps), steps)[:, None]

    scheme = rougher(estimate.scheme, parameters.dimensions)
    if scheme and substitution.price_cap is None:  # a gradient needs two digits
        substitution = substitution.under(scheme)
    each, indices = max(substitution.markets_with(_ROWS), 50), substitution.indices
    blocks = max(_BLOCKS, math.ceil(_BLOCKS * each * len(indices) / focus.markets)) if focus else _BLOCKS
    task = partial(_changes, substitution, means, estimate.theta + moves, each)
    markets, denominators, *changes = np.sum(list(run.map(task, indices[:blocks], "Errors")), axis=0)

    with np.errstate(invalid="ignore", divide="ignore"):
        if focus:
            denominators = focus.denominators * markets / focus.markets
        slopes = np.array(changes) / denominators / steps[:, None]
    return np.sqrt(np.einsum("ph,pq,qh->h", slopes, estimate.covariance[np.ix_(moving, moving)], slopes))


def interval(substitution: Substitution, name: str, mean: float | None, error: float) -> dict[str, float | None]:
    """The results' entries beside a mean, each of which starts with `name`. They are null where it is."""
    if mean is None or not np.isfinite(mean + error):
        return dict.fromkeys((f"{name}std_error", f"{name}lower", f"{name}upper"))
    half = float(stdtrit(substitution.estimate.degrees or np.inf, 0.975) * error)
    return {f"{name}std_error": float(error), f"{name}lower": mean - half, f"{name}upper": mean + half}


def _changes(substitution: Substitution, means: Means, thetas: Floats, most: int, index: int) -> Floats:
    """A column for each mean: its markets, its denominator, and the change in its numerator at each of `thetas`.

    A market counts only if the same rows of it have a value at every theta. One that came or went would swamp a slope.
    """
    draw = substitution.read(index, markets=None if means.focus else most)
    demand = FittedDemand.unsolved(substitution.preferences, *draw)
    if means.focus:
        demand = demand.take(np.flatnonzero(means.focus.select(substitution, demand))[:most])
    demand = demand.solved()

    parts = np.zeros((1 + len(thetas), means.count, 2, demand.block.markets))
    for part, moved in zip(parts, (demand, *map(demand.under, thetas)), strict=True):
        if moved.block.markets:
            part[..., np.isin(demand.block.keys, moved.block.keys)] = means.statistic(substitution, moved)
    denominators, numerators = parts[:, :, 0], parts[:, :, 1]
    counted = (denominators[0] > 0) & np.isclose(denominators, denominators[0], atol=0).all(axis=0)
    return (np.array([counted, denominators[0], *(numerators[1:] - numerators[0])]) * counted).sum(axis=-1)
