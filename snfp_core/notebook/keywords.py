"""Python's ways of spelling a setting, turned into the plain tables that a config file would give."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, get_type_hints

import numpy as np
import pandas as pd

from snfp_core.data.frames import as_text
from snfp_core.errors import InputError, suggest
from snfp_core.notebook.conduct_keyword import with_weights_read
from snfp_core.notebook.pyblp_habits import OUR_KEYWORDS, in_our_terms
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
    refuse_with_micro,
)
from snfp_core.validation import build_record, require

_FORMULAS = ("linear", "random", "instruments", "demographics")
_BY_NAME = ("fixed", "start", "bounds", "demographics")
_EVERY_MARKET = 10**15


@dataclass(frozen=True)
class AgentKeys:
    by: tuple[str, ...] = ()  # none: the market's own column
    importance_sampling: bool = False


@dataclass(frozen=True)
class MarketKeys:
    min_mean_units: float | None = None

    def __post_init__(self) -> None:
        least = self.min_mean_units
        require(least is None or 0 < least < math.inf, "[markets] min_mean_units", least, "a positive number")


@dataclass(frozen=True)
class Arguments:
    """The keywords of `estimate`, under the names of the config's tables."""

    model: Model
    integration: Integration = field(default_factory=Integration)
    estimation: Estimation = field(default_factory=Estimation)
    elasticities: Elasticities = field(default_factory=Elasticities)
    agents: AgentKeys = field(default_factory=AgentKeys)
    markets: MarketKeys = field(default_factory=MarketKeys)
    scenarios: dict[str, Scenario] = field(default_factory=dict)
    subsamples: Subsamples | None = None
    groups: Groups | None = None
    seed: int = 0
    conduct: Conduct = field(default_factory=Conduct)
    supply: Supply | None = None
    micro: dict[str, MicroMoment] = field(default_factory=dict)

    def __post_init__(self) -> None:
        refuse_with_micro(self.micro, groups=self.groups, subsamples=self.subsamples)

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


# Each key of these tables is a keyword. Any other field of `Arguments` is one keyword, which takes a dict for a table.
_SPREAD_TABLES = ("model", "estimation", "integration", "elasticities", "agents", "markets")
_RENAMED = {("integration", "method"): "integration", ("agents", "by"): "agents_by"}
# These keywords say what the data are, and are no part of `Arguments`.
TABLES_AND_FRAMES = ("data", "sales", "markets", "agents", "cells")
_PIPELINE_ONLY = {("elasticities", "matrices")}


class Home(NamedTuple):
    """Where a keyword lies in `Arguments`."""

    table: str  # empty at the top
    key: str
    kind: Any


@cache
def homes() -> dict[str, Home]:
    found = {}
    for name, kind in get_type_hints(Arguments).items():
        if name not in _SPREAD_TABLES:
            found[name] = Home("", name, kind)
            continue
        for key, inner in get_type_hints(kind).items():
            if (name, key) not in _PIPELINE_ONLY:
                found[_RENAMED.get((name, key), key)] = Home(name, key, inner)
    return found


def read_arguments(keywords: dict[str, Any]) -> Arguments:
    """None stands for a keyword's default."""
    tables: dict[str, Any] = {"model": {}}
    for name, given in keywords.items():
        if name not in homes():
            fix = OUR_KEYWORDS.get(name) or suggest(name, sorted({*homes(), *TABLES_AND_FRAMES}))
            fix = "help(snfp.estimate) lists them." if fix.startswith("Choose") else fix
            raise InputError(f"estimate(): there is no setting {name!r}. {fix}")
        if given is None or (given is False and name in ("cluster", "demographics")):
            continue
        table, key, kind = homes()[name]
        given = with_weights_read(given) if name == "conduct" else in_our_terms(name, given)
        value = plain(_labelled(given) if name in _BY_NAME else given)
        if name in _FORMULAS:
            value = _formula(name, value)
        elif kind is bool and isinstance(value, int | float) and value in (0, 1):
            value = bool(value)
        elif name == "pilot_markets" and isinstance(value, float) and value == math.inf:
            value = _EVERY_MARKET
        elif name == "bounds" and isinstance(value, dict):
            value = {key: with_open_ends(ends) for key, ends in value.items()}
        elif name == "scenarios" and isinstance(given, Mapping):
            value = {as_text(title): _scenario_table(keys) for title, keys in given.items()}
        (tables.setdefault(table, {}) if table else tables)[key] = value
    return build_record(Arguments, tables)


@dataclass(frozen=True)
class _CellKeyword:
    cells: Cells


def read_cells(cells: Any) -> Cells:
    record = build_record(_CellKeyword, {"cells": plain(cells)}).cells
    if record.reports:
        raise InputError("cells: reports: a notebook writes no report unasked. Pass any cell to snfp.build_report.")
    return record


@dataclass(frozen=True)
class _ScenarioKeywords:
    scenarios: Scenario


def read_scenario(**changes: Any) -> Scenario:
    return build_record(_ScenarioKeywords, {"scenarios": _scenario_table(changes)}).scenarios


def _scenario_table(changes: Any) -> Any:
    """One number stands for every product. Ids may be numbers."""
    if not isinstance(changes, Mapping):
        return changes
    table: dict[str, Any] = {}
    for key, given in changes.items():
        if given is None:
            continue
        if key in ("merge", "remove"):
            names = plain(given)
            table[key] = list(map(as_text, names if isinstance(names, list) else [names]))
        else:
            entries = plain(_labelled(given))
            table[key] = {"*": entries} if isinstance(entries, int | float) else entries
    return table


def plain(value: Any) -> Any:
    """NumPy's scalars as Python's, any mapping as a dict with text keys, and any collection as a list."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return value.item()
    if isinstance(value, Mapping):
        return {as_text(key): plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=str)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | pd.DataFrame):
        return [plain(item) for item in value]
    return value


def _labelled(value: Any) -> Any:
    """Where a table is wanted, a Series is one. Elsewhere it is a list."""
    return value.to_dict() if isinstance(value, pd.Series) else value


def _formula(name: str, value: Any) -> Any:
    if isinstance(value, list) and all(isinstance(term, str) for term in value):
        return " + ".join(value)
    return value


def with_open_ends(ends: Any) -> Any:
    if not isinstance(ends, list) or len(ends) != 2:
        return ends
    return [limit if end is None else end for end, limit in zip(ends, (-math.inf, math.inf), strict=True)]


def without_none(value: Any) -> Any:
    """Stored settings as a config would give them, which leaves out a key that has no value."""
    if isinstance(value, dict):
        return {key: without_none(item) for key, item in value.items() if item is not None}
    return list(map(without_none, value)) if isinstance(value, list | tuple) else value
