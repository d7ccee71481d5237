"""The config of a run, and its variants."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from itertools import takewhile
from pathlib import Path
from typing import Any

from snfp.data_prep.listing import literal_start
from snfp.data_prep.market_settings import Markets
from snfp.data_prep.settings import Data
from snfp.flows.config.toml_file import read_tables
from snfp.flows.failures import patiently
from snfp_core.errors import InputError, SnfpError, suggest
from snfp_core.files import require_unicode
from snfp_core.settings import (
    Cells,
    Conduct,
    Elasticities,
    Estimation,
    Groups,
    Integration,
    MicroMoment,
    Model,
    Scenario,
    Spec,
    Subsamples,
    Supply,
    check_micro,
    refuse_with_micro,
    require,
)
from snfp_core.validation import build_record

_VARIANT_KEYS = (
    "seed",
    "data",
    "markets",
    "model",
    "agents",
    "micro",
    "integration",
    "estimation",
    "elasticities",
    "supply",
    "conduct",
)


@dataclass(frozen=True)
class Agents:
    path: Path
    by: str | tuple[str, ...] = "market"
    importance_sampling: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.by,) if isinstance(self.by, str) else self.by or ("market",)


@dataclass(frozen=True)
class Tls:
    """The PEM files for a Dask scheduler at a tls:// address."""

    ca_file: Path
    cert: Path
    key: Path | None = None


@dataclass(frozen=True)
class Settings:
    """The file's keys and tables. `variants` holds the overrides as they were written."""

    output: Path
    data: Data
    model: Model
    seed: int = 0
    markets: Markets = field(default_factory=Markets)
    agents: Agents | None = None
    micro: dict[str, MicroMoment] = field(default_factory=dict)
    integration: Integration = field(default_factory=Integration)
    estimation: Estimation = field(default_factory=Estimation)
    elasticities: Elasticities = field(default_factory=Elasticities)
    supply: Supply | None = None
    conduct: Conduct = field(default_factory=Conduct)
    scenarios: dict[str, Scenario] = field(default_factory=dict)
    subsamples: Subsamples | None = None
    groups: Groups | None = None
    cells: Cells | None = None
    tls: Tls | None = None
    variants: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(self.seed >= 0, "seed", self.seed, "zero or a positive whole number")
        if self.conduct.ownership and self.data.layout != "markets":
            raise InputError(
                "[conduct] ownership: these columns follow the order of a market's rows, so they need "
                'layout = "markets". Give [conduct] weights instead.'
            )
        check_micro(self.micro)
        refuse_with_micro(self.micro, cells=self.cells, groups=self.groups, subsamples=self.subsamples)
        by_category = self.cells is not None and "category" in map(str.lower, self.cells.by)
        if len(self.data.categories) > 1 and not by_category:
            raise InputError(
                "[data] category: each of several categories needs markets and an estimate of its own. Add "
                '[cells] by = ["category"], or ["category", "year"].'
            )
        if self.cells and self.variants:
            raise InputError(
                "[variants]: these don't go with [cells]. Give each variant a config and an output of its own."
            )
        if by_category and self.data.categories and "category" not in map(str.lower, self.data.attributes):
            object.__setattr__(
                self, "data", replace(self.data, category=self.data.categories)
            )  # a list makes the column

    @property
    def spec(self) -> Spec:
        return Spec(
            self.model,
            self.integration,
            self.estimation,
            self.seed,
            conduct=self.conduct,
            supply=self.supply,
            micro=self.micro,
        )


@dataclass(frozen=True)
class Config:
    path: Path
    main: Settings
    variants: dict[str, Settings]


def load_config(path: Path) -> Config:
    path = Path(os.path.abspath(path))
    require_unicode(path)
    tables = {"output": f"runs/{path.stem}"} | patiently(lambda: read_tables(path), path)
    with _naming_each_line(_prefix(path, None)):
        main = build_record(Settings, tables, path.parent)
    variants = {}
    for name, overrides in main.variants.items():
        with _naming_each_line(_prefix(path, name)):
            variants[name] = build_record(Settings, _overridden(tables, overrides), path.parent)
    return Config(path, main, variants)


@contextmanager
def naming(config: Config, variant: str | None = None) -> Iterator[None]:
    """Begin an error with the config and the variant, which the other packages don't know."""
    try:
        yield
    except SnfpError as error:
        raise type(error)(located(str(error), config, variant)) from None


def located(message: str, config: Config, variant: str | None = None) -> str:
    return _prefix(config.path, variant) + message


def _prefix(path: Path, variant: str | None) -> str:
    return f"{path.name}: " if variant is None else f"{path.name}: variant {variant!r}: "


@contextmanager
def _naming_each_line(prefix: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(prefix + line for line in str(error).splitlines())) from None


def _overridden(tables: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """A variant replaces single keys of the main tables. TOML has no null, so `unset` names keys to take away."""
    merged = {key: copy.deepcopy(value) for key, value in tables.items() if key in (*_VARIANT_KEYS, "output")}
    unset = overrides.get("unset", [])
    for dotted in unset if isinstance(unset, list) else [unset]:
        table, _, key = str(dotted).rpartition(".")
        holder = merged.get(table) if table else merged
        if not isinstance(holder, dict) or key not in holder:
            raise InputError(f'unset: the config does not set {dotted!r}. Name a key as in "markets.top_products".')
        del holder[key]
    for key, value in overrides.items():
        if key in _VARIANT_KEYS:
            both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | value if both_tables else value
        elif key != "unset":
            raise InputError(f"{key}: a variant can't change this. {suggest(key, (*_VARIANT_KEYS, 'unset'))}")
    return merged


def require_separate_folders(config: Config) -> None:
    """A run must never take its own files for data."""
    output = config.main.output.resolve()
    for settings in (config.main, *config.variants.values()):
        source = settings.data.path.resolve()
        literal = literal_start(source)
        globs = tuple(takewhile(lambda part: part != "**", source.relative_to(literal).parts))
        pattern = (*literal.parts, *globs)
        # A folder that a glob matches is searched to any depth.
        if (
            output.is_relative_to(literal)
            and len(pattern) <= len(output.parts)
            and all(
                part == wanted or fnmatch(part, wanted)
                for part, wanted in zip(output.relative_to(literal).parts, globs, strict=False)
            )
        ):
            raise InputError(
                f"{config.path.name}: output: {output} is inside the data folder "
                f"{Path(*output.parts[: len(pattern)])}, where snfp never writes. Set output to a folder beside it."
            )
