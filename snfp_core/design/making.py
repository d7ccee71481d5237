"""From shuffled tables and formulas to a problem, with the warnings that the model's columns deserve."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from snfp_core.data.frames import Frames, SoldFrames, as_text, id_keys
from snfp_core.data.store import Store
from snfp_core.design.assembly import build_problem
from snfp_core.design.collinearity import causes, dropped_notices, keep_columns
from snfp_core.design.cost_columns import CostDraft, cost_notices, without_firms
from snfp_core.design.formulation import Formulation, formulate
from snfp_core.design.micro_columns import micro_columns
from snfp_core.design.micro_values import with_micro
from snfp_core.design.naming import name_demographics, name_terms
from snfp_core.design.nests import Nests
from snfp_core.design.prediction import with_predicted_prices
from snfp_core.design.problem import Problem, SupplySide
from snfp_core.design.share_columns import made_from_shares
from snfp_core.design.shelf_problem import build_shelf, shelf_notices, unknown_without_a_sale
from snfp_core.design.source import LEFT_OUT, Source
from snfp_core.design.unused_columns import unused_agent_columns, unused_columns
from snfp_core.design.utility import Utility
from snfp_core.errors import InputError
from snfp_core.instruments.builder import Builder
from snfp_core.model.agents import AgentTable
from snfp_core.model.purchase_table import Purchases
from snfp_core.model.terms import Terms
from snfp_core.notices import Notice, notice
from snfp_core.runner import Runner
from snfp_core.settings import Spec
from snfp_core.wording import agreeing, counted


@dataclass(frozen=True)
class Design:
    problem: Problem
    utility: Utility
    logit_only: list[str]  # linear terms that the plain logit has, and the model has as lognormal ones
    uses_lags: bool
    absorbs_product_by_store: bool
    leaves_out_slow: bool
    notices: list[Notice]
    supply: SupplySide | None = None  # whether or not the problem imposes its moments

    def without_logit_terms(self, run: Runner) -> "Design":
        terms = self.problem.terms
        in_x = [i for i, name in enumerate(terms.linear) if name not in self.logit_only]
        problem = keep_columns(self.problem, list(range(len(terms.instruments))), in_x, run)
        return replace(self, problem=problem, logit_only=[])


class Draft(NamedTuple):
    """A model before any block is made."""

    source: Source
    terms: Terms
    utility: Utility
    logit_only: list[str]
    unknown_without_a_sale: list[str]
    costs: CostDraft | None


def draft(frames: Frames, agents: AgentTable | None, spec: Spec, scratch: Store, run: Runner) -> Draft:
    formulation, unknown = _formulation_for(frames, spec)

    # What the formulas take from the whole data: built instruments, categories and centring.
    builder = Builder(formulation.calls, formulation.roles, scratch).surveyed(frames, run)
    source = Source(frames, formulation, builder, has_unsold_rows=spec.estimation.zeros == "exponential").settled(run)

    # What each of their columns is called, and what it does in the model.
    sample = source.read(0)
    columns = [formula.columns(sample) for formula in source.formulation.formulas]
    utility = Utility.of(source.formulation, *columns[:2])
    terms, source, logit_only = name_terms(source, columns, utility, sample, spec.model)
    if spec.model.nests:
        nests = Nests.of(frames, spec.model.nests, spec.model.rho_by_nest, run)
        terms, source = replace(terms, rhos=nests.rho_names), replace(source, nests=nests)
    terms, source = name_demographics(source, terms, agents, spec.model)
    if spec.micro:
        source = replace(source, micro=micro_columns(spec.micro, agents, frames.columns))
    costs = CostDraft.of(frames, utility, spec, scratch.part("costs"), run) if spec.supply else None
    return Draft(source, terms, utility, logit_only, unknown, costs)


def make_design(
    frames: Frames, agents: AgentTable | None, spec: Spec, store: Store, run: Runner, purchases: Purchases | None = None
) -> Design:
    """Under zeros = "exponential", `frames` have the rows on the shelf that didn't sell."""
    with store.scratch() as scratch:
        source, terms, utility, logit_only, unknown, costs = draft(frames, agents, spec, scratch, run)
        formulation = source.formulation
        if source.nests:
            source.nests.require_company()
        if any(call.predicts(formulation.roles) for call in formulation.calls):
            source = with_predicted_prices(source, terms, run)
        problem = build_problem(source.block, len(frames), terms, store, run, formulation.clustering)
        if source.has_unsold_rows:
            linear = [name for name in problem.terms.linear if name not in logit_only]
            problem = replace(problem, shelf=build_shelf(source, terms, linear, store.part("shelf"), run))
        supply = costs.build(problem, store.part("costs"), run) if costs else None
    _require_price(problem, utility, logit_only)
    if supply and spec.has_supply_moments:
        problem = problem.with_supply(supply)
    of_micro: list[Notice] = []
    if source.micro:
        sold = SoldFrames(frames) if source.has_unsold_rows else frames
        problem, of_micro = with_micro(problem, spec.micro, source.micro, sold, purchases or {}, run)

    # A term that only the logit would have had is no loss to the model.
    lost = [name for name in problem.dropped.collinear_terms if name not in logit_only]
    problem = replace(problem, dropped=replace(problem.dropped, collinear_terms=lost))
    notices = [
        *unused_columns(spec, formulation, frames.columns),
        *_unused_agent_columns(source),
        *dropped_notices(problem.dropped),
        *(source.nests.notices() if source.nests else []),
        *_left_out(problem),
        *_singletons(source, problem),
        *(shelf_notices(problem.shelf, problem.rows, "_spell_end" not in frames.columns) if problem.shelf else []),
        *_instrumented(unknown, problem),
        *(cost_notices(problem, supply.problem) if supply else []),
        *without_firms(spec, formulation.roles),
        *of_micro,
    ]
    series = {formulation.roles.product, formulation.roles.store}
    by_series = any(series <= set(columns) for columns in formulation.effects.values())
    leaves_out_slow = "_slow" in frames.columns
    return Design(problem, utility, logit_only, bool(formulation.lags), by_series, leaves_out_slow, notices, supply)


