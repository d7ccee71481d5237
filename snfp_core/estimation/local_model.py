"""The GMM objective |R g(theta)|^2 near one pass, as a least-squares problem in the step."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from snfp_core.inference.sandwich import sensitivity
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.parameters import Parameters
from snfp_core.moments.passes import Sums

_NUDGE = 1e-2  # in units of utility. A wide market's slopes are good to only 1e-4, which a shorter step would magnify


class LocalModel:
    """|residual + jacobian @ step|^2. Its coordinates are the free parameters, with variances in place of sigmas."""

    def __init__(self, sums: Sums, free: Flags, parameters: Parameters, weight_root: Floats) -> None:
        self.sums = sums
        self.free = free
        self.parameters = parameters
        self.squared = parameters.squared[free]
        self.nonlinear = ~parameters.linear[free]
        self.point = self._coordinates(sums.theta)

        chain = np.where(self.squared, 2 * sums.theta[free], 1.0)  # d sigma^2 / d sigma
        self.jacobian = weight_root @ sums.G[:, free] / chain
        self.residual = weight_root @ sums.g
        self.errors = sensitivity(sums.G, weight_root, free).errors(sums.market_covariance)[free] * chain

        # The linear parameters cost no pass, so passes are compared with them at their best.
        self.best = self.step(0.0, None)
        self.best_residual = self.residual + self.jacobian @ self.best
        self.objective = float(self.best_residual @ self.best_residual)

    def theta_at(self, step: Floats) -> Floats:
        theta = self.sums.theta.copy()
        point = self.point + step
        theta[self.free] = np.where(self.squared, np.sqrt(np.abs(point)), point)
        return np.where(self.free, np.clip(theta, self.parameters.floor, self.parameters.upper), theta)

    def step_to(self, theta: Floats) -> Floats:
        return self._coordinates(theta) - self.point

    def size(self, step: Floats) -> float:
        """In standard errors. The floor is for data without noise."""
        floor = 1e-8 / self.parameters.scale[self.free] ** (1 + self.squared)
        return float(np.max(np.abs(step) / np.maximum(self.errors, floor), initial=0.0))

    def reach(self, step: Floats) -> float:
        """How far the step moves the nonlinear parameters, in units of utility."""
        moved = np.abs(self.theta_at(step) - self.sums.theta) * self.parameters.scale
        return float(moved[~self.parameters.linear].max(initial=0.0))

    def step(self, radius: float, curvature: Floats | None) -> Floats:
        """Minimise the model plus step' curvature step, within the bounds and a `reach` of `radius`."""
        parameters, theta = self.parameters, self.sums.theta
        room = np.where(parameters.linear, np.inf, radius / parameters.scale)
        lower = self._coordinates(np.maximum(theta - room, parameters.floor)) - self.point
        upper = self._coordinates(np.minimum(theta + room, parameters.upper)) - self.point

        # Columns of unit length keep the problem well conditioned in any units.
        norms = np.linalg.norm(self.jacobian, axis=0)
        norms[norms == 0] = 1.0
        matrix = self.jacobian / norms
        target = -self.residual
        if curvature is not None:
            # A Cholesky factor turns the quadratic back into least squares. Where the correction would make the model
            # concave, as it may in a parameter that rests on a bound, only its convex part is taken.
            scaled = curvature / np.outer(norms, norms)
            values, vectors = np.linalg.eigh(scaled)
            for correction in (scaled, vectors * values.clip(0) @ vectors.T):
                with suppress(np.linalg.LinAlgError):
                    factor = np.linalg.cholesky(matrix.T @ matrix + correction)
                    target = np.linalg.solve(factor, matrix.T @ target).astype(float)
                    matrix = factor.T
                    break
        return _bounded_least_squares(matrix, target, lower * norms, upper * norms) / norms

    def _coordinates(self, theta: Floats) -> Floats:
        return np.where(self.squared, theta[self.free] ** 2, theta[self.free])


def learn_curvature(curvature: Floats, old: LocalModel, new: LocalModel) -> tuple[Floats, bool]:
    """Update a secant estimate of the curvature that Gauss-Newton omits, and say whether it predicted the last step.

    That term is the sum over moments l of residual_l times its Hessian. It is large when the overidentifying
    restrictions fail, and without it the steps zigzag or crawl.
    """
    # How far the objective strayed from Gauss-Newton's forecast, and how much of the gradient's change that explains.
    step = (new.point + new.best) - (old.point + old.best)
    forecast = old.best_residual + old.jacobian @ step
    miss = new.objective - forecast @ forecast
    change = (new.jacobian - old.jacobian).T @ new.best_residual
    step = step * new.nonlinear
    scaled = step * (new.parameters.scale[new.free] ** (1 + new.squared)) ** 2
    if (length := step @ scaled) <= 0:
        return curvature, False

    # Shrink an estimate that has grown too large, as it does when the residuals fall.
    if (predicted := abs(step @ curvature @ step)) > abs(step @ change):
        curvature = curvature * abs(step @ change) / predicted

    # Powell's symmetric update: the least change for which curvature @ step = change.
    gap = change - curvature @ step
    update = np.outer(gap, scaled) + np.outer(scaled, gap) - np.outer(scaled, scaled) * (gap @ step) / length
    return curvature + update / length, bool(abs(miss - step @ change) < abs(miss))


def measure_curvature(model: LocalModel, model_at: Callable[[Floats], LocalModel]) -> Floats:
    """The same term by forward differences of the Jacobian. That takes a pass for each nonlinear parameter."""
    curvature = np.zeros((len(model.point),) * 2)
    for number, position in enumerate(np.flatnonzero(model.free)):
        if model.nonlinear[number]:
            theta = model.sums.theta.copy()
            theta[position] += _NUDGE / model.parameters.scale[position]
            nearby = model_at(theta)
            change = (nearby.jacobian - model.jacobian).T @ model.best_residual
            curvature[number] = change / (nearby.point - model.point)[number]
    return (curvature + curvature.T) / 2


def _bounded_least_squares(matrix: Floats, target: Floats, lower: Floats, upper: Floats) -> Floats:
    """The x between the bounds that minimises |matrix @ x - target|."""
    solution = np.zeros(len(lower))
    movable = upper > lower
    matrix, lower, upper = matrix[:, movable], lower[movable], upper[movable]
    found = np.linalg.lstsq(matrix, target, rcond=1e-11)[0]
    if ((found < lower) | (found > upper)).any():
        from scipy.optimize import lsq_linear  # slow to import, and most runs do without

        unit = np.linalg.norm(target)  # its tolerance is absolute
        found = unit * lsq_linear(matrix, target / unit, (lower / unit, upper / unit), "bvls", tol=1e-14).x
    solution[movable] = found
    return solution
