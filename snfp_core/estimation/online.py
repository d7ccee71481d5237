"""The online pass: feeds blocks to Algorithm 1 (kernel/online.py), one stretch of blocks at a time."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from snfp_core import keys
from snfp_core.data.blocks import Blocks, as_block
from snfp_core.design.problem import Problem
from snfp_core.estimation.pilot import Pilot
from snfp_core.kernel.online import FAILURES, PROJECTED, STEPS, Recursion, State, finish_batch
from snfp_core.kernel.records import Block, Floats, Indices
from snfp_core.model.choice import ChoiceModel, Visit, choice_model
from snfp_core.moments.demand import Demand
from snfp_core.moments.registry import parameters_of
from snfp_core.runner import Runner
from snfp_core.settings import Estimation, Spec

_STRETCH_MARKETS = 250_000  # between checkpoints
_PATH_POINTS = 200


class PathPoint(NamedTuple):
    visited: int  # markets
    theta: Floats
    average: Floats


@dataclass(frozen=True)
class Progress:
    """The pass so far. It is also the checkpoint: going on from it gives the same numbers as never stopping."""

    state: State
    stretches: int = 0
    visited: int = 0
    path: tuple[PathPoint, ...] = ()

    @property
    def estimate(self) -> Floats:
        return self.state.average

    @property
    def projection_share(self) -> float:
        return float(self.state.counts[PROJECTED] / max(self.state.counts[STEPS], 1))

    @property
    def failures(self) -> int:
        return int(self.state.counts[FAILURES])


def recursion_of(pilot: Pilot, estimation: Estimation) -> Recursion:
    scaling, gamma_0 = np.ascontiguousarray(pilot.scaling), float(estimation.gamma_0)
    return Recursion(scaling, pilot.lower, pilot.upper, gamma_0, float(estimation.a), pilot.markets, estimation.batch)


def first_state(pilot: Pilot) -> State:
    return State(pilot.theta.copy(), pilot.theta.copy(), np.zeros(pilot.scaling.shape[1]), np.zeros(4, np.int64))


def visitor(choice: ChoiceModel, demand: Demand, index: int, block: Block, recursion: Recursion) -> Visit:
    """A function that advances a state by Algorithm 1 over some markets of this block.

    Effects that move are e + E (theta2 - anchor). So the kernel is given E as further columns of X1, whose
    coefficients are a copy of theta2: they start alike and take the same steps.
    """
    effects = demand.effects_in(index)
    if not demand.problem.effects_move:
        return choice.visitor(block, effects, recursion)
    slopes, anchor = demand.effects_slopes_in(index)
    count = len(recursion.lower)
    twice = np.concatenate([np.arange(count), np.arange(block.x1.shape[1], count)])
    longer = recursion._replace(
        scaling=recursion.scaling[twice], lower=recursion.lower[twice], upper=recursion.upper[twice]
    )
    visit_longer = choice.visitor(block._replace(x1=np.hstack([block.x1, slopes])), effects - slopes @ anchor, longer)

    def visit(markets: Indices, state: State) -> None:
        doubled = state._replace(theta=state.theta[twice], average=state.average[twice])
        visit_longer(markets, doubled)
        state.theta[:], state.average[:] = doubled.theta[:count], doubled.average[:count]

    return visit


def run_online(
    problem: Problem,
    spec: Spec,
    pilot: Pilot,
    run: Runner,
    resumed: Progress | None = None,
    save: Callable[[Progress], None] = lambda progress: None,
) -> Progress | None:
    """The finished pass, or None: under `nfp`, with other moments than demand's, or if the pilot took every market."""
    blocks, estimation = problem.blocks, spec.estimation
    if estimation.method == "nfp" or not problem.has_single_pass or pilot.markets >= blocks.markets:
        return None
    choice = choice_model(parameters_of(problem, spec), pilot.scheme, spec.seed)
    demand = pilot.demand_in(problem)
    total = estimation.epochs * blocks.markets - pilot.markets
    marks = np.unique(np.geomspace(1, total, _PATH_POINTS).round().astype(np.int64))
    walk = _Walk(demand, choice, recursion_of(pilot, estimation), blocks.head(pilot.markets).counts, marks, spec.seed)
    progress = resumed or Progress(first_state(pilot))
    for stretch in run.track(_stretches(blocks, estimation.epochs, spec.seed)[progress.stretches :], "Online pass"):
        progress = next(run.map(partial(walk.advance, progress), [stretch]))
        save(progress)
    finish_batch(walk.recursion, progress.state)
    return progress


def _stretches(blocks: Blocks, epochs: int, seed: int) -> list[list[tuple[int, int]]]:
    """(epoch, block) in the order of the visit, cut into stretches. Later epochs take the blocks in a new order."""
    markets = 0
    stretches: list[list[tuple[int, int]]] = [[]]
    indices = np.array(blocks.indices, np.uint64)
    for epoch in range(epochs):
        for index in (indices[np.argsort(keys.keyed(indices, seed, "blocks", epoch))] if epoch else indices).tolist():
            if markets >= _STRETCH_MARKETS:
                stretches.append([])
                markets = 0
            stretches[-1].append((epoch, index))
            markets += blocks.counts[index]
    return stretches


@dataclass(frozen=True)
class _Walk:
    demand: Demand
    choice: ChoiceModel
    recursion: Recursion
    in_pilot: tuple[int, ...]  # by block
    marks: Indices  # the numbers of markets after which the path is recorded
    seed: int

    def advance(self, progress: Progress, stretch: list[tuple[int, int]]) -> Progress:
        state = deepcopy(progress.state)  # a task may run twice
        visited = progress.visited
        path = list(progress.path)
        blocks = self.demand.problem.blocks
        for position, (epoch, index) in enumerate(stretch):
            upcoming = stretch[position + 1][1] if position + 1 < len(stretch) else (index + 1) % len(blocks.counts)
            blocks.store.expect(blocks.name, upcoming)
            block = as_block(blocks.arrays(index))
            order = np.arange(self.in_pilot[index], block.markets)
            if epoch:
                order = np.argsort(keys.keyed(block.keys, self.seed, "epoch", epoch))

            # Stop at each mark that falls in this block, to record the path.
            visit = visitor(self.choice, self.demand, index, block, self.recursion)
            cuts = self.marks[(self.marks > visited) & (self.marks <= visited + len(order))] - visited
            for number, markets in enumerate(np.split(order, cuts)):
                visit(markets, state)
                visited += len(markets)
                if number < len(cuts):
                    path.append(PathPoint(visited, state.theta.copy(), state.average.copy()))
        return replace(progress, state=state, stretches=progress.stretches + 1, visited=visited, path=tuple(path))
