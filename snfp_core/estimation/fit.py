"""An estimate with its uncertainty, and the checks that were made on it."""

from dataclasses import dataclass

import numpy as np

from snfp_core.inference.alternatives import TwoWayCheck, WeightingCheck
from snfp_core.inference.identification import Strength
from snfp_core.inference.uncertainty import Uncertainty
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.integration import Scheme
from snfp_core.model.parameters import Parameters
from snfp_core.moments.passes import Sums
from snfp_core.results import Overidentification


@dataclass(frozen=True)
class Estimate:
    """What later stages need from the estimation."""

    theta: Floats
    scheme: Scheme
    covariance: Floats  # as in `Uncertainty`
    in_variance: Flags
    degrees: float | None  # of freedom, for the intervals of what follows from it. None for the normal law


@dataclass(frozen=True)
class Fit:
    theta: Floats
    scheme: Scheme
    free: Flags  # neither fixed by the user nor stopped by a bound
    weight_root: Floats
    sums: Sums
    sensitivity: Floats  # A, in d theta = -A dg. For a sigma at zero it moves the variance
    uncertainty: Uncertainty
    clusters: int
    overidentification: Overidentification | None
    # These are None where they don't apply, or were not asked for.
    first_step: Floats | None = None
    weighting: WeightingCheck | None = None
    two_way: TwoWayCheck | None = None
    strength: Strength | None = None
    integration_error: float | None = None  # in standard errors
    step_left: float | None = None  # from an unrefined estimate to the full sample's, in standard errors

    @property
    def errors(self) -> Floats:
        return self.uncertainty.errors

    @property
    def objective(self) -> float:
        weighted = self.weight_root @ self.sums.g
        return float(weighted @ weighted)

    def estimate(self, parameters: Parameters) -> Estimate:
        spread = self.uncertainty
        degrees = float(spread.degrees[parameters.endogenous].min(initial=np.inf))
        return Estimate(
            self.theta, self.scheme, spread.covariance, spread.in_variance, None if degrees == np.inf else degrees
        )
