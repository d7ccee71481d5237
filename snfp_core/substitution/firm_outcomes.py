"""A scenario's outcome for each firm: sums that add up over blocks, and the ratios that are made from them."""

import numpy as np
import pandas as pd

from snfp_core.data.frames import as_text
from snfp_core.kernel.records import Flags, Floats, Indices
from snfp_core.settings import Scenario
from snfp_core.substitution.aftermath import Aftermath
from snfp_core.substitution.fitted_demand import FittedDemand

MARKET_SIZE = "market_size"
NO_FIRM = "(no firm)"
_MOST_UNKNOWN = 0.01  # of rows without a profit. Beyond it, a sum over the rest would be one over a selected sample


def firms_of(after: Aftermath) -> tuple[Indices, list[str]]:
    """Each row's place in a list of names. Where the data name no firms, each product is one."""
    roles, frame = after.substitution.roles, after.demand.frame
    if (column := roles.firm or roles.product) is None:
        return np.zeros(len(frame), np.int64), [NO_FIRM]
    codes, distinct = pd.factorize(frame[column], use_na_sentinel=False)
    places, names = pd.factorize(np.array([NO_FIRM if pd.isna(name) else as_text(name) for name in distinct], object))
    return places[codes], list(names)


def market_sizes(demand: FittedDemand) -> Floats:
    """By row. Where the data have none, each market has one potential purchase."""
    frame = demand.frame
    if MARKET_SIZE in frame and pd.api.types.is_numeric_dtype(frame[MARKET_SIZE]):
        return frame[MARKET_SIZE].to_numpy(float, na_value=np.nan)
    return np.ones(len(frame))


def sums_by_firm(after: Aftermath) -> pd.DataFrame:
    """Over the markets that have an equilibrium."""
    demand, columns, sizes = after.demand, after.columns, market_sizes(after.demand)
    solved = np.repeat(after.solved, demand.block.sizes)
    priced = solved & after.remaining
    shares, profit_before = demand.block.shares, sizes * columns["profit_before"]
    pressure, cost_changes, passed_on = after.pressure, after.cost_changes, after.passed_on
    pressed = priced & np.isfinite(pressure)
    shocked = priced & np.isfinite(passed_on) & (cost_changes != 0)
    with np.errstate(all="ignore"):
        rises = after.prices / demand.prices - 1
        terms: dict[str, tuple[Flags, Floats | float]] = {
            "rows": (solved, 1.0),
            "shares_before": (solved, shares),
            "shares_after": (solved, columns["share_after"]),
            "priced_rows": (priced, 1.0),
            "priced_shares": (priced, shares),
            "rises": (priced, rises),
            "weighted_rises": (priced, shares * rises),
            "profit_rows": (np.isfinite(profit_before), 1.0),
            "profit_before": (np.isfinite(profit_before), profit_before),
            "profit_after": (np.isfinite(profit_before), sizes * columns["profit_after"]),
            "profit_touched": (
                np.isfinite(profit_before) & np.repeat(after.touched, demand.block.sizes),
                profit_before,
            ),
            "taxes": (priced, sizes * columns["share_after"] * after.taxes),
            "pressed_rows": (pressed, 1.0),
            "pressure": (pressed, pressure / demand.prices),
            "net_pressure": (pressed, (pressure + cost_changes) / demand.prices),
            "cost_changes": (shocked, np.abs(cost_changes)),
            "passed_on": (shocked, np.sign(cost_changes) * passed_on),
        }
    codes, names = firms_of(after)
    sums = {
        name: np.bincount(codes, np.where(counted, values, 0.0), len(names))
        for name, (counted, values) in terms.items()
    }
    return pd.DataFrame(sums, names)


def add_by_firm(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """A sum that is not known in one part stays unknown."""
    names = first.index.union(second.index)
    return first.reindex(names, fill_value=0.0) + second.reindex(names, fill_value=0.0)


def outcomes(sums: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """From `sums_by_firm`, a row for each of its rows. Changes and pressure are fractions."""

    def ratio(top: str, bottom: str) -> pd.Series:
        return sums[top] / sums[bottom].where(sums[bottom] > 0)

    known = sums.profit_rows >= (1 - _MOST_UNKNOWN) * sums.rows
    table = pd.DataFrame(
        {
            "rows": sums.rows.astype(int),
            "share_of_sales": sums.shares_before / sums.shares_before.sum(),
            "price_change_mean": ratio("rises", "priced_rows"),
            "price_change_weighted": ratio("weighted_rises", "priced_shares"),
            "share_change": ratio("shares_after", "shares_before") - 1,
            "profit_before": sums.profit_before.where(known),
            "profit_after": sums.profit_after.where(known),
            "profit_change": ratio("profit_after", "profit_before").where(known) - 1,
            "upp": ratio("pressure", "pressed_rows"),
            "upp_net": ratio("net_pressure", "pressed_rows"),
            "pass_through": ratio("passed_on", "cost_changes"),
        }
    )
    merger_alone = bool(scenario.merge) and scenario == Scenario(merge=scenario.merge)
    table["upp_pass_through"] = ratio("rises", "pressure") if merger_alone else np.nan
    return table[table.rows > 0]


def in_order(table: pd.DataFrame, named: set[str]) -> pd.DataFrame:
    """The firms that a scenario names come first, and then the largest."""
    order = sorted(table.index, key=lambda firm: (firm not in named, -table.share_of_sales[firm], firm))
    return table.loc[order].rename_axis("firm")
