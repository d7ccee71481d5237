"""The supply side: what explains marginal costs, and how much rests on an assumed covariance of the shocks."""

from typing import Any

from snfp.reports.cells import Parameter, count, exists, figure, number
from snfp.reports.elements import Row, Section, Table, by_columns, section
from snfp.reports.sections.estimates import stored_estimate, with_intervals
from snfp.reports.stored_run import Run

_CORRELATION = 0.1


def costs(run: Run) -> Section:
    supply = run.get("supply")
    if not supply:
        return section("costs", "Costs", [])
    explained = "the logarithm of marginal cost" if supply.get("form") == "log" else "marginal cost"
    about = (
        f"Demand was estimated together with a model of {explained}. So every estimate, demand's too, rests on how "
        f"firms are taken to compete ({str(supply.get('conduct')).replace('_', ' ')})."
    )
    return section("costs", "Costs", [about, _coefficients(run), _shocks(supply), _sensitivity(run, supply)])


def _coefficients(run: Run) -> Table:
    gammas = {name: entry for name, entry in run.get("parameters").items() if name.startswith("gamma[")}
    heads, rows = by_columns(with_intervals(gammas))
    notes = ["Standard errors are in parentheses."]
    if absorbed := run.get("settings", "supply", "absorb"):
        notes.append(f"Absorbed effects: {absorbed if isinstance(absorbed, str) else ', '.join(absorbed)}.")
    return Table("cost_estimates", "Cost coefficients", heads, rows, notes, folded=15)


def _shocks(supply: dict[str, Any]) -> Table:
    rows: list[Row] = [
        ["Observations", count(supply.get("rows"))],
        ["Costs raised to the floor", count(supply.get("clipped_costs"))],
        ["Demand shock, SD", figure(supply.get("demand_shock_sd"))],
        ["Cost shock, SD", figure(supply.get("cost_shock_sd"))],
        ["Their correlation", number(supply.get("shock_correlation"), 3)],
    ]
    if exists(assumed := supply.get("assumed_covariance")):
        rows.append(["Their assumed covariance", figure(assumed)])
    return Table(
        "cost_shocks", "The shocks", ["Measure", "Value"], rows, ["The shocks are net of any absorbed effects."]
    )


def _sensitivity(run: Run, supply: dict[str, Any]) -> Table | None:
    slopes, demand, cost = (supply.get(key) for key in ("covariance_slopes", "demand_shock_sd", "cost_shock_sd"))
    if not (slopes and exists(demand) and exists(cost)):
        return None
    step = _CORRELATION * demand * cost
    heads, rows = by_columns(
        {
            "Parameter": [Parameter(name) for name in slopes],
            "Estimate": [stored_estimate(run.get("parameters", name)) for name in slopes],
            "Change": [number(slope * step if exists(slope) else None) for slope in slopes.values()],
        }
    )
    notes = [
        f"The change is to first order, for a covariance that is higher by {figure(step)}. The standard errors take "
        "the assumed covariance as known. A variant with another [supply] covariance gives the exact answer."
    ]
    return Table("covariance_sensitivity", f"If the shocks' correlation were {_CORRELATION} higher", heads, rows, notes)
