"""What a scenario changes: the products and firms that it names, found among the rows and put in words."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from snfp_core.data.blocks import market_sums
from snfp_core.data.frames import Roles, as_text
from snfp_core.design.utility import Utility
from snfp_core.errors import InputError, suggest
from snfp_core.kernel.records import Flags, Floats, Indices
from snfp_core.settings import Scenario

EVERY_PRODUCT = "*"
FIRM = "firm:"  # ids of products and firms often overlap, so a firm is marked


def require_playable(utility: Utility, name: str) -> None:
    if utility.from_shares:
        raise InputError(f"[scenarios.{name}]: {utility.why_withheld} Take the term out.")


def require_known(roles: Roles, name: str, scenario: Scenario, known: dict[str, set[str]]) -> None:
    """Refuse a product or firm that no market has. See `names_in`."""
    firms = known["firm" if roles.firm else "product"]
    for wanted in scenario.merge:
        if wanted not in firms:
            raise InputError(f"[scenarios.{name}] merge: there is no firm {wanted!r}. {suggest(wanted, sorted(firms))}")
    choices = {*known["product"], *(FIRM + firm for firm in known["firm"])}
    for key in ("price_change", "cost_change", "tax", "unit_tax", "remove"):
        for wanted in getattr(scenario, key):
            if wanted in choices or (wanted == EVERY_PRODUCT and key != "remove"):
                continue
            hint = f"For the firm, write {FIRM + wanted!r}." if FIRM + wanted in choices else ""
            hint = hint or suggest(wanted, sorted(choices if key == "remove" else {EVERY_PRODUCT, *choices}))
            raise InputError(f"[scenarios.{name}] {key}: there is no product {wanted!r}. {hint}")


def names_in(roles: Roles, parts: Iterable[pd.DataFrame]) -> dict[str, set[str]]:
    known: dict[str, set[str]] = {"product": set(), "firm": set()}
    for frame in parts:
        for role, names in known.items():
            if column := getattr(roles, role):
                names.update(map(as_text, frame[column].unique()))
    return known


def by_row(frame: pd.DataFrame, roles: Roles, entries: Mapping[str, float]) -> Floats:
    """A product's own entry overrides its firm's, which overrides the one for every product."""
    values = np.full(len(frame), entries.get(EVERY_PRODUCT, 0.0), float)
    for column, mark in ((roles.firm, FIRM), (roles.product, "")):
        marked = {name.removeprefix(mark): value for name, value in entries.items() if name.startswith(mark)}
        if column and marked.keys() - {EVERY_PRODUCT}:
            codes, distinct = pd.factorize(frame[column], use_na_sentinel=False)
            given = np.array([marked.get(as_text(value), np.nan) for value in distinct], float)[codes]
            values = np.where(np.isnan(given), values, given)
    return values


def merging(frame: pd.DataFrame, roles: Roles, firms: Iterable[str]) -> Flags:
    """By row. Where the data name no firms, each product is one."""
    return by_row(frame, roles, {(FIRM if roles.firm else "") + firm: 1.0 for firm in firms}) > 0


def removed(frame: pd.DataFrame, roles: Roles, scenario: Scenario) -> Flags:
    return by_row(frame, roles, dict.fromkeys(scenario.remove, 1.0)) > 0


def touched(frame: pd.DataFrame, offsets: Indices, roles: Roles, scenario: Scenario) -> Flags:
    """By market: whether one of its products is changed, or two of the merging firms meet there."""
    changed = removed(frame, roles, scenario)
    for entries in (scenario.price_change, scenario.cost_change, scenario.tax, scenario.unit_tax):
        changed |= by_row(frame, roles, entries) != 0
    present = sum(market_sums(offsets, merging(frame, roles, [firm])) > 0 for firm in set(scenario.merge))
    return (market_sums(offsets, changed) > 0) | (present > 1)


def describe(scenario: Scenario) -> str:
    def listed(entries: Mapping[str, float], template: str) -> str:
        return ", ".join(template.format(named(key), value) for key, value in entries.items())

    def named(key: str) -> str:
        if key.startswith(FIRM):
            return f"the products of {key.removeprefix(FIRM)}"
        return "every product" if key == EVERY_PRODUCT else key

    parts = [
        scenario.price_change and f"Prices change: {listed(scenario.price_change, '{} by {:+.1%}')}",
        scenario.merge and f"{' and '.join(scenario.merge)} merge",
        scenario.cost_change and f"Costs change: {listed(scenario.cost_change, '{} by {:+.1%}')}",
        scenario.tax and f"Tax: {listed(scenario.tax, '{1:.1%} on {0}')}",
        scenario.unit_tax and f"Tax per unit: {listed(scenario.unit_tax, '{1:g} on {0}')}",
        scenario.remove and f"Removed: {', '.join(scenario.remove)}",
    ]
    return ". ".join(str(part) for part in parts if part)
