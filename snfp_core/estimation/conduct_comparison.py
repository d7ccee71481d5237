"""[conduct] compare: the passes that the test of conduct needs, at an estimate of demand alone.

The first stores each model's costs and their derivatives in theta. The second takes the cost terms and effects out of
those costs and the instruments. The third sums each row's pull on the statistics, beside its pull on the estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from snfp_core.data import absorb
from snfp_core.data.blocks import as_block
from snfp_core.data.frames import Frames
from snfp_core.data.store import Store
from snfp_core.design.clustering import with_overlap
from snfp_core.design.problem import OWNERS, PRICE_SLOPES, PRICES, PROFIT_WEIGHTS, SupplySide
from snfp_core.estimation.fit import Fit
from snfp_core.inference.linearisation import LIFT
from snfp_core.inference.rivers_vuong import Fits, f_for_power, f_for_size
from snfp_core.inference.sandwich import cluster_count, clustered_sandwich
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.conduct import Ownership, conduct_columns, ownership_of
from snfp_core.model.markups import PricedTerms, markups_of
from snfp_core.model.parameters import Parameters
from snfp_core.moments.passes import Passes
from snfp_core.moments.scatter import BlockScatters, Score, add_scatters, block_scatters
from snfp_core.notices import Notice, notice
from snfp_core.results import ConductTest
from snfp_core.runner import Runner
from snfp_core.settings import Conduct, Spec
from snfp_core.wording import counted, percent

_COSTS = "implied-costs"
_LEVEL = 0.05
_MANY = 0.01  # of the rows or markets


class _Regression(NamedTuple):
    """Maps from the columns [X, Z, costs], within the effects, to what the cost terms leave of them."""

    to_instruments: Floats  # the excluded ones, made orthonormal
    to_shocks: Floats
    g: Floats  # models x instruments
    rows: int


@dataclass(frozen=True)
class _Comparison:
    frames: Frames
    side: SupplySide
    spec: Spec
    passes: Passes
    parameters: Parameters
    theta: Floats
    in_variance: Flags
    store: Store

    @property
    def names(self) -> tuple[str, ...]:
        return self.spec.conduct.compare

    @property
    def moving(self) -> np.ndarray:
        """The parameters that markups depend on, in the order of their slopes."""
        priced = [position for position, name in enumerate(self.parameters.terms.linear) if name in self.side.priced]
        return np.array([*priced, *np.arange(len(self.theta))[self.parameters.theta2]], int)

    def store_costs(self, index: int) -> Floats:
        """Returns the markets that are left out, and each model's negative and clipped costs."""
        arrays, ownerships = self.side.problem.blocks.arrays(index), self._ownerships(index)
        costs, slopes, flags, failed = self._costs(index, self.theta, ownerships)
        if self.in_variance.any():  # as in `linearise`
            lift = LIFT / self.parameters.scale
            _, lifted, _, also_failed = self._costs(index, np.where(self.in_variance, lift, self.theta), ownerships)
            slopes = np.where(self.in_variance[self.moving], (lifted - slopes) / (2 * lift[self.moving]), slopes)
            failed |= also_failed
        used = arrays["used"] & ~np.repeat(failed, np.diff(arrays["offsets"]))
        self.store.save(_COSTS, index, {"costs": costs, "slopes": slopes, "weights": used * 1.0})
        return np.concatenate([[failed.sum()], flags[used].sum(axis=0).ravel()])

    def fit_effects(self) -> None:
        """Markets may have been left out, so the instruments' effects are fitted again too."""
        problem = self.side.problem
        effects = absorb.fit_effects(problem.blocks, problem.level_count, self._gross_columns, self._weights)
        self.store.save("column-effects", 0, {"effects": effects})

    def gram(self, index: int) -> tuple[Floats, int]:
        columns = self._columns(index)
        return columns.T @ columns, int(self._weights(index).sum())

    def scores(self, regression: _Regression, index: int) -> tuple[BlockScatters, Floats]:
        """Each row's part in every Q, every g and demand's moments; and d g / d theta, as models x K x parameters."""
        columns, stored = self._columns(index), self.store.load(_COSTS, index)
        z, shocks = columns @ regression.to_instruments, columns @ regression.to_shocks
        fitted = z @ regression.g.T
        # A row moves Q through the moments, and back through their weights.
        in_fits = 2 * fitted * shocks - fitted**2 - (regression.g**2).sum(axis=1) / regression.rows
        scores = [Score(in_fits, stored["weights"]), *(Score(z, left) for left in (shocks - fitted).T)]

        solved = self.passes.solve(self.theta, index)
        parts = [family.contribute(solved) for family in self.passes.families]
        scores += [Score(part.instruments, part.residuals) for part in parts]
        clustering = self.passes.clustering
        scatters = block_scatters(solved.arrays, scores, clustering, with_overlap(clustering.ways))
        return scatters, np.einsum("jk,jmp->mkp", z, stored["slopes"], optimize=True)

    def _ownerships(self, index: int) -> list[Ownership]:
        arrays = self.side.problem.blocks.arrays(index)
        frame = self.frames.read(index, conduct_columns(Conduct(), self.frames.columns))[arrays["kept"]]
        given = Ownership(arrays[OWNERS], arrays[PROFIT_WEIGHTS], self.side.cournot)
        return [
            given if name == "weights" else ownership_of(Conduct(name), frame, arrays["offsets"])
            for name in self.spec.conduct.compare
        ]

    def _costs(self, index: int, theta: Floats, ownerships: list[Ownership]) -> tuple[Floats, Floats, Flags, Flags]:
        """By row and model: f(cost), its slopes, and whether it was negative or clipped. By market: any failure."""
        arrays, block = self.side.problem.blocks.arrays(index), as_block(self.passes.blocks.arrays(index))
        choice, theta2 = self.passes.choice, theta[self.parameters.theta2]
        inversion = choice.invert(block, theta2, slopes=True)
        priced = PricedTerms.of(self.parameters.terms, self.side.priced, arrays[PRICE_SLOPES], theta)
        found, failed = [], inversion.failed.copy()
        for ownership in ownerships:
            markups = markups_of(choice, block, theta2, inversion, priced, ownership)
            costs = self.side.transformed(arrays[PRICES], markups.values)
            flags = np.column_stack([markups.values > arrays[PRICES], costs.clipped])
            found.append((costs.values, markups.slopes * costs.slopes[:, None], flags))
            failed |= markups.failed
        values, slopes, flags = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        return values, slopes, flags, failed

    def _weights(self, index: int) -> Floats:
        return self.store.load(_COSTS, index)["weights"]

    def _gross_columns(self, index: int) -> Floats:
        arrays, stored = self.side.problem.blocks.arrays(index), self.store.load(_COSTS, index)
        excluded = arrays["z"][:, self.side.excluded]
        return np.hstack([arrays["x1"], excluded, stored["costs"]]) * stored["weights"][:, None]

    def _columns(self, index: int) -> Floats:
        columns, problem = self._gross_columns(index), self.side.problem
        if not problem.level_count:
            return columns
        effects = absorb.by_row(absorb.levels_of(problem.blocks, index), self.store.load("column-effects")["effects"])
        return columns - effects * self._weights(index)[:, None]


