"""Whether consumer surplus exists under an estimate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snfp_core.kernel.records import Rule
from snfp_core.model.integration import NO_SCHEME, even_rule
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.fitted_demand import FittedDemand
from snfp_core.wording import percent

_MARKETS = 200
_NODES = 8192
_TAIL = 6.0  # standard deviations. Normal tastes further out, one in a billion, are taken not to exist


class PriceTastes(NamedTuple):
    positive_share: float  # of consumers whose price coefficient is positive before any cap
    obstacle: str | None  # why surplus doesn't exist


def price_tastes(substitution: Substitution) -> PriceTastes:
    preferences = replace(substitution.preferences, price_cap=None)
    arrays, frame = substitution.read(substitution.indices[0], markets=_MARKETS)
    demand = FittedDemand.unsolved(preferences, arrays, frame)

    share = _upward_share(demand, preferences.choice.rule)
    somewhere = share > 0
    if substitution.estimate.scheme != NO_SCHEME:  # the estimate's own rule may have too few nodes to show a tail
        rule = even_rule(_NODES, substitution.parameters.dimensions)
        rim = rule._replace(nodes=_TAIL * rule.nodes / np.linalg.norm(rule.nodes, axis=0))
        share = _upward_share(demand, rule)
        somewhere = somewhere or _upward_share(demand, rim) > 0

    capped = substitution.price_cap is not None
    obstacle = None
    if preferences.utility.from_shares:
        obstacle = preferences.utility.why_withheld
    elif not demand.linear_in_price.all():
        obstacle = (
            "Surplus needs each consumer to value a dollar alike at all prices and products, and here they don't."
        )
    elif somewhere:
        some = f"{percent(share)} of" if share >= 1e-4 else "A few"
        obstacle = f"{some} consumers have a positive price coefficient, so their surplus doesn't exist."
        obstacle += " A cap would only make it a matter of the cap." if capped else ""
    elif capped:
        obstacle = "Surplus would depend on price_cap. Remove the cap, which no consumer needs here."
    return PriceTastes(share, obstacle)


def _upward_share(demand: FittedDemand, rule: Rule) -> float:
    """The sign of a consumer's coefficient is read off each market's first product, so the others can be left out."""
    first = demand.block.offsets[:-1]
    same_consumers = not (rule.fresh or len(demand.block.agent_ranges))
    if same_consumers and (demand.slopes[first] == demand.slopes[0]).all():
        first = first[:1]  # every market would give the same answer
    by_row = {name: getattr(demand.block, name) for name in ("shares", "x2", "nests")}
    block = demand.block._replace(
        offsets=np.arange(len(first) + 1), **{name: values[first] for name, values in by_row.items() if len(values)}
    )
    preferences = replace(demand.preferences, choice=demand.preferences.choice.under(rule))
    frame, prices = demand.frame.iloc[first], demand.prices[first]
    alone = FittedDemand(preferences, block, frame, prices, demand.delta[first], demand.slopes[first])
    return float(np.concatenate([response.upward for response in alone.responses()]).mean())
