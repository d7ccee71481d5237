"""A problem: blocks that are ready to estimate on, and the sums over them that no parameter changes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from snfp_core.data.blocks import Blocks
from snfp_core.data.store import Arrays, Store
from snfp_core.design.clustering import Clustering
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.micro_statistics import PieceSums, Statistics
from snfp_core.model.parameters import Scales
from snfp_core.model.terms import Terms
from snfp_core.results import MicroFit
from snfp_core.runner import Runner
from snfp_core.settings import Supply

EFFECTS = "effects"  # the bundle that holds each row's absorbed effects

# What the blocks of the cost side hold besides
PRICES = "rows/prices"
PRICE_SLOPES = "rows/price-slopes"  # the priced terms' derivatives in price
OWNERS, PROFIT_WEIGHTS = "rows/owners", "rows/profit-weights"  # see `Ownership`

_LOWEST_FOR_LOG = 0.001  # of the price
_LARGE_PRICES = 20.0  # their root mean square, within any effects


@dataclass(frozen=True)
class Dropped:
    """The columns that were taken out of the model, by cause."""

    absorbed: list[str] = field(default_factory=list)
    collinear_terms: list[str] = field(default_factory=list)
    collinear_instruments: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class MicroTargets:
    """What the M micro moments are to match."""

    statistics: Statistics
    records: dict[str, MicroFit]
    values: Floats
    from_purchases: Flags
    sample_covariance: Floats  # of those values, and zero for the others
    first_covariance: Floats  # its inverse weights them beside 2SLS
    markets: int  # in the whole problem

    def covariance(self, found: PieceSums) -> Floats:
        """Of the values: their table's where they have one, and otherwise the model's."""
        return self.statistics.covariance(found) * ~self.from_purchases + self.sample_covariance


@dataclass(frozen=True)
class Problem:
    blocks: Blocks
    terms: Terms
    clustering: Clustering
    rows: int
    moment_rows: int
    gram: Floats  # the cross products of the columns of [Z, X1, logit]
    scales: Scales
    level_counts: tuple[int, ...] = ()  # of each absorbed effect
    singletons: tuple[int, ...] = ()  # of each absorbed effect: its levels that have one row
    effects: Store | None = None  # holds EFFECTS, as last fitted
    effects_move: bool = False  # with theta2, along the slopes that were fitted with them
    dropped: Dropped = field(default_factory=Dropped)
    shelf: "Problem | None" = None  # the same markets with their rows that didn't sell, for the exponential moment
    supply: "SupplySide | None" = None  # if its moments are imposed
    micro: MicroTargets | None = None

    def with_supply(self, side: "SupplySide") -> "Problem":
        terms = replace(self.terms, costs=side.problem.terms.linear, priced=side.priced)
        return replace(self, terms=terms, supply=side)

    def without_supply(self) -> "Problem":
        return replace(self, terms=replace(self.terms, costs=[], priced=[]), supply=None)

    @property
    def has_single_pass(self) -> bool:
        """Whether Algorithm 1 knows its moments. If not, the pilot only gives a start."""
        return self.shelf is None and self.supply is None and self.micro is None

    @property
    def of_moments(self) -> "Problem":
        """The problem whose rows the moments are summed over."""
        return self.shelf or self

    @property
    def level_count(self) -> int:
        return sum(self.level_counts)

    @property
    def first_root(self) -> Floats:
        """R such that R'R = (Z'Z)^-1, the weights of 2SLS.

        Z R' has orthonormal columns, and the first k of them span the first k of Z.
        """
        count = len(self.terms.instruments)
        return inverse_cholesky(self.gram[:count, :count])

    @property
    def effects_factor(self) -> float:
        """(N - 1) / (N - K), for K levels that span clusters. Fitting those shrinks the clusters' residuals."""
        rows = self.moment_rows - sum(self.singletons)
        levels = self.clustering.unnested_levels
        factor = (rows - 1) / max(rows - levels, 1) if levels else 1.0
        return max(factor, self.supply.problem.effects_factor) if self.supply else factor

    def rewritten(self, name: str, change: Callable[[Arrays, int], Arrays], run: Runner) -> "Problem":
        """With `change(arrays, index)` made to every block, under a new name, since a task may run twice."""
        blocks = self.blocks
        gram = sum(run.map(partial(_rewrite_block, blocks, name, change), range(len(blocks.counts)), "Design"))
        blocks.store.remove(blocks.name)
        return replace(self, blocks=replace(blocks, name=name), gram=np.asarray(gram))


class Costs(NamedTuple):
    """By row."""

    values: Floats  # f(cost), where f is the logarithm or nothing
    slopes: Floats  # their derivatives in the markup
    clipped: Flags


@dataclass(frozen=True)
class SupplySide:
    problem: Problem  # over demand's rows. Its X1 holds the cost terms, and its Z the supply instruments
    settings: Supply
    priced: list[str]  # the columns of PRICE_SLOPES
    cournot: bool

    @property
    def excluded(self) -> list[int]:
        """The places of the instruments that are no cost terms."""
        terms = self.problem.terms
        return [position for position, name in enumerate(terms.instruments) if name not in terms.linear]

    @property
    def unit(self) -> float:
        """Of costs, in the first step. It is 1, as in PyBLP, unless prices in cents or yen would drown demand."""
        return max(float(self.problem.gram[-1, -1] / self.problem.moment_rows) ** 0.5 / _LARGE_PRICES, 1.0)

    def transformed(self, prices: Floats, markups: Floats) -> Costs:
        """A logarithm needs a lowest cost, whether or not the user has set one."""
        costs, lowest, in_logs = prices - markups, self.settings.lowest_cost, self.settings.form == "log"
        floor = lowest if lowest is not None else _LOWEST_FOR_LOG * np.abs(prices) + 1e-300 if in_logs else -np.inf
        clipped, costs = costs < floor, np.maximum(costs, floor)
        slopes = np.where(clipped, 0.0, -1.0)
        return Costs(np.log(costs), slopes / costs, clipped) if in_logs else Costs(costs, slopes, clipped)


def inverse_cholesky(gram: Floats) -> Floats:
    """The lower-triangular R for which R'R is the inverse of `gram`."""
    norms = np.sqrt(np.diag(gram))
    return np.linalg.inv(np.linalg.cholesky(gram / np.outer(norms, norms))) / norms


def gram_columns(arrays: Arrays) -> Floats:
    """[Z, X1, logit] of one block."""
    return np.column_stack([arrays["z"], arrays["x1"], arrays["logit"]])


def gram_of(arrays: Arrays) -> Floats:
    """The cross products of `gram_columns`, without copying them side by side."""
    z, others = arrays["z"], np.column_stack([arrays["x1"], arrays["logit"]])
    cross = z.T @ others
    return np.block([[z.T @ z, cross], [cross.T, others.T @ others]])


def _rewrite_block(blocks: Blocks, name: str, change: Callable[[Arrays, int], Arrays], index: int) -> Floats:
    arrays = blocks.store.load(blocks.name, index)
    arrays.update(change(arrays, index))
    blocks.store.save(name, index, arrays)
    return gram_of(arrays)
