"""Markups, surplus and what-if runs, or the reason why one of them doesn't exist."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from snfp.reports.cells import Cell, aligned, count, hundredfold, interval, number, percentages
from snfp.reports.elements import Block, Row, Section, Table, by_columns, section
from snfp.reports.reading import dig
from snfp.reports.sections.firms import GIVEN, firms_in_scenario
from snfp.reports.stored_run import Run
from snfp.reports.text import sentence, texts

_ENDS = ("95% from", "95% to")


def pricing(run: Run) -> Section:
    blocks: list[Block | None] = [
        *_reasons(run),
        _markups(run),
        _by_product(run),
        _scenarios(run),
        _scenario_intervals(run),
    ]
    # Files are numbered, since a scenario's name may not be fit for a file.
    for index, name in enumerate(run.get("scenarios") or {}, 1):
        blocks += [*firms_in_scenario(run, index, name), _scenario_products(run, index, name)]
    return section("pricing", "Markups and scenarios", blocks)


def _reasons(run: Run) -> Iterator[str]:
    for key, title in (("markups", "Markups and costs are"), ("surplus", "Consumer surplus is")):
        if why := run.get(key, "unavailable"):
            yield f"{title} not reported. {sentence(why)}"


def _markups(run: Run) -> Table:
    markups = {} if run.get("markups", "unavailable") else run.get("markups") or {}
    surplus = {} if run.get("surplus", "unavailable") else run.get("surplus") or {}
    lines: list[tuple[str, Cell, Cell | str, Cell | str]] = [
        ("Markup (price less cost), mean", *_with_interval(markups, "markup_")),
        ("Margin (% of price), mean", *_with_interval(markups, "lerner_", percent_decimals=1)),
        ("Marginal cost, mean", *_with_interval(markups, "cost_")),
        ("Observations with a negative cost", count(markups.get("negative_costs")), "", ""),
        ("Observations with a markup", count(markups.get("rows")), "", ""),
        ("Consumer surplus per potential purchase, mean", *_with_interval(surplus, "")),
    ]
    known = [line for line in lines if line[1].value is not None]
    heads, rows = by_columns(dict(zip(("Measure", "Value", *_ENDS), zip(*known, strict=True), strict=False)))
    notes = [f"Costs are implied by assuming that {run.conduct}." if markups else "", _money(run)]
    return Table("markups", "Markups and consumer surplus", heads, rows, notes)


def _with_interval(entries: dict[str, Any], name: str, percent_decimals: int | None = None) -> tuple[Cell, Cell, Cell]:
    """A mean, and the ends of its interval."""
    mean = entries.get(f"{name}mean", entries.get(name.removesuffix("_")))
    ends = entries.get(f"{name}lower"), entries.get(f"{name}upper")
    if percent_decimals is None:
        cells = [number(mean), *interval(*ends)]
    else:
        cells = percentages((mean, *ends), percent_decimals)
    return cells[0], cells[1], cells[2]


def _money(run: Run) -> str:
    return f"Amounts are in {run.get('data', 'price_unit') or 'the units of price'}."


def _by_product(run: Run) -> Table | None:
    products = run.products
    if run.get("markups", "unavailable") or not products["markup_mean"].count():
        return None
    amounts = {"Price": "price_mean", "Marginal cost": "cost_mean", "Markup": "markup_mean"}
    heads, rows = by_columns(
        {
            "Product": texts(products, "product"),
            "Firm": texts(products, "firm"),
            **{head: aligned(products[column]) for head, column in amounts.items()},
        }
    )
    notes = ["Means over observations.", _money(run)]
    return Table("product_markups", "Markups by product", heads, rows, notes, folded=15)


def _scenarios(run: Run) -> Table:
    scenarios = run.get("scenarios") or {}

    def each(key: str) -> list:
        return [dig(scenario, key) for scenario in scenarios.values()]

    heads, rows = by_columns(
        {
            "Scenario": list(scenarios),
            "Change": [text or "" for text in each("description")],
            "Markets": [count(value) for value in each("markets")],
            "No equilibrium": [count(value) for value in each("no_equilibrium")],
            "Price change (%)": percentages(each("price_change_mean"), 2),
            "Sales change (%)": percentages(each("inside_share_change"), 2),
            "Surplus change": [number(value) for value in each("surplus_change_mean")],
            "Profit change (%)": percentages(each("profit_change"), 2),
            "Pass-through": [number(value, 2) for value in each("pass_through")],
            "Tax revenue": [number(value) for value in each("tax_revenue")],
        }
    )
    notes = ["Markets with no equilibrium are counted, and left out of the means.", _money(run)]
    if any(each("tax_revenue")):
        notes.append("Tax revenue alone is a total over the markets, each at its size where the data give one.")
    notes += [
        f"For \u201c{name}\u201d: {sentence(why)}"
        for name, why in zip(scenarios, each("unavailable"), strict=True)
        if why
    ]
    return Table("scenarios", "Scenarios", heads, rows, notes)


def _scenario_intervals(run: Run) -> Table:
    outcomes = (
        ("Price change (%)", "price_change_", 2),
        ("Sales change (%)", "inside_share_change_", 2),
        ("Surplus change", "surplus_change_", None),
        ("Profit change (%)", "profit_change_", 2),
    )
    rows: list[Row] = [
        (name, title, *_with_interval(scenario, key, decimals))
        for name, scenario in (run.get("scenarios") or {}).items()
        for title, key, decimals in outcomes
        if (dig(scenario, f"{key}std_error") or 0) > GIVEN
    ]
    notes = ["The intervals allow for the parameters' uncertainty, and take the model and the markets as given."]
    return Table(
        "scenario_intervals", "How precise the scenarios are", ["Scenario", "Outcome", "Value", *_ENDS], rows, notes
    )


def _scenario_products(run: Run, index: int, name: str) -> Table | None:
    stored = run.summary("scenario_products").drop_nulls("product")
    if stored.is_empty():
        return None
    frame = stored.filter(pl.col("scenario") == name).with_columns(
        price=pl.col("price_after") / pl.col("price_before") - 1,
        sales=pl.col("share_after") / pl.col("share_before") - 1,
    )
    frame = frame.sort(pl.col("price").abs().round(9), "share_before", descending=True, nulls_last=True)
    heads, rows = by_columns(
        {
            "Product": texts(frame, "product"),
            "Firm": texts(frame, "firm"),
            "Price before": aligned(frame["price_before"]),
            "Price after": aligned(frame["price_after"]),
            "Price change (%)": percentages(frame["price"], 2),
            "Share before (%)": aligned(map(hundredfold, frame["share_before"])),
            "Share after (%)": aligned(map(hundredfold, frame["share_after"])),
            "Share change (%)": percentages(frame["sales"], 2),
        }
    )
    notes = ["Means over markets, and the change in those means. The largest price changes come first."]
    return Table(f"scenario_{index}", f"Scenario \u201c{name}\u201d, by product", heads, rows, notes, folded=8)
