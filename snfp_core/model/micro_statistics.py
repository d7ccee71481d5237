"""Micro moments as functions of their pieces: sums of a trait times a column, over consumers and what they choose.

Each moment is sum(ab) / n - sum(a) sum(b) / n^2, among n consumers. For a mean, a and b alone count as zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snfp_core.data.blocks import as_block
from snfp_core.data.store import Arrays
from snfp_core.kernel.nested_records import RHOS, Rhos
from snfp_core.kernel.pieces import Pieces, add_pieces, buffers_for
from snfp_core.kernel.records import Flags, Floats, Indices, Rule, Tastes, workspace
from snfp_core.model.inverted import Inversion

# A block's arrays for F traits and H columns.
TRAITS = "block/micro-traits"  # F x agents
COLUMNS = "rows/micro-columns"
WEIGHTS = "markets/micro-weights"


class PieceSums(NamedTuple):
    sums: Floats  # N
    squares: Floats  # N x N: the sums of the product of two pieces' values
    slopes: Floats  # d sums / d theta2, with delta moving too

    def plus(self, other: "PieceSums") -> "PieceSums":
        return PieceSums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Statistics:
    """M moments in N pieces."""

    trait_of: Indices  # by piece
    column_of: Indices  # by piece, ascending
    everyone: Flags  # by column: it is 1 for every choice, that of nothing too
    parts: Floats  # 5 x M x N: the pieces that make n, sum(a), sum(b), sum(ab), and all whom the survey sampled
    sizes: Floats  # by moment: the observations of its survey
    surveys: Indices  # by moment

    def counts(self, sums: Floats) -> tuple[Floats, Floats]:
        """The consumers whom each moment is among, and those whom its survey sampled."""
        return self.parts[0] @ sums, self.parts[4] @ sums

    def at(self, sums: Floats) -> tuple[Floats, Floats]:
        """The moments, and their derivatives in the pieces (M x N). Both are zero for one that is among nobody."""
        count, a, b, ab = self.parts[:4]
        inverse = np.divide(1.0, count @ sums, out=np.zeros(len(count)), where=count @ sums > 0)[:, None]
        mean_a, mean_b, mean_ab = (inverse * (part @ sums)[:, None] for part in (a, b, ab))
        gradient = inverse * (ab - mean_b * a - mean_a * b + (2 * mean_a * mean_b - mean_ab) * count)
        return (mean_ab - mean_a * mean_b)[:, 0], gradient

    def covariance(self, found: PieceSums) -> Floats:
        """Of the moments in surveys of independent consumers who choose as the model says, by the delta method."""
        gradient = self.at(found.sums)[1] * np.sqrt(self.counts(found.sums)[1].clip(0) / self.sizes)[:, None]
        return gradient @ found.squares @ gradient.T * (self.surveys == self.surveys[:, None])

    def summed(
        self, arrays: Arrays, solved: Inversion, theta2: Floats, rule: Rule, tastes: Tastes, rhos: Rhos = RHOS
    ) -> PieceSums:
        """One block's pieces, without its failed markets."""
        # The moments' traits take their seats after the demographics, and before the 1.
        one, added = tastes.traits - 1, len(arrays[TRAITS])
        tastes = tastes._replace(trait=tastes.trait + added * (tastes.trait == one), traits=tastes.traits + added)
        block = as_block({**arrays, "agents": np.vstack([arrays["agents"], arrays[TRAITS]])})
        pieces = Pieces(
            columns=arrays[COLUMNS],
            weights=arrays[WEIGHTS] * ~solved.failed[:, None],
            everyone=self.everyone,
            starts=np.searchsorted(self.column_of, np.arange(len(self.everyone) + 1)),
            traits=one + self.trait_of,
        )
        scratch, out = buffers_for(block, pieces, len(theta2))
        work = workspace(block, rule, tastes)
        add_pieces(block, rule, tastes, rhos, np.array(theta2, float), solved.delta, pieces, work, scratch, out)

        slopes = out.slopes + out.pulls.T @ solved.slopes if solved.slopes.size else out.slopes
        return PieceSums(out.sums, out.squares + np.tril(out.squares, -1).T, slopes)

    def without_tastes(self, arrays: Arrays) -> PieceSums:
        """The same if every consumer chose in proportion to the market's shares, which needs no parameters."""
        traits, weights = arrays[TRAITS], arrays[WEIGHTS]
        columns, starts, ranges = arrays[COLUMNS], arrays["offsets"][:-1], arrays["agent_ranges"]

        def over_agents(values: Floats) -> Floats:
            running = np.concatenate([[0.0], np.cumsum(arrays["agents"][0] * values)])
            return running[ranges[:, 1]] - running[ranges[:, 0]]

        mass = over_agents(np.ones(traits.shape[1]))
        of_traits = [[over_agents(one * other) for other in traits] for one in traits]
        means = [over_agents(one) for one in traits]

        def over_choices(b: int, other: int, values: Floats) -> Floats:
            both = self.everyone[b] and self.everyone[other]
            mean = 1.0 if both else np.add.reduceat(arrays["shares"] * values, starts) / mass
            return mean * np.minimum(weights[:, b], weights[:, other])

        sums, squares = np.zeros(len(self.trait_of)), np.zeros((len(self.trait_of),) * 2)
        for b, column in enumerate(columns.T):
            own, chosen = np.flatnonzero(self.column_of == b), over_choices(b, b, column)
            sums[own] = [means[trait] @ chosen for trait in self.trait_of[own]]
            for other, second in enumerate(columns.T):
                theirs, chosen = np.flatnonzero(self.column_of == other), over_choices(b, other, column * second)
                squares[np.ix_(own, theirs)] = [
                    [of_traits[f][g] @ chosen for g in self.trait_of[theirs]] for f in self.trait_of[own]
                ]
        return PieceSums(sums, squares, np.zeros(0))
