"""The values that micro moments are to match, and their weights in the first step."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from snfp_core.data.blocks import Blocks
from snfp_core.design.micro_columns import MATCHES, MicroColumns
from snfp_core.design.problem import MicroTargets, Problem
from snfp_core.errors import InputError
from snfp_core.kernel.records import Floats
from snfp_core.model.expressions import shown
from snfp_core.model.micro_statistics import PieceSums, Statistics
from snfp_core.notices import Notice, notice
from snfp_core.runner import Runner
from snfp_core.settings import MicroMoment

_REDUNDANT = 1e-9  # the share of a moment's variance that the others of its survey leave


def with_micro(
    problem: Problem, moments: dict[str, MicroMoment], columns: MicroColumns, run: Runner
) -> tuple[Problem, list[Notice]]:
    statistics, blocks = columns.statistics, problem.blocks
    plain, matches = reduce(_added, run.map(partial(_block_sums, blocks, statistics), blocks.indices, "Micro moments"))
    for named, count in zip(columns.named, matches, strict=True):
        if not count:
            raise InputError(
                f"{named.place}: no {'agent' if named.of_agents else 'row of the data'} has {shown(named.condition)}. "
                "Check its spelling and letter case."
            )
    _require_consumers(list(moments), *statistics.counts(plain.sums))
    _require_variation(list(moments), statistics, plain)

    values = np.array([moment.value or 0.0 for moment in moments.values()])
    targets = MicroTargets(
        statistics=statistics,
        records=columns.records,
        values=values,
        first_covariance=statistics.covariance(plain) / _logit_variance(problem),
        markets=blocks.markets,
    )
    return replace(problem, micro=targets), _unnamed_surveys(moments)


def _block_sums(blocks: Blocks, statistics: Statistics, index: int) -> tuple[PieceSums, Floats]:
    arrays = blocks.arrays(index)
    return statistics.without_tastes(arrays), np.array(arrays[MATCHES])


def _added(first: tuple[PieceSums, Floats], second: tuple[PieceSums, Floats]) -> tuple[PieceSums, Floats]:
    return first[0].plus(second[0]), first[1] + second[1]


def _require_consumers(names: list[str], among: Floats, sampled: Floats) -> None:
    for name, count, of_survey in zip(names, among, sampled, strict=True):
        if not count > 0:
            raise InputError(f"[micro.{name}]: no consumer in the data meets `among` and `markets`. Widen them.")
        if count > of_survey * (1 + 1e-9):
            raise InputError(
                f"[micro.{name}] sampled: these are fewer consumers than the moment is among. Name everyone whom "
                "`observations` counts."
            )


def _require_variation(names: list[str], statistics: Statistics, plain: PieceSums) -> None:
    """Variances are differences of sums of squares, so one of zero shows as rounding error beside those."""
    gradient = statistics.at(plain.sums)[1]
    gross = np.abs(gradient) @ np.sqrt(np.diag(plain.squares))
    left = gradient @ plain.squares @ gradient.T * (statistics.surveys == statistics.surveys[:, None])
    variances = np.diag(left).copy()
    for number, name in enumerate(names):
        if variances[number] <= 1e-13 * gross[number] ** 2:
            raise InputError(
                f"[micro.{name}]: its value is the same for every consumer whom it is among, so it says nothing. A "
                "product's columns are zero for those who buy nothing. Change `among`, or the formula."
            )
        if left[number, number] <= _REDUNDANT * variances[number]:
            raise InputError(
                f"[micro.{name}]: it follows from the earlier moments of its survey, as the last of some shares that "
                "sum to 1 does. Leave it out."
            )
        left -= np.outer(left[:, number], left[number] / left[number, number])


def _logit_variance(problem: Problem) -> float:
    """Of the plain logit's residuals by OLS. The weights of 2SLS lack that factor of the efficient ones."""
    gram = problem.gram[len(problem.terms.instruments) :, len(problem.terms.instruments) :]
    norms = np.sqrt(np.diag(gram))
    scaled = gram / np.outer(norms, norms)
    explained = scaled[-1, :-1] @ np.linalg.lstsq(scaled[:-1, :-1], scaled[:-1, -1])[0]
    return max(1 - explained, 1e-12) * gram[-1, -1] / problem.moment_rows


def _unnamed_surveys(moments: dict[str, MicroMoment]) -> list[Notice]:
    alone = {name: one.observations for name, one in moments.items() if not (one.survey or one.purchases)}
    alike = [name for name, size in alone.items() if list(alone.values()).count(size) > 1]
    cause = f"{', '.join(alike)} have equal numbers of observations, but name no survey, so they count as independent."
    return [notice("micro_surveys", cause)] if alike else []
