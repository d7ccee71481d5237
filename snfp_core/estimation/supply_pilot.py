"""Where the search for demand and costs together starts.

Markups have a pole where demand stops sloping downward, and no search crosses it. So every start is on the right side.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from snfp_core.data.store import Store
from snfp_core.design.problem import PRICE_SLOPES, Problem
from snfp_core.errors import ConvergenceError
from snfp_core.estimation.pilot import Pilot, first_scheme, run_pilot, schemes_for, usual_starts
from snfp_core.estimation.search import MOST_FAILURES, Search
from snfp_core.inference.sandwich import sensitivity
from snfp_core.kernel.records import Floats
from snfp_core.model.parameters import Parameters
from snfp_core.moments.covariance import Covariance
from snfp_core.moments.passes import Passes, Sums
from snfp_core.moments.registry import is_identified, parameters_of
from snfp_core.moments.solutions import Solutions
from snfp_core.runner import Runner
from snfp_core.settings import Spec

_STEEP = 3.0  # Cauchy and Schwarz put the logit's lower root within 1 + sqrt(2) of these units
_TOLERANCE = 0.5  # standard errors
_MOST_PASSES = 30


def run_supply_pilot(problem: Problem, spec: Spec, store: Store, run: Runner) -> Pilot:
    """The estimates of demand alone, where its instruments suffice for that, with costs fitted to each."""
    assert problem.supply is not None
    parameters = parameters_of(problem, spec)
    markets, scheme = 0, first_scheme(schemes_for(problem, spec, parameters), parameters)
    usual = usual_starts(problem, spec, parameters)
    mildest = usual[min(1, len(usual) - 1)]
    steep = partial(_steep, problem, parameters)

    # A user's complete start stands alone, as it does without supply.
    given, alone = spec.estimation.start, _for_demand_alone(spec, parameters)
    is_complete = bool(given) and parameters.named(given)[parameters.free & ~parameters.linear].all()
    starts = [steep(mildest)]
    if not is_complete and is_identified(problem.without_supply(), alone):
        pilot = run_pilot(problem.without_supply(), alone, store, run, only_a_start=True)
        markets, scheme = pilot.markets, pilot.scheme
        starts = [np.pad(theta, (0, len(problem.terms.costs))) for theta in (pilot.theta, *pilot.rivals)]
        if problem.supply.settings.covariance is not None:
            # Users of the restriction often have no real price instrument, and then that estimate says little.
            tastes = [mildest] if pilot.held.any() else [mildest, starts[0]]
            starts = list(map(steep, tastes if parameters.entries else tastes[:1]))
    if given:
        own = np.where(parameters.in_theta2, usual[0], starts[0])
        own = np.array([given.get(name, value) for name, value in zip(parameters.names, own, strict=True)])
        starts = [own] if is_complete else [*starts, own]

    # The covariance is left out, since the other moments are linear in what is to be fitted.
    settings = replace(problem.supply.settings, covariance=None)
    passes = Passes.over(
        replace(problem, supply=replace(problem.supply, settings=settings)), parameters, scheme, spec.seed
    )
    complete = partial(_completed, passes, parameters, run)
    found = [theta for theta in map(complete, starts) if theta is not None]
    found = found or [theta for theta in [complete(steep(mildest))] if theta is not None]
    if not found:
        raise ConvergenceError(
            "No start for the supply moments: demand slopes upward for some products, so that they have no markups. "
            "Make the price coefficient lognormal under [model], or give a start for it under [estimation] start."
        )
    if problem.supply.settings.covariance is not None and len(parameters.names) > 1:
        with store.scratch() as scratch:
            whole = Passes.over(problem, parameters, scheme, spec.seed)
            whole = replace(whole, solutions=Solutions(scratch)).refitted(found[0], scratch, run)
            found = [_near_the_root(whole, parameters, complete, run, theta) for theta in found]
    return Pilot(
        markets=markets,
        theta=found[0],
        scheme=scheme,
        scaling=np.zeros((0, 0)),
        weight_root=np.zeros((0, 0)),
        lower=parameters.lower,
        upper=parameters.upper,
        held=~parameters.free,
        rivals=found[1:],
        effects=problem.effects,
    )


def _for_demand_alone(spec: Spec, parameters: Parameters) -> Spec:
    """Without the starts and bounds that only the joint search knows."""
    estimation, of_demand = spec.estimation, parameters.names[: parameters.theta2.stop]
    start = {name: value for name, value in estimation.start.items() if name in of_demand[parameters.theta2]}
    bounds = {name: ends for name, ends in estimation.bounds.items() if name in of_demand}
    return replace(spec, estimation=replace(estimation, start=start, bounds=bounds))


def _steep(problem: Problem, parameters: Parameters, theta: Floats) -> Floats:
    """With demand more elastic than the covariance restriction's lower root, so that the search ends at that one."""
    assert problem.supply is not None
    terms, side = problem.terms, problem.supply
    priced = [name for name in terms.linear if name in side.priced]
    if not priced:
        return theta
    # The term that is most plainly a price takes the whole slope.
    slopes = side.problem.blocks.arrays(side.problem.blocks.indices[0])[PRICE_SLOPES]
    signs = {name: np.sign(slopes[:, side.priced.index(name)]).mean() for name in priced}
    chosen = max(priced, key=lambda name: abs(signs[name]))

    # What the other terms leave of it, and of the logit's delta.
    first = len(terms.instruments)
    others = [first + i for i, name in enumerate(terms.linear) if name not in priced]
    both, gram = [first + terms.linear.index(chosen), -1], problem.gram
    explained = (
        gram[np.ix_(both, others)] @ np.linalg.lstsq(gram[np.ix_(others, others)], gram[np.ix_(others, both)])[0]
    )
    price, logit = np.sqrt(np.diag(gram[np.ix_(both, both)] - explained).clip(1e-300) / problem.moment_rows)

    steep = np.where(parameters.named(priced), 0.0, theta)
    steep[terms.linear.index(chosen)] = -np.sign(signs[chosen]) * _STEEP * max(logit, 1.0) / price
    return steep


