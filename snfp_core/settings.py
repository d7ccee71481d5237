"""The settings of an estimate. Each record is one table of the config file, and its fields are that table's keys."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from snfp_core.errors import InputError
from snfp_core.validation import require, tidy

# Under [conduct] ownership: each row's place in its market as the user listed them, and that market's count of rows.
LISTING = ("_place", "_listed")


@dataclass(frozen=True)
class Model:
    linear: str
    random: str = ""
    instruments: str = ""
    absorb: tuple[str, ...] = ()
    endogenous: tuple[str, ...] = ()
    correlated: bool = False
    lognormal: tuple[str, ...] = ()
    demographics: str | dict[str, str] = ""
    fixed: dict[str, float] = field(default_factory=dict)
    nests: str = ""
    rho_by_nest: bool = False

    def __post_init__(self) -> None:
        tidy(self, "model")
        for name, value in self.fixed.items():
            require(math.isfinite(value), f"[model] fixed: {name}", value, "a finite number")
        if self.rho_by_nest and not self.nests:
            raise InputError("[model] rho_by_nest: the model has no nests. Name their column in [model] nests.")


@dataclass(frozen=True)
class Integration:
    method: Literal["auto", "quadrature", "fresh", "shared", "sobol", "halton"] = "auto"
    nodes: int | None = None

    def __post_init__(self) -> None:
        tidy(self, "integration")
        if self.nodes is not None:
            require(2 <= self.nodes <= 2**17, "[integration] nodes", self.nodes, "a whole number from 2 to 131072")
            require(self.method != "auto", "[integration] nodes", self.nodes, "nodes with a method other than auto")


@dataclass(frozen=True)
class Estimation:
    method: Literal["snfp", "nfp"] = "snfp"
    weighting: Literal["two_step", "2sls"] = "two_step"
    cluster: str | tuple[str, ...] | None = None
    weights_by: str = "market"
    small_sample: bool = True
    zeros: Literal["drop", "exponential"] = "drop"
    optimal_instruments: bool = False
    refine: bool = True
    pilot_markets: int = 1000
    pilot_weighting: Literal["2sls", "identity"] = "2sls"
    epochs: int = 1
    batch: int = 1
    gamma_0: float = 1.0
    a: float = 2 / 3
    ridge: float = 1e-8
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    tolerance: float = 0.01
    max_passes: int = 100

    def __post_init__(self) -> None:
        tidy(self, "estimation")
        for name in ("pilot_markets", "epochs", "batch", "max_passes"):
            require(getattr(self, name) >= 1, f"[estimation] {name}", getattr(self, name), "1 or more")
        require(0 < self.gamma_0 < float("inf"), "[estimation] gamma_0", self.gamma_0, "a positive number")
        require(0.5 < self.a < 1, "[estimation] a", self.a, "a number between 0.5 and 1")
        require(0 <= self.ridge < float("inf"), "[estimation] ridge", self.ridge, "zero or a small positive number")
        require(0 < self.tolerance <= 0.1, "[estimation] tolerance", self.tolerance, "a positive number up to 0.1")
        if self.zeros == "exponential" and not self.refine:
            raise InputError(
                '[estimation] refine: zeros = "exponential" has no single pass to report. Remove refine = false.'
            )
        if self.optimal_instruments and self.zeros == "exponential":
            raise InputError(
                '[estimation] optimal_instruments: they are worked out for zeros = "drop", and not for the '
                "exponential moment. Remove one of the two, or deal with the zeros by [markets] min_mean_units."
            )
        if self.optimal_instruments and not self.refine:
            raise InputError(
                "[estimation] refine: the round with optimal instruments is a refinement, and has no single pass to "
                "report. Remove refine = false, or optimal_instruments."
            )
        if isinstance(self.cluster, tuple):
            allowed = len(set(self.cluster)) == len(self.cluster) and len(self.cluster) in (1, 2)
            require(allowed, "[estimation] cluster", list(self.cluster), 'one column, or two as in ["store", "week"]')
        for name, (lower, upper) in self.bounds.items():
            require(lower < upper, f"[estimation] bounds: {name}", [lower, upper], "[lower, upper] with lower < upper")
        for name, value in self.start.items():
            require(math.isfinite(value), f"[estimation] start: {name}", value, "a finite number")

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        """The ways of clustering that the user has named."""
        return (self.cluster,) if isinstance(self.cluster, str) and self.cluster else tuple(self.cluster or ())


@dataclass(frozen=True)
class Elasticities:
    price_cap: float | None = None
    matrices: bool = False

    def __post_init__(self) -> None:
        tidy(self, "elasticities")
        if self.price_cap is not None:
            require(self.price_cap < 0, "[elasticities] price_cap", self.price_cap, "a negative number, such as -0.001")


@dataclass(frozen=True)
class Supply:
    """Marginal costs, and the moments that they add."""

    costs: str = "1"
    instruments: str = ""
    form: Literal["linear", "log"] = "linear"
    absorb: tuple[str, ...] = ()
    lowest_cost: float | None = None
    covariance: float | None = None

    def __post_init__(self) -> None:
        tidy(self, "supply")
        for name in ("lowest_cost", "covariance"):
            value = getattr(self, name)
            require(value is None or math.isfinite(value), f"[supply] {name}", value, "a finite number")
        if self.form == "log" and self.lowest_cost is not None:
            require(self.lowest_cost > 0, "[supply] lowest_cost", self.lowest_cost, "a positive number, for its log")


@dataclass(frozen=True)
class Conduct:
    """How firms compete. `weights` is a file, or its table by column. `ownership` starts the names of columns."""

    model: Literal["bertrand", "single_product", "monopoly", "cournot"] = "bertrand"
    weights: Path | dict[str, tuple[str | float, ...]] | None = None
    ownership: str = ""
    compare: tuple[Literal["bertrand", "single_product", "monopoly", "cournot", "weights"], ...] = ()

    def __post_init__(self) -> None:
        tidy(self, "conduct")
        if self.weights is not None and self.ownership:
            raise InputError("[conduct]: weights and ownership both say whose profits count. Keep one.")
        if self.weighted and self.model in ("single_product", "monopoly"):
            raise InputError(f'[conduct] model: "{self.model}" leaves no room for weights or ownership. Take it out.')
        distinct = len(set(self.compare)) == len(self.compare) != 1
        require(distinct, "[conduct] compare", list(self.compare), 'two models or more, as in ["bertrand", "monopoly"]')
        if "weights" in self.compare and not self.weighted:
            raise InputError('[conduct] compare: "weights" stands for [conduct] weights or ownership. Give one.')

    @property
    def weighted(self) -> bool:
        return self.weights is not None or bool(self.ownership)

    @property
    def files(self) -> list[Path]:
        return [self.weights] if isinstance(self.weights, Path) else []


@dataclass(frozen=True)
class Scenario:
    """A what-if run: prices changed by given fractions, or a new equilibrium after any of the other changes."""

    price_change: dict[str, float] = field(default_factory=dict)
    merge: tuple[str, ...] = ()
    cost_change: dict[str, float] = field(default_factory=dict)
    tax: dict[str, float] = field(default_factory=dict)
    unit_tax: dict[str, float] = field(default_factory=dict)
    remove: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        tidy(self, "scenarios")
        if bool(self.price_change) == bool(self.merge or self.cost_change or self.tax or self.unit_tax or self.remove):
            raise InputError(
                "[scenarios]: a scenario needs either price_change or merge, and not both. cost_change, tax, unit_tax "
                "and remove may go with merge, or stand in its place."
            )
        require(len(set(self.merge)) != 1, "[scenarios] merge", list(self.merge), "two firms or more")
        for name, change in self.price_change.items():
            require(-1 < change <= 10, f"[scenarios] price_change: {name}", change, "a fraction: 0.1 is 10% dearer")
        for name, change in self.cost_change.items():
            require(-1 <= change < 5, f"[scenarios] cost_change: {name}", change, "a fraction: -0.05 saves 5%")
        for name, rate in self.tax.items():
            require(-1 < rate < 5, f"[scenarios] tax: {name}", rate, "a fraction: 0.1 adds 10% to the firm's price")
        for name, amount in self.unit_tax.items():
            require(math.isfinite(amount), f"[scenarios] unit_tax: {name}", amount, "an amount in the units of price")


@dataclass(frozen=True)
class Subsamples:
    fractions: tuple[float, ...] = (0.01, 0.05, 0.25)
    replications: int = 1000
    unit: str = "market"
    refine: bool | None = None  # None: only where the single pass can't be trusted

    def __post_init__(self) -> None:
        tidy(self, "subsamples")
        distinct = 0 < len(set(self.fractions)) == len(self.fractions)
        within = all(0 < fraction <= 1 for fraction in self.fractions)
        require(distinct and within, "[subsamples] fractions", list(self.fractions), "distinct fractions in (0, 1]")
        require(self.replications >= 2, "[subsamples] replications", self.replications, "2 or more")


@dataclass(frozen=True)
class Groups:
    by: tuple[str, ...]

    def __post_init__(self) -> None:
        tidy(self, "groups")


@dataclass(frozen=True)
class Cells:
    """One whole estimate for each combination of these columns' values."""

    by: tuple[str, ...]
    reports: bool = False

    def __post_init__(self) -> None:
        tidy(self, "cells")
        distinct = 0 < len({name.lower() for name in self.by}) == len(self.by)
        require(distinct, "[cells] by", list(self.by), 'distinct columns, such as ["category", "year"]')


