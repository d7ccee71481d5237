"""How consumers choose. Everything above this module asks a `ChoiceModel`, and never the kernel itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from snfp_core.data.store import Arrays
from snfp_core.kernel.loops import Guess, invert_block
from snfp_core.kernel.nested_records import RHOS, Rhos
from snfp_core.kernel.online import Recursion, State, algorithm_1
from snfp_core.kernel.records import (
    MATRIX,
    VECTOR,
    Block,
    Floats,
    Indices,
    Rule,
    Tastes,
    solver_for,
    widest,
    workspace,
)
from snfp_core.kernel.responses import Factors, PriceSlopes, Responses, respond_block
from snfp_core.model.integration import Scheme, make_rule, product_rule
from snfp_core.model.inverted import Inversion
from snfp_core.model.micro_statistics import PieceSums, Statistics
from snfp_core.model.nested import with_nests
from snfp_core.model.parameters import ZERO_SIGMA, Parameters, Part, node_columns

_SLIGHT = 0.06  # in units of utility. Four nodes err by about its eighth power

Visit = Callable[[Indices, State], None]


class ChoiceModel(Protocol):
    @property
    def rule(self) -> Rule:
        """The nodes and weights that integrate over consumers."""

    def invert(
        self,
        block: Block,
        theta2: Floats,
        slopes: bool = False,
        influence: bool = False,
        start: Floats | None = None,
        start_slopes: Floats | None = None,
    ) -> Inversion:
        """Solve s(delta, theta2) = S for delta, market by market. The starts are guesses, which may save time."""

    def respond(self, block: Block, theta2: Floats, delta: Floats, alpha: PriceSlopes) -> Responses:
        """The shares s(delta, theta2), their derivatives in prices, and surplus."""

    def piece_sums(self, statistics: Statistics, arrays: Arrays, solved: Inversion, theta2: Floats) -> PieceSums:
        """One block's part of the sums that micro moments are made of."""

    def visitor(self, block: Block, effects: Floats, recursion: Recursion) -> Visit:
        """A function that advances a state by Algorithm 1 over some of the block's markets."""

    def for_kernel(self, theta2: Floats) -> tuple[Rule, Tastes, Rhos]:
        """For a compiled loop that serves every choice model. Without nests, it never reads the last."""

    def under(self, rule: Rule) -> "ChoiceModel":
        """The same model with other consumers."""

    def capped(self, term: int, ceiling: float) -> "ChoiceModel":
        """The same model, with no consumer's coefficient on this random term above `ceiling`."""


@runtime_checkable
class LowRank(Protocol):
    """A choice model whose Jacobian in prices is diagonal, less one outer product for each consumer."""

    def consumers(self, block: Block, theta2: Floats) -> int:
        """The width of the factors."""

    def factorise(self, block: Block, theta2: Floats, delta: Floats, alpha: PriceSlopes) -> tuple[Responses, Factors]:
        """As `respond`, with factors in place of the J x J Jacobians."""


@dataclass(frozen=True)
class _Grid:
    """A product rule. A dimension in which tastes hardly vary needs few of its nodes, and searches often end there."""

    size: int
    scales: Floats  # dimensions x theta2: the natural units of each column of Sigma, and zero elsewhere

    def rule_at(self, theta2: Floats) -> Rule:
        spreads = (self.scales * np.abs(theta2)).max(axis=1)
        sizes = np.select([spreads == 0, spreads < 2 * ZERO_SIGMA, spreads < _SLIGHT], [1, 2, 4], self.size)
        sizes = np.minimum(sizes, self.size)
        return product_rule(tuple(sizes.tolist()))


