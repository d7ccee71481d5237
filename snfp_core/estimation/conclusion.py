"""The estimation's last step: refine, diagnose, and label the results."""

from dataclasses import dataclass, replace

import numpy as np

from snfp_core.data.frames import Frames, Roles, as_text
from snfp_core.data.store import Store
from snfp_core.design.advice import followed
from snfp_core.design.clustering import label_of
from snfp_core.design.expectation import expectation_of
from snfp_core.design.making import Design
from snfp_core.design.problem import Problem
from snfp_core.estimation.conduct_comparison import compare_conduct
from snfp_core.estimation.cost_summary import cost_summary
from snfp_core.estimation.diagnostics import PROJECTION_SHARE, Diagnosis
from snfp_core.estimation.fit import Estimate, Fit
from snfp_core.estimation.online import Progress
from snfp_core.estimation.pilot import Pilot
from snfp_core.estimation.refine import Refinement
from snfp_core.estimation.restart import LastEstimate
from snfp_core.estimation.rounds import joined, second_round
from snfp_core.inference.logit import Logits
from snfp_core.inference.micro_fit import micro_fits, misfits
from snfp_core.inference.serial_correlation import serial_correlation
from snfp_core.kernel.records import Floats
from snfp_core.model.integration import NO_SCHEME
from snfp_core.model.parameters import Parameters
from snfp_core.moments.demand import Demand
from snfp_core.notices import Notice, gravest_first
from snfp_core.results import Diagnostics, Method, ParameterEstimate, Results
from snfp_core.runner import Runner
from snfp_core.settings import Spec

_NAMED_MARKETS = 5


@dataclass(frozen=True)
class Conclusion:
    estimate: Estimate
    results: Results
    optimal: Problem | None = None  # the design's problem with optimal instruments, if the estimate rests on them
    next_start: LastEstimate | None = None  # for a later run on more markets


def conclude(
    frames: Frames,
    design: Design,
    logits: Logits,
    spec: Spec,
    pilot: Pilot,
    online: Progress | None,
    store: Store,
    run: Runner,
    last: LastEstimate | None = None,
) -> Conclusion:
    problem = pilot.applied_to(design.problem)
    refined = spec.estimation.refine or online is None
    with store.scratch() as scratch:
        resumed = last.resumed(problem, spec, pilot, scratch.part("resumed"), run) if last and refined else None
        if resumed:
            refinement, first = resumed
        else:
            refinement = Refinement(problem, spec, pilot.scheme, scratch, run)
            first = _final_fit(refinement, pilot, online, refined)
        next_start = LastEstimate.of(refinement, first, pilot, last if resumed else None)
        labelling = _Labelling(frames, design, logits, spec, pilot, online, first, bool(resumed), run)
        results = labelling.results(refinement, first)
        if not spec.estimation.optimal_instruments:
            results = labelling.with_conduct_test(results, refinement, first, scratch)
            return Conclusion(first.estimate(refinement.parameters), results, None, next_start)

        fitted = refinement.passes.families[0]
        assert isinstance(fitted, Demand)
        expectation = expectation_of(fitted.problem, frames, design.utility, scratch.part("expectation"))
        optimal, refinement, fit = second_round(expectation, spec, first, store, run)
        results = joined(results, labelling.results(refinement, fit), len(problem.terms.instruments))
        results = labelling.with_conduct_test(results, refinement, fit, scratch)
        optimal = replace(optimal, effects=design.problem.effects)  # the fitted ones go with the scratch
        return Conclusion(fit.estimate(refinement.parameters), results, optimal, next_start)


