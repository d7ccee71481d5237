"""The nested logit, with or without random coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from snfp_core.data.store import Arrays
from snfp_core.kernel.loops import Guess
from snfp_core.kernel.nested_loops import invert_nested_block, nested_algorithm_1, respond_nested_block
from snfp_core.kernel.nested_records import Market, Rhos, market_buffers
from snfp_core.kernel.online import Recursion, State
from snfp_core.kernel.records import MATRIX, VECTOR, Block, Floats, Indices, Rule, Tastes, Workspace, padded, workspace
from snfp_core.kernel.responses import Factors, PriceSlopes, Responses
from snfp_core.model.inverted import Inversion
from snfp_core.model.micro_statistics import PieceSums, Statistics
from snfp_core.model.parameters import Parameters


class Consumers(Protocol):
    """What nests take from the model without them."""

    @property
    def rule(self) -> Rule: ...

    @property
    def tastes(self) -> Tastes: ...

    def rule_at(self, theta2: Floats) -> Rule: ...

    def rule_within(self, recursion: Recursion) -> Rule: ...

    def under(self, rule: Rule) -> "Consumers": ...

    def capped(self, term: int, ceiling: float) -> "Consumers": ...


@dataclass(frozen=True)
class NestedLogit:
    """s_j = sum over consumers i of w_i P_ih C_ij: she chooses j's nest h, and j in it. See kernel/nested_sweeps.py."""

    unnested: Consumers
    rhos: Rhos

    @property
    def rule(self) -> Rule:
        return self.unnested.rule

    def invert(
        self,
        block: Block,
        theta2: Floats,
        slopes: bool = False,
        influence: bool = False,
        start: Floats | None = None,
        start_slopes: Floats | None = None,
    ) -> Inversion:
        rule = self._rule_at(theta2)
        out = Inversion.blank(block, rule, len(theta2) if slopes else 0, influence)
        if (theta2[self.rhos.first :] >= 1).any():  # as a step for a finite difference may be
            out.failed[:] = True
            return out
        guess = Guess(VECTOR if start is None else start, MATRIX if start_slopes is None else start_slopes)
        model = self._with_buffers(block, rule, len(theta2))
        theta2 = np.array(theta2, float)
        invert_nested_block(block, *model, theta2, guess, out.delta, out.slopes, out.influence, out.failed)
        return out.by_draw(rule) if influence else out

    def respond(self, block: Block, theta2: Floats, delta: Floats, alpha: PriceSlopes) -> Responses:
        return self._respond(block, theta2, delta, alpha, int((block.sizes**2).sum()), Factors(MATRIX, MATRIX))

    def piece_sums(self, statistics: Statistics, arrays: Arrays, solved: Inversion, theta2: Floats) -> PieceSums:
        return statistics.summed(arrays, solved, theta2, self._rule_at(theta2), self.unnested.tastes, self.rhos)

    def visitor(self, block: Block, effects: Floats, recursion: Recursion) -> Callable[[Indices, State], None]:
        model = self._with_buffers(block, self.unnested.rule_within(recursion))
        return lambda markets, state: nested_algorithm_1(block, *model, markets, effects, recursion, state)

    def for_kernel(self, theta2: Floats) -> tuple[Rule, Tastes, Rhos]:
        return self._rule_at(theta2), self.unnested.tastes, self.rhos

    def under(self, rule: Rule) -> "NestedLogit":
        return replace(self, unnested=self.unnested.under(rule))

    def capped(self, term: int, ceiling: float) -> "NestedLogit":
        return replace(self, unnested=self.unnested.capped(term, ceiling))

    def _respond(
        self, block: Block, theta2: Floats, delta: Floats, alpha: PriceSlopes, cells: int, factors: Factors
    ) -> Responses:
        out = Responses.blank(block, cells)
        model = self._with_buffers(block, self._rule_at(theta2))
        respond_nested_block(block, *model, np.array(theta2, float), delta, alpha, out, factors)
        return out

    def _rule_at(self, theta2: Floats) -> Rule:
        """Within a nest, tastes spread 1 / (1 - rho) times as wide."""
        return self.unnested.rule_at(theta2 / max(1 - theta2[self.rhos.first :].max(), 1e-6))

    def _with_buffers(
        self, block: Block, rule: Rule, parameters: int = 0
    ) -> tuple[Rule, Tastes, Rhos, Workspace, Market]:
        assert len(block.nests) >= block.offsets[-1], "the block has no nests"
        work = workspace(block, rule, self.unnested.tastes)
        return rule, self.unnested.tastes, self.rhos, work, market_buffers(block, work, parameters)


class PlainNestedLogit(NestedLogit):
    """Without random terms. Its Jacobian is `LowRank`, with a factor for the market and one for each nest."""

    def consumers(self, block: Block, theta2: Floats) -> int:
        return padded(1 + min(int(block.nests.max(initial=0)) + 1, int(block.sizes.max(initial=0)) // 2))

    def factorise(self, block: Block, theta2: Floats, delta: Floats, alpha: PriceSlopes) -> tuple[Responses, Factors]:
        factors = Factors(*np.zeros((2, len(delta), self.consumers(block, theta2))))
        return self._respond(block, theta2, delta, alpha, 0, factors), factors


def with_nests(unnested: Consumers, parameters: Parameters) -> NestedLogit:
    names = parameters.terms.rhos
    rhos = Rhos(first=len(parameters.entries) - len(names), by_nest=names != ["rho"])
    return (NestedLogit if parameters.terms.random else PlainNestedLogit)(unnested, rhos)
