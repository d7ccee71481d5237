"""The means over all markets that people quote, with their errors and the warnings that they deserve."""

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from snfp_core.kernel.records import Floats
from snfp_core.model.integration import NO_SCHEME
from snfp_core.notices import Notice, notice
from snfp_core.results import Markups, MeanElasticities, Results, Surplus
from snfp_core.runner import Runner
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.fitted_demand import FittedDemand
from snfp_core.substitution.intervals import Means, interval, parts_of_mean, standard_errors
from snfp_core.substitution.measures import mean, measure, standard_deviation
from snfp_core.substitution.surplus import PriceTastes
from snfp_core.substitution.weights_in_use import check_weights
from snfp_core.wording import agreeing, counted, percent

_MOST_UNDEFINED = 0.01  # beyond this share, a mean over the rest would be a mean over a selected sample
_HEADLINES = ("own_price", "cross_price", "category", "diversion_outside")
_PRICING = ("markup", "lerner", "cost")
_WITH_ERRORS = (*_HEADLINES, *_PRICING, "surplus")
_STEP = 1e-4  # in standard errors

NamedSums = dict[str, Floats]  # see `measures.moments_of`


def headlines(substitution: Substitution, sums: NamedSums, tastes: PriceTastes, run: Runner) -> Results:
    """The results' entries, from the sums over every piece."""
    utility = substitution.design.utility
    found = standard_errors(substitution, Means(_parts_of_means, len(_WITH_ERRORS), _STEP), run)
    errors = dict(zip(_WITH_ERRORS, found.tolist(), strict=True))
    elasticities = _elasticities(substitution, sums, errors)
    markups = _markups(substitution, sums, errors)
    obstacle = tastes.obstacle
    if obstacle is None and sums["surplus"][0] < sums["category"][0]:
        obstacle = "In some markets surplus doesn't exist: a price coefficient is positive, or differs by product."
    if utility.from_shares:
        notices = [notice("elasticities_withheld", utility.why_withheld)]
    else:
        notices = list(_doubts(substitution, sums, tastes, markups))
        notices += check_weights(substitution.spec.conduct, substitution.frames, run)
    surplus = None if obstacle else mean(sums["surplus"])
    spread = interval(substitution, "", surplus, errors["surplus"])
    return {
        "elasticities": elasticities,
        "markups": markups,
        "surplus": cast(Surplus, {"mean": surplus, **spread, "unavailable": obstacle}),
        "diagnostics": {"positive_price_share": tastes.positive_share},
        "warnings": notices,
    }


def _elasticities(substitution: Substitution, sums: NamedSums, errors: dict[str, float]) -> MeanElasticities:
    utility = substitution.design.utility
    entries: dict[str, Any] = {"price_cap": substitution.price_cap}
    for name in _HEADLINES:
        defined = name != "diversion_outside" or sums[name][0] >= (1 - _MOST_UNDEFINED) * sums["own_price"][0]
        entries[f"{name}_mean"] = mean(sums[name]) if defined else np.nan
        entries |= interval(substitution, f"{name}_", entries[f"{name}_mean"], errors[name])
    logit: dict[str, dict[str, float]] = {method: {} for method in substitution.logits.estimates}
    for name in ("own_price", "cross_price"):
        entries[f"{name}_sd"] = standard_deviation(sums[name])
        entries[f"{name}_weighted"] = mean(sums[f"{name}_weighted"])
        for method, figures in logit.items():
            figures[f"{name}_mean"] = mean(sums[f"{name}_{method}"])
            figures[f"{name}_sd"] = standard_deviation(sums[f"{name}_{method}"])
    entries["logit"] = logit
    integrated = substitution.estimate.scheme != NO_SCHEME
    entries["nodes"] = len(substitution.preferences.choice.rule.weights) if integrated else None
    entries["unavailable"] = utility.why_withheld if utility.from_shares else None
    return cast(MeanElasticities, entries)