@dataclass(frozen=True)
class _Labelling:
    """Turns a fit into results. The pilot and the online pass led to `first`, whichever round the fit is of."""

    frames: Frames
    design: Design
    logits: Logits
    spec: Spec
    pilot: Pilot
    online: Progress | None
    first: Fit
    from_last: bool
    run: Runner

    @property
    def refined(self) -> bool:
        return self.spec.estimation.refine or self.online is None

    def results(self, refinement: Refinement, fit: Fit) -> Results:
        problem, parameters, online = self.design.problem, refinement.parameters, self.online
        correlation = None
        if problem.shelf is None:
            passes, theta = refinement.passes, refinement.last_theta
            correlation = serial_correlation(self.frames, passes, theta, problem.rows, self.run)

        diagnostics = _diagnostics(parameters, fit)
        diagnostics["refinement"] = refinement.steps
        diagnostics["first_stage_f"] = self.logits.first_stage_f
        diagnostics["serial_correlation"] = correlation
        diagnostics["single_pass_distance"] = _single_pass_distance(self.first, online)
        diagnostics["projection_share"] = online.projection_share if online else None

        results: Results = {
            "converged": True,
            "markets": problem.blocks.markets,
            "rows": problem.rows,
            "moment_rows": problem.of_moments.moment_rows,
            "parameters": self._table(parameters, fit),
            "covariance": {"names": parameters.names, "matrix": fit.uncertainty.reported_covariance.tolist()},
            "method": self._method(refinement, fit),
            "logit": self.logits.estimates,
            "diagnostics": diagnostics,
            "warnings": self._warnings(parameters, fit, correlation),
        }
        if problem.supply:
            results["supply"], notices = cost_summary(refinement.passes, fit, parameters, self.spec, self.run)
            results["warnings"] = gravest_first([*results["warnings"], *notices])
        if problem.micro:
            results["micro"] = micro_fits(problem.micro, fit.sums, fit.theta)
            results["warnings"] = gravest_first([*results["warnings"], *misfits(results["micro"])])
        if self.spec.model.correlated:
            results["taste_covariance"] = _taste_covariance(parameters, fit)
        return results

    def with_conduct_test(self, results: Results, refinement: Refinement, fit: Fit, scratch: Store) -> Results:
        side, passes, store = self.design.supply, refinement.passes, scratch.part("conduct")
        if not (self.spec.conduct.compare and side):
            return results
        test, notices = compare_conduct(
            self.frames, side, self.spec, passes, refinement.parameters, fit, store, self.run
        )
        return {**results, "conduct_test": test, "warnings": gravest_first([*results["warnings"], *notices])}

    def _warnings(self, parameters: Parameters, fit: Fit, correlation: float | None) -> list[Notice]:
        design, pilot, online = self.design, self.pilot, self.online
        diagnosis = Diagnosis(design.problem, parameters, fit, followed(self.spec, design))
        failed = _market_names(self.frames, fit.sums.failed_keys[:_NAMED_MARKETS])
        notices = [
            *design.notices,
            *diagnosis.of_estimate(self.logits.first_stage_f, failed),
            *diagnosis.of_lags(correlation if design.uses_lags else None),
            *(diagnosis.of_optima(pilot) if design.problem.has_single_pass else []),
        ]
        if online:
            distance = _single_pass_distance(self.first, online) or 0.0
            notices += diagnosis.of_online_failures(online.failures)
            notices += diagnosis.of_single_pass(pilot, distance, online.projection_share, self.refined)
        return gravest_first(notices)

    def _table(self, parameters: Parameters, fit: Fit) -> dict[str, ParameterEstimate]:
        table = parameter_table(parameters, fit)
        unknown = np.full(len(fit.theta), np.nan)
        first_step = unknown if self.first.first_step is None else self.first.first_step
        for position, name in enumerate(parameters.names):
            table[name]["single_pass"] = float((self.online.estimate if self.online else unknown)[position])
            table[name]["first_step"] = float(first_step[position])
            table[name]["pilot"] = float(self.pilot.theta[position])
        return table

    def _method(self, refinement: Refinement, fit: Fit) -> Method:
        problem, estimation = self.design.problem, self.spec.estimation
        return {
            "method": "snfp" if self.online else "nfp",
            "refined": self.refined,
            "weighting": estimation.weighting,
            "weights_by": label_of(problem.clustering.weights_by),
            "zeros": estimation.zeros,
            "optimal_instruments": estimation.optimal_instruments,
            "cluster": problem.clustering.label,
            "clusters": fit.clusters,
            "small_sample_factor": fit.uncertainty.factor,
            "degrees_of_freedom": fit.estimate(refinement.parameters).degrees,
            "integration": "agents" if problem.terms.own_nodes else fit.scheme.method,
            "nodes": None if fit.scheme == NO_SCHEME else len(refinement.passes.choice.rule.weights),
            "pilot_markets": self.pilot.markets,
            "passes": refinement.count,
            "from_last_estimate": self.from_last,
        }