def compare_conduct(
    frames: Frames,
    side: SupplySide,
    spec: Spec,
    passes: Passes,
    parameters: Parameters,
    fit: Fit,
    store: Store,
    run: Runner,
) -> tuple[ConductTest, list[Notice]]:
    """The effects of `passes` were last fitted at the estimate. `store` is scratch space."""
    comparison = _Comparison(frames, side, spec, passes, parameters, fit.theta, fit.uncertainty.in_variance, store)
    indices, names, label = passes.blocks.indices, comparison.names, "Conduct"
    left_out, *counts = np.sum(list(run.map(comparison.store_costs, indices, label)), axis=0).astype(int).tolist()
    if side.problem.level_count:
        comparison.fit_effects()
    grams, rows = zip(*run.map(comparison.gram, indices, label), strict=True)
    regression = _regress(np.sum(grams, axis=0), len(side.problem.terms.linear), len(names), sum(rows))

    test: ConductTest = {"rows": regression.rows, "markets_left_out": left_out, "unavailable": None}
    if not regression.g.size or left_out > passes.blocks.markets / 2:
        why = "In most markets some demand slopes upward, so there are no markups to compare."
        why = why if left_out else "The cost terms and effects leave nothing of the instruments."
        return test | {"unavailable": why}, [notice("partial_conduct_test", f"There is no test of conduct. {why}")]

    fits = _fits(comparison, regression, fit, run)
    p_values = fits.model_p_values(spec.seed)
    test["instruments"], test["pairs"] = regression.g.shape[1], fits.pairs()
    test["models"] = {
        name: {
            "lack_of_fit": float(fits.Q[m] / regression.rows),
            "p_value": float(p_values[m]),
            "negative_costs": counts[2 * m],
            "clipped_costs": counts[2 * m + 1],
        }
        for m, name in enumerate(names)
    }
    return test, list(_doubts(test, spec.conduct, passes.blocks.markets))


