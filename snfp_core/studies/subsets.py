"""Some of a problem's markets, and the estimate that they would give by themselves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snfp_core import keys
from snfp_core.data.blocks import take
from snfp_core.data.frames import Frames, Roles, as_text, market_level_keys, require_columns
from snfp_core.data.store import Arrays, Store
from snfp_core.design.assembly import build_problem
from snfp_core.design.problem import Problem
from snfp_core.design.shelf_problem import require_coarse_effects
from snfp_core.errors import ConvergenceError
from snfp_core.estimation.fit import Fit
from snfp_core.estimation.refine import Refinement
from snfp_core.kernel.records import Floats, Indices
from snfp_core.model.integration import Scheme
from snfp_core.runner import Runner, Serial
from snfp_core.settings import Spec

MEAN_UTILITIES = "mean-utilities"  # a bundle

Choose = Callable[[int, Arrays], Indices]  # from a block's index and arrays to some of its markets


@dataclass(frozen=True)
class Units:
    """A market-level column, such as the store, with each market's key in it stored block by block."""

    store: Store
    name: str
    labels: dict[int, str]  # by key

    @classmethod
    def of(cls, frames: Frames, problem: Problem, column: str, place: str, store: Store, run: Runner) -> "Units":
        require_columns([column], frames.columns, place)
        name = f"units-{keys.text_keys([column])[0]:x}"
        labels = {}
        for found in run.map(
            partial(_store_units, frames, problem, column, place, store, name), problem.blocks.indices
        ):
            labels.update(found)
        return cls(store, name, labels)

    def by_market(self, index: int) -> keys.Keys:
        return self.store.load(self.name, index)["keys"]

    def in_group(self, key: int, index: int, arrays: Arrays) -> Indices:
        return np.flatnonzero(self.by_market(index) == np.uint64(key))


def refit(
    problem: Problem, spec: Spec, scheme: Scheme, choose: Choose, start: Floats, store: Store, check: bool
) -> Fit:
    """The GMM estimate of the chosen markets alone, with their own absorbed effects."""
    with store.scratch() as scratch:
        return Refinement(subset_of(problem, choose, scratch), spec, scheme, scratch, Serial(), check).refine(start)


def subset_of(problem: Problem, choose: Choose, store: Store, utilities: Store | None = None) -> Problem:
    """The chosen markets, within their own effects. Those are first fitted to the delta in `utilities`, if given."""
    part = _chosen(problem, choose, store, utilities)
    if problem.shelf:
        shelf = _chosen(problem.shelf, choose, store.part("shelf"))
        require_coarse_effects(shelf)
        part = replace(part, shelf=shelf)
    if problem.supply:
        costs = _chosen(problem.supply.problem, choose, store.part("costs"))
        part = part.with_supply(replace(problem.supply, problem=costs))
    lost = [name for name in problem.terms.linear if name not in part.terms.linear]
    lost += [f"gamma[{name}]" for name in problem.terms.costs if name not in part.terms.costs]
    if lost:
        raise ConvergenceError(f"{', '.join(lost)} can't be estimated from these markets alone.")
    return part


def _store_units(
    frames: Frames, problem: Problem, column: str, place: str, store: Store, name: str, index: int
) -> dict[int, str]:
    arrays = problem.blocks.arrays(index)
    market = Roles.of(frames.columns).market
    frame = frames.read(index, [market, column])[arrays["kept"]]
    found = market_level_keys(frame, arrays["offsets"], [column], place)
    store.save(name, index, {"keys": found})
    distinct, first = np.unique(found, return_index=True)
    return dict(zip(distinct.tolist(), map(as_text, frame[column].iloc[arrays["offsets"][first]]), strict=True))


def _chosen(problem: Problem, choose: Choose, store: Store, utilities: Store | None = None) -> Problem:
    make = partial(_chosen_block, problem, choose, utilities)
    return build_problem(make, len(problem.blocks.indices), problem.terms, store, Serial(), problem.clustering)


def _chosen_block(problem: Problem, choose: Choose, utilities: Store | None, position: int) -> Arrays:
    """A block's chosen markets, in the form that `build_problem` takes."""
    index = problem.blocks.indices[position]
    arrays = problem.blocks.arrays(index)
    if utilities:  # it stands in for the plain logit's delta
        arrays["logit"] = utilities.load(MEAN_UTILITIES, index)["delta"]
    part = take(arrays, np.sort(choose(index, arrays)))
    del part["kept"]
    return part
