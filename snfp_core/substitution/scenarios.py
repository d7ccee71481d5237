"""What-if runs at the stored estimate: a change of prices, or a merger."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from snfp_core.data.blocks import market_sums
from snfp_core.data.frames import Roles, as_text
from snfp_core.design.utility import Utility
from snfp_core.errors import InputError, suggest
from snfp_core.kernel.records import Flags, Floats
from snfp_core.notices import Notice, notice
from snfp_core.results import ScenarioOutcome
from snfp_core.runner import Runner
from snfp_core.settings import Scenario
from snfp_core.substitution import pricing
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.fitted_demand import FittedDemand
from snfp_core.substitution.intervals import Focus, Means, interval, parts_of_mean, standard_errors
from snfp_core.substitution.settling import settled_for
from snfp_core.wording import counted

EVERY_PRODUCT = "*"
FIRM = "firm:"  # ids of products and firms often overlap, so a firm is marked
_HEADLINES = ("price_change_mean", "inside_share_change", "surplus_change_mean")
_STEP = 0.01  # in standard errors. A shorter one would be lost in the tolerance of the new prices


class Totals(NamedTuple):
    """Sums over markets. All but the first are over those that have an equilibrium."""

    markets: float
    solved_markets: float
    touched_markets: float  # in which anything changes
    solved_rows: float
    price_changes: float  # as fractions
    shares_before: float
    shares_after: float
    surplus_changes: float


def check_scenario(substitution: Substitution, name: str, scenario: Scenario, known: dict[str, set[str]]) -> None:
    """Refuse a scenario that can't be played, or names a product or firm that no market has. See `names_in`."""
    require_playable(substitution.design.utility, name)
    require_known(substitution.roles, name, scenario, known)


def require_playable(utility: Utility, name: str) -> None:
    if utility.from_shares:
        raise InputError(f"[scenarios.{name}]: {utility.why_withheld} Take the term out.")


def require_known(roles: Roles, name: str, scenario: Scenario, known: dict[str, set[str]]) -> None:
    choices = {EVERY_PRODUCT, *known["product"], *(FIRM + firm for firm in known["firm"])}
    if scenario.merge:
        choices = known["firm" if roles.firm else "product"]
    for wanted in scenario.merge or scenario.price_change:
        if wanted not in choices:
            what = "merge: there is no firm" if scenario.merge else "price_change: there is no product"
            raise InputError(f"[scenarios.{name}] {what} {wanted!r}. {suggest(wanted, sorted(choices))}")


def names_in(roles: Roles, parts: Iterable[pd.DataFrame]) -> dict[str, set[str]]:
    known: dict[str, set[str]] = {"product": set(), "firm": set()}
    for frame in parts:
        for role, names in known.items():
            if column := getattr(roles, role):
                names.update(map(as_text, frame[column].unique()))
    return known


def suited_to(substitution: Substitution, scenario: Scenario) -> Substitution:
    """With a rule under which single markets' price rises hold. They are small differences, and need more nodes."""

    def rises(current: Substitution, demand: FittedDemand) -> Floats:
        return new_prices(current, demand, scenario) - demand.prices

    return settled_for(substitution, rises) if scenario.merge else substitution


def new_prices(substitution: Substitution, demand: FittedDemand, scenario: Scenario) -> Floats:
    """By row, and NaN without an equilibrium. A merger holds costs and demand shocks fixed."""
    roles = substitution.roles
    if not (scenario.merge and demand.block.markets):
        return demand.prices * (1 + _price_changes(demand.frame, roles, scenario))
    firms = substitution.firms(demand)
    merging = _named(demand.frame, roles.firm or roles.product, scenario.merge)
    costs = pricing.costs(demand, firms)
    return pricing.equilibrium_prices(demand, costs, np.where(merging, firms[merging.argmax()], firms))


def play(substitution: Substitution, demand: FittedDemand, scenario: Scenario) -> tuple[dict[str, Floats], Floats]:
    """Prices, shares and surplus after the change, by row and NaN without an equilibrium, and their `Totals`."""
    prices = new_prices(substitution, demand, scenario)
    solved = np.isfinite(prices)
    found = market_sums(demand.block.offsets, solved) > 0
    shares_before, surplus_before = demand.shares_and_surplus()
    shares_after, surplus_after = demand.at(np.where(solved, prices, demand.prices)).shares_and_surplus()
    gain = surplus_after - surplus_before
    columns = {
        "price_after": prices,
        "share_after": shares_after,
        "surplus_change": np.repeat(gain, demand.block.sizes),
    }
    totals = Totals(
        markets=len(found),
        solved_markets=found.sum(),
        touched_markets=(found & _touched(scenario, substitution, demand)).sum(),
        solved_rows=solved.sum(),
        price_changes=(prices / demand.prices - 1)[solved].sum(),
        shares_before=shares_before[solved].sum(),
        shares_after=shares_after[solved].sum(),
        surplus_changes=gain[found].sum(),
    )
    return {name: np.where(solved, values, np.nan) for name, values in columns.items()}, np.array(totals, float)


