"""Elasticities and what-if runs for every market, to Parquet, with their summaries."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from snfp.flows.config.loading import Settings
from snfp.flows.stages import stored
from snfp.flows.stages.job import Job
from snfp_core.data.tally import add_sums
from snfp_core.results import Results
from snfp_core.runner import Runner
from snfp_core.settings import Scenario
from snfp_core.substitution import changes, summaries
from snfp_core.substitution import scenarios as what_if
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.fitted_demand import FittedDemand
from snfp_core.substitution.headlines import headlines
from snfp_core.substitution.pairs import PairSums, matrices
from snfp_core.substitution.surplus import price_tastes

_SAMPLE_ROWS = 5000
_PAIRS_A_FILE = 3_000_000
_GROUPS = {
    "products": ("product", ["firm"]),
    "stores": ("store", []),
    "weeks": ("week", ["date"]),
    "firms": ("firm", []),
}


@dataclass(frozen=True)
class _Measured:
    """What one block sends back."""

    sums: dict[str, np.ndarray]
    groups: dict[str, pl.DataFrame]
    sample: pl.DataFrame | None


def elasticities(settings: Settings, job: Job) -> Results:
    return write_elasticities(stored.substitution_of(settings, job), settings.elasticities.matrices, job.out, job.run)


def write_elasticities(substitution: Substitution, by_pair: bool, out: Path, run: Runner) -> Results:
    products = summaries.largest_products(substitution.frames, run)
    tastes = price_tastes(substitution)
    task = partial(_measure_block, substitution, products, tastes.obstacle is None, by_pair, out)
    sums: dict[str, np.ndarray] = {}
    groups = {name: summaries.GroupSums([key]) for name, (key, _) in _GROUPS.items()}
    samples = []
    for part in run.map(task, substitution.indices, "Elasticities"):
        sums = add_sums([sums, part.sums])
        samples += [] if part.sample is None else [part.sample]
        for name, table in part.groups.items():
            groups[name].add(table)
    tables = {name: summaries.means(group.result()) for name, group in groups.items() if group.parts}
    tables["sample"] = pl.concat(samples).head(_SAMPLE_ROWS)
    if products:
        tables["pairs"] = summaries.pair_means(sums["pairs"], products)
    for name, table in tables.items():
        stored.write_table(out / "summaries" / f"{name}.parquet", table)
    results = headlines(substitution, sums, tastes, run)
    stored.save(out, "own_price_mean", results["elasticities"]["own_price_mean"])
    return results


def _rows(substitution: Substitution, demand: FittedDemand) -> pl.DataFrame:
    """The rows' ids, under the same names whatever the layout, with their prices and shares."""
    roles, frame = substitution.roles, demand.frame
    ids = {role: getattr(roles, role) for role in ("market", "product", "firm", "store", "week")}
    ids["date"] = "date" if "date" in frame and frame["date"].dtype.kind == "M" else None
    table = pl.from_pandas(pd.DataFrame({role: frame[name] for role, name in ids.items() if name}))
    table = table.with_columns(pl.selectors.datetime().cast(pl.Date))
    return _with_columns(table, {"price": demand.prices, "share": demand.block.shares})


def _with_columns(table: pl.DataFrame, columns: dict[str, np.ndarray]) -> pl.DataFrame:
    return table.with_columns(pl.Series(name, column, nan_to_null=True) for name, column in columns.items())


def _extra(substitution: Substitution) -> list[str]:
    return ["date"] if "date" in substitution.frames.columns else []


def _measure_block(
    substitution: Substitution, products: list[str], surplus: bool, by_pair: bool, out: Path, index: int
) -> _Measured:
    demand = substitution.demand(index, _extra(substitution))
    if not demand.block.markets:
        return _Measured({}, {}, None)
    rows = _rows(substitution, demand)
    pairs = None
    if products:
        codes = rows["product"].cast(pl.Enum(products), strict=False).to_physical().cast(pl.Int64).fill_null(-1)
        pairs = PairSums(codes.to_numpy(writable=True), len(products))
    piece = substitution.measure(demand, pairs)
    rows = _with_columns(rows, piece.columns)
    rows = rows if surplus else rows.with_columns(surplus=pl.lit(None, pl.Float64))
    if by_pair:
        for number, table in enumerate(_long_matrices(demand, rows)):
            stored.write_table(out / "matrices" / f"part-{index:05d}-{number}.parquet", table)
    stored.write_table(out / "elasticities" / f"part-{index:05d}.parquet", rows)
    groups = {
        name: summaries.partial_sums(rows, key, labels)
        for name, (key, labels) in _GROUPS.items()
        if key in rows.columns
    }
    sample = None
    if index in substitution.indices[:2]:  # the markets are shuffled, so the first are a random draw
        logit = pl.col("own_price_iv") if "own_price_iv" in rows.columns else pl.lit(None, pl.Float64)
        product = pl.col("product") if products else pl.lit(None, pl.String)
        sample = rows.head(_SAMPLE_ROWS).select(product.alias("product"), "price", "own_price", own_price_logit=logit)
    return _Measured(piece.sums | ({"pairs": pairs.sums} if pairs else {}), groups, sample)


