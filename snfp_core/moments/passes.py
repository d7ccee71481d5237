"""One pass over the markets at a fixed theta: the sums that GMM needs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from snfp_core.data.blocks import Blocks, as_block
from snfp_core.data.store import Store
from snfp_core.design.clustering import MARKET, Clustering, Grouping
from snfp_core.design.problem import Problem
from snfp_core.kernel.records import Floats
from snfp_core.model.choice import ChoiceModel, choice_model
from snfp_core.model.integration import Scheme
from snfp_core.model.micro_statistics import PieceSums
from snfp_core.model.parameters import Parameters
from snfp_core.moments.family import Family, Solved, stacked_root
from snfp_core.moments.micro import Micro
from snfp_core.moments.registry import families_of
from snfp_core.moments.scatter import BlockScatters, Scatters, ScatterSum, Score, block_scatters
from snfp_core.moments.solutions import NO_SOLUTIONS, Solutions
from snfp_core.moments.supply import Supply
from snfp_core.runner import Runner

_NAMED_FAILURES = 20


@dataclass(frozen=True)
class Sums:
    """A pass at `theta`, for L moments and P parameters. Markets whose inversion failed are in none of the sums."""

    theta: Floats
    scatters: Scatters  # of the moments
    G: Floats  # dg / d theta, L x P
    derivative_squares: Floats  # the sums over rows of (de / d theta)^2, P
    failures: int
    failed_keys: list[int]  # the first few
    influence: Floats  # each shared draw's pull on g, L x draws. Empty unless it was asked for
    correction: Floats | float = 0.0  # of g, where a coarse rule stands in for a fine one

    @property
    def g(self) -> Floats:
        """The moments, summed over all markets."""
        return self.scatters.total + self.correction

    @property
    def markets(self) -> int:
        return self.scatters.by[MARKET].groups

    @property
    def market_covariance(self) -> Floats:
        """Of g, with markets independent. It sets the units of a search, whatever the errors are clustered by."""
        return self.scatters.centred(MARKET)


class _BlockSums(NamedTuple):
    scatters: BlockScatters
    G: Floats
    derivative_squares: Floats
    failed_keys: list[int]
    influence: Floats
    pieces: PieceSums | None


@dataclass(frozen=True)
class Passes:
    """Makes passes over some blocks, with one choice model and one stack of families."""

    blocks: Blocks
    choice: ChoiceModel
    families: tuple[Family, ...]
    theta2: slice
    clustering: Clustering
    groupings: tuple[Grouping, ...] = ()  # to sum by, besides markets
    slopes: bool = True
    influence: bool = False
    solutions: Solutions = NO_SOLUTIONS
    micro: Micro | None = None

    @classmethod
    def over(cls, problem: Problem, parameters: Parameters, scheme: Scheme, seed: int) -> "Passes":
        choice = choice_model(parameters, scheme, seed)
        micro = Micro(problem.micro, parameters.theta2) if problem.micro else None
        clustering = problem.of_moments.clustering
        return cls(problem.blocks, choice, families_of(problem), parameters.theta2, clustering, micro=micro)

    @property
    def first_root(self) -> Floats:
        return stacked_root([*self.families, self.micro] if self.micro else self.families)

    def balanced_root(self, sums: Sums) -> Floats:
        """`first_root`, with every family's moments as noisy as the first's.

        Cost shocks are in the unit of price, and no test, nor any check for a singular matrix, may depend on that.
        """
        root = self.first_root.copy()
        edges = np.cumsum([0, *(len(family.names) for family in self.families)])
        parts = [slice(first, last) for first, last in pairwise(edges) if last > first]
        variances = np.diag(root @ sums.market_covariance @ root.T)
        for part in parts[1:]:
            if variances[part].mean() > 0 and variances[parts[0]].mean() > 0:
                root[part] *= np.sqrt(variances[parts[0]].mean() / variances[part].mean())
        return root

    def place_of(self, kind: type) -> int:
        """Of the first moment of this kind of family."""
        before = takewhile(lambda family: not isinstance(family, kind), self.families)
        return sum(len(family.names) for family in before)

    @property
    def supply(self) -> Supply | None:
        return next((family for family in self.families if isinstance(family, Supply)), None)

    def sums(self, theta: Floats, run: Runner, label: str = "") -> Sums:
        ready = self._prepared(theta, run)
        sums, pieces = _combine(theta, run.map(partial(ready._block_sums, theta), self.blocks.indices, label))
        if not (self.micro and pieces):
            return sums
        g, G, covariance = self.micro.finish(pieces, self.blocks.markets, sums.G.shape[1])
        return replace(sums, scatters=sums.scatters.with_surveys(g, covariance), G=np.vstack([sums.G, G]))

    def refitted(self, theta: Floats, store: Store, run: Runner, derivatives: bool = False) -> "Passes":
        """These passes with every family's absorbed effects fitted at `theta`, and kept in `store`."""
        solve = partial(self.solve, theta)
        families = self._prepared(theta, run).families if derivatives else self.families
        return replace(self, families=tuple(f.refitted(solve, store, run, derivatives) for f in families))

    def solve(self, theta: Floats, index: int) -> Solved:
        arrays = self.blocks.arrays(index)
        block, theta2 = as_block(arrays), theta[self.theta2]
        inversion = self.solutions.invert(self.choice, block, index, theta2, self.slopes, self.influence)
        solved = Solved(index, arrays, theta, inversion.delta, inversion.slopes, inversion.failed, inversion.influence)
        if self.supply is None:
            return solved
        markups = self.supply.markups(self.choice, block, index, theta[: self.theta2.start], theta2, inversion)
        return solved._replace(failed=markups.failed, markups=markups)

    def _prepared(self, theta: Floats, run: Runner) -> "Passes":
        solve = partial(self.solve, theta)
        return replace(self, families=tuple(family.prepared(theta, solve, run) for family in self.families))

    def _block_sums(self, theta: Floats, index: int) -> _BlockSums:
        solved = self.solve(theta, index)
        parts = [family.contribute(solved) for family in self.families]
        scores = [Score(part.instruments, part.residuals) for part in parts]
        failures = int(solved.failed.sum())
        return _BlockSums(
            scatters=block_scatters(parts[0].arrays, scores, self.clustering, self.groupings, failures),
            G=np.vstack([part.instruments.T @ part.derivatives for part in parts]),
            derivative_squares=np.sum([np.diag(part.derivatives.T @ part.derivatives) for part in parts], axis=0),
            failed_keys=solved.arrays["keys"][solved.failed].tolist(),
            influence=solved.influence,
            pieces=self.micro.contribute(self.choice, solved) if self.micro else None,
        )


def _combine(theta: Floats, parts: Iterable[_BlockSums]) -> tuple[Sums, PieceSums | None]:
    scatters = ScatterSum()
    G = squares = influence = np.zeros(())
    failures = 0
    pieces: PieceSums | None = None
    failed_keys: list[int] = []
    for part in parts:
        scatters.add(part.scatters)
        G = G + part.G
        squares = squares + part.derivative_squares
        influence = influence + part.influence
        pieces = pieces.plus(part.pieces) if pieces and part.pieces else part.pieces
        failures += len(part.failed_keys)
        failed_keys = (failed_keys + part.failed_keys)[:_NAMED_FAILURES]
    return Sums(theta, scatters.result(), G, squares, failures, failed_keys, influence), pieces
