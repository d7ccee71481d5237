"""The warnings about an estimate: when each is raised, and what it says of the cause."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from snfp_core.design.problem import Problem
from snfp_core.estimation import integration_error
from snfp_core.estimation.fit import Fit
from snfp_core.estimation.pilot import Pilot
from snfp_core.inference.identification import MOST_BIAS
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.parameters import ZERO_SIGMA, Parameters, Part
from snfp_core.notices import Notice, notice
from snfp_core.notices.kinds import Severity
from snfp_core.wording import agreeing, counted, percent

PROJECTION_SHARE = 0.05  # of the online steps
_WEAK_F = 10.0
_MATERIAL = 0.1  # of an estimate
_HIGH_RHO = 0.9
_FEW_CLUSTERS = 30
_FEW_EFFECTIVE_CLUSTERS = 10


@dataclass(frozen=True)
class Diagnosis:
    problem: Problem
    parameters: Parameters
    fit: Fit
    followed: set[str]  # the remedies that no warning should advise

    def of_estimate(self, first_stage_f: dict[str, float], failed_markets: Sequence[str] = ()) -> list[Notice]:
        weak = {name: f for name, f in first_stage_f.items() if f < _WEAK_F}
        return [
            *self._weak_instruments(weak),
            *self._weak_identification(self.parameters.named(weak)),
            *self._weighting(),
            *self._clusters(),
            *self._bounds(),
            *self._rhos(),
            *self._overidentification(),
            *self._numerical(failed_markets),
        ]

    def of_optima(self, pilot: Pilot) -> Iterator[Notice]:
        if not pilot.rivals:
            return
        parameters = self.parameters
        gaps = np.abs(np.array(pilot.rivals) - pilot.theta).max(axis=0) * parameters.scale
        widest = int(np.where(parameters.of(Part.BETA), -1, gaps).argmax())
        values = ", ".join(f"{theta[widest]:.3g}" for theta in (pilot.theta, *pilot.rivals))
        yield self._notice(
            "several_optima",
            f"The pilot's objective has {len(pilot.rivals) + 1} local optima, with {parameters.names[widest]} at "
            f"{values}. Refinement tries each on all markets and keeps the best, but there may be others.",
        )

    def of_single_pass(self, pilot: Pilot, distance: float, projection_share: float, refined: bool) -> list[Notice]:
        doubts = single_pass_doubts(pilot, self.parameters.names, distance, projection_share, refined)
        if not refined:
            return [self._notice(code, f"The single pass can't be trusted. {why}") for code, why in doubts.items()]
        # The one note takes the code of the earliest cause.
        codes = [code for code in ("pilot_unidentified", "projection_binds", "single_pass_far") if code in doubts]
        reasons = " ".join(doubts[code] for code in codes)
        message = f"The single pass can't be trusted, but the reported estimate doesn't rest on it. {reasons}"
        return [Notice(code=code, severity="note", message=message) for code in codes[:1]]

    def of_lags(self, correlation: float | None) -> Iterator[Notice]:
        if correlation is not None and correlation > 0.2:
            yield self._notice(
                "serial_correlation",
                f"Demand shocks persist: their correlation from one week to the next is {correlation:.2f}. Last week's "
                "price may then respond to this week's shock, which makes it an invalid instrument.",
            )

    def _weak_instruments(self, weak: dict[str, float]) -> Iterator[Notice]:
        if weak:
            listed = ", ".join(f"{name} (F = {f:.1f})" for name, f in weak.items())
            cause = f"The first-stage F is under 10 for {listed}. Estimates may be biased and intervals too short."
            yield self._notice("weak_instruments", cause)

    def _weak_identification(self, already_named: Flags) -> Iterator[Notice]:
        if (strength := self.fit.strength) is None:
            return
        weak = (strength.conditional_f < _WEAK_F) & ~already_named
        biased = (np.abs(strength.bias) > MOST_BIAS) & ~weak & ~already_named
        sentences = []
        if weak.any():
            listed = self._listed(weak, "F = {:.1f}", strength.conditional_f)
            sentences.append(f"Given the other parameters, the instruments say little about {listed}.")
        if biased.any():
            listed = self._listed(biased, "by about {:.1f} standard errors", np.abs(strength.bias))
            sentences.append(f"The instruments are many for their strength, which biases {listed}.")
        if sentences:
            yield self._notice("weak_identification", f"{' '.join(sentences)} Any of the intervals may then miss.")

    def _weighting(self) -> Iterator[Notice]:
        fit = self.fit
        if fit.weighting is None or fit.first_step is None:
            return
        far = fit.weighting.far & self.parameters.endogenous
        if far.any():
            worst = int(np.where(far, fit.weighting.gaps, 0).argmax())
            yield self._notice(
                "weighting_matters",
                f"The weighting decides the answer: {self.parameters.names[worst]} is {fit.first_step[worst]:.3g} "
                f"after the first step (2SLS), and {fit.theta[worst]:.3g} after the second, "
                f"{fit.weighting.gaps[worst]:.0f} standard errors away. That happens when the instruments disagree.",
            )

    def _clusters(self) -> Iterator[Notice]:
        fit, label = self.fit, self.problem.clustering.label
        headline = self.parameters.endogenous
        if fit.two_way is not None and (larger := fit.two_way.much_larger & headline).any():
            listed = self._listed(larger, "{:.1f} times", fit.two_way.ratios)
            cause = (
                f"Errors clustered by both store and week are much larger than these, which are by {label}: {listed}. "
                "Shocks and instruments are shared more widely than these clusters allow."
            )
            yield self._notice("clustering_matters", cause)
        if fit.clusters < _FEW_CLUSTERS:
            cause = (
                f"Errors are clustered by {label}, which gives only {fit.clusters} clusters, so they may be far too "
                "small. Quote the intervals, which allow for that better than two standard errors do."
            )
            yield self._notice("few_clusters", cause)
        elif fit.strength is not None:
            effective = fit.strength.effective_clusters
            if (few := headline & (effective < _FEW_EFFECTIVE_CLUSTERS)).any():
                listed = self._listed(few, "in effect {:.0f}", effective)
                cause = (
                    f"A few of the {fit.clusters:,} clusters decide the estimate of {listed}, so the errors may be "
                    "far too small."
                )
                yield self._notice("dominant_clusters", cause)

    def _bounds(self) -> Iterator[Notice]:
        parameters, theta = self.parameters, self.fit.theta
        stopped = parameters.free & ~self.fit.free & ~np.logical_or(*parameters.rho_at_limit(theta))
        zero = stopped & parameters.of(Part.SIGMA) & (np.abs(theta) * parameters.scale < ZERO_SIGMA)
        if zero.any():
            cause = f"{self._estimates(zero)} zero, and {agreeing(zero.sum(), 'has', 'have')} no standard error. "
            if (possible := zero & self.fit.uncertainty.in_variance).any():
                cause += f"The other errors allow for some spread in {self._names(possible)}, which is not ruled out."
            else:
                cause += "These instruments reject any such spread in tastes, so the other errors take it as fixed."
            yield self._notice("sigma_at_zero", cause)
        if (bounded := stopped & ~zero).any():
            yield self._notice(
                "parameter_at_bound",
                f"{self._names(bounded)} stopped at a bound that you set. A parameter at a bound has no standard "
                "error, and the other errors take it as fixed.",
            )

    def _rhos(self) -> Iterator[Notice]:
        parameters, theta = self.parameters, self.fit.theta
        at_zero, at_top = parameters.rho_at_limit(theta)
        if at_zero.any():
            yield self._notice(
                "rho_at_zero",
                f"{self._estimates(at_zero)} zero, the lowest value: these instruments don't show the "
                "products of a nest to be closer substitutes than others.",
            )
        high = parameters.of(Part.RHO) & parameters.free & (theta > _HIGH_RHO)
        if high.any():
            reaches_one = at_top | (self.fit.uncertainty.intervals(theta, parameters)[1] >= 1)
            cause = (
                f"Rho is near 1: {self._listed(high, '{:.3f}', theta)}. Elasticities within a nest grow as "
                "1 / (1 - rho), so a small bias in rho moves them far."
            )
            if at_top.any():
                cause += f" {self._names(at_top)} stopped at the limit, and the data ask for more."
            elif (high & reaches_one).any():
                cause += " Its interval reaches 1, where they are infinite."
            yield self._notice("rho_near_one", cause, "grave" if (high & reaches_one).any() else "caution")

    def _overidentification(self) -> Iterator[Notice]:
        """With millions of markets any flaw rejects. It is grave where it leaves real room for the estimate: other
        weights can move that by about sqrt(J) standard errors."""
        fit, parameters = self.fit, self.parameters
        test = fit.overidentification
        if test and test["p_value"] < 0.01:
            room = np.sqrt(test["statistic"]) * fit.errors > _MATERIAL * np.abs(fit.theta)
            means = parameters.endogenous & (parameters.of(Part.BETA) | parameters.of(Part.MU))
            yield self._notice(
                "overidentification_rejected",
                f"The instruments disagree about the parameters (J = {test['statistic']:.1f}, df = {test['df']}, "
                f"p = {test['p_value']:.2g}): one is invalid, or the model is too simple.",
                "grave" if (room & means).any() else "caution",
            )

    def _numerical(self, failed_markets: Sequence[str]) -> Iterator[Notice]:
        fit = self.fit
        error = fit.integration_error or 0.0
        if error > (3 if fit.scheme.method == "shared" else 2 * integration_error.ALLOWED):
            cause = f"A finer integration rule would move the estimate by {error:.2g} standard errors."
            yield self._notice("integration_error", cause, "grave" if error > MOST_BIAS else "caution")
        if fit.sums.failures:
            examples = f" (such as {', '.join(failed_markets)})" if failed_markets else ""
            upward = ", or some demand slopes upward," if self.problem.supply else ""
            yield self._notice(
                "inversion_failed",
                f"Shares could not be inverted{upward} in {counted(fit.sums.failures, 'market')} at the "
                f"estimate{examples}. {agreeing(fit.sums.failures, 'It is', 'They are')} left out of every sum.",
            )

    def of_online_failures(self, count: int) -> Iterator[Notice]:
        if count and not self.fit.sums.failures:
            cause = f"The online pass left out {counted(count, 'market')} whose shares could not be inverted."
            yield self._notice("inversion_failed", cause, "note")

    def _notice(self, code: str, cause: str, severity: Severity | None = None) -> Notice:
        return notice(code, cause, self.followed, severity)

    def _names(self, chosen: Flags) -> str:
        return ", ".join(self.parameters.names_of(chosen))

    def _estimates(self, chosen: Flags) -> str:
        names = self._names(chosen)
        return agreeing(chosen.sum(), f"The estimate of {names} is", f"The estimates of {names} are")

    def _listed(self, chosen: Flags, pattern: str, values: Floats) -> str:
        pairs = zip(self.parameters.names_of(chosen), values[chosen], strict=True)
        return ", ".join(f"{name} ({pattern.format(value)})" for name, value in pairs)


def single_pass_doubts(
    pilot: Pilot, names: list[str], distance: float, projection_share: float, refined: bool
) -> dict[str, str]:
    """Why the single pass can't be trusted: a sentence for each cause, by the code of its warning."""
    doubts = {}
    if held := [name for name, flag in zip(names, pilot.held, strict=True) if flag]:
        doubts["pilot_unidentified"] = (
            f"A pilot of {pilot.markets:,} markets did not identify {', '.join(held)}, so the online pass "
            f"held {agreeing(len(held), 'it', 'them')} fixed."
        )
    if projection_share > PROJECTION_SHARE:
        doubts["projection_binds"] = f"The projection cut short {percent(projection_share)} of the online steps."
    if distance > (3 if refined else 1):
        doubts["single_pass_far"] = f"It ended {distance:.1f} standard errors from the full-sample estimate."
    return doubts
