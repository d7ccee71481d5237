"""All that a report to pass on may know of a run. What is not listed here stays behind."""

from typing import Any

import polars as pl

from snfp.reports.sharing.rules import (
    FEWEST_ROWS,
    all_of,
    by_name,
    by_our_words,
    cell_keys,
    each,
    estimate,
    keyed_cells,
    keyed_groups,
    number,
    of_enough_rows,
    our_words,
    reason,
    record,
    time,
    users_words,
)
from snfp.reports.sharing.stand_ins import StandIns
from snfp_core import results as stored

_PARAMETERS = by_name(record(stored.ParameterEstimate))
_IDENTIFICATION = by_name(record(stored.Identification))
_METHOD = record(
    stored.Method,
    **all_of(our_words, "method weighting zeros integration"),
    **all_of(users_words, "weights_by cluster"),
    **all_of(number, "clusters nodes pilot_markets passes"),
)
_DIAGNOSTICS = record(
    stored.Diagnostics,
    **all_of(by_name(number), "first_stage_f effective_clusters two_way_errors"),
    overidentification=record(stored.Overidentification, df=number),
    identification=_IDENTIFICATION,
    failed_markets=number,
    refinement=each(record(stored.SearchStep, weighting=our_words)),
)
_FIRST_ROUND = record(stored.FirstRound, parameters=_PARAMETERS, instruments=number, identification=_IDENTIFICATION)
_ELASTICITIES = record(
    stored.MeanElasticities,
    logit=record(**all_of(record(stored.MeanElasticities), "ols iv")),
    nodes=number,
    unavailable=reason,
)
_SCENARIO = record(
    stored.ScenarioOutcome,
    **all_of(number, "markets no_equilibrium"),
    description=our_words,
    firms=of_enough_rows(by_our_words(record(stored.FirmOutcome, rows=number))),
    unavailable=reason,
)
_CONDUCT_TEST = record(
    **all_of(number, "rows markets_left_out instruments"),
    models=by_our_words(record(stored.ConductModel, **all_of(number, "negative_costs clipped_costs"))),
    pairs=each(record(stored.ConductPair, **all_of(our_words, "first second"))),
    unavailable=reason,
)
_MICRO_MOMENT = record(
    stored.MicroFit,
    **all_of(users_words, "statistic among markets survey sampled"),
    **all_of(number, "observations households"),
    market_weights=our_words,
)
_REPLICATED = record(**all_of(number, "full pilot mean bias sd rmse p05 p95 within_10_percent"))
_SUBSAMPLE = record(
    stored.SubsampleSummary,
    **all_of(number, "replications failed"),
    unit=users_words,
    own_price_mean=_REPLICATED,
    parameters=by_name(_REPLICATED),
)

# What the main estimate shares with a variant, a group, a cell and an earlier run.
_OF_ANY_ESTIMATE = {
    **all_of(number, "markets rows"),
    "parameters": _PARAMETERS,
    "method": _METHOD,
    "first_round": _FIRST_ROUND,
    "elasticities": _ELASTICITIES,
    "markups": record(
        stored.Markups,
        **all_of(our_words, "conduct ownership"),
        **all_of(number, "negative_costs rows"),
        unavailable=reason,
    ),
    "surplus": record(stored.Surplus, unavailable=reason),
    "scenarios": by_name(_SCENARIO),
    "conduct_test": _CONDUCT_TEST,
    "unavailable": reason,
}

_SPREAD = record(**all_of(number, "mean sd"))  # the least and the greatest are single rows
_DATA = record(
    **all_of(our_words, "layout price_unit period"),
    **all_of(number, "files input_rows stores weeks products markets rows"),
    **all_of(time, "first_week last_week"),
    area=users_words,
    summary=record(
        **all_of(_SPREAD, "price share outside_share"), products_per_market=record(**all_of(number, "mean sd min max"))
    ),
    zero_sales=record(**all_of(number, "unsold on_shelf share delisted")),
    coverage=record(
        **all_of(each(number), "week quantity stores products"),
        date=each(time),
        period=our_words,
        breaks=each(record(week=number)),
    ),
)

