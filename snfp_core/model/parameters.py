"""The parameter vector theta, in named blocks: beta, the tastes' Sigma, Pi and means, nests' rho and costs' gamma.

Consumer i's random coefficients are Sigma nu_i + Pi y_i, for nodes nu_i and demographics y_i. A lognormal coefficient
is the exponential of mu plus its entry of that vector.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from snfp_core.errors import InputError, suggest
from snfp_core.kernel.records import Flags, Floats, Tastes
from snfp_core.model.terms import Terms
from snfp_core.settings import Estimation, Model

ZERO_SIGMA = 0.005  # in units of utility. A search stops here, since the slope in sigma vanishes at zero
HIGHEST_RHO = 0.99  # unless the user sets a bound
_RHO_LIMIT = 0.999  # at 1, shares don't determine delta
_RHO_SCALE = 4.0  # a typical size of log(s_j / s_nest)
_LOGNORMAL_SCALE = 4.0  # a typical size of the utility that a lognormal coefficient multiplies


class Part(Enum):
    """The blocks of theta."""

    BETA = auto()
    SIGMA = auto()
    PI = auto()
    MU = auto()
    RHO = auto()
    GAMMA = auto()


class Entry(NamedTuple):
    """A taste parameter. It adds `source` (a node, a demographic or 1) to the index of random term `term`.

    A rho has neither.
    """

    part: Part
    name: str
    term: int = -1
    source: int = -1


@dataclass(frozen=True)
class Scales:
    """Root mean squares of the model's columns."""

    linear: list[float]
    random: list[float]
    demographics: list[float] = field(default_factory=list)
    typical_random: list[float] = field(default_factory=list)  # geometric means where not zero, which no outlier moves


class Parameters:
    """The names, blocks, limits and natural units of theta. Every array has one entry for each parameter."""

    def __init__(
        self, terms: Terms, scales: Scales, model: Model, estimation: Estimation, nonlinear: Iterable[str] = ()
    ) -> None:
        """`nonlinear` names the entries of beta and rho in which the moments are not linear."""
        self.terms = terms
        self.entries = taste_entries(terms, model)
        gammas = [f"gamma[{name}]" for name in terms.costs]
        self.names = [*terms.linear, *(entry.name for entry in self.entries), *gammas]
        parts = [Part.BETA] * len(terms.linear) + [entry.part for entry in self.entries] + [Part.GAMMA] * len(gammas)
        self._parts = np.array(parts, object)
        self.beta = slice(0, len(terms.linear))
        self.theta2 = slice(len(terms.linear), len(self.names) - len(gammas))  # what the inversion depends on
        self.in_theta2 = ~(self.of(Part.BETA) | self.of(Part.GAMMA))

        # A search needs no pass to move these. The plain nested logit is linear in rho too.
        self.linear = (~self.in_theta2 | (self.of(Part.RHO) & (not terms.random))) & ~self.named(nonlinear)
        self.diagonal = self.of(Part.SIGMA) & self._by_entry(entry.term == entry.source for entry in self.entries)
        self.free = ~self.named(model.fixed)
        # What headline numbers rest on, and what the instruments have to identify.
        self.endogenous = self.named(terms.endogenous) | self.in_theta2
        self.dimensions = len(node_columns(self.entries))
        self.tastes = _tastes(terms, [entry for entry in self.entries if entry.part is not Part.RHO])
        # A change of 1 / scale moves a typical utility by about one.
        self.scale: Floats = np.ones(len(self.names))
        self.scale[: self.theta2.stop] = [*scales.linear, *(_scale(entry, terms, scales) for entry in self.entries)]

        self.typical_scale = self.scale.copy()  # of a sigma: the same, whatever outliers its term has
        for position in np.flatnonzero(self.diagonal) if scales.typical_random else ():
            if terms.random[term := self.entry_at(int(position)).term] not in terms.lognormal:
                self.typical_scale[position] = scales.typical_random[term]

        _require_names(estimation.bounds, self.names, "[estimation] bounds")
        searched = self.in_theta2 | self.named(terms.priced)
        _require_names(estimation.start, self.names_of(searched), "[estimation] start")
        self.lower, self.upper = self._bounds(model, estimation)

        # Shares depend on a sigma that is alone in its column only through its square. The derivative in sigma
        # vanishes at zero and the one in the variance does not, so the optimiser works in the variance.
        alone = np.array([self.diagonal[i] and self.column_of(i).sum() == 1 for i in range(len(self.names))], bool)
        self.squared: Flags = alone & self.free & (self.lower >= 0)
        # That derivative is taken just above zero, where a sigma is too small to matter.
        floor = np.minimum(np.maximum(self.lower, ZERO_SIGMA / self.scale), self.upper / 2 + self.lower.clip(0) / 2)
        self.floor: Floats = np.where(self.squared, floor, self.lower)

    def within(self, radius: float, theta: Floats) -> "Parameters":
        """With the nonlinear parameters kept this near to `theta`, in units of utility."""
        room = np.where(self.linear, np.inf, radius / self.scale)
        nearby = copy(self)
        nearby.floor, nearby.upper = np.maximum(self.floor, theta - room), np.minimum(self.upper, theta + room)
        nearby.floor = np.minimum(nearby.floor, nearby.upper)
        return nearby

    def of(self, part: Part) -> Flags:
        return self._parts == part

    def named(self, names: Iterable[str]) -> Flags:
        wanted = set(names)
        return np.array([name in wanted for name in self.names], bool)

    def names_of(self, chosen: Flags) -> list[str]:
        return [name for name, flag in zip(self.names, chosen, strict=True) if flag]

    def entry_at(self, position: int) -> Entry:
        return self.entries[position - self.theta2.start]

    def column_of(self, position: int) -> Flags:
        """The entries of Sigma in the same column as the one at `position`."""
        source = self.entry_at(position).source
        return self.of(Part.SIGMA) & self._by_entry(entry.source == source for entry in self.entries)

    def rho_at_limit(self, theta: Floats) -> tuple[Flags, Flags]:
        """The estimated rhos that are at 0, and those that are as high as rho is let go."""
        rho = self.of(Part.RHO) & self.free
        return rho & (theta < 1e-9), rho & (theta > np.maximum(self.upper, HIGHEST_RHO) - 1e-9)

    def sigma(self, theta: Floats) -> Floats:
        """Sigma as a lower-triangular K x K matrix, for K random terms."""
        matrix = np.zeros((len(self.terms.random),) * 2)
        for entry, value in zip(self.entries, theta[self.theta2], strict=True):
            if entry.part is Part.SIGMA:
                matrix[entry.term, entry.source] = value
        return matrix

    def _by_entry(self, flags: Iterable[bool]) -> Flags:
        spread = np.zeros(len(self.names), bool)
        spread[self.theta2] = list(flags)
        return spread

    def _bounds(self, model: Model, estimation: Estimation) -> tuple[Floats, Floats]:
        lower = np.full(len(self.names), -np.inf)
        upper = np.full(len(self.names), np.inf)
        if not self.terms.own_nodes:  # a user's nodes need not be symmetric, and then the sign of a sigma matters
            lower[self.diagonal] = 0.0
        rho = self.of(Part.RHO)
        lower[rho], upper[rho] = 0.0, HIGHEST_RHO
        held = {name: (value, value) for name, value in model.fixed.items()}
        for name, bounds in (estimation.bounds | held).items():
            if name in self.names:  # one that is fixed at zero has left the model
                position = self.names.index(name)
                lower[position], upper[position] = _rho_bounds(name, *bounds) if rho[position] else bounds
        return lower, upper


