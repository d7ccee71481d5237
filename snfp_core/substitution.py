"""Elasticities, diversion, markups and surplus, for every market of a block and as sums over them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from snfp_core import diagnostics, pricing
from snfp_core.blocks import by_size, market_sums, offsets_of, rows_of, take
from snfp_core.demand import Demand, Preferences
from snfp_core.design import Design
from snfp_core.frames import Frames, Roles
from snfp_core.integration import NO_SCHEME, Scheme, kinked_ladder, make_rule
from snfp_core.kernel.records import Floats, Indices, Rule
from snfp_core.runner import Runner
from snfp_core.settings import Spec
from snfp_core.store import Arrays
from snfp_core.summary import Estimate

_CELLS = 4_000_000  # entries of J x J matrices held at once
_MOST_UNDEFINED = 0.01  # beyond this share, a mean over the rest would be a mean over a selected sample
_TAIL = 6.0  # standard deviations. Normal tastes further out, one in a billion, are taken not to exist
_CAP_ERROR = 5e-4  # relative, in the mean own- and cross-price elasticities
_UNEQUAL_DOLLARS = (
    "Surplus needs each consumer to value a dollar alike at all prices and products, and here they don't."
)
_HEADLINES = ("own_price", "cross_price", "category", "diversion_outside")


class Matrices(NamedTuple):
    """Markets of one size, as markets x J x J."""

    rows: Indices  # markets x J, into the table of rows
    elasticities: Floats  # of share j to price k
    diversion: Floats  # from j to k, with the outside good on the diagonal


@dataclass(frozen=True)
class Piece:
    """Some of a block's markets."""

    demand: Demand
    columns: dict[str, Floats]  # by row
    matrices: list[Matrices]
    sums: dict[str, Floats]


