"""Which families of moments a model has, and the parameters that they are to identify."""

from snfp_core.design.collinearity import causes
from snfp_core.design.problem import Problem
from snfp_core.errors import InputError
from snfp_core.model.parameters import Parameters
from snfp_core.moments.covariance import Covariance
from snfp_core.moments.demand import Demand
from snfp_core.moments.exponential import Exponential
from snfp_core.moments.family import Family
from snfp_core.moments.supply import Supply
from snfp_core.settings import Spec
from snfp_core.wording import counted


def families_of(problem: Problem) -> tuple[Family, ...]:
    demand = Demand(problem)
    if problem.supply is None:
        return (Exponential(problem) if problem.shelf else demand,)
    supply, covariance = Supply.of(problem), problem.supply.settings.covariance
    return (demand, supply) if covariance is None else (demand, supply, Covariance(demand, supply, covariance))


def is_identified(problem: Problem, spec: Spec) -> bool:
    """Whether it has as many moments as free parameters."""
    parameters = Parameters(problem.terms, problem.scales, spec.model, spec.estimation)
    return sum(len(family.names) for family in families_of(problem)) + len(spec.micro) >= parameters.free.sum()


def parameters_of(problem: Problem, spec: Spec) -> Parameters:
    """Refuses a model that has fewer moments than free parameters."""
    families = families_of(problem)
    nonlinear = [name for family in families for name in family.nonlinear]
    parameters = Parameters(problem.terms, problem.scales, spec.model, spec.estimation, nonlinear)
    moments = [name for family in families for name in family.names] + list(spec.micro)
    wanted = int(parameters.free.sum())
    if len(moments) < wanted:
        examples = "nest_sum(1) for rho, or powers" if problem.terms.rhos else "powers"
        raise InputError(
            f"[model] instruments: too few instruments: {len(moments)} ({', '.join(moments) or 'none'}) for "
            f"{counted(wanted, 'parameter')}. Add at least {wanted - len(moments)}, such as {examples} of the ones you "
            f"have, or use fewer random coefficients. {' '.join(causes(problem.dropped).values())}".strip()
        )
    return parameters
