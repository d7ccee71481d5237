"""How sums of scores, such as the moments Z' xi, scatter over markets, clusters or rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from snfp_core.data.store import Arrays
from snfp_core.data.tally import Tally, sum_by_code
from snfp_core.design.clustering import MARKET, ROW, Clustering, Grouping
from snfp_core.kernel.loops import add_market_moments
from snfp_core.kernel.records import Floats
from snfp_core.keys import Keys


class Score(NamedTuple):
    """Row j's score is `transform @ instruments[j] * residuals[j]`."""

    instruments: Floats  # rows x L
    residuals: Floats
    transform: Floats | None = None  # M x L


class Scatter(NamedTuple):
    """Of one grouping: its number of groups, and the sum over them of g_c g_c', where g_c is a group's total."""

    groups: int
    squares: Floats


@dataclass(frozen=True)
class Scatters:
    """The total of the scores, and its scatter under each grouping."""

    total: Floats
    by: dict[Grouping, Scatter]
    surveyed: int = 0  # the last moments, which are no sums of scores. Every grouping has their survey's covariance

    @property
    def summed(self) -> int:
        """How many moments come before those."""
        return len(self.total) - self.surveyed

    @property
    def of_surveys(self) -> Floats:
        """The surveys' part of the covariance, with zeros for the other moments."""
        return self.by[MARKET].squares * (np.arange(len(self.total)) >= self.summed)

    def with_surveys(self, g: Floats, covariance: Floats) -> "Scatters":
        by = {way: Scatter(groups, block_diag(squares, covariance)) for way, (groups, squares) in self.by.items()}
        return Scatters(np.concatenate([self.total, g]), by, len(g))

    def centred(self, grouping: Grouping) -> Floats:
        """The covariance of the total if groups are independent: the sum of (g_c - their mean)(g_c - their mean)'."""
        groups, squares = self.by[grouping]
        total = self.total * (np.arange(len(self.total)) < self.summed)
        return squares - np.outer(total, total) / max(groups, 1)


@dataclass(frozen=True)
class BlockScatters:
    """One block's part. Groups that reach into other blocks can't be squared yet, so their totals travel by key."""

    total: Floats
    finished: dict[Grouping, Scatter]
    open: dict[Grouping, tuple[Keys, Floats]]


def block_scatters(
    arrays: Arrays, scores: Sequence[Score], clustering: Clustering, groupings: Iterable[Grouping], failures: int = 0
) -> BlockScatters:
    by_market = _side_by_side([_transformed(_market_sums(arrays, score), score) for score in scores])
    by_row = None
    finished = {MARKET: Scatter(len(by_market) - failures, by_market.T @ by_market)}
    unfinished = {}
    for grouping in groupings:
        if grouping == MARKET:
            continue
        keys, codes, needs_rows = (None, None, True) if grouping == ROW else clustering.groups_in(arrays, grouping)
        if needs_rows and by_row is None:
            by_row = _side_by_side([_transformed(s.instruments * s.residuals[:, None], s) for s in scores])
        sums = by_row if needs_rows and by_row is not None else by_market
        if keys is None or codes is None:
            finished[grouping] = _scatter(sums)
        elif grouping not in clustering.within_blocks:
            unfinished[grouping] = keys.copy(), sum_by_code(codes, sums, len(keys))
        elif not needs_rows and np.bincount(codes).max(initial=0) <= 1:  # its groups are markets, like stores by weeks
            finished[grouping] = finished[MARKET]
        else:
            finished[grouping] = _scatter(sum_by_code(codes, sums, len(keys)))
    return BlockScatters(np.ones(len(by_market)) @ by_market, finished, unfinished)


class ScatterSum:
    """Adds up blocks, in the order given."""

    def __init__(self) -> None:
        self._total = np.zeros(())
        self._finished: dict[Grouping, Scatter] = {}
        self._open: dict[Grouping, Tally] = {}

    def add(self, part: BlockScatters) -> None:
        self._total = self._total + part.total
        for grouping, (groups, squares) in part.finished.items():
            before = self._finished.get(grouping, Scatter(0, np.zeros(())))
            self._finished[grouping] = Scatter(before.groups + groups, before.squares + squares)
        for grouping, (keys, sums) in part.open.items():
            self._open.setdefault(grouping, Tally()).add(keys, sums)

    def result(self) -> Scatters:
        closed = {grouping: _scatter(tally.result()[1]) for grouping, tally in self._open.items()}
        return Scatters(self._total, self._finished | closed)


def add_scatters(parts: Iterable[BlockScatters]) -> Scatters:
    whole = ScatterSum()
    for part in parts:
        whole.add(part)
    return whole.result()


def _market_sums(arrays: Arrays, score: Score) -> Floats:
    sums = np.zeros((len(arrays["keys"]), score.instruments.shape[1]))
    instruments, residuals = (np.require(array, float, ["C", "W"]) for array in score[:2])
    add_market_moments(arrays["offsets"], instruments, residuals, sums)
    return sums


def _transformed(sums: Floats, score: Score) -> Floats:
    return sums if score.transform is None else sums @ score.transform.T


def _side_by_side(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _scatter(sums: Floats) -> Scatter:
    """A group without a row in the moments doesn't count."""
    return Scatter(int(sums.any(axis=1).sum()), sums.T @ sums)