@dataclass(frozen=True)
class Substitution:
    frames: Frames
    design: Design
    spec: Spec
    estimate: Estimate
    price_cap: float | None

    @property
    def roles(self) -> Roles:
        return Roles.of(self.frames.columns)

    @property
    def preferences(self) -> Preferences:
        problem, (theta, scheme) = self.design.problem, (self.estimate.theta, self.estimate.scheme)
        parameters = problem.parameters(self.spec)
        rule = make_rule(scheme, parameters.dimensions, self.spec.seed)
        return Preferences(self.design.utility, problem.terms, rule, parameters.tastes, theta, self.price_cap)

    def read(self, index: int, extra: Iterable[str] = (), markets: int | None = None) -> tuple[Arrays, pd.DataFrame]:
        """A block, or its first markets, and its rows of the data."""
        arrays = self.design.problem.blocks.arrays(index)
        frame = self.frames.read(index, [*self.roles.names, *self.design.utility.variables, *extra])
        frame = frame if arrays["kept"].all() else frame[arrays["kept"]]
        if markets is not None and markets < len(arrays["keys"]):
            arrays = take(arrays, np.arange(markets))
        return arrays, frame.iloc[: len(arrays["shares"])]

    def demands(self, index: int, extra: Iterable[str] = ()) -> Iterator[Demand]:
        """A block's demand, in parts small enough for their J x J matrices."""
        arrays, frame = self.read(index, extra)
        demand = Demand.observed(self.preferences, arrays, frame)
        part = offsets_of(demand.block.sizes**2)[:-1] // _CELLS
        for number in np.unique(part):
            yield demand if part[-1] == 0 else demand.take(np.flatnonzero(part == number))

    def firms(self, demand: Demand) -> np.ndarray:
        """A product without a firm is its own."""
        alone = np.arange(len(demand.prices))
        if self.roles.firm is None:
            return alone
        codes = pd.factorize(demand.frame[self.roles.firm])[0]
        return np.where(codes < 0, -1 - alone, codes)

    def settled(self) -> "Substitution":
        """With a rule fine enough for the cap. It puts a kink in tastes, which a rule fit for the estimate misses."""
        if self.price_cap is None or self.estimate.scheme == NO_SCHEME:
            return self
        dimensions, earlier = len(self.preferences.rule.nodes), []
        for scheme in kinked_ladder(dimensions):
            current = replace(self, estimate=replace(self.estimate, scheme=scheme))
            sums = current._headline_sums(self.estimate.theta[None], 200, self.design.problem.blocks.indices[0])[0, :2]
            earlier.append(sums[:, 1])
            if len(earlier) > 2 and np.allclose(earlier[-3:-1], earlier[-1], rtol=_CAP_ERROR, atol=0):
                break
        return current

    def pieces(self, index: int, extra: Iterable[str] = ()) -> Iterator[Piece]:
        for demand in self.demands(index, extra):
            firms = self.firms(demand)
            piece = measure(demand, firms)
            piece.sums["without_firm"] = _moments((firms < 0) * 1.0)
            for method, logit in self.design.logit.items():
                values = {name: entry["estimate"] for name, entry in logit["parameters"].items()}
                if not values.keys() & self.design.utility.priced:
                    values = dict.fromkeys(self.design.utility.priced, np.nan)
                beta = np.array([values.get(name, 0.0) for name in self.design.utility.priced], float)
                pull, shares = demand.slopes @ beta * demand.prices, demand.block.shares
                piece.columns[f"own_price_{method}"] = pull * (1 - shares)
                others = np.repeat(demand.block.sizes - 1.0, demand.block.sizes)
                piece.sums[f"own_price_{method}"] = _moments(pull * (1 - shares))
                piece.sums[f"cross_price_{method}"] = _moments(-pull * shares, others)
            yield piece

    def surplus_obstacle(self) -> tuple[float, str | None]:
        """The share of consumers with a positive price coefficient before any cap, and why surplus doesn't exist."""
        blocks, preferences = self.design.problem.blocks, self.preferences
        arrays, frame = self.read(blocks.indices[0], markets=200)
        demand = Demand.observed(replace(preferences, price_cap=None), arrays, frame)
        share = _upward_share(demand, demand.preferences.rule)
        somewhere = share > 0
        if self.estimate.scheme != NO_SCHEME:  # the estimate's own rule may have too few nodes to show a tail
            rule = make_rule(Scheme("sobol", 8192), len(preferences.rule.nodes), 0)
            rim = rule._replace(nodes=_TAIL * rule.nodes / np.linalg.norm(rule.nodes, axis=0))
            share, somewhere = _upward_share(demand, rule), somewhere or _upward_share(demand, rim) > 0
        if not demand.linear_in_price.all():
            return share, _UNEQUAL_DOLLARS
        if somewhere:
            some = f"{share:.2%} of" if share >= 1e-4 else "A few"
            capped = " A cap would only make it a matter of the cap." if self.price_cap else ""
            return share, f"{some} consumers have a positive price coefficient, so their surplus doesn't exist.{capped}"
        if self.price_cap is not None:
            return share, "Surplus would depend on price_cap. Remove the cap, which no consumer needs here."
        return share, None

    def results(self, sums: dict[str, Floats], run: Runner) -> dict[str, Any]:
        """The results' entries, from the sums over every piece."""
        problem, (positive, obstacle) = self.design.problem, self.surplus_obstacle()
        rows, markets = int(sums["own_price"][0]), int(sums["category"][0])
        elasticities: dict[str, Any] = {"price_cap": self.price_cap}
        for name, error in zip(_HEADLINES, self._errors(run), strict=True):
            defined = name != "diversion_outside" or sums[name][0] >= (1 - _MOST_UNDEFINED) * rows
            elasticities[f"{name}_mean"], elasticities[f"{name}_std_error"] = (
                (mean(sums[name]), error) if defined else (np.nan,) * 2
            )
        for name in _HEADLINES[:2]:
            elasticities[f"{name}_sd"], elasticities[f"{name}_weighted"] = (
                _sd(sums[name]),
                mean(sums[f"{name}_weighted"]),
            )
        elasticities["logit"] = {
            method: {
                f"{name}_{key}": of(sums[f"{name}_{method}"])
                for name in _HEADLINES[:2]
                for key, of in (("mean", mean), ("sd", _sd))
            }
            for method in self.design.logit
        }
        priced, negative = int(sums["markup"][0]), int(sums["negative_cost"][1])
        unpriced = None
        if priced < (1 - _MOST_UNDEFINED) * rows:
            unpriced = (
                f"In markets with {1 - priced / rows:.0%} of the rows some demand slopes upward, so no "
                "price maximises profit."
            )
        markups = {f"{name}_mean": None if unpriced else mean(sums[name]) for name in ("markup", "lerner", "cost")}
        if obstacle is None and sums["surplus"][0] < markets:
            obstacle = "In some markets surplus doesn't exist: a price coefficient is positive, or differs by product."
        notices = diagnostics.substitution(
            positive,
            self.price_cap is not None,
            rows - int(sums["diversion_outside"][0]),
            rows,
            elasticities["cross_price_mean"],
            problem.blocks.markets - markets,
        )
        notices += diagnostics.missing_firms(int(sums["without_firm"][1]))
        ownership = "firm" if self.roles.firm else "product"
        return {
            "elasticities": elasticities,
            "markups": {
                "ownership": ownership,
                **markups,
                "negative_costs": negative,
                "rows": priced,
                "unavailable": unpriced,
            },
            "surplus": {"mean": None if obstacle else mean(sums["surplus"]), "unavailable": obstacle},
            "diagnostics": {"positive_price_share": positive},
            "warnings": notices + ([] if unpriced else diagnostics.negative_costs(negative, priced)),
        }

    def _errors(self, run: Runner) -> Floats:
        """The delta method for the headline means, with their slopes in theta taken on a random draw of markets."""
        problem, covariance = self.design.problem, self.estimate.covariance
        priced = [name in self.design.utility.priced for name in problem.terms.linear]
        moving = np.flatnonzero(
            np.pad(np.array(priced, bool), (0, len(covariance) - len(priced)), constant_values=True)
            & (np.diag(covariance) > 0)
        )
        if not len(moving):
            return np.full(len(_HEADLINES), np.nan)
        steps = 1e-4 * np.sqrt(np.diag(covariance))[moving]
        thetas = self.estimate.theta + np.vstack(
            [np.zeros(len(covariance)), np.eye(len(covariance))[moving] * steps[:, None]]
        )
        markets = max(int(8000 * problem.blocks.markets / problem.rows), 50)
        sums = np.sum(
            list(run.map(partial(self._headline_sums, thetas, markets), problem.blocks.indices[:8], "Errors")), axis=0
        )
        with np.errstate(invalid="ignore"):
            means = sums[..., 1] / sums[..., 0]
        slopes = (means[1:] - means[0]) / steps[:, None]
        return np.sqrt(np.einsum("ph,pq,qh->h", slopes, covariance[np.ix_(moving, moving)], slopes))

    def _headline_sums(self, thetas: Floats, markets: int, index: int) -> Floats:
        arrays, frame = self.read(index, markets=markets)
        preferences = self.preferences
        pieces = (measure(Demand.observed(replace(preferences, theta=theta), arrays, frame), None) for theta in thetas)
        return np.array([[piece.sums[name] for name in _HEADLINES] for piece in pieces])


