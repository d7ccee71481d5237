"""The Rivers-Vuong test of M models of conduct, as in Duarte, Magnolfi, Solvsten and Sullivan.

Model m implies cost shocks omega_m. With K orthonormal instruments Z, its moments are g_m = Z' omega_m, and its lack of
fit is Q_m = g_m' g_m. The test asks whether two models' Q differ by more than chance.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import chndtrix, stdtr

from snfp_core.kernel.records import Floats
from snfp_core.results import ConductPair

_ALIKE = 1e-12  # a variance of the difference, relative to the two models' own, that is only rounding
_DRAWS = 100_000
_JUST_TELLING = (2 * 1.96) ** 2  # the strength of instruments at which the statistic can at best be expected at 1.96


@dataclass(frozen=True)
class Fits:
    names: tuple[str, ...]
    g: Floats  # M x K
    fit_covariance: Floats  # of the Q, M x M
    noise: Floats  # M x M: the covariance of g_a and g_b, averaged over the instruments
    degrees: float  # of freedom of the t law

    @property
    def Q(self) -> Floats:
        return (self.g**2).sum(axis=1)

    def pairs(self) -> list[ConductPair]:
        return [self._pair(a, b) for a, b in combinations(range(len(self.names)), 2)]

    def model_p_values(self, seed: int) -> Floats:
        """Of the model confidence set: a model is out of it if its p-value is under the level.

        The worse model of the most unequal pair leaves, with the chance of so large a gap among all the pairs left.
        """
        rng, count = np.random.default_rng(seed), len(self.names)
        values, vectors = np.linalg.eigh(self.fit_covariance)
        draws = rng.standard_normal((_DRAWS, count)) @ (vectors * np.sqrt(values.clip(0))).T
        if np.isfinite(self.degrees):
            draws /= np.sqrt(rng.chisquare(self.degrees, (_DRAWS, 1)) / self.degrees)

        p_values, left, highest = np.ones(count), list(range(count)), 0.0
        while pairs := [pair for pair in combinations(left, 2) if np.isfinite(self._error(*pair))]:
            (first, second), errors = np.transpose(pairs), np.array([self._error(*pair) for pair in pairs])
            statistics = (self.Q[first] - self.Q[second]) / errors
            widest = np.abs(statistics).argmax()
            gap = abs(statistics[widest])
            by_chance = (np.abs(draws[:, first] - draws[:, second]) / errors).max(axis=1)
            # One pair has an exact p-value, and more pairs can only raise it.
            highest = max(highest, 2 * stdtr(self.degrees, -gap), (by_chance > gap).mean() if len(pairs) > 1 else 0.0)
            worse = int(first[widest] if statistics[widest] > 0 else second[widest])
            p_values[worse] = highest
            left.remove(worse)
        return p_values

    def _error(self, a: int, b: int) -> float:
        """Of Q_a - Q_b. Models that imply the same costs have none."""
        V = self.fit_covariance
        variance = V[a, a] + V[b, b] - 2 * V[a, b]
        return float(np.sqrt(variance)) if variance > _ALIKE * (V[a, a] + V[b, b]) else np.nan

    def _pair(self, a: int, b: int) -> ConductPair:
        """The effective F measures how well the instruments tell the two models' costs from noise."""
        pair: ConductPair = {"first": self.names[a], "second": self.names[b]}
        statistic = float((self.Q[a] - self.Q[b]) / self._error(a, b))
        if np.isnan(statistic):
            return pair | {"statistic": None, "p_value": None, "effective_f": None, "rho": None}
        first, second, both = self.noise[a, a], self.noise[b, b], self.noise[a, b]
        spread = (first + second - 2 * both) * (first + second + 2 * both)
        signal = second * self.Q[a] + first * self.Q[b] - 2 * both * self.g[a] @ self.g[b]
        return pair | {
            "statistic": statistic,
            "p_value": float(2 * stdtr(self.degrees, -abs(statistic))),
            "effective_f": float(2 * signal / (self.g.shape[1] * spread)),
            "rho": float((first - second) / np.sqrt(spread)),
        }


def f_for_power(instruments: int, rho: float) -> float:
    """Below this F, the instruments may be too weak to reject even one time in two, whichever model is true.

    2 K F / (1 - rho^2) has a noncentral chi-squared law with 2 K degrees of freedom.
    """
    return float((1 - rho**2) * chndtrix(0.95, 2 * instruments, _JUST_TELLING) / (2 * instruments))


def f_for_size(instruments: int) -> float:
    """Below this F, a 5% test may reject over 7.5% of the time. A rough upper bound on the authors' critical values."""
    return 32.0 if instruments == 1 else 2.1 * max(instruments - 9, 0)