_SETTINGS = {
    "seed": number,
    "data": record(**all_of(our_words, "layout product size_unit")),
    "markets": record(
        **all_of(number, "serving top_products deflate_to outlier_ratio revenue_share min_mean_units"),
        **all_of(our_words, "top_by period"),
        area=users_words,
        size=record(**all_of(number, "peak_multiple per_person inside_share"), by=users_words),
    ),
    "model": record(
        **all_of(users_words, "linear random instruments absorb endogenous lognormal demographics nests"),
        **all_of(number, "correlated rho_by_nest"),
        fixed=by_name(number),
    ),
    "supply": record(
        **all_of(users_words, "costs instruments absorb"), **all_of(number, "lowest_cost covariance"), form=our_words
    ),
    "conduct": record(model=our_words, compare=each(our_words)),
    "integration": record(method=our_words, nodes=number),
    "estimation": record(
        **all_of(our_words, "method weighting zeros pilot_weighting"),
        **all_of(users_words, "cluster weights_by"),
        **all_of(number, "small_sample optimal_instruments refine pilot_markets epochs batch gamma_0 a tolerance"),
        bounds=by_name(each(number)),
        start=by_name(number),
    ),
    "elasticities": record(price_cap=number),
    "groups": record(by=users_words),
    "cells": record(by=users_words),
}

_RESULTS = estimate(
    stored.Results,
    **_OF_ANY_ESTIMATE,
    **all_of(number, "format moment_rows"),
    created=time,
    taste_covariance=_PARAMETERS,
    logit=record(**all_of(record(parameters=_PARAMETERS), "ols iv")),
    supply=record(
        stored.SupplySummary,
        **all_of(our_words, "form conduct"),
        **all_of(number, "rows clipped_costs"),
        covariance_slopes=by_name(number),
    ),
    micro=by_name(_MICRO_MOMENT),
    diagnostics=_DIAGNOSTICS,
    subsamples=each(_SUBSAMPLE),
    groups=keyed_groups(estimate(stored.Group, **_OF_ANY_ESTIMATE, clusters=number)),
    variants=by_name(estimate(stored.Variant, **_OF_ANY_ESTIMATE)),
    cells=keyed_cells(estimate(stored.CellEstimate, **_OF_ANY_ESTIMATE, reason=reason)),
    cell=cell_keys,
    history=each(estimate(stored.EarlierRun, **_OF_ANY_ESTIMATE, created=time)),
    data=_DATA,
    ledger=each(record(stored.LedgerEntry, **all_of(our_words, "reason description"), rows=number)),
    seconds=by_our_words(number),
    settings=record(**_SETTINGS, variants=by_name(record(**_SETTINGS, unset=users_words))),
    versions=by_our_words(our_words),
)

_MEANS = (
    *("rows", "share_total", "price_mean", "own_price_mean", "own_price_weighted"),
    *("diversion_outside_mean", "diversion_outside_weighted", "markup_mean", "cost_mean"),
)
_SUMMARIES = {
    "products": ("product", "firm", *_MEANS),
    "labels": ("product", "label"),
    "weeks": ("week", "date", *_MEANS),
    "pairs": ("product", "other", "markets", "elasticity_mean", "diversion_mean"),
    "scenario_products": ("scenario", "product", "firm", "price_before", "price_after", "share_before", "share_after"),
    "iterates": ("markets", "parameter", "iterate", "average"),
    "replications": ("fraction", "refined", "parameter", "value"),
}


def allowed_results(results: dict[str, Any], stand_ins: StandIns) -> dict[str, Any]:
    allowed: dict[str, Any] = _RESULTS(results, stand_ins)
    if coverage := (allowed.get("data") or {}).get("coverage"):
        # A period's volume is a sum over its stores' products.
        sizes = zip(coverage.get("stores") or [], coverage.get("products") or [], strict=False)
        enough = [(stores or 0) * (products or 0) >= FEWEST_ROWS for stores, products in sizes]
        for key in ("week", "date", "quantity", "stores", "products"):
            coverage[key] = [value for value, kept in zip(coverage.get(key) or [], enough, strict=False) if kept]
    return allowed


def allowed_summaries(summaries: dict[str, pl.DataFrame], stand_ins: StandIns) -> dict[str, pl.DataFrame]:
    """A table that isn't listed, such as that of the stores or the sample of rows, is left with no rows."""
    products = summaries["products"].filter(pl.col("rows") >= FEWEST_ROWS)["product"].cast(pl.String)
    allowed = {name: table.clear() for name, table in summaries.items()}
    for name, columns in _SUMMARIES.items():
        table = summaries[name].select(column for column in columns if column in summaries[name].columns)
        for column in table.columns:
            if column in ("product", "other"):
                table = table.filter(pl.col(column).cast(pl.String).is_in(products.implode()))
            elif column == "rows" or (name, column) == ("pairs", "markets"):
                table = table.filter(pl.col(column) >= FEWEST_ROWS)
            elif column in ("parameter", "scenario") and table.height:
                names = {text: stand_ins.within(text) for text in table[column].drop_nulls().unique().sort()}
                table = table.with_columns(pl.col(column).replace_strict(names, default=None))
        allowed[name] = table
    return allowed