def _completed(passes: Passes, parameters: Parameters, run: Runner, theta: Floats) -> Floats | None:
    """With the linear parameters at their best, or None if too many markets have no markups there."""
    sums = passes.sums(np.clip(theta, parameters.floor, parameters.upper), run, "Pilot")
    if sums.failures > MOST_FAILURES * passes.blocks.markets:
        return None
    return sums.theta - sensitivity(sums.G, passes.first_root, parameters.linear & parameters.free).A @ sums.g


def _near_the_root(
    passes: Passes, parameters: Parameters, complete: Callable[[Floats], Floats | None], run: Runner, start: Floats
) -> Floats:
    """A search in which the other moments alone set the linear parameters.

    The covariance is a product of two residuals, so it is linear in beta and gamma together only where both nearly
    fit. Far from there, a search that took it for linear would be led astray.
    """
    row, linear, root = passes.place_of(Covariance), parameters.linear & parameters.free, passes.first_root
    others = np.delete(root, row, axis=0)

    def evaluate(theta: Floats) -> Sums:
        completed = complete(theta) if linear.any() else None
        sums = passes.sums(theta if completed is None else completed, run, "Pilot")
        G = sums.G.copy()
        G[row] -= G[row] @ sensitivity(G, others, linear).A @ G  # the linear parameters follow the rest
        return replace(sums, G=G)

    # Price moves first. So far from its root, tastes would spread to make up for it, and stay at a false optimum.
    price_alone = copy(parameters)
    price_alone.free = parameters.free & ~parameters.in_theta2
    for searched in (price_alone, parameters) if parameters.entries and linear.any() else (price_alone,):
        start = Search(evaluate, searched, root, _TOLERANCE, _MOST_PASSES).minimise(start).theta
    return start
