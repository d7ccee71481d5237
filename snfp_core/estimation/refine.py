"""From the single pass to the full-sample GMM estimate, with its covariance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from snfp_core.data.store import Store
from snfp_core.design.clustering import label_of
from snfp_core.design.problem import Problem
from snfp_core.errors import ConvergenceError
from snfp_core.estimation import integration_error
from snfp_core.estimation.fit import Fit
from snfp_core.estimation.pilot import Pilot, schemes_for
from snfp_core.estimation.refusals import not_converged, not_unique, refuse_absorbed
from snfp_core.estimation.search import MOST_FAILURES, Optimum, Search
from snfp_core.estimation.stand_in import Evaluate
from snfp_core.inference.alternatives import compare_two_way, compare_weights
from snfp_core.inference.hansen import overidentification
from snfp_core.inference.identification import MOST_BIAS, strength
from snfp_core.inference.linearisation import linearise, without_rejected_spreads
from snfp_core.inference.sandwich import cluster_count, inverse_root, sensitivity
from snfp_core.inference.uncertainty import uncertainty
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.choice import choice_model
from snfp_core.model.integration import NO_SCHEME, Scheme, finer, rougher
from snfp_core.moments.passes import Passes, Sums
from snfp_core.moments.registry import parameters_of
from snfp_core.moments.solutions import Solutions
from snfp_core.notices import advice
from snfp_core.results import SearchStep
from snfp_core.runner import Runner
from snfp_core.settings import Spec
from snfp_core.wording import counted

_MOST_ROUNDS = 20
_NEAR = 1.0  # standard errors. From so near, a pass that is already made is the better start


class Refinement:
    """Passes over all the markets of one problem. `scratch` takes the inversions and the absorbed effects.

    Without `check`, the rule is taken as it is, and identification goes untested.
    """

    def __init__(
        self, problem: Problem, spec: Spec, scheme: Scheme, scratch: Store, run: Runner, check: bool = True
    ) -> None:
        self._problem = problem
        self._spec = spec
        self._scratch = scratch
        self._run = run
        self._check = check
        self.parameters = parameters_of(problem, spec)
        self.count = 0  # of passes
        self.last_theta = np.zeros(0)  # at or next to the estimate, where `passes` remembers its inversions
        self.steps: list[SearchStep] = []
        self.errors_of_coarser_rules: list[float] = []  # those that it has given up
        self.passes: Passes
        self._use(scheme)

    def refine(self, start: Floats, rivals: Sequence[Floats] = (), second_start: Floats | None = None) -> Fit:
        """The GMM estimate, from the best of these starts. Under `auto`, the rule gets finer while it matters.

        The second step starts where the first ended, unless a two-step estimate near its own is known.
        """
        starts = [start, *rivals]
        while True:
            first_step, optimum, root = self._both_steps(starts, second_start)
            error = self._integration_error(optimum.sums, root, optimum.free)
            if (error or 0) < integration_error.ALLOWED or not self._use_finer_rule():
                return self._fit(optimum.theta, optimum.sums, root, optimum.free, first_step, error)
            self.errors_of_coarser_rules.append(error or 0.0)
            starts = [optimum.theta if first_step is None else first_step]
            second_start = optimum.theta

    def point_estimate(self, start: Floats, second_start: Floats) -> Floats:
        """The same estimate under the rule as it is, without errors or tests."""
        _, optimum, root = self._both_steps([start], second_start)
        if (unidentified := sensitivity(optimum.sums.G, root, optimum.free).unidentified).any():
            raise not_unique(self.parameters.names_of(unidentified))
        return optimum.theta

    def _both_steps(self, starts: list[Floats], second_start: Floats | None) -> tuple[Floats | None, Optimum, Floats]:
        """The first step's estimate if there is a second, the last step's optimum, and the root of its weights."""
        # The first step is 2SLS.
        if self._effects_move_moments:
            self.passes = self.passes.refitted(self._within_limits(starts[0]), self._scratch, self._run)
        root = self.passes.first_root
        first = min((self._minimise("2sls", root, theta) for theta in starts), key=lambda optimum: optimum.rank)
        first = self._converged(first, "2sls", root)
        root = self.passes.first_root
        if self._spec.estimation.weighting == "2sls" or len(root) <= self.parameters.free.sum():
            return None, first, root

        # The second weights the moments by the inverse of their covariance there.
        root = self._efficient_root(first.sums)
        if second_start is None or replace(self._search(root), tolerance=_NEAR).has_arrived(first):
            second = self._minimise("two_step", root, first.theta, first.sums)
        else:
            second = self._minimise("two_step", root, second_start)
        return first.theta, self._converged(second, "two_step", root), root

    def repeats(self, pilot: Pilot) -> bool:
        """Whether the first step has the pilot's own objective, by which its other optima are already worse."""
        everything = pilot.markets == self._problem.blocks.markets and self._problem.has_single_pass
        return everything and self._spec.estimation.pilot_weighting != "identity"

    def plug_in(self, theta: Floats, pilot: Pilot) -> Fit:
        """The paper's inference: the sandwich at the single pass's estimate, with the pilot's weighting matrix."""
        parameters, root = self.parameters, pilot.weight_root
        self.passes = self.passes.refitted(theta, self._scratch, self._run)
        sums = self._sums(theta)
        if sums.failures > MOST_FAILURES * self._problem.blocks.markets:
            raise ConvergenceError(
                f"At the single pass's estimate the shares of {counted(sums.failures, 'market')} could not be "
                f"inverted. {advice('inversion_failed')}"
            )
        at_bound = (theta <= parameters.floor) | (theta == 0) | (theta >= parameters.upper)
        free = parameters.free & ~(pilot.held & at_bound)
        fit = self._fit(theta, sums, root, free, None, self._integration_error(sums, root, free))
        step = self._search(root).distance(sums, free)
        step_left = float(np.max(np.abs(step[free]) / fit.errors[free], initial=0.0))
        # What the pass held was never estimated on all markets.
        return replace(fit, step_left=step_left, uncertainty=fit.uncertainty.without(pilot.held))

    def _use(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.passes = replace(
            Passes.over(self._problem, self.parameters, scheme, self._spec.seed),
            groupings=tuple(self._problem.clustering.groupings),
            influence=scheme.method == "shared",
            # Only exact slopes show that the effects absorb a parameter.
            solutions=Solutions(self._scratch, rough_at_first=not self._problem.level_count),
        )

    def _use_finer_rule(self) -> bool:
        schemes = schemes_for(self._problem, self._spec, self.parameters)
        left = [scheme for scheme in schemes if scheme.size > self.scheme.size]
        if left:
            self._use(finer(self.scheme, self.parameters.dimensions) if len(left) > 1 else left[0])
        return bool(left)

    def _sums(self, theta: Floats) -> Sums:
        self.count += 1
        sums = self.passes.sums(theta, self._run, "Refinement")
        if self.count == 1:
            refuse_absorbed(sums, self.passes.first_root, self.parameters)
        return sums

    def _search(self, root: Floats) -> Search:
        estimation = self._spec.estimation
        return Search(self._sums, self.parameters, root, estimation.tolerance, estimation.max_passes, self._rough())

    def _rough(self) -> Evaluate | None:
        scheme = rougher(self.scheme, self.parameters.dimensions)
        if scheme is None:
            return None
        choice, solutions = choice_model(self.parameters, scheme, self._spec.seed), Solutions(self._scratch, "rough")
        passes = replace(self.passes, choice=choice, groupings=(), solutions=solutions)
        return partial(passes.sums, run=self._run, label="Refinement")

    def _minimise(self, weighting: str, root: Floats, start: Floats, known: Sums | None = None) -> Optimum:
        optimum = self._search(root).minimise(start, known)
        self.steps += [{"weighting": weighting, "objective": value, "step": step} for value, step in optimum.steps]
        return optimum

    def _converged(self, optimum: Optimum, weighting: str, root: Floats) -> Optimum:
        """The optimum with the effects fitted there, so that a covariance can be taken from its sums, or an error."""
        for _ in range(_MOST_ROUNDS):
            if not optimum.failure and self._is_no_root(optimum):
                optimum = replace(optimum, failure="the covariance restriction has no root")
            if optimum.failure:
                raise not_converged(optimum, supply=self._problem.supply)
            if not any(family.has_effects for family in self.passes.families):
                return optimum
            self.passes = self.passes.refitted(optimum.theta, self._scratch, self._run)
            optimum = replace(optimum, sums=self._sums(optimum.theta))
            if weighting == "2sls":  # these weights follow the effects, and must not remember the start
                root = self.passes.first_root
            if not self._effects_move_moments or self._search(root).has_arrived(optimum):
                return optimum
            optimum = self._minimise(weighting, root, optimum.theta, optimum.sums)
        raise not_converged(replace(optimum, failure="the estimate and the absorbed effects keep moving each other"))

    def _is_no_root(self, optimum: Optimum) -> bool:
        """An exactly identified search has met every moment, unless it ended at the turning point of a quadratic."""
        supply = self._problem.supply
        if supply is None or supply.settings.covariance is None or len(optimum.sums.g) != optimum.free.sum():
            return False
        sums = optimum.sums
        left = sums.g + sums.G @ (optimum.theta - sums.theta)
        return bool((np.abs(left) > 0.1 * np.sqrt(np.diag(sums.market_covariance)) + 1e-9).any())

    @property
    def _effects_move_moments(self) -> bool:
        return any(family.effects_move_moments for family in self.passes.families)

    def _within_limits(self, theta: Floats) -> Floats:
        return np.clip(theta, self.parameters.floor, self.parameters.upper)

    def _efficient_root(self, sums: Sums) -> Floats:
        units = self._problem.clustering.weights_by
        root = inverse_root(sums.scatters.centred(units), self.passes.balanced_root(sums))
        if root is None:
            count = sums.scatters.by[units].groups
            raise ConvergenceError(
                f"No two-step estimate: the covariance of {len(sums.g)} moments over {count:,} "
                f"values of {label_of(units)} is singular, as when they are too few or a dummy marks one of them. Use "
                'fewer instruments, or set [estimation] weighting = "2sls" or a finer weights_by.'
            )
        return root

    def _integration_error(self, sums: Sums, root: Floats, free: Flags) -> float | None:
        if not self._check or self.scheme == NO_SCHEME:
            return None
        better = choice_model(self.parameters, finer(self.scheme, self.parameters.dimensions), self._spec.seed)
        return integration_error.integration_error(self.passes, better, sums, root, free, self._run)

    def _fit(
        self, theta: Floats, sums: Sums, root: Floats, free: Flags, first_step: Floats | None, error: float | None
    ) -> Fit:
        problem, parameters = self._problem.of_moments, self.parameters
        clustering = problem.clustering
        first_root, balanced_root = self.passes.first_root, self.passes.balanced_root(sums)
        small_sample = self._spec.estimation.small_sample

        model = linearise(sums, theta, free, parameters, self._sums)
        self.last_theta = model.nearby.theta
        model = without_rejected_spreads(model, sums, root, clustering.ways)
        A, unidentified = sensitivity(model.G, root, model.estimated)
        if unidentified.any():
            raise not_unique(parameters.names_of(unidentified), problem.supply)
        effects_factor = problem.effects_factor if small_sample else 1.0
        fit = Fit(
            theta=theta,
            scheme=self.scheme,
            free=free,
            weight_root=root,
            sums=sums,
            sensitivity=A,
            uncertainty=uncertainty(problem, sums, model, A, first_step is not None, small_sample),
            clusters=cluster_count(sums.scatters, clustering.ways),
            overidentification=overidentification(sums, balanced_root, free, clustering.ways, effects_factor),
            first_step=first_step,
            two_way=compare_two_way(A, sums, clustering) if clustering.checked else None,
            integration_error=error,
        )
        if first_step is not None:
            check = compare_weights(first_step, theta, A, sums, model, first_root, clustering, parameters)
            fit = replace(fit, weighting=check)
        if not self._check:
            return fit

        self.passes = self.passes.refitted(model.nearby.theta, self._scratch, self._run, derivatives=True)
        found = strength(self.passes, model.nearby, model.estimated, parameters.endogenous, A, self._run)
        spread = fit.uncertainty.resting_on(found.effective_clusters) if small_sample else fit.uncertainty
        fit = replace(fit, strength=found, uncertainty=spread)
        if (bias := np.nanmax(np.abs(found.bias), initial=0.0)) > MOST_BIAS:
            test = overidentification(sums, balanced_root, free, clustering.ways, effects_factor, bias)
            fit = replace(fit, overidentification=test)
        return fit
