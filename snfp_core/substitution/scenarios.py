"""What-if runs at the stored estimate: each block's part in them, and their summaries with intervals."""

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from snfp_core.data.blocks import market_sums
from snfp_core.kernel.records import Flags, Floats
from snfp_core.notices import Notice, notice
from snfp_core.results import ScenarioOutcome
from snfp_core.runner import Runner
from snfp_core.settings import Scenario
from snfp_core.substitution import changes, firm_outcomes
from snfp_core.substitution.aftermath import Aftermath
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.fitted_demand import FittedDemand
from snfp_core.substitution.intervals import Focus, Means, interval, standard_errors
from snfp_core.substitution.settling import settled_for
from snfp_core.wording import counted

_HEADLINES = ("price_change_mean", "inside_share_change", "surplus_change_mean", "profit_change")
_OF_FIRMS = ("price_change_mean", "profit_change")  # the figures that have intervals
_MOST_FIRMS = 30  # in the results, besides any more that the scenario names
_STEP = 0.01  # in standard errors. A shorter one would be lost in the tolerance of the new prices


@dataclass(frozen=True)
class Totals:
    """Sums over markets. All but the first are over those that have an equilibrium."""

    markets: int
    solved_markets: int
    touched_markets: int  # in which anything changes
    surplus_changes: float
    by_firm: pd.DataFrame  # see `firm_outcomes.sums_by_firm`

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.markets + other.markets,
            self.solved_markets + other.solved_markets,
            self.touched_markets + other.touched_markets,
            self.surplus_changes + other.surplus_changes,
            firm_outcomes.add_by_firm(self.by_firm, other.by_firm),
        )

    @property
    def usable(self) -> bool:
        return self.solved_markets >= self.markets / 2


def check_scenario(substitution: Substitution, name: str, scenario: Scenario, known: dict[str, set[str]]) -> None:
    """Refuse a scenario that can't be played, or names a product or firm that no market has."""
    changes.require_playable(substitution.design.utility, name)
    changes.require_known(substitution.roles, name, scenario, known)


def suited_to(substitution: Substitution, scenario: Scenario) -> Substitution:
    """With a rule under which single markets' price rises hold. They are small differences, and need more nodes."""

    def rises(current: Substitution, demand: FittedDemand) -> Floats:
        return Aftermath(current, demand, scenario).prices - demand.prices

    return substitution if scenario.price_change else settled_for(substitution, rises)


def play(substitution: Substitution, demand: FittedDemand, scenario: Scenario) -> tuple[dict[str, Floats], Totals]:
    """The outcome by row, which is NaN without an equilibrium, and its sums."""
    after = Aftermath(substitution, demand, scenario)
    gains = after.columns["surplus_change"][demand.block.offsets[:-1]]
    totals = Totals(
        markets=demand.block.markets,
        solved_markets=int(after.solved.sum()),
        touched_markets=int((after.solved & after.touched).sum()),
        surplus_changes=float(gains[after.solved].sum()),
        by_firm=firm_outcomes.sums_by_firm(after),
    )
    return after.columns | {"upp": after.pressure / demand.prices}, totals


def firm_table(substitution: Substitution, scenario: Scenario, totals: Totals) -> pd.DataFrame:
    """Every firm's outcome, without intervals. It is empty where means would mislead, or nothing has a name."""
    table = firm_outcomes.outcomes(totals.by_firm, scenario)
    roles = substitution.roles
    shown = totals.usable and bool(roles.firm or roles.product)
    return firm_outcomes.in_order(table if shown else table.iloc[:0], _named_firms(substitution, scenario))


def summarise(
    substitution: Substitution, scenario: Scenario, totals: Totals, surplus_exists: bool, run: Runner
) -> ScenarioOutcome:
    entries: dict[str, Any] = {
        "description": changes.describe(scenario),
        "markets": totals.markets,
        "no_equilibrium": totals.markets - totals.solved_markets,
        **dict.fromkeys((*_HEADLINES, "pass_through", "tax_revenue")),
        "unavailable": "Most markets have no equilibrium, so means over the rest would mislead.",
    }
    firms = firm_table(substitution, scenario, totals)
    firms = firms.head(_MOST_FIRMS + len(_named_firms(substitution, scenario)))
    errors = np.full(len(_HEADLINES) + len(_OF_FIRMS) * len(firms), np.nan)
    if totals.usable:
        sums = totals.by_firm.sum(skipna=False)
        whole = firm_outcomes.outcomes(sums.to_frame().T, scenario).iloc[0]
        entries |= {
            "price_change_mean": _known(whole.price_change_mean),
            "inside_share_change": _known(whole.share_change),
            "surplus_change_mean": totals.surplus_changes / totals.solved_markets if surplus_exists else None,
            "profit_change": _known(whole.profit_change),
            "pass_through": _known(whole.pass_through),
            "tax_revenue": _known(sums.taxes) if scenario.tax or scenario.unit_tax else None,
            "unavailable": None,
        }
        errors = _errors(substitution, scenario, totals, list(firms.index), run)
    _add_intervals(substitution, entries, _HEADLINES, errors[: len(_HEADLINES)])

    entries["firms"] = {}
    for firm, own_errors in zip(firms.index, errors[len(_HEADLINES) :].reshape(-1, len(_OF_FIRMS)), strict=True):
        record = {name: _known(value) for name, value in firms.loc[firm].items()} | {"rows": int(firms.rows[firm])}
        # A firm that the draw of markets missed has no slope, and so no known error.
        _add_intervals(substitution, record, _OF_FIRMS, np.where(own_errors > 0, own_errors, np.nan))
        entries["firms"][firm] = record
    return cast(ScenarioOutcome, entries)


