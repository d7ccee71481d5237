"""The supply moment: g = Z' omega, with omega = f(price - markup) - X3 gamma - the absorbed effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snfp_core.data.store import Store
from snfp_core.design.problem import OWNERS, PRICE_SLOPES, PRICES, PROFIT_WEIGHTS, Problem, SupplySide
from snfp_core.kernel.records import Block, Floats
from snfp_core.model.choice import ChoiceModel
from snfp_core.model.conduct import Ownership
from snfp_core.model.inverted import Inversion
from snfp_core.model.markups import Markups, PricedTerms, markups_of
from snfp_core.model.terms import Terms
from snfp_core.moments.demand import Demand
from snfp_core.moments.family import Contribution, Solved
from snfp_core.runner import Runner


@dataclass(frozen=True)
class Supply:
    """Given the markups, this is a linear regression with instruments and effects, just as demand is given delta.

    So `regression` does the work, with f(cost) in the place of delta.
    """

    terms: Terms  # of demand
    side: SupplySide
    regression: Demand

    effects_move_moments = False

    @classmethod
    def of(cls, problem: Problem) -> "Supply":
        assert problem.supply is not None
        return cls(problem.terms, problem.supply, Demand(problem.supply.problem))

    @property
    def names(self) -> list[str]:
        return [f"supply: {name}" for name in self.regression.names]

    @property
    def nonlinear(self) -> list[str]:
        return [*self.side.priced, *self.terms.rhos]

    @property
    def first_root(self) -> Floats:
        return self.regression.first_root / self.side.unit

    @property
    def has_effects(self) -> bool:
        return self.regression.has_effects

    def markups(
        self, choice: ChoiceModel, block: Block, index: int, beta: Floats, theta2: Floats, inversion: Inversion
    ) -> Markups:
        arrays = self.side.problem.blocks.arrays(index, block.markets)
        terms = PricedTerms.of(self.terms, self.side.priced, arrays[PRICE_SLOPES], beta)
        ownership = Ownership(arrays[OWNERS], arrays[PROFIT_WEIGHTS], self.side.cournot)
        return markups_of(choice, block, theta2, inversion, terms, ownership)

    def prepared(self, theta: Floats, solve: Callable[[int], Solved], run: Runner) -> "Supply":
        return self

    def contribute(self, solved: Solved) -> Contribution:
        part = self.regression.contribute(self._as_regression(solved))
        betas, gammas, priced = len(self.terms.linear), len(self.terms.costs), self._priced_betas
        in_gamma, in_priced, in_theta2 = np.split(part.derivatives, [gammas, gammas + len(priced)], axis=1)
        derivatives = np.zeros((len(part.residuals), betas + in_theta2.shape[1] + gammas))
        derivatives[:, priced] = in_priced
        derivatives[:, betas : betas + in_theta2.shape[1]] = in_theta2
        derivatives[:, betas + in_theta2.shape[1] :] = in_gamma
        return part._replace(derivatives=derivatives)

    def refitted(
        self, solve: Callable[[int], Solved], store: Store, run: Runner, derivatives: bool = False
    ) -> "Supply":
        regression = self.regression.refitted(partial(self._solve, solve), store.part("costs"), run, derivatives)
        return replace(self, regression=regression)

    @property
    def _priced_betas(self) -> list[int]:
        return [position for position, name in enumerate(self.terms.linear) if name in self.side.priced]

    def _solve(self, solve: Callable[[int], Solved], index: int) -> Solved:
        return self._as_regression(solve(index))

    def _as_regression(self, solved: Solved) -> Solved:
        assert solved.markups is not None
        arrays = self.side.problem.blocks.arrays(solved.number, len(solved.failed))
        costs = self.side.transformed(arrays[PRICES], solved.markups.values)
        gamma = solved.theta[len(solved.theta) - len(self.terms.costs) :]
        slopes = solved.markups.slopes * costs.slopes[:, None]
        return solved._replace(arrays=arrays, theta=gamma, delta=costs.values, slopes=slopes)