@dataclass(frozen=True)
class MicroMoment:
    """A statistic of consumers and what they buy, with its value in a survey."""

    mean: str = ""
    covariance: tuple[str, ...] = ()
    among: str = "inside"
    markets: str = ""
    market_weights: Literal["size", "equal"] | None = None
    value: float | None = None
    observations: int | None = None
    survey: str = ""
    sampled: str = ""
    purchases: Path | None = None
    household: str = "household"

    def check(self, place: str) -> None:
        if bool(self.mean.strip()) == bool(self.covariance):
            raise InputError(f"{place}: a micro moment needs either mean or covariance, and not both.")
        two = len(self.covariance) in (0, 2)
        require(two, f"{place} covariance", list(self.covariance), 'two formulas, as in ["income", "price"]')
        if self.purchases:
            if given := [key for key in ("value", "observations", "sampled") if getattr(self, key) not in (None, "")]:
                raise InputError(f"{place} {given[0]}: this is worked out from purchases. Remove one of the two.")
            return
        if self.value is None or self.observations is None:
            raise InputError(
                f"{place}: give its value and observations, or a table of purchases to work them out from."
            )
        require(math.isfinite(self.value), f"{place} value", self.value, "a finite number")
        require(self.observations >= 2, f"{place} observations", self.observations, "2 or more")


