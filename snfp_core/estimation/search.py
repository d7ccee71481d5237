"""Minimising the GMM objective in few passes: Gauss-Newton steps, within bounds and a trust region."""

from dataclasses import dataclass, field, replace

import numpy as np

from snfp_core.estimation.local_model import LocalModel, learn_curvature, measure_curvature
from snfp_core.estimation.quasi_newton import quasi_newton
from snfp_core.estimation.stand_in import Evaluate, matched
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.parameters import ZERO_SIGMA, Parameters, Part
from snfp_core.moments.passes import Sums
from snfp_core.wording import agreeing, counted

MOST_FAILURES = 0.01  # a share of the markets. Beyond it, the rest are no fair sample
_NEGLIGIBLE = 0.05  # in units of utility
_CRAWL = 30  # passes
_PLAIN_STEPS = 5
_STALL = 12  # passes in which the objective hardly falls
_FIRST_RADIUS = 4.0  # in units of utility
_RUNAWAY = 40.0  # the same. The logit error would then decide almost no choice

Steps = list[tuple[float, float]]  # each pass's objective, and the step from it in standard errors


@dataclass(frozen=True)
class Optimum:
    theta: Floats
    sums: Sums  # of the last pass, within the tolerance of theta
    objective: float
    free: Flags  # neither fixed by the user nor stopped by a bound
    held: Flags  # not searched over at all
    failure: str = ""  # why this is no optimum
    steps: Steps = field(default_factory=list)
    crawled: bool = False  # it ran out of passes, or stalled
    ran_away: bool = False  # it was following a sigma upward without end

    @property
    def rank(self) -> tuple[bool, int, float]:
        """Lower is better. Leaving markets out lowers the objective too, so failures count before it."""
        return bool(self.failure), self.sums.failures, self.objective

    def after(self, earlier: "Optimum") -> "Optimum":
        return replace(self, steps=earlier.steps + self.steps)