def summarise(
    substitution: Substitution, scenario: Scenario, totals: Totals, surplus_exists: bool, run: Runner
) -> ScenarioOutcome:
    changes = [f"{'every product' if k == EVERY_PRODUCT else k} by {v:+.1%}" for k, v in scenario.price_change.items()]
    description = f"{' and '.join(scenario.merge)} merge" if scenario.merge else f"Prices change: {', '.join(changes)}"
    usable = totals.solved_markets >= totals.markets / 2
    entries: dict[str, Any] = {
        "description": description,
        "markets": int(totals.markets),
        "no_equilibrium": int(totals.markets - totals.solved_markets),
        "price_change_mean": totals.price_changes / totals.solved_rows if usable else None,
        "inside_share_change": totals.shares_after / totals.shares_before - 1 if usable else None,
        "surplus_change_mean": totals.surplus_changes / totals.solved_markets if usable and surplus_exists else None,
        "unavailable": None if usable else "Most markets have no equilibrium, so means over the rest would mislead.",
    }
    errors = np.full(len(_HEADLINES), np.nan)
    if usable:
        denominators = np.array([totals.solved_rows, totals.shares_before, totals.solved_markets])
        focus = Focus(partial(_touched, scenario), totals.touched_markets, denominators)
        errors = standard_errors(
            substitution, Means(partial(_parts_of_means, scenario), len(errors), _STEP, focus), run
        )
    for name, error in zip(_HEADLINES, errors, strict=True):
        entries |= interval(substitution, name.removesuffix("_mean") + "_", entries[name], error)
    return cast(ScenarioOutcome, entries)


def _parts_of_means(scenario: Scenario, substitution: Substitution, demand: FittedDemand) -> Floats:
    columns, block = play(substitution, demand, scenario)[0], demand.block
    return np.array(
        [
            parts_of_mean(block.offsets, columns["price_after"] / demand.prices - 1),
            parts_of_mean(block.offsets, columns["share_after"] / block.shares, block.shares),
            parts_of_mean(block.offsets, columns["surplus_change"], 1 / np.repeat(block.sizes, block.sizes)),
        ]
    )


def _touched(scenario: Scenario, substitution: Substitution, demand: FittedDemand) -> Flags:
    """By market: whether a price is changed in it, or two of the merging firms meet there."""
    roles, frame, offsets = substitution.roles, demand.frame, demand.block.offsets
    if not scenario.merge:
        return market_sums(offsets, _price_changes(frame, roles, scenario) != 0) > 0
    present = [
        market_sums(offsets, _named(frame, roles.firm or roles.product, [name])) > 0 for name in set(scenario.merge)
    ]
    return np.sum(present, axis=0) > 1


def no_equilibrium(substitution: Substitution, label: str, totals: Totals) -> list[Notice]:
    missing = int(totals.markets - totals.solved_markets)
    cause = (
        f"{label}: no equilibrium was found in {missing:,} of {counted(totals.markets, 'market')}, which any mean "
        "leaves out. Consumers who hardly mind price are the usual cause."
    )
    grave = missing > 0.01 * totals.markets
    return [notice("no_equilibrium", cause, substitution.followed, "grave" if grave else "caution")] if missing else []


def _named(frame: pd.DataFrame, column: str | None, names: Iterable[str]) -> Flags:
    if column is None:
        return np.zeros(len(frame), bool)
    codes, distinct = pd.factorize(frame[column], use_na_sentinel=False)
    return np.isin([as_text(value) for value in distinct], list(names))[codes]


def _price_changes(frame: pd.DataFrame, roles: Roles, scenario: Scenario) -> Floats:
    """A product's own entry overrides its firm's, which overrides the one for every product."""
    changes = np.full(len(frame), scenario.price_change.get(EVERY_PRODUCT, 0.0), float)
    for column, mark in ((roles.firm, FIRM), (roles.product, "")):
        for name, change in scenario.price_change.items():
            if name.startswith(mark):
                changes[_named(frame, column, [name.removeprefix(mark)])] = change
    return changes
