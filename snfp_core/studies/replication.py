"""A subsample's own GMM estimate, and nothing else: it is made thousands of times."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snfp_core.data.blocks import as_block
from snfp_core.data.store import MemoryStore, Store
from snfp_core.design.clustering import Clustering
from snfp_core.design.problem import Problem
from snfp_core.errors import SnfpError
from snfp_core.estimation.conclusion import Conclusion
from snfp_core.estimation.refine import Refinement
from snfp_core.kernel.records import Floats
from snfp_core.model.choice import ChoiceModel, choice_model
from snfp_core.model.integration import Scheme
from snfp_core.moments.registry import parameters_of
from snfp_core.runner import Runner, Serial
from snfp_core.settings import Spec
from snfp_core.studies.subsets import MEAN_UTILITIES, Choose, subset_of

_ROWS_IN_MEMORY = 300_000


@dataclass(frozen=True)
class Refiner:
    """Each of a replication's two steps starts from the full sample's."""

    problem: Problem
    spec: Spec
    scheme: Scheme
    first_step: Floats
    theta: Floats
    scratch: Store  # holds the full sample's delta, if there are effects to fit to it

    @classmethod
    def of(cls, problem: Problem, spec: Spec, full: Conclusion, scratch: Store, run: Runner) -> "Refiner":
        scheme, theta = full.estimate.scheme, full.estimate.theta
        first_step = np.array([entry["first_step"] for entry in full.results["parameters"].values()], float)
        if full.optimal or np.isnan(first_step).any():
            first_step = theta
        if problem.level_count:
            parameters = parameters_of(problem, spec)
            choice = choice_model(parameters, scheme, spec.seed)
            store = partial(_store_delta, problem, choice, first_step[parameters.theta2], scratch)
            list(run.map(store, problem.blocks.indices))
        shelf = problem.shelf and _without_clusters(problem.shelf)
        supply = problem.supply and replace(problem.supply, problem=_without_clusters(problem.supply.problem))
        return cls(
            replace(_without_clusters(problem), shelf=shelf, supply=supply), spec, scheme, first_step, theta, scratch
        )

    def estimate(self, choose: Choose, fraction: float) -> Floats:
        """NaN if the chosen markets give none."""
        small = fraction * self.problem.of_moments.rows <= _ROWS_IN_MEMORY
        with nullcontext(MemoryStore()) if small else self.scratch.scratch() as store:
            try:
                part = subset_of(self.problem, choose, store, self.scratch if self.problem.level_count else None)
                refinement = Refinement(part, self.spec, self.scheme, store, Serial(), check=False)
                return refinement.point_estimate(self.first_step, self.theta)
            except SnfpError:
                return np.full(len(self.theta), np.nan)


def _without_clusters(problem: Problem) -> Problem:
    """No errors are worked out, so only the weights need sums by group."""
    units = problem.clustering.weights_by
    return replace(problem, clustering=Clustering((units,), units))


def _store_delta(problem: Problem, choice: ChoiceModel, theta2: Floats, store: Store, index: int) -> None:
    arrays = problem.blocks.arrays(index)
    store.save(MEAN_UTILITIES, index, {"delta": choice.invert(as_block(arrays), theta2).delta})
