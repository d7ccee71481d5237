"""The paper's subsample study: what a fraction of the data would have given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from snfp_core import keys
from snfp_core.data.blocks import as_block
from snfp_core.data.store import Arrays
from snfp_core.design.problem import Problem
from snfp_core.estimation.online import first_state, recursion_of, visitor
from snfp_core.estimation.pilot import Pilot
from snfp_core.estimation.search import MOST_FAILURES
from snfp_core.kernel.online import FAILURES, STEPS, finish_batch
from snfp_core.kernel.records import Floats, Indices
from snfp_core.model.choice import choice_model
from snfp_core.notices import Notice, notice
from snfp_core.results import Results, SubsampleSummary
from snfp_core.settings import Subsamples
from snfp_core.studies.pass_choice import PassChoice
from snfp_core.studies.replication import Refiner
from snfp_core.studies.subsets import Units
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.measures import mean, own_price_sums

_BATCH = 20  # replications that share one read of each block
_ELASTICITY_ROWS = 10_000
_OWN_PRICE = "own_price_mean"
_FIGURES = ("mean", "bias", "sd", "rmse", "p05", "p95", "within_10_percent")


class Task(NamedTuple):
    fraction: float
    number: int  # of the batch


class Batch(NamedTuple):
    """Each replication's markets, and its parameters followed by the mean own-price elasticity, or NaN."""

    markets: Indices
    single: Floats  # either may be empty
    refined: Floats


class Draw:
    """One replication's markets and their order.

    Each market enters with probability `fraction`. Of stores or weeks, which are few, a fixed number is drawn.
    """

    def __init__(self, seed: int, fraction: float, replication: int, units: Units | None) -> None:
        self._salt = keys.salt(seed, "subsample", float(fraction), replication)
        self._units = units
        if units is None:
            self._threshold = np.uint64(min(int(fraction * 2**64), 2**64 - 1))
        else:
            words = np.sort(keys.mix(np.fromiter(units.labels, np.uint64) ^ self._salt))
            self._threshold = words[max(round(fraction * len(words)), 1) - 1]

    def __call__(self, index: int, arrays: Arrays) -> Indices:
        words = keys.mix(arrays["keys"] ^ self._salt)
        drawn = words if self._units is None else keys.mix(self._units.by_market(index) ^ self._salt)
        chosen = np.flatnonzero(drawn <= self._threshold)
        return chosen[np.argsort(words[chosen])]


def block_order(problem: Problem, seed: int, task: Task) -> list[int]:
    """Each batch reads the blocks in its own order, so that no market comes early in every replication."""
    indices = np.array(problem.blocks.indices, np.uint64)
    words = keys.keyed(indices, seed, "subsample blocks", float(task.fraction), task.number)
    return indices[np.argsort(words)].tolist()