def _markups(substitution: Substitution, sums: NamedSums, errors: dict[str, float]) -> Markups:
    utility = substitution.design.utility
    rows, priced = int(sums["own_price"][0]), int(sums["markup"][0])
    unavailable = utility.why_withheld if utility.from_shares else None
    if priced < (1 - _MOST_UNDEFINED) * rows:
        unavailable = (
            f"In markets with {percent(1 - priced / rows)} of the rows some demand slopes upward, so no price "
            "maximises profit."
        )
    conduct = substitution.spec.conduct
    owners = {"monopoly": "market", "single_product": "product"}.get(conduct.model)
    owners = "weights" if conduct.weighted else owners or ("firm" if substitution.roles.firm else "product")
    entries: dict[str, Any] = {"conduct": conduct.model, "ownership": owners}
    for name in _PRICING:
        entries[f"{name}_mean"] = None if unavailable else mean(sums[name])
        entries |= interval(substitution, f"{name}_", entries[f"{name}_mean"], errors[name])
    entries |= {"negative_costs": int(sums["negative_cost"][1]), "rows": priced, "unavailable": unavailable}
    return cast(Markups, entries)


def _doubts(substitution: Substitution, sums: NamedSums, tastes: PriceTastes, markups: Markups) -> Iterator[Notice]:
    warn = partial(notice, followed=substitution.followed)
    rows = int(sums["own_price"][0])
    if tastes.positive_share > 0.01:
        effect = (
            "which distorts elasticities" if substitution.price_cap is None else "so elasticities depend on the cap"
        )
        cause = f"{percent(tastes.positive_share)} of consumers have a positive price coefficient, {effect}."
        yield warn("positive_price_coefficients", cause)
    if upward := rows - int(sums["diversion_outside"][0]):
        cause = (
            f"Demand rises with the product's own price in {upward:,} of {rows:,} rows. Such a row has no diversion "
            "ratios, and its market no markups."
        )
        yield warn("upward_sloping_demand", cause, severity="grave" if upward > _MOST_UNDEFINED * rows else "caution")
    if (cross := mean(sums["cross_price"])) < 0:
        cause = (
            f"The mean cross-price elasticity is {cross:.3g}: the model says that products sell less when rivals get "
            "dearer, so it describes these data poorly."
        )
        yield warn("negative_cross_elasticity", cause)
    if failed := substitution.design.problem.blocks.markets - int(sums["category"][0]):
        cause = f"There are no elasticities for {counted(failed, 'market')} whose shares could not be inverted."
        yield warn("elasticities_failed", cause)
    if without := int(sums["without_firm"][1]):
        cause = (
            f"{counted(without, 'row has', 'rows have')} no firm, so markups and mergers treat "
            f"{agreeing(without, 'it', 'each')} as a firm of its own."
        )
        yield warn("missing_firms", cause)
    if not markups["unavailable"] and markups["negative_costs"] > 0.01 * markups["rows"]:
        cause = (
            f"The model of pricing implies a negative marginal cost in {markups['negative_costs']:,} of "
            f"{markups['rows']:,} rows, where demand is too inelastic for the price. Doubt the markups and mergers."
        )
        yield warn("negative_costs", cause)


def _parts_of_means(substitution: Substitution, demand: FittedDemand) -> Floats:
    """Means are over rows, but for pairs in cross-price elasticities, and markets in the category's and surplus."""
    columns = measure(demand, substitution.ownership(demand)).columns
    with np.errstate(all="ignore"):
        columns["lerner"] = columns["markup"] / demand.prices
    sizes = np.repeat(demand.block.sizes, demand.block.sizes)
    weights: dict[str, Any] = {"cross_price": sizes - 1.0, "category": 1 / sizes, "surplus": 1 / sizes}
    return np.array(
        [parts_of_mean(demand.block.offsets, columns[name], weights.get(name, 1.0)) for name in _WITH_ERRORS]
    )
