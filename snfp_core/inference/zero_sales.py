"""Whether leaving out the weeks without a sale matters. A row exists more often when its demand shock was high."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from snfp_core.data.store import Arrays
from snfp_core.design.making import Design
from snfp_core.design.problem import Problem
from snfp_core.design.source import INSIDE, MEAN_UNITS, UNSOLD
from snfp_core.design.within import within_subset
from snfp_core.kernel.records import Flags, Floats
from snfp_core.notices import Notice, notice
from snfp_core.wording import percent

FAST = 10  # packs a period. Such a product sells nothing in one period of 20,000
_MATTERS = 0.02  # of the shelf. The price coefficient is then off by about as much
_MAY_MATTER = 0.005
_MOVES = 0.03
_ENOUGH_ROWS = 200


class _Comparison(NamedTuple):
    """The plain IV logit's coefficient on a price term."""

    term: str
    all_sellers: float
    fast_sellers: float


class _Rows(NamedTuple):
    """Some of the rows that give moments, and their products' periods on the shelf."""

    rows: float
    unsold: float
    on_shelf: float

    @property
    def zero_share(self) -> float:
        return self.unsold / self.on_shelf if self.unsold else 0.0


def zero_sales(design: Design) -> list[Notice]:
    """For a problem that drops the rows without a sale. Only the products that give moments count."""
    problem = design.problem
    if problem.shelf or UNSOLD not in problem.blocks.arrays(problem.blocks.indices[0]):
        return []
    everyone = _rows(problem, 0)
    if everyone.zero_share < _MAY_MATTER:
        return []

    slowest = _lowest_mean(problem)
    has_packs = slowest < np.inf
    least = 2 * slowest if design.leaves_out_slow and slowest >= FAST else FAST
    fast = _rows(problem, least)
    can_compare = _ENOUGH_ROWS <= fast.rows < everyone.rows
    comparison = _compare(problem, design.utility.priced, least) if can_compare else None
    moves = comparison is not None and abs(comparison.all_sellers / comparison.fast_sellers - 1) > _MOVES
    if everyone.zero_share < _MATTERS and not moves:
        return []

    cause = (
        f"In {percent(everyone.zero_share)} of the periods in which a product was on the shelf, it had no sales. Those "
        "zeros are left out, which picks rows by their demand shock and makes demand look less elastic than it is."
    )
    being_fast = f"average {least:.3g} or more packs a period" if has_packs else "sold in every period"
    if comparison:
        cause += (
            f" The plain logit's coefficient on {comparison.term} moves from {comparison.all_sellers:.3g} to "
            f"{comparison.fast_sellers:.3g} when moments come only from fast sellers, which {being_fast} "
            f"({fast.rows:,.0f} rows)."
        )
    elif fast.rows < _ENOUGH_ROWS:
        cause += f" Too few products {being_fast} to show how far."

    minimum_helps = has_packs and can_compare and fast.zero_share < everyone.zero_share / 2
    applies = {
        "exponential": not problem.terms.rhos,
        "pool": bool(problem.terms.rhos),
        "fill_instruments": design.uses_lags and not problem.terms.rhos,
        "min_mean_units": minimum_helps and not design.leaves_out_slow,
        "higher_minimum": minimum_helps and design.leaves_out_slow,
    }
    return [notice("zero_sales", cause, [name for name, holds in applies.items() if not holds])]


def _blocks(problem: Problem) -> Iterator[Arrays]:
    return map(problem.blocks.arrays, problem.blocks.indices)


def _lowest_mean(problem: Problem) -> float:
    """Above zero. Where no packs are counted, a mean is zero, or infinite for a product that never missed a period."""
    means = (arrays[MEAN_UNITS][arrays["used"]] for arrays in _blocks(problem))
    return float(min(some[some > 0].min(initial=np.inf) for some in means))


def _averaging(arrays: Arrays, least: float) -> Flags:
    return arrays["used"] & (arrays[MEAN_UNITS] >= least)


def _rows(problem: Problem, least: float) -> _Rows:
    """Those of the products that average at least so many packs."""
    sums = np.zeros(3)
    for arrays in _blocks(problem):
        rows = _averaging(arrays, least)
        unsold = arrays[UNSOLD][rows].sum(dtype=float)
        sums += rows.sum(), unsold, unsold + arrays[INSIDE][rows].sum()
    return _Rows(*sums.tolist())


def _compare(problem: Problem, priced: list[str], least: float) -> _Comparison | None:
    def fast(index: int) -> Floats:
        return _averaging(problem.blocks.arrays(index), least).astype(float)

    terms = problem.terms
    prices = sorted((name for name in terms.linear if name in priced), key=len)  # the plainest comes first
    if not prices:
        return None
    position = terms.linear.index(prices[0])
    grams = problem.gram, within_subset(problem, fast, tolerance=1e-7)[1]
    everyone, few = (_two_stage(gram, problem)[position] for gram in grams)
    return _Comparison(prices[0], everyone, few) if few else None


def _two_stage(gram: Floats, problem: Problem) -> Floats:
    """(X'PX)^-1 X'Py from the cross products of [Z, X, y]. A column that the rows leave without variation gets 0."""
    count = len(problem.terms.instruments)
    norms = np.sqrt(np.diag(problem.gram))
    gram = gram / np.outer(norms, norms)
    explained = gram[count:, :count] @ np.linalg.pinv(gram[:count, :count], 1e-9, hermitian=True) @ gram[:count, count:]
    beta = np.linalg.pinv(explained[:-1, :-1], 1e-9, hermitian=True) @ explained[:-1, -1]
    return beta * norms[-1] / norms[count:-1]