def _long_matrices(demand: FittedDemand, table: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """One row for each market and ordered pair. Products without ids are numbered within their market."""
    names = (
        table["product"]
        if "product" in table.columns
        else table.select(pl.int_range(pl.len()).over("market")).to_series()
    )
    waiting: list[pl.DataFrame] = []
    for rows, elasticity, diversion in matrices(demand):
        own, other = np.repeat(rows, rows.shape[1]), np.tile(rows, rows.shape[1]).ravel()
        ids = {"market": table["market"].gather(own), "product": names.gather(own), "other": names.gather(other)}
        waiting.append(pl.DataFrame({**ids, "elasticity": elasticity.ravel(), "diversion": diversion.ravel()}))
        if sum(map(len, waiting)) > _PAIRS_A_FILE:
            yield pl.concat(waiting)
            waiting = []
    if waiting:
        yield pl.concat(waiting)


def scenarios(settings: Settings, job: Job) -> Results:
    return write_scenarios(stored.substitution_of(settings, job), settings.scenarios, job.out, job.run)


def write_scenarios(substitution: Substitution, wanted: dict[str, Scenario], out: Path, run: Runner) -> Results:
    known = changes.names_in(substitution.roles, run.map(partial(_names, substitution), substitution.indices))
    for name, scenario in wanted.items():
        what_if.check_scenario(substitution, name, scenario, known)
    for scenario in wanted.values():
        substitution = what_if.suited_to(substitution, scenario)
    surplus = price_tastes(substitution).obstacle is None

    sums: dict[str, what_if.Totals] = {}
    by_product = summaries.GroupSums(["scenario", "product"])
    task = partial(_play_block, substitution, wanted, surplus, out)
    for part, table in run.map(task, substitution.indices, "Scenarios"):
        sums |= {name: sums[name] + totals if name in sums else totals for name, totals in part.items()}
        if table is not None:
            by_product.add(table)

    outcomes, notices, by_firm = {}, [], {}
    for name, scenario in wanted.items():
        totals = sums[name]
        outcomes[name] = what_if.summarise(substitution, scenario, totals, surplus, run)
        notices += what_if.doubts(substitution, f"Scenario {name}", scenario, totals)
        by_firm[name] = what_if.firm_table(substitution, scenario, totals)
    if len(firms := pd.concat(by_firm, names=["scenario", "firm"])):
        stored.write_table(out / "summaries" / "scenario_firms.parquet", pl.from_pandas(firms.reset_index()))
    if by_product.parts:
        usable = [name for name, outcome in outcomes.items() if outcome["unavailable"] is None]
        table = by_product.result().filter(pl.col("scenario").is_in(usable))
        table = table.with_columns(pl.selectors.float() / pl.col("rows"))
        table = table.with_columns(price_after=pl.when(pl.col("removed") == 0).then("price_after"))
        table = table.drop("rows", "removed")
        stored.write_table(out / "summaries" / "scenario_products.parquet", table)
    return {"scenarios": outcomes, "warnings": notices}


def _names(substitution: Substitution, index: int) -> pd.DataFrame:
    roles = substitution.roles
    return substitution.frames.read(index, filter(None, (roles.product, roles.firm))).drop_duplicates()


def _play_block(
    substitution: Substitution, scenarios: dict[str, Scenario], surplus: bool, out: Path, index: int
) -> tuple[dict[str, what_if.Totals], pl.DataFrame | None]:
    demand = substitution.demand(index)
    if not demand.block.markets:
        return {}, None
    before = _rows(substitution, demand).rename({"price": "price_before", "share": "share_before"})
    tables, sums = [], {}
    for name, scenario in scenarios.items():
        columns, sums[name] = what_if.play(substitution, demand, scenario)
        columns["surplus_change"] *= 1.0 if surplus else np.nan
        tables.append(_with_columns(before, columns).select(pl.lit(name).alias("scenario"), pl.all()))
    rows = pl.concat(tables)
    stored.write_table(out / "scenarios" / f"part-{index:05d}.parquet", rows)
    if "product" not in rows.columns:
        return sums, None
    ids = pl.selectors.by_name("scenario", "product", "firm", require_all=False)
    solved = rows.drop_nulls("share_after").select(
        ids,
        pl.selectors.starts_with("price_", "share_"),
        rows=pl.lit(1, pl.Int64),
        removed=pl.col("price_after").is_null().cast(pl.Int64),
    )
    return sums, summaries.sum_by(solved, ["scenario", "product"])
