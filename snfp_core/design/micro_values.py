"""The values that micro moments are to match, and their weights in the first step."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from snfp_core.data.blocks import Blocks
from snfp_core.data.frames import Frames
from snfp_core.design.micro_columns import MATCHES, MicroColumns
from snfp_core.design.problem import MicroTargets, Problem
from snfp_core.design.purchases import Panel, Sample
from snfp_core.errors import InputError
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.expressions import shown
from snfp_core.model.micro_statistics import PieceSums, Statistics
from snfp_core.model.purchase_table import Purchases
from snfp_core.notices import Notice, notice
from snfp_core.runner import Runner
from snfp_core.settings import MicroMoment, purchase_files

_REDUNDANT = 1e-9  # the share of a moment's variance that the others of its survey leave


def with_micro(
    problem: Problem,
    moments: dict[str, MicroMoment],
    columns: MicroColumns,
    frames: Frames,
    purchases: Purchases,
    run: Runner,
) -> tuple[Problem, list[Notice]]:
    """`frames` have the rows that the problem's blocks are made of."""
    statistics, blocks = columns.statistics, problem.blocks
    plain, matches = reduce(_added, run.map(partial(_block_sums, blocks, statistics), blocks.indices, "Micro moments"))
    for named, count in zip(columns.named, matches, strict=True):
        if not count:
            raise InputError(
                f"{named.place}: no {'agent' if named.of_agents else 'row of the data'} has {shown(named.condition)}. "
                "Check its spelling and letter case."
            )
    _require_consumers(list(moments), *statistics.counts(plain.sums))
    _require_variation(list(moments), np.ones(len(moments), bool), statistics, plain.sums, plain.squares)

    targets = MicroTargets(
        statistics=statistics,
        records=columns.records,
        values=np.array([moment.value or 0.0 for moment in moments.values()]),
        from_purchases=np.zeros(len(moments), bool),
        sample_covariance=np.zeros((len(moments),) * 2),
        first_covariance=np.zeros(0),
        markets=blocks.markets,
    )
    notices = _unnamed_surveys(moments)
    for path, names in purchase_files(moments).items():
        place, own = f"[micro.{names[0]}] purchases", np.isin(list(moments), names)
        if path not in purchases:
            raise InputError(f"{place}: with markets in memory, this is a frame. Read {path}, and pass the frame.")
        sample = Panel(place, purchases[path], moments[names[0]].household, own, columns, frames, blocks).sample(run)
        targets = _with_sample(targets, own, sample)
        notices += sample.notices
    targets = replace(targets, first_covariance=targets.covariance(plain) / _logit_variance(problem))
    return replace(problem, micro=targets), notices


def _with_sample(targets: MicroTargets, own: Flags, sample: Sample) -> MicroTargets:
    """With H households behind a moment, its variance has the usual factor of H / (H - 1)."""
    names, statistics = list(targets.records), targets.statistics
    _require_variation(names, own, statistics, sample.sums, sample.squares)
    values, gradient = statistics.at(sample.sums)
    gradient *= (own * np.sqrt(sample.households / (sample.households - 1).clip(1)))[:, None]
    records = dict(targets.records)
    for number in np.flatnonzero(own):
        observations, households = round(sample.observations[number]), int(sample.households[number])
        records[names[number]] = {**records[names[number]], "observations": observations, "households": households}
    return replace(
        targets,
        records=records,
        values=np.where(own, values, targets.values),
        from_purchases=targets.from_purchases | own,
        sample_covariance=targets.sample_covariance + gradient @ sample.squares @ gradient.T,
    )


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


def _require_variation(names: list[str], tested: Flags, statistics: Statistics, sums: Floats, squares: Floats) -> None:
    """Variances are differences of sums of squares, so one of zero shows as rounding error beside those."""
    gradient = statistics.at(sums)[1]
    gross = np.abs(gradient) @ np.sqrt(np.diag(squares))
    left = gradient @ squares @ gradient.T * (statistics.surveys == statistics.surveys[:, None])
    variances = np.diag(left).copy()
    for number in np.flatnonzero(tested):
        name = names[number]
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