def _formulation_for(frames: Frames, spec: Spec) -> tuple[Formulation, list[str]]:
    """With the columns that the data show to be endogenous, and those among them that unsold rows lack."""
    by_name = formulate(spec, frames.columns)
    roles = by_name.roles
    candidates = [*by_name.utility_variables, *by_name.instrument_variables]
    sample = frames.read(0, ["_key", roles.share, roles.price, *candidates])
    from_shares = made_from_shares(sample[sample[roles.share] > 0], candidates, roles)
    unknown = unknown_without_a_sale(sample, by_name) if spec.estimation.zeros == "exponential" else []
    if not from_shares and not unknown:
        return by_name, []
    model = replace(spec.model, endogenous=(*spec.model.endogenous, *unknown))
    return formulate(replace(spec, model=model), frames.columns, from_shares), unknown


def _instrumented(unknown: list[str], problem: Problem) -> list[Notice]:
    if not unknown:
        return []
    cause = (
        f"Rows without a sale have no {', '.join(unknown)}, so it can't instrument itself, and is taken as endogenous."
    )
    if len(problem.terms.instruments) < len(problem.terms.linear):
        raise InputError(
            f"[model] instruments: too few instruments. {cause} Add one for it, such as hausman({unknown[0]}), or give "
            "its value in every week."
        )
    return [notice("unknown_without_sale", cause)]


def _require_price(problem: Problem, utility: Utility, logit_only: list[str]) -> None:
    terms = problem.terms
    if wiped := [name for name in problem.dropped.absorbed if name in utility.priced and name not in logit_only]:
        raise InputError(
            f"[model] absorb: the effects leave no variation in {wiped[0]!r}, so its coefficient and the elasticities "
            "can't be estimated. Absorb fewer effects, or coarser ones."
        )
    if not set(utility.priced) & {*terms.linear, *terms.random}:
        reasons = " ".join(causes(problem.dropped).values())
        raise InputError(f"[model]: no term with the price is left. {reasons} Use fewer effects or terms.")


def _unused_agent_columns(source: Source) -> list[Notice]:
    if source.agents is None:
        return []
    table = source.agents.table
    used = [*table.by, *source.agents.demographics.variables, *(source.micro.trait_names if source.micro else [])]
    return unused_agent_columns(source.formulation, table.columns, used)


def _left_out(problem: Problem) -> list[Notice]:
    """Products that lack a lag are routine in scanner data. Any other gap in the instruments is news."""
    blocks = problem.blocks
    counts = [blocks.store.load(blocks.name, index)[LEFT_OUT].tolist() for index in range(len(blocks.counts))]
    gaps, dropped = np.sum(counts, axis=0).tolist()
    sentences = []
    if gaps:
        fate = agreeing(gaps, "It stays in its market and adds", "They stay in their markets and add")
        sentences.append(f"{counted(gaps, 'row lacks', 'rows lack')} an instrument. {fate} nothing to the moments.")
    if dropped:
        sentences.append(
            f"{counted(dropped, 'row is', 'rows are')} left out, because no product in "
            f"{agreeing(dropped, 'its', 'their')} market has all instruments."
        )
    if not sentences:
        return []
    many = gaps + dropped > 0.05 * problem.rows
    return [notice("missing_instruments", " ".join(sentences), severity="caution" if many else "note")]


def _singletons(source: Source, problem: Problem) -> list[Notice]:
    notices = []
    for number, (effect, count) in enumerate(zip(problem.terms.effects, problem.singletons, strict=True)):
        if count:
            lonely = problem.blocks.store.load("singletons")[str(number)]
            examples = _examples(source.frames, source.formulation.effects[effect], lonely)
            cause = (
                f"{counted(count, 'level')} of {effect} {agreeing(count, 'has', 'have')} a single row "
                f"({'such as ' if count > len(examples) else ''}{', '.join(examples)}). The effect fits "
                "such a row exactly, so it adds nothing to the estimates."
            )
            notices.append(notice("singletons", cause))
    return notices


def _examples(frames: Frames, names: list[str], levels: np.ndarray) -> list[str]:
    """A few of these levels, as the user knows them."""
    for index in range(len(frames)):
        frame = frames.read(index, names).dropna()
        found = frame[np.isin(id_keys(frame, names, "[model] absorb"), levels)].drop_duplicates().head(3)
        if len(found):
            return [":".join(map(as_text, row)) for row in found.itertuples(index=False)]
    return []
