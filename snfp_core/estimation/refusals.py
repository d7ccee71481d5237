"""Why there is no estimate."""

from collections.abc import Iterable

from snfp_core.design.problem import SupplySide
from snfp_core.errors import ConvergenceError
from snfp_core.estimation.search import Optimum
from snfp_core.inference.identification import absorbed
from snfp_core.kernel.records import Floats
from snfp_core.model.parameters import Parameters, Part
from snfp_core.moments.passes import Sums
from snfp_core.notices import advice

_CONVERGENCE_ADVICE = (
    "The instruments may say little about the random coefficients. Add instruments, use fewer random coefficients, "
    "or raise [estimation] max_passes."
)
_RUNAWAY_ADVICE = (
    "The search was stopped there. Sales that don't respond to prices do this, and so do instruments that say nothing "
    "about tastes. Check the data and the plain logit first. To go on regardless, give it an upper limit under "
    "[estimation] bounds."
)


def not_converged(
    optimum: Optimum, opening: str = "No converged estimate", supply: SupplySide | None = None
) -> ConvergenceError:
    remedy = advice("inversion_failed") if optimum.sums.failures else _CONVERGENCE_ADVICE
    remedy = _RUNAWAY_ADVICE if optimum.ran_away else remedy
    if optimum.sums.scatters.surveyed:
        remedy += " Check too that each value under [micro] is in the units of the agents' table."
    return ConvergenceError(f"{opening}: {optimum.failure}. {remedy}{_with_supply(supply)}")


def not_unique(names: Iterable[str], supply: SupplySide | None = None) -> ConvergenceError:
    return ConvergenceError(
        f"No unique estimate: the instruments don't tell {', '.join(names)} apart from other parameters. Add "
        f"instruments that move each endogenous and each random term, or simplify the model.{_with_supply(supply)}"
    )


def _with_supply(supply: SupplySide | None) -> str:
    if supply is None:
        return ""
    text = " Under [supply], a market also fails where some demand slopes upward, which a lognormal price rules out."
    if supply.settings.covariance is not None:
        text += " It may be that no price coefficient gives so low a [supply] covariance: try a higher one."
    return text


def refuse_absorbed(sums: Sums, first_root: Floats, parameters: Parameters) -> None:
    """The objective is flat in such a parameter, and a search would follow rounding error."""
    moving = ~(parameters.of(Part.SIGMA) & (sums.theta == 0))  # at zero, a sigma's derivative vanishes anyway
    flat = absorbed(sums, first_root) & parameters.free & parameters.in_theta2 & moving
    if parameters.terms.effects and flat.any():
        raise ConvergenceError(
            f"No unique estimate: the absorbed effects take up all that {', '.join(parameters.names_of(flat))} does to "
            "mean utilities, as market effects do with tastes for a term that is the same throughout a market. Absorb "
            "coarser effects, or fix the parameter under [model] fixed."
        )
