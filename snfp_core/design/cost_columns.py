"""The columns of [supply]: a second problem over the same rows, whose linear terms explain marginal costs."""

from dataclasses import dataclass

import numpy as np

from snfp_core.data.frames import Frames, Roles, market_offsets
from snfp_core.data.store import Arrays, Store
from snfp_core.design.assembly import build_problem
from snfp_core.design.collinearity import causes
from snfp_core.design.formulation import formulate_costs
from snfp_core.design.naming import name_terms
from snfp_core.design.problem import OWNERS, PRICE_SLOPES, PRICES, PROFIT_WEIGHTS, Problem, SupplySide
from snfp_core.design.share_columns import made_from_shares
from snfp_core.design.source import Source
from snfp_core.design.utility import Utility
from snfp_core.errors import InputError
from snfp_core.instruments.builder import Builder
from snfp_core.kernel.records import BLOCK, Flags
from snfp_core.model.conduct import conduct_columns, ownership_of
from snfp_core.model.terms import Terms
from snfp_core.notices import Notice, notice
from snfp_core.runner import Runner
from snfp_core.settings import Model, Spec
from snfp_core.wording import counted


@dataclass(frozen=True)
class CostDraft:
    """The cost side before any block is made."""

    source: Source
    terms: Terms
    utility: Utility
    spec: Spec

    @classmethod
    def of(cls, frames: Frames, utility: Utility, spec: Spec, scratch: Store, run: Runner) -> "CostDraft":
        if utility.from_shares:
            raise InputError(
                f"[supply]: the shares are part of {', '.join(utility.from_shares)}, so there are no markups. "
                "Take such terms out of [model], or remove [supply]."
            )
        by_name = formulate_costs(spec, frames.columns)
        roles, names = by_name.roles, [*by_name.linear.variables, *by_name.instrument_variables]
        from_shares = made_from_shares(frames.read(0, ["_key", roles.share, roles.price, *names]), names, roles)
        formulation = formulate_costs(spec, frames.columns, from_shares)
        builder = Builder(formulation.calls, formulation.roles, scratch).surveyed(frames, run)
        source = Source(frames, formulation, builder).settled(run)
        sample = source.read(0)
        columns = [formula.columns(sample) for formula in source.formulation.formulas]
        terms, source, _ = name_terms(source, columns, utility, sample, Model(""))
        return cls(source, terms, utility, spec)

    def build(self, demand: Problem, store: Store, run: Runner) -> SupplySide:
        def block(index: int) -> Arrays:
            arrays = demand.blocks.store.load(demand.blocks.name, index)
            return self.block(index, arrays["kept"], arrays["used"])

        problem = build_problem(block, len(demand.blocks.counts), self.terms, store, run, demand.clustering)
        if not problem.moment_rows:
            raise InputError("[supply] instruments: no row has all its instruments. Check the columns that they use.")
        side = self.side(problem)
        if self.spec.conduct.compare and not side.excluded:
            raise InputError(
                "[supply] instruments: [conduct] compare needs instruments that move markups and are not among the "
                f"costs, such as blp(x) or rivals' costs. {' '.join(causes(problem.dropped).values())}".strip()
            )
        return side

    def side(self, problem: Problem) -> SupplySide:
        assert self.spec.supply is not None
        return SupplySide(problem, self.spec.supply, self.utility.priced, self.spec.conduct.model == "cournot")

    def block(self, index: int, kept: Flags, used: Flags) -> Arrays:
        """Of the rows that demand has `kept`. One that adds nothing to demand's moments adds nothing to these."""
        assert self.spec.supply is not None
        source, utility, conduct = self.source, self.utility, self.spec.conduct
        frame, roles = source.read(index)[kept], source.formulation.roles
        source.require_terms(frame)
        offsets = market_offsets(frame)
        used = used & source.instrumented(frame)
        columns = source.columns(frame, used)

        wanted = [roles.price, *utility.variables, *conduct_columns(conduct, source.frames.columns)]
        for_pricing = source.frames.read(index, wanted)[kept]
        prices = frame[roles.price].to_numpy(float)
        ownership = ownership_of(conduct, for_pricing, offsets)
        return {
            "offsets": offsets,
            "keys": frame["_key"].to_numpy()[offsets[:-1]],
            "shares": frame[roles.share].to_numpy(float),
            "x1": columns.take(np.array(source.in_x1, int), axis=1),
            "x2": np.zeros((len(frame), 0)),
            "z": columns.take(np.array(source.in_z, int), axis=1),
            "logit": prices * (self.spec.supply.form == "linear"),  # its effects are a first guess at the costs'
            "agent_ranges": BLOCK.agent_ranges,
            "agents": BLOCK.agents,
            "used": used,
            "kept": kept,
            PRICES: prices,
            PRICE_SLOPES: utility.slopes(for_pricing, prices),
            OWNERS: ownership.owners.astype(np.int64),
            PROFIT_WEIGHTS: ownership.weights,
            **source.groupings(frame, offsets),
        }


def cost_notices(demand: Problem, costs: Problem) -> list[Notice]:
    notices = [notice(code, f"In [supply]: {cause}") for code, cause in causes(costs.dropped).items()]
    if lost := demand.moment_rows - costs.moment_rows:
        cause = f"{counted(lost, 'row lacks', 'rows lack')} an instrument of [supply], and adds nothing to its moments."
        notices.append(
            notice("missing_instruments", cause, severity="caution" if lost > 0.05 * demand.rows else "note")
        )
    return notices


def without_firms(spec: Spec, roles: Roles) -> list[Notice]:
    conduct = spec.conduct
    if not spec.supply or roles.firm or conduct.weighted or conduct.model in ("single_product", "monopoly"):
        return []
    cause = (
        "The data name no firms, so [supply] takes each product as a firm of its own, and the estimate rests on that. "
        'If that is meant, set [conduct] model = "single_product".'
    )
    return [notice("missing_firms", cause)]