def doubts(substitution: Substitution, label: str, scenario: Scenario, totals: Totals) -> list[Notice]:
    found = []
    if missing := totals.markets - totals.solved_markets:
        cause = (
            f"{label}: no equilibrium was found in {missing:,} of {counted(totals.markets, 'market')}, which any mean "
            "leaves out. Consumers who hardly mind price are the usual cause."
        )
        grave = missing > 0.01 * totals.markets
        found.append(notice("no_equilibrium", cause, substitution.followed, "grave" if grave else "caution"))
    if scenario.merge and not substitution.owners_matter:
        model = substitution.spec.conduct.model
        cause = f'{label}: under [conduct] model = "{model}", who owns a product has no bearing on its price.'
        found.append(notice("merger_without_effect", cause))
    return found


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _named_firms(substitution: Substitution, scenario: Scenario) -> set[str]:
    mark = changes.FIRM if substitution.roles.firm else ""
    names = [*scenario.price_change, *scenario.cost_change, *scenario.tax, *scenario.unit_tax, *scenario.remove]
    marked = {name.removeprefix(mark) for name in names if name.startswith(mark) and name != changes.EVERY_PRODUCT}
    return {*scenario.merge, *marked}


def _add_intervals(substitution: Substitution, entries: dict[str, Any], names: tuple[str, ...], errors: Floats) -> None:
    for name, error in zip(names, errors, strict=True):
        entries |= interval(substitution, name.removesuffix("_mean") + "_", entries[name], error)


def _errors(substitution: Substitution, scenario: Scenario, totals: Totals, firms: list[str], run: Runner) -> Floats:
    """Of `_HEADLINES`, and then of `_OF_FIRMS` for each firm in turn."""
    whole, own = totals.by_firm.sum(skipna=False), totals.by_firm.loc[firms]
    denominators = [whole.priced_rows, whole.shares_before, totals.solved_markets, whole.profit_before]
    denominators += list(own[["priced_rows", "profit_before"]].to_numpy().ravel())
    before, after, touched = (
        np.r_[whole[name], own[name]] for name in ("profit_before", "profit_after", "profit_touched")
    )
    with np.errstate(all="ignore"):
        ratios = 1 + (after - before) / touched
    statistic = partial(_parts_of_means, scenario, firms, np.nan_to_num(ratios, posinf=0.0, neginf=0.0))
    focus = Focus(partial(_touched, scenario), totals.touched_markets, np.array(denominators))
    return standard_errors(substitution, Means(statistic, len(denominators), _STEP, focus), run)


def _parts_of_means(
    scenario: Scenario, firms: list[str], profit_ratios: Floats, substitution: Substitution, demand: FittedDemand
) -> Floats:
    """For each figure of `_errors`, by market: whether the market counts, and its part in the numerator.

    Profits before and after both move with the parameters. Their ratio moves as the sum of after - r before, where r is
    that ratio in the touched markets. The others' profits are taken to move in proportion to theirs.
    """
    after, offsets = Aftermath(substitution, demand, scenario), demand.block.offsets
    columns, sizes = after.columns, firm_outcomes.market_sizes(demand)
    rises = np.where(after.remaining, after.prices / demand.prices - 1, 0.0)
    old, new = sizes * columns["profit_before"], sizes * columns["profit_after"]
    parts = [
        market_sums(offsets, rises),
        market_sums(offsets, columns["share_after"]),
        columns["surplus_change"][offsets[:-1]],
        market_sums(offsets, new - profit_ratios[0] * old),
    ]
    codes, names = firm_outcomes.firms_of(after)
    places = pd.Index(firms).get_indexer(names)[codes]
    for place, ratio in enumerate(profit_ratios[1:]):
        parts += [market_sums(offsets, (places == place) * values) for values in (rises, new - ratio * old)]
    known = np.isfinite(parts)
    return np.stack([known, np.where(known, parts, 0.0)], axis=1)


def _touched(scenario: Scenario, substitution: Substitution, demand: FittedDemand) -> Flags:
    return changes.touched(demand.frame, demand.block.offsets, substitution.roles, scenario)