def parameter_table(parameters: Parameters, fit: Fit) -> dict[str, ParameterEstimate]:
    columns = np.column_stack([fit.theta, fit.errors, *fit.uncertainty.intervals(fit.theta, parameters)])
    return {
        name: {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper, "p_value": p_value}
        for name, (estimate, error, lower, upper, p_value) in zip(parameters.names, columns.tolist(), strict=True)
    }


def _final_fit(refinement: Refinement, pilot: Pilot, online: Progress | None, refined: bool) -> Fit:
    if online is None:
        return refinement.refine(pilot.theta, [] if refinement.repeats(pilot) else pilot.rivals)
    if not refined:
        return refinement.plug_in(online.estimate, pilot)
    # A pass that misbehaved may have left the pilot's basin, so the pilot is then a start as well.
    doubtful = online.projection_share > PROJECTION_SHARE or online.failures
    return refinement.refine(online.estimate, [*pilot.rivals, pilot.theta] if doubtful else pilot.rivals)


def _single_pass_distance(fit: Fit, online: Progress | None) -> float | None:
    """From the full-sample estimate, in standard errors."""
    if online is None or fit.step_left is not None:
        return fit.step_left
    with np.errstate(all="ignore"):
        gaps = np.abs(online.estimate - fit.theta) / fit.errors
    return float(np.max(gaps[np.isfinite(gaps)], initial=0.0))


def _diagnostics(parameters: Parameters, fit: Fit) -> Diagnostics:
    def by_name(values: Floats) -> dict[str, float]:
        return {
            name: value for name, value in zip(parameters.names, values.tolist(), strict=True) if np.isfinite(value)
        }

    diagnostics: Diagnostics = {
        "objective": fit.objective,
        "overidentification": fit.overidentification,
        "integration_error": fit.integration_error,
        "failed_markets": fit.sums.failures,
    }
    if fit.strength:
        bias = by_name(fit.strength.bias)
        strengths = by_name(fit.strength.conditional_f)
        diagnostics["identification"] = {
            name: {"conditional_f": f, "bias": bias[name]} for name, f in strengths.items()
        }
        diagnostics["effective_clusters"] = by_name(fit.strength.effective_clusters)
    if fit.two_way:
        diagnostics["two_way_errors"] = by_name(fit.two_way.ratios * fit.errors)
    return diagnostics


def _taste_covariance(parameters: Parameters, fit: Fit) -> dict[str, ParameterEstimate]:
    """Sigma Sigma' (K x K), with errors by the delta method. For a lognormal term it is that of the logarithm."""
    names = parameters.terms.random
    sigma = parameters.sigma(fit.theta)
    units = np.array([parameters.sigma(unit) for unit in np.eye(len(fit.theta))])  # d Sigma / d theta
    slopes = units @ sigma.T + sigma @ units.transpose(0, 2, 1)
    slopes[fit.uncertainty.in_variance] = units[fit.uncertainty.in_variance]
    variances = np.einsum("pab,pq,qab->ab", slopes, np.nan_to_num(fit.uncertainty.covariance), slopes)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    return {
        f"cov[{names[a]},{names[b]}]": {"estimate": float(sigma[a] @ sigma[b]), "std_error": float(errors[a, b])}
        for a, b in zip(*np.tril_indices(len(sigma)), strict=True)
    }


def _market_names(frames: Frames, wanted: list[int]) -> list[str]:
    market = Roles.of(frames.columns).market
    names: list[str] = []
    for index in range(len(frames)):
        if len(names) >= len(wanted):
            break
        frame = frames.read(index, ["_key", market])
        names += map(as_text, frame[market][np.isin(frame["_key"], np.array(wanted, np.uint64))].unique())
    return names