@dataclass(frozen=True)
class Study:
    substitution: Substitution
    pilot: Pilot
    full_elasticity: float
    settings: Subsamples
    units: Units | None
    passes: PassChoice
    refiner: Refiner | None  # if `passes` has refined replications

    @property
    def tasks(self) -> list[Task]:
        batches = range(-(-self.settings.replications // _BATCH))
        return [Task(fraction, number) for number in batches for fraction in self.settings.fractions]

    def batch(self, task: Task) -> Batch:
        problem, seed = self.substitution.design.problem, self.substitution.spec.seed
        replications = range(task.number * _BATCH, min((task.number + 1) * _BATCH, self.settings.replications))
        draws = [Draw(seed, task.fraction, replication, self.units) for replication in replications]
        single = refined = np.zeros(0)
        if self.passes.single:
            thetas, markets = self._single_passes(draws, block_order(problem, seed, task))
            single = self._with_elasticities(thetas)
        else:
            markets = _count_markets(problem, draws)
        if self.refiner:
            refined = self._with_elasticities(np.array([self.refiner.estimate(draw, task.fraction) for draw in draws]))
        return Batch(markets, single, refined)

    def summarise(self, batch_of: Callable[[Task], Batch]) -> tuple[Results, pd.DataFrame]:
        """The results' entries, and a table with one row for each replication and parameter."""
        names = [*self.substitution.parameters.names, _OWN_PRICE]
        full, at_pilot = self._with_elasticities(np.array([self.substitution.estimate.theta, self.pilot.theta]))
        entries: list[SubsampleSummary] = []
        tables = []
        for fraction in self.settings.fractions:
            batches = [batch_of(task) for task in self.tasks if task.fraction == fraction]
            markets = np.concatenate([batch.markets for batch in batches])
            for refined in self.passes.kinds:
                values = np.vstack([batch.refined if refined else batch.single for batch in batches])
                figures = {name: _describe(values[:, i], full[i], at_pilot[i]) for i, name in enumerate(names)}
                for name in [] if refined else self.substitution.parameters.names_of(self.pilot.held):
                    figures[name] |= dict.fromkeys(_FIGURES)  # it was never estimated, so it has no spread
                entry: SubsampleSummary = {
                    "fraction": float(fraction),
                    "refined": refined,
                    "replications": len(values),
                    "failed": int(np.isnan(values[:, 0]).sum()),
                    "markets_mean": float(markets.mean()),
                    "unit": self.settings.unit,
                    "own_price_mean": figures.pop(_OWN_PRICE),
                    "parameters": figures,
                }
                entries.append(entry)
                tables.append(_long_table(entry, markets, names, values))
        warnings = [*_failures(entries), *self.passes.notices]
        return {"subsamples": entries, "warnings": warnings}, pd.concat(tables, ignore_index=True)

    def _single_passes(self, draws: list[Draw], order: list[int]) -> tuple[Floats, Indices]:
        """Algorithm 1 from the full run's pilot on each draw's markets: the estimates or NaN, and the markets."""
        spec, pilot = self.substitution.spec, self.pilot
        demand = pilot.demand_in(self.substitution.design.problem)
        choice = choice_model(self.substitution.parameters, pilot.scheme, spec.seed)
        recursion = recursion_of(pilot, spec.estimation)
        states = [first_state(pilot) for _ in draws]
        markets = np.zeros(len(draws), np.int64)
        for index in order:
            arrays = demand.problem.blocks.arrays(index)
            visit = visitor(choice, demand, index, as_block(arrays), recursion)
            for number, (draw, state) in enumerate(zip(draws, states, strict=True)):
                chosen = draw(index, arrays)
                visit(chosen, state)
                markets[number] += len(chosen)
        for state in states:
            finish_batch(recursion, state)
        counts = np.array([state.counts for state in states])
        valid = (counts[:, STEPS] > 0) & (counts[:, FAILURES] <= MOST_FAILURES * markets)
        return np.where(valid[:, None], [state.average for state in states], np.nan), markets

    def _with_elasticities(self, thetas: Floats) -> Floats:
        """Each theta, and the full sample's mean own-price elasticity there.

        That is its value at the estimate, plus the change that theta makes in one fixed draw of markets. Taking every
        market would cost more than the replication.
        """
        substitution = self.substitution
        preferences = substitution.preferences
        draw = substitution.read(substitution.indices[0], markets=max(substitution.markets_with(_ELASTICITY_ROWS), 50))

        def on_draw(theta: Floats) -> float:
            known = np.isfinite(theta).all()
            return mean(own_price_sums(replace(preferences, theta=theta), *draw)) if known else np.nan

        changes = np.array([on_draw(theta) for theta in thetas]) - on_draw(preferences.theta)
        return np.column_stack([thetas, self.full_elasticity + changes])


def _count_markets(problem: Problem, draws: list[Draw]) -> Indices:
    markets = np.zeros(len(draws), np.int64)
    for index in problem.blocks.indices:
        arrays = problem.blocks.arrays(index)
        markets += [len(draw(index, arrays)) for draw in draws]
    return markets


def _failures(entries: list[SubsampleSummary]) -> list[Notice]:
    failed, total = sum(entry["failed"] for entry in entries), sum(entry["replications"] for entry in entries)
    cause = f"{failed:,} of {total:,} subsample replications gave no estimate. The summaries cover the rest."
    return [notice("failed_replications", cause)] if failed else []


def _long_table(entry: SubsampleSummary, markets: Indices, names: list[str], values: Floats) -> pd.DataFrame:
    columns = {
        "fraction": entry["fraction"],
        "refined": entry["refined"],
        "replication": np.arange(len(values)).repeat(len(names)),
        "markets": markets.repeat(len(names)),
        "parameter": names * len(values),
        "value": values.ravel(),
    }
    return pd.DataFrame(columns)


def _describe(values: Floats, full: float, pilot: float) -> dict[str, float | None]:
    """How replications scatter around the full sample's value."""
    values = values[np.isfinite(values)]
    known: dict[str, float | None] = {"full": full, "pilot": pilot}
    if len(values) < 2:
        return known | dict.fromkeys(_FIGURES)
    gaps = values - full
    return known | {
        "mean": values.mean(),
        "bias": gaps.mean(),
        "sd": values.std(ddof=1),
        "rmse": np.sqrt((gaps**2).mean()),
        "p05": float(np.quantile(values, 0.05)),
        "p95": float(np.quantile(values, 0.95)),
        "within_10_percent": (np.abs(gaps) <= 0.1 * abs(full)).mean() if full else None,
    }
