"""MacKay and Miller's covariance restriction: g = the sum of xi omega, less the covariance that the user assumes.

It is a product of two residuals, so no instrument keeps the absorbed effects out of it. They are fitted anew for
every pass. Where the two sides absorb different effects, a is the part of xi that the costs' effects explain, and b the
part of omega that demand's explain. The residual is then xi omega - a omega - b xi. The last two terms sum to zero,
and carry the effects' own movement into the derivative and the errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snfp_core.data import absorb
from snfp_core.data.blocks import Blocks
from snfp_core.data.store import Store
from snfp_core.design.problem import Problem
from snfp_core.kernel.records import Floats
from snfp_core.moments.demand import Demand
from snfp_core.moments.family import Contribution, Solved
from snfp_core.moments.supply import Supply
from snfp_core.runner import Runner

_BUNDLES = ("demand-shocks", "cost-shocks")


@dataclass(frozen=True)
class Covariance:
    """Whatever comes in pairs is demand's, and then the costs'."""

    demand: Demand
    supply: Supply
    assumed: float
    store: Store | None = None  # for the shocks, while their effects are fitted
    own: tuple[Floats, ...] = ()  # by level: each side's effects in its own shock
    crossed: tuple[Floats, ...] = ()  # and in what is left of the other's

    @property
    def names(self) -> list[str]:
        return ["the covariance of the shocks"]

    @property
    def nonlinear(self) -> list[str]:
        return self.supply.nonlinear

    @property
    def first_root(self) -> Floats:
        return np.full((1, 1), self._sides[1].moment_rows ** -0.5 / self.supply.side.unit)

    @property
    def has_effects(self) -> bool:
        return any(side.level_count for side in self._sides)

    @property
    def effects_move_moments(self) -> bool:
        return self.has_effects

    def prepared(self, theta: Floats, solve: Callable[[int], Solved], run: Runner) -> "Covariance":
        if not self.has_effects:
            return self
        store, (first, second) = self.store, self._sides
        assert store is not None, "`refitted` comes first, and brings the store"
        list(run.map(partial(self._store_shocks, solve, store), first.blocks.indices, "Fixed effects"))

        def fit(side: int, values: Callable[[int], Floats]) -> Floats:
            blocks, levels = Blocks(store, _BUNDLES[side], first.blocks.counts), self._sides[side].level_count
            return absorb.fit_effects(blocks, levels, values) if levels else np.zeros((0, 1))

        def shock(side: int, index: int) -> Floats:
            return store.load(_BUNDLES[side], index)["values"]

        def others_net_shock(side: int, index: int) -> Floats:
            here, other = (store.load(_BUNDLES[number], index) for number in (side, 1 - side))
            return (other["values"] - absorb.by_row(other["levels"], own[1 - side])) * here["used"][:, None]

        own = tuple(fit(side, partial(shock, side)) for side in (0, 1))
        if first.terms.effects == second.terms.effects and first.moment_rows == second.moment_rows:
            return replace(self, own=own)
        return replace(self, own=own, crossed=tuple(fit(side, partial(others_net_shock, side)) for side in (0, 1)))

    def contribute(self, solved: Solved) -> Contribution:
        demand, costs = parts = self._parts(solved)
        xi, omega = (part.residuals for part in parts)
        if self.own:
            xi, omega = (part.residuals - _by_row(part, own) for part, own in zip(parts, self.own, strict=True))
        b, a = map(_by_row, parts, self.crossed) if self.crossed else (0.0, 0.0)
        has_cost = costs.arrays["used"]
        residuals = xi * omega - a * omega - b * xi - self.assumed * has_cost
        derivatives = (omega - b)[:, None] * demand.derivatives + ((xi - a) * has_cost)[:, None] * costs.derivatives
        counts = demand.arrays["used"] & ~np.repeat(solved.failed, np.diff(demand.arrays["offsets"]))
        return Contribution(demand.arrays, counts[:, None].astype(float), residuals, derivatives)

    def refitted(
        self, solve: Callable[[int], Solved], store: Store, run: Runner, derivatives: bool = False
    ) -> "Covariance":
        store = store.part("covariance")
        if not derivatives:
            return replace(self, store=store)
        demand = self.demand.refitted(solve, store, run, derivatives)
        return replace(self, demand=demand, supply=self.supply.refitted(solve, store, run, derivatives))

    @property
    def _sides(self) -> tuple[Problem, Problem]:
        return self.demand.problem, self.supply.side.problem

    def _parts(self, solved: Solved) -> list[Contribution]:
        """With shocks of zero in the rows that have none."""
        solvable = ~np.repeat(solved.failed, np.diff(solved.arrays["offsets"]))
        parts = [self.demand.contribute(solved), self.supply.contribute(solved)]
        return [part._replace(residuals=part.residuals * (part.arrays["used"] & solvable)) for part in parts]

    def _store_shocks(self, solve: Callable[[int], Solved], store: Store, index: int) -> None:
        """Rows of failed markets take no part in the effects."""
        solved = solve(index)
        solvable = ~np.repeat(solved.failed, np.diff(solved.arrays["offsets"]))
        for name, part in zip(_BUNDLES, self._parts(solved), strict=True):
            used = part.arrays["used"] & solvable
            levels = np.where(used[:, None], part.arrays["levels"], -1).astype(np.int32)
            store.save(name, index, {"values": part.residuals[:, None], "levels": levels, "used": used})


def _by_row(part: Contribution, effects: Floats) -> Floats:
    return absorb.by_row(part.arrays["levels"], effects)[:, 0]