def _upward_share(demand: Demand, rule: Rule) -> float:
    return float(replace(demand, preferences=replace(demand.preferences, rule=rule)).respond().upward.mean())


def measure(demand: Demand, firms: np.ndarray | None) -> Piece:
    """Everything about substitution in these markets. Markups need `firms`."""
    responses, block, prices = demand.respond(), demand.block, demand.prices
    shares, sizes = block.shares, block.sizes
    own, cross, squares, outside, markup = (np.full(len(prices), np.nan) for _ in range(5))
    matrices = []
    for markets, rows in by_size(block.offsets):
        jacobians, diagonal = demand.jacobians(responses, markets), np.arange(rows.shape[1])
        elasticities = jacobians * prices[rows][:, None, :] / shares[rows][:, :, None]
        slopes = jacobians[:, diagonal, diagonal]
        slopes = np.where(slopes < 0, slopes, np.nan)  # nothing is diverted from a product that gains
        diversion = -jacobians.transpose(0, 2, 1) / slopes[:, :, None]
        outside[rows] = diversion[:, diagonal, diagonal] = np.einsum("tkj->tj", jacobians) / slopes
        own[rows] = elasticities[:, diagonal, diagonal]
        cross[rows] = np.einsum("tjk->tj", elasticities) - own[rows]
        squares[rows] = np.einsum("tjk,tjk->tj", elasticities, elasticities) - own[rows] ** 2
        if firms is not None:
            markup[rows] = pricing.markups(jacobians, shares[rows], firms[rows])
        matrices.append(Matrices(rows, elasticities, diversion))
    others = np.repeat(sizes - 1.0, sizes)
    category = market_sums(block.offsets, shares * (own + cross)) / market_sums(block.offsets, shares)
    surplus = demand.surplus(responses)
    columns = {
        "own_price": own,
        "cross_price": cross / np.where(others > 0, others, np.nan),
        "category": np.repeat(category, sizes),
        "diversion_outside": outside,
        "markup": markup,
        "cost": prices - markup,
        "surplus": np.repeat(surplus, sizes),
    }
    sums = {name: _moments(columns[name]) for name in ("own_price", "diversion_outside", "markup", "cost")}
    with np.errstate(all="ignore"):
        sums["lerner"] = _moments(markup / prices)
    sums.update(
        cross_price=np.array([others.sum(), cross.sum(), squares.sum()]),
        own_price_weighted=_moments(own, shares),
        cross_price_weighted=_moments(columns["cross_price"], shares * others),
        category=_moments(category),
        negative_cost=_moments((columns["cost"] < 0) * 1.0),
        surplus=_moments(surplus),
    )
    return Piece(demand, columns, matrices, sums)


