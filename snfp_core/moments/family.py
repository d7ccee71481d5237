"""What the estimator asks of a family of moments, and how families stack.

A family's moments are sums over rows of an instrument times a residual: g(theta) = Z' e(theta), with
G = Z' de / d theta. Those of micro.py are the one other kind.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from scipy.linalg import block_diag

from snfp_core.data.store import Arrays, Store
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.markups import Markups
from snfp_core.runner import Runner


class Solved(NamedTuple):
    """One block, with its shares inverted at theta."""

    number: int
    arrays: Arrays
    theta: Floats
    delta: Floats  # by row
    slopes: Floats  # d delta / d theta2, as rows x parameters
    failed: Flags  # by market
    influence: Floats  # see `Inversion`
    markups: Markups | None = None  # with supply moments. Markets that have none count as failed


class Contribution(NamedTuple):
    """A family's part of one block. Rows of failed markets have zero instruments."""

    arrays: Arrays  # the block whose rows these are, with its offsets and clusters
    instruments: Floats  # Z, as rows x moments
    residuals: Floats  # e, net of any absorbed effects
    derivatives: Floats  # de / d theta, as rows x parameters
    scale: Floats | None = None  # by row: what e and its derivatives are proportional to, if they are


class Family(Protocol):
    @property
    def names(self) -> list[str]:
        """Its columns of instruments: one name for each moment."""

    @property
    def nonlinear(self) -> list[str]:
        """The entries of beta and rho in which its residual is not linear."""

    @property
    def first_root(self) -> Floats:
        """R, where R'R weights its moments in the first step."""

    @property
    def has_effects(self) -> bool:
        """Whether `refitted` has anything to fit."""

    @property
    def effects_move_moments(self) -> bool:
        """Whether g depends on the fitted effects, so that searching and refitting must take turns."""

    def prepared(self, theta: Floats, solve: Callable[[int], Solved], run: Runner) -> "Family":
        """Ready for a pass at `theta`. A residual that holds a mean over all markets takes that mean here."""

    def contribute(self, solved: Solved) -> Contribution: ...

    def refitted(
        self, solve: Callable[[int], Solved], store: Store, run: Runner, derivatives: bool = False
    ) -> "Family":
        """With its effects fitted to the blocks that `solve` gives, and kept in `store`.

        If `derivatives`, those of its contributions are net of the effects too, as a test of identification needs.
        """


class Weighted(Protocol):
    @property
    def first_root(self) -> Floats: ...


def stacked_root(families: Sequence[Weighted]) -> Floats:
    """Families stack: their moments follow one another, and the first step weights each by itself."""
    return block_diag(*(family.first_root for family in families))
