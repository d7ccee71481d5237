"""The covariance of the estimate with its small-sample corrections, and the intervals that follow."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from snfp_core.design.problem import Problem
from snfp_core.inference.linearisation import Linearisation
from snfp_core.inference.sandwich import cluster_count, clustered_sandwich
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.parameters import Parameters, Part
from snfp_core.moments.passes import Sums


@dataclass(frozen=True)
class Uncertainty:
    covariance: Floats  # P x P, with NaN for parameters that were not estimated
    in_variance: Flags  # sigmas at zero. Their rows of the covariance are those of sigma^2
    factor: float  # by which the plain sandwich was multiplied
    degrees: Floats  # of freedom of each parameter's t law; infinite for the normal law

    @property
    def reported_covariance(self) -> Floats:
        """A sigma at zero has no standard error of its own."""
        return np.where(self.in_variance | self.in_variance[:, None], np.nan, self.covariance)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.reported_covariance))

    def without(self, unknown: Flags) -> "Uncertainty":
        return replace(self, covariance=np.where(unknown | unknown[:, None], np.nan, self.covariance))

    def resting_on(self, effective_clusters: Floats) -> "Uncertainty":
        """With at most (C - 1) / 2 degrees of freedom, for a parameter that rests on C effective clusters.

        The sandwich is both noisy and too small, by about 2 / C. Halving C - 1 widens the interval by that much.
        """
        return replace(self, degrees=np.fmin(self.degrees, ((effective_clusters - 1) / 2).clip(1)))

    def intervals(self, theta: Floats, parameters: Parameters) -> tuple[Floats, Floats, Floats]:
        """The lower and upper ends of 95% intervals, and p-values against zero.

        Near zero it is the estimate of sigma^2 that is about normal, so that is where a sigma's interval is made.
        """
        squared = parameters.squared | self.in_variance
        centre = np.where(squared, theta**2, theta)
        error = np.sqrt(np.diag(self.covariance)) * np.where(squared & ~self.in_variance, 2 * theta, 1.0)
        half = stdtrit(self.degrees, 0.975) * error
        lower, upper = (np.where(squared, np.sqrt(end.clip(0)), end) for end in (centre - half, centre + half))
        lower, upper = (np.where(parameters.of(Part.RHO), end.clip(0, 1), end) for end in (lower, upper))
        with np.errstate(all="ignore"):
            return lower, upper, 2 * stdtr(self.degrees, -np.abs(centre / error))


def uncertainty(
    problem: Problem, sums: Sums, model: Linearisation, A: Floats, efficient: bool, small_sample: bool
) -> Uncertainty:
    """V = factor x A S A'. `efficient` says that the weights were estimated from these same markets.

    Weights that are estimated from T units fit q surplus moments too well. So V is scaled by (T / (T - 1 - q))^2 and
    the t law has T - 1 - q degrees of freedom (after Hwang 2021). Absorbed effects have a factor of their own.
    """
    ways = problem.clustering.ways
    clusters = cluster_count(sums.scatters, ways)
    factor, degrees = 1.0, np.inf
    if small_sample:
        factor, degrees = problem.effects_factor, max(clusters - 1, 1)
    if small_sample and efficient:
        units = sums.scatters.by[problem.clustering.weights_by].groups
        left = max(units - 1 - min(len(sums.g) - int(model.estimated.sum()), sums.scatters.summed), 1)
        factor, degrees = factor * (units / left) ** 2, min(degrees, left)

    covariance = factor * clustered_sandwich(A, sums.scatters, ways)
    if sums.scatters.surveyed:  # the surveys' noise is not estimated from these units
        covariance -= (factor - 1) * A @ sums.scatters.of_surveys @ A.T
    if sums.influence.size:  # the error of shared draws, as in the paper's section 4.2
        covariance += A @ sums.influence @ sums.influence.T @ A.T
    result = Uncertainty(covariance, model.in_variance, factor, np.full(len(covariance), float(degrees)))
    # One cluster's moments sum to zero, and so would the errors.
    return result.without(~model.estimated | (clusters < 2))