def own_price_sums(
    preferences: Preferences, arrays: Arrays, frame: pd.DataFrame, markets: Indices | None = None
) -> Floats:
    """What `mean` needs for the mean own-price elasticity, over all of a block's markets or the given ones."""
    if markets is not None:
        arrays, frame = take(arrays, markets), frame.iloc[rows_of(arrays["offsets"], markets)]
    demand = Demand.observed(preferences, arrays, frame)
    sizes = demand.block.sizes
    place = np.arange(len(demand.prices)) - np.repeat(demand.block.offsets[:-1], sizes)
    diagonal = np.repeat(offsets_of(sizes**2)[:-1], sizes) + place * np.repeat(sizes + 1, sizes)
    return _moments(demand.respond().jacobians[diagonal] * demand.prices / demand.block.shares)


def add_sums(parts: Iterable[dict[str, Floats]]) -> dict[str, Floats]:
    sums: dict[str, Any] = {}
    for part in parts:
        sums.update({name: sums.get(name, 0.0) + values for name, values in part.items()})
    return sums


def _moments(values: np.ndarray, weights: Floats | None = None) -> Floats:
    """The weight, sum and sum of squares of the values that exist."""
    known = np.isfinite(values)
    values, weights = np.where(known, values, 0.0), known * (1.0 if weights is None else weights)
    return np.array([weights.sum(), weights @ values, weights @ values**2])


def mean(moments: Floats) -> float:
    return float(moments[1] / moments[0]) if moments[0] else np.nan


def _sd(moments: Floats) -> float:
    return float(np.sqrt(max(moments[2] / moments[0] - mean(moments) ** 2, 0.0))) if moments[0] else np.nan
