"""One market's simulated consumers: who they are, and their random coefficients."""

import numpy as np

from snfp_core.kernel.elementary import exp, normal_pair
from snfp_core.kernel.jit import called, inlined
from snfp_core.kernel.records import Block, Floats, Rule, Tastes, Workspace
from snfp_core.kernel.simd import LANES, largest, load, maximum, splat, store, total

MEAN, VARIANCE, LOWEST, HIGHEST = range(4)


@inlined
def seat_consumers(block: Block, market: int, rule: Rule, work: Workspace) -> int:
    """Fill the weights and traits where they differ by market, and return the width."""
    count = len(rule.weights)
    if len(block.agent_ranges):
        count = _seat_agents(block.agents, block.agent_ranges[market, 0], block.agent_ranges[market, 1], rule, work)
    width = -(-count // LANES) * LANES
    if rule.fresh:
        _draw_nodes(block.keys[market] ^ rule.salt, len(rule.nodes), width, work.traits)
    return width


@inlined
def set_coefficients(tastes: Tastes, theta2: Floats, width: int, work: Workspace) -> None:
    """Each consumer's coefficients at `theta2`, and their summary."""
    for k in range(len(tastes.sign)):
        first, out = tastes.by_term[tastes.starts[k]], work.coefficients[k]
        trait, value, typical = work.traits[tastes.trait[first]], theta2[first], 0.0
        if tastes.starts[k + 1] > tastes.starts[k] + 1 or tastes.sign[k] != 0.0 or tastes.ceiling[k] < np.inf:
            trait, value, typical = out, 1.0, _general_coefficients(tastes, k, theta2, width, work)
        mean = square = highest = negated_lowest = splat(0.0)
        for r in range(0, width, LANES):
            coefficient = value * load(trait, r)
            store(out, r, coefficient)
            weighted = load(work.weights, r) * coefficient
            mean, square = mean + weighted, square + weighted * coefficient
            highest, negated_lowest = maximum(highest, coefficient), maximum(negated_lowest, 0.0 - coefficient)
        work.summary[k, MEAN] = total(mean)
        work.summary[k, VARIANCE] = max(total(square) - total(mean) ** 2, 0.0)
        if tastes.sign[k] != 0.0:  # a lognormal's moments come from a tail that buys nothing, and make a poor start
            work.summary[k, MEAN], work.summary[k, VARIANCE] = tastes.sign[k] * np.exp(typical), 0.0
        work.summary[k, LOWEST], work.summary[k, HIGHEST] = -largest(negated_lowest), largest(highest)


@called
def _general_coefficients(tastes: Tastes, k: int, theta2: Floats, width: int, work: Workspace) -> float:
    """Fill in a coefficient that is more than one parameter times one trait, and return the mean of its index."""
    mean = splat(0.0)
    for r in range(0, width, LANES):
        value = splat(0.0)
        for p in tastes.by_term[tastes.starts[k] : tastes.starts[k + 1]]:
            value += theta2[p] * load(work.traits[tastes.trait[p]], r)
        mean += load(work.weights, r) * value
        if tastes.sign[k] != 0.0:
            value = tastes.sign[k] * exp(0.0 - maximum(0.0 - value, splat(-300.0)))
        store(work.coefficients[k], r, 0.0 - maximum(splat(-tastes.ceiling[k]), 0.0 - value))
    return total(mean)


@called
def _draw_nodes(key: np.uint64, terms: int, width: int, traits: Floats) -> None:
    for k in range(0, terms, 2):
        for r in range(0, width, LANES):
            first, second = normal_pair(key, (k << 32) + r)
            store(traits[k], r, first)
            if k + 1 < terms:
                store(traits[k + 1], r, second)


@called
def _seat_agents(agents: Floats, first: int, last: int, rule: Rule, work: Workspace) -> int:
    """Give each agent a run of consumers who share its weight and demographics, and return their number."""
    people, nodes, drawn = last - first, len(rule.weights), len(rule.nodes)
    count = people * nodes if rule.crossed else max(people, nodes)
    work.mass[0] = 0.0
    for person in range(people):
        start, stop = person * count // people, (person + 1) * count // people
        work.mass[0] += agents[0, first + person]
        for r in range(start, stop):
            node = r - start if rule.crossed else r % nodes
            work.weights[r] = agents[0, first + person] * (rule.weights[node] if rule.crossed else 1 / (stop - start))
            for k in range(drawn):
                work.traits[k, r] = rule.nodes[k, node]
            for row in range(1, len(agents)):
                work.traits[drawn + row - 1, r] = agents[row, first + person]
    for r in range(count, -(-count // LANES) * LANES):
        work.weights[r] = 0.0
        for row in range(len(work.traits) - 1):
            work.traits[row, r] = 0.0
    return count