@dataclass(frozen=True)
class Search:
    """One objective, |R g(theta)|^2, and how hard to look for its minimum."""

    evaluate: Evaluate
    parameters: Parameters
    weight_root: Floats
    tolerance: float
    max_passes: int
    rough: Evaluate | None = None  # the same passes under a much coarser rule

    def minimise(self, start: Floats, known: Sums | None = None) -> Optimum:
        """A local minimum from `start`. `known` may be a pass at or next to it, which saves making one."""
        parameters = self.parameters
        if known is None or (known.theta < parameters.floor).any():
            known = self.evaluate(np.clip(start, parameters.floor, parameters.upper))
        optimum = self._descend(known, parameters.free)
        optimum = self._with_columns_flipped(optimum)
        return self._with_exact_zeros(optimum)

    def distance(self, sums: Sums, free: Flags) -> Floats:
        """The Gauss-Newton step from a pass, within the bounds."""
        model = self._model(sums, free)
        return model.theta_at(model.step(np.inf, None)) - sums.theta

    def has_arrived(self, optimum: Optimum) -> bool:
        """Whether an optimum still is one, within the tolerance, now that its sums have been taken again."""
        model = self._model(optimum.sums, optimum.free)
        return model.size(model.step(np.inf, None)) < 2 * self.tolerance

    def _descend(self, sums: Sums, free: Flags) -> Optimum:
        """Gauss-Newton, and where that crawls, the slower search. A correlated Sigma is the usual cause."""
        parameters = self.parameters
        if self.rough is not None:
            optimum = self._descend_roughly(self.rough, sums, free)
            return self._finely._descend(optimum.sums, free).after(optimum) if optimum.failure else optimum
        correlated = (free & parameters.of(Part.SIGMA) & ~parameters.diagonal).any()
        optimum = self._take_steps(sums, free, min(self.max_passes, _CRAWL) if correlated else self.max_passes)
        return self._rescued(optimum, free) if optimum.crawled and self.max_passes > _CRAWL else optimum

    @property
    def _finely(self) -> "Search":
        return replace(self, rough=None)

    def _descend_roughly(self, rough: Evaluate, sums: Sums, free: Flags) -> Optimum:
        """Search under the coarse rule, matched to the last fine pass, until that search has nowhere to go."""
        model = self._model(sums, free)
        steps: Steps = []
        radius = _FIRST_RADIUS
        overshot = False  # the last step, four times as long as the next may be, raised the objective
        for _ in range(_CRAWL):
            # The match holds only nearby, so the search is kept within a trust region.
            nearby = self.parameters.within(radius, model.sums.theta)
            stand_in = replace(self._finely, evaluate=matched(rough, model.sums), parameters=nearby)
            found = stand_in._take_steps(model.sums, free, _CRAWL, newton=True)
            step = model.step_to(found.theta)
            steps.append((model.objective, model.size(step)))
            if not found.failure and model.size(step) < self.tolerance and (overshot or model.reach(step) < radius / 2):
                return self._arrived(model, step, steps)
            if (found.failure and not found.crawled) or self._running_away(model, step).any():
                break

            # Only the fine rule can say whether that was progress.
            trial = self._model(self.evaluate(found.theta), free)
            if _improves(trial, model, model.size(step * model.nonlinear)):
                radius, model, overshot = max(radius, 2 * model.reach(step)), trial, False
            elif trial.sums.failures > model.sums.failures:  # the coarse rule is blind to that
                break
            else:
                radius, overshot = model.reach(step) / 4, True
        return _failed(model, "the coarse rule is no guide", steps)

    def _take_steps(
        self, sums: Sums, free: Flags, passes: int, measured: Floats | None = None, newton: bool = False
    ) -> Optimum:
        """Trust-region steps in the `free` parameters, each of which costs one pass.

        The curvature that Gauss-Newton omits is learnt along the way, unless it has been `measured`. Where passes
        are cheap, `newton` measures it at each new place once a few steps have not sufficed.
        """
        model = self._model(sums, free)
        steps: Steps = []
        radius = _FIRST_RADIUS
        learnt = np.zeros((free.sum(), free.sum()))
        trusted = False  # whether that has earned its place in the next step
        for _ in range(passes):
            if _too_many_failures(model.sums):
                return _failed(
                    model, f"the shares of {counted(model.sums.failures, 'market')} could not be inverted", steps
                )

            # Stop once the model's own minimum is within the tolerance, unless the errors are too vague to tell.
            if newton and measured is None and len(steps) >= _PLAIN_STEPS:
                measured = self._curvature(model)
            curvature = learnt if trusted and measured is None else measured
            step = model.step(np.inf, curvature)
            size = model.size(step)
            steps.append((model.objective, size))
            if size < self.tolerance and (model.reach(step) < 1 or size < 1e-3 * self.tolerance):
                return self._arrived(model, step, steps)

            if (runaway := self._running_away(model, step)).any():
                return replace(_failed(model, _runaway(self.parameters.names_of(runaway)), steps), ran_away=True)

            if len(steps) > _STALL and steps[-1 - _STALL][0] - model.objective < 1e-5 * model.objective:
                break

            # Try the step, cut back to the trust region.
            if model.reach(step) > radius:
                step = model.step(radius, curvature)
            trial = self._model(self.evaluate(model.theta_at(step)), free)

            if _improves(trial, model, model.size(step * model.nonlinear)):
                # Accept it, learn from it, and allow a step twice as long.
                learnt, trusted = learn_curvature(learnt, model, trial)
                radius = max(radius, 2 * model.reach(step))
                model, measured = trial, None if newton else measured
            else:
                # Stay, and try a step a quarter as long without what was learnt.
                radius = model.reach(step) / 4
                trusted = False
                if radius < 1e-10:
                    return _failed(model, "no step lowers the objective, though its slope is not zero", steps)
        reason = f"after {counted(len(steps), 'pass', 'passes')} the step is still {steps[-1][1]:.2g} standard errors"
        return replace(_failed(model, reason, steps), crawled=True)

    def _running_away(self, model: LocalModel, step: Floats) -> Flags:
        """The sigmas that are beyond any real tastes and still rising, with no bound of the user's to stop them."""
        parameters, theta = self.parameters, model.sums.theta
        beyond = parameters.diagonal & (theta * parameters.typical_scale > _RUNAWAY) & np.isposinf(parameters.upper)
        return beyond & (model.theta_at(step) > theta)

    def _rescued(self, crawl: Optimum, free: Flags) -> Optimum:
        """BFGS finds the minimum's neighbourhood, and Newton's method confirms it."""
        parameters = self.parameters
        theta = quasi_newton(self.evaluate, crawl.sums, free, parameters, self.weight_root)

        # Columns of Sigma that have vanished are held at zero, where no slope could move them.
        may_vanish = (parameters.lower <= 0) & (parameters.upper >= 0)
        negligible = may_vanish & (
            np.abs(theta) * parameters.scale < np.where(parameters.squared, ZERO_SIGMA, _NEGLIGIBLE)
        )
        searched = free
        for position in np.flatnonzero(parameters.diagonal & free):
            column = parameters.column_of(int(position))
            if (negligible & (free | (theta == 0)))[column].all():
                theta[column] = 0.0
                free = free & ~column

        optimum = self._by_newton(self.evaluate(theta), free).after(crawl)

        # A user's own nodes need not average to zero, and then a sigma has a slope at zero after all.
        released = searched & (free | (parameters.lower < 0))
        if parameters.terms.own_nodes and not optimum.failure and (released & ~free).any():
            other = self._by_newton(optimum.sums, released)
            if not other.failure and other.objective < (1 - 1e-6) * optimum.objective:
                return other.after(optimum)
        return optimum

    def _by_newton(self, sums: Sums, free: Flags) -> Optimum:
        return self._take_steps(sums, free, self.max_passes, self._curvature(self._model(sums, free)))

    def _curvature(self, model: LocalModel) -> Floats:
        return measure_curvature(model, lambda nearby: self._model(self.evaluate(nearby), model.free))

    def _with_columns_flipped(self, optimum: Optimum) -> Optimum:
        """A column of Sigma and its negative give the same tastes, so a diagonal at zero may go on if flipped."""
        parameters = self.parameters
        for _ in range(parameters.dimensions):
            below = self._below(self._vanished(optimum)) & (optimum.theta != 0)
            if optimum.failure or not below.any():
                break
            flipped = np.clip(np.where(below, -optimum.theta, optimum.theta), parameters.floor, parameters.upper)
            other = self._descend(self.evaluate(flipped), parameters.free)
            if other.failure or other.objective >= optimum.objective:
                break
            optimum = other.after(optimum)
        return optimum

    def _with_exact_zeros(self, optimum: Optimum) -> Optimum:
        """Set the sigmas that stopped at the floor to zero, and estimate the rest again. More may then stop there."""
        parameters = self.parameters
        while not optimum.failure and (vanished := self._vanished(optimum) & ~optimum.held).any():
            negligible = np.abs(optimum.theta) * parameters.scale < _NEGLIGIBLE
            gone = vanished | (self._below(vanished) & negligible)
            theta = np.where(gone, np.clip(0.0, parameters.lower, parameters.upper), optimum.theta)
            optimum = self._descend(self.evaluate(theta), ~optimum.held & ~gone).after(optimum)
        return optimum

    def _vanished(self, optimum: Optimum) -> Flags:
        """The diagonal entries of Sigma that have reached zero."""
        parameters = self.parameters
        at_floor = parameters.diagonal & parameters.free & (optimum.theta <= parameters.floor * (1 + 1e-9))
        return at_floor & ((parameters.floor > parameters.lower) | (parameters.lower == 0))

    def _below(self, diagonals: Flags) -> Flags:
        """The free entries of Sigma under these diagonal ones."""
        columns = [self.parameters.column_of(int(position)) for position in np.flatnonzero(diagonals)]
        return np.any([np.zeros_like(diagonals), *columns], axis=0) & self.parameters.free & ~diagonals

    def _model(self, sums: Sums, free: Flags) -> LocalModel:
        return LocalModel(sums, free, self.parameters, self.weight_root)

    def _arrived(self, model: LocalModel, step: Floats, steps: Steps) -> Optimum:
        """The last step is too short to need a pass of its own."""
        parameters = self.parameters
        theta = model.theta_at(step)
        inside = (theta > parameters.floor * (1 + 1e-9 * parameters.squared)) & (theta < parameters.upper)
        return Optimum(theta, model.sums, model.objective, model.free & inside, ~model.free, "", steps)


def _failed(model: LocalModel, reason: str, steps: Steps) -> Optimum:
    return Optimum(model.theta_at(model.best), model.sums, model.objective, model.free, ~model.free, reason, steps)


def _runaway(names: list[str]) -> str:
    verbs = agreeing(len(names), "keeps rising, and already spreads", "keep rising, and already spread")
    return f"{', '.join(names)} {verbs} utility by over {_RUNAWAY:.0f} times the logit's scale"


def _too_many_failures(sums: Sums) -> bool:
    return sums.failures > MOST_FAILURES * (sums.failures + sums.markets)


def _improves(trial: LocalModel, model: LocalModel, size: float) -> bool:
    before, after = model.sums.failures, trial.sums.failures
    if after > before and _too_many_failures(trial.sums):
        return False  # leaving markets out lowers the objective too
    # Objectives can't be compared below rounding error, nor closely over different markets.
    return trial.objective <= model.objective or size < (1e-4 if before == after else 1.0)
