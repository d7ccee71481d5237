"""The pilot: a nested fixed point estimate on a random draw of markets, and what the online pass takes from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from snfp_core import keys
from snfp_core.data.blocks import Blocks
from snfp_core.data.store import MemoryStore, Store
from snfp_core.design.problem import Problem
from snfp_core.estimation.refusals import not_converged, refuse_absorbed
from snfp_core.estimation.search import Optimum, Search
from snfp_core.inference.sandwich import inverse_root, sensitivity
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.integration import NO_SCHEME, Scheme, finer, ladder, rougher
from snfp_core.model.parameters import Parameters, Part
from snfp_core.moments.demand import Demand
from snfp_core.moments.passes import Passes, Sums
from snfp_core.moments.registry import parameters_of
from snfp_core.moments.solutions import Solutions
from snfp_core.runner import Runner, Serial
from snfp_core.settings import Spec

_TOLERANCE = 0.05  # in the pilot's standard errors
_MOST_PASSES = 100
_INTEGRATION_ERROR = 0.02  # in the full sample's; the check at the final estimate allows 0.05
_BOX = 15.0  # the pilot's standard errors from its estimate to the edge of the online pass's box
_START_RHOS = (0.4, 0.7, 0.1)  # delta is nearly linear in rho, so the first step finds it from any of these
_GROWTH = 4
_MOST_GROWTH = 64
_USUAL_PRODUCTS = 4


@dataclass(frozen=True)
class Pilot:
    markets: int
    theta: Floats
    scheme: Scheme
    scaling: Floats  # A, as parameters x moments
    weight_root: Floats  # of the W in A
    lower: Floats
    upper: Floats
    held: Flags  # not identified, and so left where it is during the online pass
    rivals: list[Floats]  # other local optima
    effects: Store | None  # holds the absorbed effects as they stand after the pilot
    effects_move: bool = False

    def applied_to(self, problem: Problem) -> Problem:
        """For passes over all markets, in which the effects may stay where they are."""
        return replace(problem, effects=self.effects)

    def demand_in(self, problem: Problem) -> Demand:
        """For the online pass."""
        return Demand(replace(problem, effects=self.effects, effects_move=self.effects_move))


def schemes_for(problem: Problem, spec: Spec, parameters: Parameters) -> list[Scheme]:
    if problem.terms.own_nodes:
        return [NO_SCHEME]
    return ladder(spec.integration, parameters.dimensions, problem.blocks.markets)


def first_scheme(schemes: list[Scheme], parameters: Parameters) -> Scheme:
    return schemes[min(4 if parameters.dimensions == 1 else 2, len(schemes) - 1)]


def run_pilot(problem: Problem, spec: Spec, store: Store, run: Runner, only_a_start: bool = False) -> Pilot:
    """The absorbed effects start as the plain logit's. They are fitted again at the pilot, and kept in `store`.

    Under the exponential moment the pilot only gives a start, and takes it from the rows that sold. With micro
    moments it only gives a start too, since the online pass can't use them.
    """
    only_a_start = only_a_start or not problem.has_single_pass
    problem = replace(problem, shelf=None)
    parameters = parameters_of(problem, spec)
    pilot = next(run.map(partial(_estimate, problem, spec, grow=not only_a_start), [None], "Pilot"))
    if not only_a_start and problem.level_count and parameters.entries and pilot.markets < problem.blocks.markets:
        solve = partial(Passes.over(problem, parameters, pilot.scheme, spec.seed).solve, pilot.theta)
        problem = Demand(problem).with_moving_effects(solve, pilot.theta[parameters.theta2], store, run)
        pilot = next(run.map(partial(_estimate, problem, spec), [pilot], "Pilot"))
    return replace(pilot, effects=problem.effects, effects_move=problem.effects_move)


def _estimate(problem: Problem, spec: Spec, earlier: Pilot | None, grow: bool = True) -> Pilot:
    parameters = parameters_of(problem, spec)
    schemes = schemes_for(problem, spec, parameters)
    total = problem.blocks.markets
    size = min(earlier.markets if earlier else spec.estimation.pilot_markets, total)
    largest = max(size, _largest_draw(problem, spec))
    starts = [earlier.theta, *earlier.rivals] if earlier else usual_starts(problem, spec, parameters)
    scheme = first_scheme(schemes, parameters)
    while True:
        draw = _Draw(problem, spec, parameters, problem.blocks.head(size))
        optima = draw.optima(scheme, starts)
        held = draw.unidentified(optima[0])
        enough = scheme if held.any() and scheme == schemes[-1] else draw.coarsest(schemes, optima[0])
        if enough.size > scheme.size:
            # The rule is too coarse: go on from the same optima with a finer one.
            scheme = enough
            starts = [optimum.theta for optimum in optima]
        elif held.any() and grow and size < largest:
            # The draw says too little: start afresh on a larger one.
            size = min(_GROWTH * size, largest)
            starts = usual_starts(problem, spec, parameters)
        else:
            # A sigma that refinement may yet raise needs more nodes than it does here.
            return draw.conclude(scheme if held.any() else enough, optima, held)


def _largest_draw(problem: Problem, spec: Spec) -> int:
    """Where refinement will follow, wide markets grow no further in rows than the paper's markets of four would."""
    first, total = spec.estimation.pilot_markets, problem.blocks.markets
    largest = min(_MOST_GROWTH * first, total // 2)
    most_rows = _MOST_GROWTH * first * _USUAL_PRODUCTS
    if not spec.estimation.refine or largest * problem.rows / total <= most_rows:
        return largest
    size = first
    while _GROWTH * size * problem.rows / total <= most_rows:
        size *= _GROWTH
    return size


def usual_starts(problem: Problem, spec: Spec, parameters: Parameters) -> list[Floats]:
    """Little, some and much spread in tastes, in units that the data set. A user's complete start stands alone."""
    centre = np.zeros(len(parameters.names))
    for position in np.flatnonzero(parameters.of(Part.MU)):
        centre[position] = np.log(2 / problem.scales.random[parameters.entry_at(int(position)).term])
    starts = []
    for number, spread in enumerate((1.5, 0.5, 4.0) if parameters.dimensions else (0.0,)):
        words = keys.keyed(np.arange(len(centre), dtype=np.uint64), 0, "start", number)
        uneven = 2 ** (words / 2.0**64 - 0.5) / np.sqrt(max(parameters.dimensions, 1))
        centre[parameters.of(Part.RHO)] = _START_RHOS[number]
        starts.append(np.where(parameters.diagonal, spread * uneven / parameters.scale, centre))
    if given := spec.estimation.start:
        own = np.array([given.get(name, value) for name, value in zip(parameters.names, starts[0], strict=True)])
        complete = parameters.named(given)[parameters.free & parameters.in_theta2].all()
        return [own] if complete else [own, *starts]
    return starts


@dataclass(frozen=True)
class _Draw:
    """The estimation on one draw of markets."""

    problem: Problem
    spec: Spec
    parameters: Parameters
    blocks: Blocks
    solutions: Solutions = field(default_factory=lambda: Solutions(MemoryStore()))

    @cached_property
    def first_root(self) -> Floats:
        return Passes.over(self.problem, self.parameters, NO_SCHEME, self.spec.seed).first_root

    @property
    def weight_root(self) -> Floats:
        root = self.first_root
        return np.eye(len(root)) if self.spec.estimation.pilot_weighting == "identity" else root

    def sums(self, scheme: Scheme, theta: Floats) -> Sums:
        passes = Passes.over(self.problem, self.parameters, scheme, self.spec.seed)
        groupings = (passes.clustering.weights_by,)
        return replace(passes, blocks=self.blocks, groupings=groupings, solutions=self.solutions).sums(theta, Serial())

    def optima(self, scheme: Scheme, starts: list[Floats]) -> list[Optimum]:
        """The distinct local optima, best first. If no search converges, the best place that one reached."""
        parameters = self.parameters
        coarse = rougher(scheme, parameters.dimensions)
        rough = partial(self.sums, coarse) if coarse else None
        search = Search(partial(self.sums, scheme), parameters, self.weight_root, _TOLERANCE, _MOST_PASSES, rough)
        found = []
        for start in starts:
            sums = self.sums(scheme, np.clip(start, parameters.floor, parameters.upper))
            refuse_absorbed(sums, self.first_root, parameters)
            found.append(search.minimise(start, sums))
        found.sort(key=lambda optimum: optimum.rank)
        if found[0].sums.failures > self.blocks.markets / 2:
            raise not_converged(found[0], "The pilot failed from every start")
        distinct = found[:1]
        for optimum in found[1:]:
            if not optimum.failure and all(self._apart(optimum, other) for other in distinct):
                distinct.append(optimum)
        return distinct

    def coarsest(self, schemes: list[Scheme], optimum: Optimum) -> Scheme:
        """The first scheme whose refinement would hardly move the full sample's estimate."""
        if len(schemes) == 1:
            return schemes[0]
        response = sensitivity(optimum.sums.G, self.first_root, optimum.free)
        share = self.blocks.markets / self.problem.blocks.markets
        allowed = _INTEGRATION_ERROR * response.errors(optimum.sums.market_covariance) * np.sqrt(share)
        moments: dict[Scheme, Floats] = {}
        for scheme in schemes[:-1]:
            better = finer(scheme, self.parameters.dimensions)
            for one in {scheme, better} - moments.keys():
                moments[one] = self._moments(one, optimum.theta)
            if (np.abs(response.A @ (moments[scheme] - moments[better])) <= allowed).all():
                return scheme
        return schemes[-1]

    def unidentified(self, optimum: Optimum) -> Flags:
        """Parameters too uncertain to scale the online pass by. A sigma must be two standard errors above zero."""
        parameters, errors = self.parameters, self._errors(optimum)
        clear = np.abs(optimum.theta) > 2 * errors
        precise = (errors * parameters.scale < 1) & ~parameters.diagonal
        vague = ~parameters.linear & (~(clear | precise) | bool(optimum.failure))
        singular = sensitivity(optimum.sums.G, self.weight_root, optimum.free).unidentified
        return parameters.free & (vague | singular | ~optimum.free)

    def conclude(self, scheme: Scheme, optima: list[Optimum], held: Flags) -> Pilot:
        """A = (Phi' W Phi)^+ Phi' W, as in Algorithm 1, and the box that the iterates are projected on."""
        parameters, estimation = self.parameters, self.spec.estimation
        theta = optima[0].theta
        sums = self.sums(scheme, theta)
        root = self.first_root
        if estimation.weighting == "two_step":
            squares = sums.scatters.by[self.problem.clustering.weights_by].squares
            efficient = inverse_root(squares, root, estimation.ridge)
            root = root if efficient is None else efficient
        response = sensitivity(sums.G, root, parameters.free & ~held)
        room = _BOX * response.errors(sums.market_covariance)
        return Pilot(
            markets=self.blocks.markets,
            theta=theta,
            scheme=scheme,
            scaling=response.A * sums.markets,  # Phi is G's mean over markets
            weight_root=root,
            lower=np.maximum(theta - room, parameters.lower),
            upper=np.minimum(theta + room, parameters.upper),
            held=held,
            rivals=[optimum.theta for optimum in optima[1:]],
            effects=None,
        )

    def _moments(self, scheme: Scheme, theta: Floats) -> Floats:
        passes = Passes.over(self.problem, self.parameters, scheme, self.spec.seed)
        solutions = replace(self.solutions, read_only=True)
        return replace(passes, blocks=self.blocks, slopes=False, solutions=solutions).sums(theta, Serial()).g

    def _errors(self, optimum: Optimum) -> Floats:
        return sensitivity(optimum.sums.G, self.weight_root, optimum.free).errors(optimum.sums.market_covariance)

    def _apart(self, one: Optimum, other: Optimum) -> bool:
        gap = np.abs(one.theta - other.theta)
        errors = np.maximum(self._errors(one), self._errors(other))
        return bool(((gap > 0.5 * errors) & (gap * self.parameters.scale > 0.05))[~self.parameters.linear].any())
