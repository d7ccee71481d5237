"""A rule that is fine enough for what follows from the estimate.

The estimate averages over markets, so a rule that suits it can be too coarse for one market's markups or merger.
"""

from collections.abc import Callable

import numpy as np

from snfp_core.estimation.pilot import schemes_for
from snfp_core.kernel.records import Floats
from snfp_core.model.integration import NO_SCHEME, finer, kinked_ladder
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.fitted_demand import FittedDemand
from snfp_core.substitution.measures import measure

_CAP_ERROR = 5e-4  # relative, in the mean own- and cross-price elasticities
_CAP_MARKETS = 200
_ROW_ERROR = 0.005  # relative, in single rows
_ROWS_SPARED = 0.002  # a row next to a singularity never settles
_DRAWN_ROWS = 2500
_MOST_NODES = 4096


def settled(substitution: Substitution) -> Substitution:
    """With a rule for the cap, or one under which single rows' markups and elasticities hold."""
    if substitution.estimate.scheme == NO_SCHEME or substitution.design.utility.from_shares:
        return substitution
    if substitution.price_cap is not None:
        return _settled_for_cap(substitution)

    def markups_and_elasticities(current: Substitution, demand: FittedDemand) -> Floats:
        columns = measure(demand, current.ownership(demand)).columns
        return np.concatenate([columns["markup"], columns["own_price"]])

    return settled_for(substitution, markups_and_elasticities)


def settled_for(substitution: Substitution, outcome: Callable[[Substitution, FittedDemand], Floats]) -> Substitution:
    """Where the rule is ours to choose, the first that a finer one agrees with on `outcome`, in a draw of markets."""
    parameters = substitution.parameters
    ladder = schemes_for(substitution.design.problem, substitution.spec, parameters)
    rungs = [scheme for scheme in ladder if scheme.size >= substitution.estimate.scheme.size]
    if len(rungs) < 2 or substitution.price_cap is not None:
        return substitution
    draw = substitution.read(substitution.indices[0], markets=substitution.markets_with(_DRAWN_ROWS))
    found = {}
    for scheme in rungs:
        current = substitution.under(scheme)
        if len(current.preferences.choice.rule.weights) >= _MOST_NODES:
            break
        better = finer(scheme, parameters.dimensions)
        for one in (scheme, better):
            if one not in found:
                candidate = substitution.under(one)
                found[one] = outcome(candidate, FittedDemand.observed(candidate.preferences, *draw))
        if _agree(found[scheme], found[better]):
            break
    return current


def _agree(coarse: Floats, fine: Floats) -> bool:
    """Rows count relative to their own size, or to a tenth of the typical one. Those without a value don't count."""
    if coarse.shape != fine.shape:  # a market could be inverted under only one of the rules
        return True
    known = np.isfinite(coarse) & np.isfinite(fine)
    if not known.any():
        return True
    size = np.abs(fine[known])
    apart = np.abs(coarse - fine)[known] > _ROW_ERROR * np.maximum(size, 0.1 * size.mean())
    return bool(apart.mean() <= _ROWS_SPARED)


def _settled_for_cap(substitution: Substitution) -> Substitution:
    """The cap puts a kink in tastes, so whatever the user chose, climb until three rules give the same means."""
    draw = substitution.read(substitution.indices[0], markets=_CAP_MARKETS)
    earlier = []
    for scheme in kinked_ladder(substitution.parameters.dimensions):
        current = substitution.under(scheme)
        sums = measure(FittedDemand.observed(current.preferences, *draw), None).sums
        earlier.append([sums["own_price"][1], sums["cross_price"][1]])
        if len(earlier) > 2 and np.allclose(earlier[-3:-1], earlier[-1], rtol=_CAP_ERROR, atol=0):
            break
    return current
