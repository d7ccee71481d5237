"""Markets after a scenario's change: their prices, shares, surplus and profits. Demand shocks stay as they were."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snfp_core.data.blocks import market_sums
from snfp_core.kernel.records import Flags, Floats
from snfp_core.model.conduct import Ownership
from snfp_core.settings import Scenario
from snfp_core.substitution import changes, pricing
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.fitted_demand import FittedDemand


@dataclass(frozen=True)
class Aftermath:
    """Arrays are by row of `demand`, unless they say otherwise."""

    substitution: Substitution
    demand: FittedDemand
    scenario: Scenario

    @cached_property
    def prices(self) -> Floats:
        """What consumers pay. NaN for a removed product, and in a market without an equilibrium."""
        if self.scenario.price_change:
            return self.demand.prices * (1 + self._by_row(self.scenario.price_change))
        prices, rows = np.full(len(self.remaining), np.nan), np.flatnonzero(self.remaining)
        if len(rows):
            costs, ownership = self._new_costs[rows], self._new_ownership.of_rows(rows)
            prices[rows] = pricing.equilibrium_prices(self._shelf, costs, ownership, self._kept[rows])
        return prices

    @cached_property
    def solved(self) -> Flags:
        """By market: whether it has an equilibrium."""
        return market_sums(self.demand.block.offsets, self.remaining & np.isnan(self.prices)) == 0

    @cached_property
    def touched(self) -> Flags:
        """By market: whether the scenario changes anything in it."""
        return changes.touched(self.demand.frame, self.demand.block.offsets, self.substitution.roles, self.scenario)

    @cached_property
    def remaining(self) -> Flags:
        return ~changes.removed(self.demand.frame, self.substitution.roles, self.scenario)

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """NaN in a market without an equilibrium. Profits are per potential purchase."""
        demand, remaining, sizes = self.demand, self.remaining, self.demand.block.sizes
        shares_before, surplus_before = demand.shares_and_surplus()
        shares, surplus = np.zeros(len(remaining)), np.zeros(demand.block.markets)
        if remaining.any():
            prices = np.where(np.isnan(self.prices), demand.prices, self.prices)
            left = market_sums(demand.block.offsets, remaining) > 0
            shares[remaining], surplus[left] = self._shelf.at(prices[remaining]).shares_and_surplus()
        profits = shares * (self._kept * self.prices - self._new_costs)
        columns = {
            "price_after": self.prices,
            "share_after": shares,
            "surplus_change": np.repeat(surplus - surplus_before, sizes),
            "profit_before": shares_before * (demand.prices - self._costs),
            "profit_after": np.where(remaining, profits, np.where(np.isnan(self._costs), np.nan, 0.0)),
        }
        solved = np.repeat(self.solved, sizes)
        return {name: np.where(solved, values, np.nan) for name, values in columns.items()}

    @cached_property
    def pressure(self) -> Floats:
        """The merger's upward pricing pressure at the observed prices, in money. NaN outside the merging firms."""
        if not self.scenario.merge:
            return np.full(len(self.remaining), np.nan)
        margins = np.where(self.remaining, self.demand.prices - self._costs, 0.0)
        found = pricing.pricing_pressure(self.demand, margins, self._ownership, self._new_ownership)
        return np.where(self._merging & self.remaining, found, np.nan)

    @property
    def cost_changes(self) -> Floats:
        """In money, with any tax valued at the old price."""
        scenario = self.scenario
        taxes = self._by_row(scenario.tax) * self.demand.prices + self._by_row(scenario.unit_tax)
        return self._by_row(scenario.cost_change) * self._costs + taxes

    @property
    def passed_on(self) -> Floats:
        """How much of each price is due to `cost_changes`, given the scenario's other changes."""
        scenario = self.scenario
        if not (scenario.cost_change or scenario.tax or scenario.unit_tax):
            return np.zeros(len(self.remaining))
        if not (scenario.merge or scenario.remove):
            return self.prices - self.demand.prices
        return self.prices - replace(self, scenario=Scenario(merge=scenario.merge, remove=scenario.remove)).prices

    @property
    def taxes(self) -> Floats:
        """Paid on each unit."""
        return (1 - self._kept) * self.prices + self._by_row(self.scenario.unit_tax)

    @cached_property
    def _shelf(self) -> FittedDemand:
        return self.demand if self.remaining.all() else self.demand.with_only(self.remaining)

    @cached_property
    def _ownership(self) -> Ownership:
        return self.substitution.ownership(self.demand)

    @cached_property
    def _merging(self) -> Flags:
        return changes.merging(self.demand.frame, self.substitution.roles, self.scenario.merge)

    @cached_property
    def _new_ownership(self) -> Ownership:
        if not (self._merging.any() and self.substitution.owners_matter):
            return self._ownership
        return self._ownership.merged(self._merging, self.demand.block.offsets)

    @cached_property
    def _costs(self) -> Floats:
        return pricing.costs(self.demand, self._ownership)

    @cached_property
    def _new_costs(self) -> Floats:
        return self._costs * (1 + self._by_row(self.scenario.cost_change)) + self._by_row(self.scenario.unit_tax)

    @cached_property
    def _kept(self) -> Floats:
        """The firm's part of the price. Consumers pay 1 + tax times that part."""
        return 1 / (1 + self._by_row(self.scenario.tax))

    def _by_row(self, entries: dict[str, float]) -> Floats:
        return changes.by_row(self.demand.frame, self.substitution.roles, entries)