@dataclass(frozen=True)
class MixedLogit:
    """s_j = sum over consumers i of w_i exp(delta_j + mu_ij) / (1 + sum over k of exp(delta_k + mu_ik))."""

    rule: Rule
    tastes: Tastes
    grid: _Grid | None = None  # if the rule is a product rule

    def rule_at(self, theta2: Floats) -> Rule:
        return self.rule if self.grid is None else self.grid.rule_at(theta2)

    def invert(
        self,
        block: Block,
        theta2: Floats,
        slopes: bool = False,
        influence: bool = False,
        start: Floats | None = None,
        start_slopes: Floats | None = None,
    ) -> Inversion:
        rule = self.rule_at(theta2)
        out = Inversion.blank(block, rule, len(theta2) if slopes else 0, influence)
        work = workspace(block, rule, self.tastes)
        guess = Guess(VECTOR if start is None else start, MATRIX if start_slopes is None else start_slopes)
        solver = solver_for(block, len(theta2))
        invert_block(
            block,
            rule,
            self.tastes,
            np.array(theta2, float),
            guess,
            work,
            solver,
            out.delta,
            out.slopes,
            out.influence,
            out.failed,
        )
        return out.by_draw(rule) if influence else out

    def respond(self, block: Block, theta2: Floats, delta: Floats, alpha: PriceSlopes) -> Responses:
        return self._respond(block, theta2, delta, alpha, int((block.sizes**2).sum()), Factors(MATRIX, MATRIX))

    def consumers(self, block: Block, theta2: Floats) -> int:
        return widest(block, self.rule_at(theta2))

    def factorise(self, block: Block, theta2: Floats, delta: Floats, alpha: PriceSlopes) -> tuple[Responses, Factors]:
        factors = Factors(*np.zeros((2, len(delta), self.consumers(block, theta2))))
        return self._respond(block, theta2, delta, alpha, 0, factors), factors

    def _respond(
        self, block: Block, theta2: Floats, delta: Floats, alpha: PriceSlopes, cells: int, factors: Factors
    ) -> Responses:
        out = Responses.blank(block, cells)
        rule = self.rule_at(theta2)
        work = workspace(block, rule, self.tastes)
        respond_block(block, rule, self.tastes, np.array(theta2, float), delta, alpha, work, out, factors)
        return out

    def piece_sums(self, statistics: Statistics, arrays: Arrays, solved: Inversion, theta2: Floats) -> PieceSums:
        return statistics.summed(arrays, solved, theta2, self.rule_at(theta2), self.tastes)

    def visitor(self, block: Block, effects: Floats, recursion: Recursion) -> Visit:
        rule = self.rule_within(recursion)
        work = workspace(block, rule, self.tastes)
        return lambda markets, state: algorithm_1(block, markets, effects, rule, self.tastes, recursion, state, work)

    def rule_within(self, recursion: Recursion) -> Rule:
        """For every theta2 in the online pass's box. A sigma that is held at zero needs no nodes."""
        if self.grid is None:
            return self.rule
        farthest = np.maximum(np.abs(recursion.lower), np.abs(recursion.upper))
        return self.grid.rule_at(farthest[len(farthest) - self.grid.scales.shape[1] :])

    def for_kernel(self, theta2: Floats) -> tuple[Rule, Tastes, Rhos]:
        return self.rule_at(theta2), self.tastes, RHOS

    def under(self, rule: Rule) -> "MixedLogit":
        return replace(self, rule=rule, grid=None)

    def capped(self, term: int, ceiling: float) -> "MixedLogit":
        ceilings = self.tastes.ceiling.copy()
        ceilings[term] = ceiling
        return replace(self, tastes=self.tastes._replace(ceiling=ceilings))


def choice_model(parameters: Parameters, scheme: Scheme, seed: int) -> ChoiceModel:
    grid = None
    if scheme.method == "quadrature":
        entries = parameters.entries
        columns = [[e.part is Part.SIGMA and e.source == column for e in entries] for column in node_columns(entries)]
        grid = _Grid(scheme.size, np.array(columns) * parameters.scale[parameters.theta2])
    unnested = MixedLogit(make_rule(scheme, parameters.dimensions, seed), parameters.tastes, grid)
    return with_nests(unnested, parameters) if parameters.terms.rhos else unnested