def _rho_bounds(name: str, lower: float, upper: float) -> tuple[float, float]:
    """An end that is open, or at 1, stands for rho's own."""
    low = 0.0 if lower == -np.inf else lower
    high = HIGHEST_RHO if upper in (1, np.inf) and lower != upper else upper
    if not 0 <= low <= high <= _RHO_LIMIT:
        place, value = ("[model] fixed", lower) if lower == upper else ("[estimation] bounds", [lower, upper])
        raise InputError(
            f"{place}: {name} is {value}, and consumers who maximise utility have a rho from 0 to under 1. Stay "
            f"between 0 and {_RHO_LIMIT}."
        )
    return low, high


def taste_entries(terms: Terms, model: Model) -> list[Entry]:
    """The taste parameters, without those that are fixed at zero."""
    found = []
    for row, name in enumerate(terms.random):
        for column in range(row if model.correlated else 0):
            found.append(Entry(Part.SIGMA, f"sigma[{name},{terms.random[column]}]", row, column))
        found.append(Entry(Part.SIGMA, f"sigma[{name}]", row, row))
    for row, name in enumerate(terms.random):
        for trait in terms.interactions.get(name, []):
            found.append(Entry(Part.PI, f"pi[{name},{trait}]", row, terms.demographics.index(trait)))
    found += [Entry(Part.MU, f"mu[{name}]", row, 0) for row, name in enumerate(terms.random) if name in terms.lognormal]
    found += [Entry(Part.RHO, name) for name in terms.rhos]
    _require_names(model.fixed, [entry.name for entry in found], "[model] fixed")
    found = [entry for entry in found if model.fixed.get(entry.name) != 0 or entry.part in (Part.MU, Part.RHO)]
    for row, name in enumerate(terms.random):
        if not any(entry.term == row for entry in found):
            raise InputError(f"[model] fixed: every parameter of {name!r} is fixed at zero. Take it out of `random`.")
    return found


def node_columns(entries: list[Entry]) -> list[int]:
    """The columns of Sigma that are in use. Each is one dimension of the integral."""
    return sorted({entry.source for entry in entries if entry.part is Part.SIGMA})


def _require_names(given: Iterable[str], names: list[str], place: str) -> None:
    for name in given:
        if name not in names:
            raise InputError(f"{place}: there is no such parameter as {name!r}. {suggest(name, names)}")


def _tastes(terms: Terms, entries: list[Entry]) -> Tastes:
    """The entries as the kernel reads them. A consumer's traits are her nodes, then her demographics, then a 1."""
    columns = node_columns(entries)
    traits = len(columns) + len(terms.demographics) + 1

    def trait(entry: Entry) -> int:
        if entry.part is Part.MU:
            return traits - 1
        return len(columns) + entry.source if entry.part is Part.PI else columns.index(entry.source)

    term = np.array([entry.term for entry in entries], np.int64)
    by_term = np.argsort(term, kind="stable")
    return Tastes(
        trait=np.array([trait(entry) for entry in entries], np.int64),
        by_term=by_term,
        starts=np.searchsorted(term[by_term], np.arange(len(terms.random) + 1)),
        sign=np.array([terms.lognormal.get(name, 0.0) for name in terms.random], float),
        ceiling=np.full(len(terms.random), np.inf),
        traits=traits,
    )


def _scale(entry: Entry, terms: Terms, scales: Scales) -> float:
    if entry.part is Part.RHO:
        return _RHO_SCALE
    of_term = _LOGNORMAL_SCALE if terms.random[entry.term] in terms.lognormal else scales.random[entry.term]
    return of_term * (scales.demographics[entry.source] if entry.part is Part.PI else 1.0)
