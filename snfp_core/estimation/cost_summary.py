"""What the results say of the cost side at the estimate: the clipped costs, and how the two shocks move together."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from snfp_core.design.problem import PRICES
from snfp_core.estimation.fit import Fit
from snfp_core.inference.sandwich import sensitivity
from snfp_core.kernel.records import Floats
from snfp_core.model.parameters import Parameters
from snfp_core.moments.covariance import Covariance
from snfp_core.moments.passes import Passes
from snfp_core.notices import Notice, notice
from snfp_core.results import SupplySummary
from snfp_core.runner import Runner
from snfp_core.settings import Spec
from snfp_core.wording import counted, percent

_MANY_CLIPPED = 0.01  # of the rows


def cost_summary(
    passes: Passes, fit: Fit, parameters: Parameters, spec: Spec, run: Runner
) -> tuple[SupplySummary, list[Notice]]:
    """The effects of `passes` were last fitted at the estimate, or within the tolerance of it."""
    assert spec.supply is not None
    parts = run.map(partial(_block_sums, passes, fit.sums.theta), passes.blocks.indices, "Costs")
    rows, clipped, *products = np.sum(list(parts), axis=0).tolist()
    demand, costs, both = (total / rows for total in products)
    summary: SupplySummary = {
        "form": spec.supply.form,
        "conduct": spec.conduct.model,
        "rows": int(rows),
        "lowest_cost": spec.supply.lowest_cost,
        "clipped_costs": int(clipped),
        "demand_shock_sd": demand**0.5,
        "cost_shock_sd": costs**0.5,
        "shock_covariance": both,
        "shock_correlation": both / max(demand * costs, 1e-300) ** 0.5,
        "assumed_covariance": spec.supply.covariance,
    }
    if spec.supply.covariance is not None:
        slopes = sensitivity(fit.sums.G, fit.weight_root, fit.free).A[:, passes.place_of(Covariance)] * rows
        summary["covariance_slopes"] = {
            name: float(slopes[parameters.names.index(name)]) for name in parameters.names_of(parameters.endogenous)
        }
    return summary, [*_clipping(summary), *_upper_root(summary, fit, parameters)]


def _block_sums(passes: Passes, theta: Floats, index: int) -> Floats:
    """Of 1, the clipped costs, xi^2, omega^2 and xi omega, over the rows that have both shocks."""
    solved, supply = passes.solve(theta, index), passes.supply
    assert supply is not None and solved.markups is not None
    demand, costs = passes.families[0].contribute(solved), supply.contribute(solved)
    rows = costs.arrays["used"] & ~np.repeat(solved.failed, np.diff(solved.arrays["offsets"]))
    clipped = supply.side.transformed(costs.arrays[PRICES], solved.markups.values).clipped
    xi, omega = demand.residuals[rows], costs.residuals[rows]
    return np.array([rows.sum(), clipped[rows].sum(), xi @ xi, omega @ omega, xi @ omega])


def _clipping(summary: SupplySummary) -> Iterator[Notice]:
    clipped, lowest = summary["clipped_costs"], summary["lowest_cost"]
    if not clipped:
        return
    share = clipped / summary["rows"]
    floor = "a thousandth of the price, so as to have a logarithm" if lowest is None else f"lowest_cost = {lowest:g}"
    cause = (
        f"{counted(clipped, 'implied cost was', 'implied costs were')} raised to {floor} ({percent(share)} of the "
        "rows). The estimate depends on that floor."
    )
    yield notice("clipped_costs", cause, severity="grave" if share > _MANY_CLIPPED else "caution")


def _upper_root(summary: SupplySummary, fit: Fit, parameters: Parameters) -> Iterator[Notice]:
    """At the lower root, a higher assumed covariance makes demand more elastic."""
    slopes = summary.get("covariance_slopes", {})
    priced = [name for name in parameters.terms.priced if name in slopes]
    exactly_identified = len(fit.sums.g) == parameters.free.sum()
    if len(priced) == 1 and exactly_identified and not parameters.entries:
        estimate = fit.theta[parameters.names.index(priced[0])]
        if slopes[priced[0]] * estimate < 0:
            cause = f"The covariance restriction has two roots, and {priced[0]} = {estimate:.3g} is the less elastic."
            yield notice("upper_root", cause)