def _regress(gram: Floats, terms: int, models: int, rows: int) -> _Regression:
    """From the cross products of [X, Z, costs]. Instruments that have become collinear count once."""
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    scaled, residual = gram / np.outer(norms, norms), np.eye(len(gram))
    residual[:terms] -= np.linalg.pinv(scaled[:terms, :terms], 1e-13, hermitian=True) @ scaled[:terms]
    of_z, of_costs = residual[:, terms:-models], residual[:, -models:]
    values, vectors = np.linalg.eigh(of_z.T @ scaled @ of_z)
    kept = values > 1e-12
    to_instruments = of_z @ (vectors[:, kept] / np.sqrt(values[kept])) / norms[:, None]
    to_shocks = of_costs * norms[-models:] / norms[:, None]
    return _Regression(to_instruments, to_shocks, to_shocks.T @ gram @ to_instruments, rows)


def _fits(comparison: _Comparison, regression: _Regression, fit: Fit, run: Runner) -> Fits:
    """The statistics [Q, g] move with their own scores, and by Gamma (theta - truth), which is -Gamma A h."""
    passes, (models, instruments) = comparison.passes, regression.g.shape
    slopes = np.zeros((models, instruments, len(fit.theta)))

    def block_scores() -> Iterator[BlockScatters]:
        for part, own in run.map(partial(comparison.scores, regression), passes.blocks.indices, "Conduct"):
            slopes[:, :, comparison.moving] += own
            yield part

    scatters, ways = add_scatters(block_scores()), passes.clustering.ways
    Gamma = np.vstack([2 * np.einsum("mk,mkp->mp", regression.g, slopes), slopes.reshape(models * instruments, -1)])
    own, moments = len(Gamma), len(scatters.total) - len(Gamma)
    through_demand = np.hstack([np.zeros((own, own)), -Gamma @ fit.sensitivity[:, :moments]])
    covariance = clustered_sandwich(np.eye(own, own + moments) + through_demand, scatters, ways)

    degrees = np.inf
    if comparison.spec.estimation.small_sample:
        covariance *= comparison.side.problem.effects_factor
        degrees = max(cluster_count(scatters, ways) - 1, 1)
    # The estimate's covariance also has what no row's score does: small-sample factors, and the noise of surveys.
    of_estimate = np.hstack([np.zeros((len(fit.theta), own)), fit.sensitivity[:, :moments]])
    beyond_scores = np.nan_to_num(fit.uncertainty.covariance - clustered_sandwich(of_estimate, scatters, ways))
    covariance += Gamma @ beyond_scores @ Gamma.T

    of_moments = covariance[models:, models:].reshape(models, instruments, models, instruments)
    noise = np.einsum("akbk->ab", of_moments) / instruments
    return Fits(comparison.names, regression.g, covariance[:models, :models], noise, degrees)


def _doubts(test: ConductTest, conduct: Conduct, markets: int) -> Iterator[Notice]:
    count, weak = test["instruments"], []
    for pair in test["pairs"]:
        f, rho, p_value = pair["effective_f"], pair["rho"], pair["p_value"]
        both = f"{pair['first']} and {pair['second']}"
        if f is None or rho is None or p_value is None:
            weak.append(f"{both} imply the same costs, so no test tells them apart.")
        elif p_value < _LEVEL and f < f_for_size(count):
            weak.append(
                f"Between {both} the effective F is {f:.3g}. With {counted(count, 'instrument')}, one so low can make "
                "the test reject too often."
            )
        elif p_value >= _LEVEL and f < f_for_power(count, rho):
            weak.append(f"Between {both} the effective F is {f:.3g}, so the lack of a verdict says little.")
    if weak:
        yield notice("weak_conduct_test", f"In the test of conduct: {' '.join(weak)}")

    gaps = [
        f"Under {name}, {percent(model['clipped_costs'] / test['rows'])} of the costs were raised to their floor."
        for name, model in test["models"].items()
        if model["clipped_costs"] > _MANY * test["rows"]
    ]
    if test["markets_left_out"] > _MANY * markets:
        gaps.append(f"It leaves out {test['markets_left_out']:,} of {markets:,} markets, which have no markups.")
    if gaps:
        yield notice("partial_conduct_test", f"The test of conduct may mislead. {' '.join(gaps)}")

    used = "weights" if conduct.weighted else conduct.model
    if used in test["models"] and (p_value := test["models"][used]["p_value"]) < _LEVEL:
        best = min(test["models"], key=lambda name: test["models"][name]["lack_of_fit"])
        cause = f"Markups and scenarios assume {used}, which the test rejects (p = {p_value:.2g}). {best} fits best."
        yield notice("conduct_rejected", cause)