def purchase_files(moments: dict[str, MicroMoment]) -> dict[Path, list[str]]:
    """Each table of purchases, and the moments that are worked out from it."""
    files: dict[Path, list[str]] = {}
    for name, moment in moments.items():
        if moment.purchases:
            files.setdefault(moment.purchases, []).append(name)
    return files


def check_micro(moments: dict[str, MicroMoment]) -> None:
    for name, moment in moments.items():
        moment.check(f"[micro.{name}]")
        for other_name, other in moments.items():
            if moment.survey and moment.survey == other.survey and moment.purchases != other.purchases:
                raise InputError(
                    f"[micro.{name}] survey: {other_name} is of this survey too, and their covariance needs both to "
                    "come from one table of purchases, or neither. Give them the same purchases."
                )
            if moment.purchases and moment.purchases == other.purchases and moment.household != other.household:
                raise InputError(f"[micro.{name}] household: {other_name} names another column of that table. Use one.")


def refuse_with_micro(moments: object, **studies: object) -> None:
    """These estimate on some of the markets, which would have to match a value that is of them all."""
    for table in [name for name, settings in studies.items() if settings and moments]:
        raise InputError(
            f"[{table}]: this doesn't go with [micro], whose values are of all the markets together. Remove one of the "
            "two, or estimate each part by itself with values of its own."
        )


@dataclass(frozen=True)
class Spec:
    """Everything that decides an estimate, apart from the data."""

    model: Model
    integration: Integration = field(default_factory=Integration)
    estimation: Estimation = field(default_factory=Estimation)
    seed: int = 0
    conduct: Conduct = field(default_factory=Conduct)
    supply: Supply | None = None
    micro: dict[str, MicroMoment] = field(default_factory=dict)

    def __post_init__(self) -> None:
        tidy(self, "")
        if self.conduct.compare and not self.supply:
            raise InputError(
                "[conduct] compare: the test needs a model of costs, and instruments that move markups. Add them, as "
                'in [supply] costs = "1 + w" and instruments = "blp(w)".'
            )
        if self.conduct.compare and self.supply and self.supply.covariance is not None:
            raise InputError(
                "[supply] covariance: that restriction presupposes a conduct, which [conduct] compare is to test. "
                "Remove one of the two."
            )
        if self.supply:
            self._refuse_beside_supply()
        if self.micro:
            self._check_micro()
        if self.estimation.zeros == "exponential" and self.model.nests:
            raise InputError(
                '[model] nests: zeros = "exponential" needs a residual that is proportional to the count sold, and '
                "with nests it is not. Remove zeros, and use [markets] min_mean_units or longer periods instead."
            )
        if self.estimation.zeros == "exponential" and self.integration.method == "shared":
            raise InputError(
                '[integration] method: the errors of "shared" draws are not worked out for zeros = "exponential". '
                'Use "auto", "sobol" or "halton".'
            )

    @property
    def has_supply_moments(self) -> bool:
        """A test of conduct takes its cost side from [supply], whose moments would presuppose the answer."""
        return self.supply is not None and not self.conduct.compare

    def _check_micro(self) -> None:
        check_micro(self.micro)
        if not self.estimation.refine:
            raise InputError("[estimation] refine: micro moments have no single pass to report. Remove refine = false.")
        if self.integration.method == "shared":
            raise InputError(
                '[integration] method: the errors of "shared" draws are not worked out for micro moments. Use "auto", '
                '"sobol" or "halton".'
            )

    def _refuse_beside_supply(self) -> None:
        estimation = self.estimation
        unsupported = {
            "[estimation] zeros": (estimation.zeros == "exponential", 'zeros = "exponential"'),
            "[integration] method": (self.integration.method == "shared", 'method = "shared"'),
        }
        for place, (given, setting) in unsupported.items():
            if given:
                raise InputError(f"{place}: {setting} is not worked out for [supply]. Remove one of the two.")
        if not estimation.refine:
            raise InputError("[estimation] refine: [supply] has no single pass to report. Remove refine = false.")
