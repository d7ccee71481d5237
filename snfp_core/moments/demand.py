"""BLP's demand moment: g = Z' xi, with xi = delta(theta2) - X1 beta - the absorbed effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snfp_core.data import absorb
from snfp_core.data.store import Store
from snfp_core.design.problem import EFFECTS, Problem
from snfp_core.kernel.records import VECTOR, Floats
from snfp_core.moments.family import Contribution, Solved
from snfp_core.runner import Runner

_ROUGHLY = 1e-4  # a test of identification needs few digits, and so does a pilot
_ANCHOR = "effects-anchor"


@dataclass(frozen=True)
class Demand:
    """Z is residualised on the effects, so g doesn't depend on them. Its covariance and the online pass do."""

    problem: Problem
    slope_effects: Store | None = None  # holds the effects in d delta / d theta2, if they were fitted

    effects_move_moments = False

    @property
    def names(self) -> list[str]:
        return self.problem.terms.instruments

    @property
    def nonlinear(self) -> list[str]:
        return []

    @property
    def first_root(self) -> Floats:
        return self.problem.first_root

    @property
    def has_effects(self) -> bool:
        return self.problem.effects is not None

    def effects_in(self, index: int) -> Floats:
        """A block's absorbed effects by row, or an empty array without any."""
        store = self.problem.effects
        return VECTOR if store is None else np.ascontiguousarray(store.load(EFFECTS, index)["values"][:, 0])

    def effects_slopes_in(self, index: int) -> tuple[Floats, Floats]:
        """Where the effects move: their slopes in theta2 (rows x theta2), and the theta2 at which they were fitted."""
        assert self.problem.effects is not None
        store = self.problem.effects
        return store.load(EFFECTS, index)["values"][:, 1:], store.load(_ANCHOR)["theta2"]

    def prepared(self, theta: Floats, solve: Callable[[int], Solved], run: Runner) -> "Demand":
        return self

    def contribute(self, solved: Solved) -> Contribution:
        arrays = solved.arrays
        x1, z, slopes = arrays["x1"], arrays["z"], solved.slopes
        xi = solved.delta - x1 @ solved.theta[: x1.shape[1]]
        if self.has_effects:
            xi -= self.effects_in(solved.number)[: len(xi)]
        if self.problem.effects_move:
            moves, anchor = self.effects_slopes_in(solved.number)
            xi -= moves[: len(xi)] @ (solved.theta[x1.shape[1] :] - anchor)
            slopes = slopes - moves[: len(xi), : slopes.shape[1]]  # it has no columns in a pass without slopes
        if self.slope_effects is not None:
            slopes = slopes - self.slope_effects.load("slope-effects", solved.number)["values"]
        if solved.failed.any():
            z = z * ~np.repeat(solved.failed, np.diff(arrays["offsets"]))[:, None]
        in_gamma = np.zeros((len(xi), len(self.problem.terms.costs)))
        return Contribution(arrays, z, xi, np.hstack([-x1, slopes, in_gamma]))

    def refitted(
        self, solve: Callable[[int], Solved], store: Store, run: Runner, derivatives: bool = False
    ) -> "Demand":
        """The effects are those of a regression of delta - X1 beta on their dummies."""
        if not self.has_effects:
            return self
        blocks, levels = self.problem.blocks, self.problem.level_count
        if derivatives and not solve(blocks.indices[0]).slopes.shape[1]:
            return self
        if derivatives:
            slopes = absorb.fit_effects(blocks, levels, lambda index: solve(index).slopes, tolerance=_ROUGHLY)
            absorb.store_by_row(blocks, slopes, store, "slope-effects", run)
            return replace(self, slope_effects=store)
        return self._fitted(solve, store, run, moving=False)

    def with_moving_effects(self, solve: Callable[[int], Solved], theta2: Floats, store: Store, run: Runner) -> Problem:
        """The effects at `theta2`, where `solve` inverts, and their slopes: the effects in d delta / d theta2.

        Z is orthogonal to the effects over all markets, but not over a draw of them or over one. There, effects that
        stayed behind when theta2 moved would add noise to g and G, and pull the estimate back.
        """
        store.save(_ANCHOR, 0, {"theta2": theta2.copy()})
        return self._fitted(solve, store, run, moving=True).problem

    def _fitted(self, solve: Callable[[int], Solved], store: Store, run: Runner, moving: bool) -> "Demand":
        blocks, levels = self.problem.blocks, self.problem.level_count
        list(run.map(partial(self._store_gross_xi, solve, store, moving), blocks.indices, "Fixed effects"))
        fit = partial(absorb.fit_effects, blocks, levels, lambda index: store.load("gross-xi", index)["values"])
        absorb.store_by_row(blocks, fit(tolerance=_ROUGHLY) if moving else fit(), store, EFFECTS, run)
        store.remove("gross-xi")
        return Demand(replace(self.problem, effects=store, effects_move=moving))

    def _store_gross_xi(self, solve: Callable[[int], Solved], store: Store, with_slopes: bool, index: int) -> None:
        """Rows of failed markets keep their last effects."""
        solved = solve(index)
        arrays = solved.arrays
        xi = np.where(np.repeat(solved.failed, np.diff(arrays["offsets"])), 0.0, self.contribute(solved).residuals)
        columns = np.column_stack([xi + self.effects_in(index), *([solved.slopes] if with_slopes else [])])
        store.save("gross-xi", index, {"values": columns * arrays["used"][:, None]})
