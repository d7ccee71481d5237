"""A scenario's outcome for each firm, which a mean over all products can hide."""

from collections.abc import Iterator
from typing import Any

from snfp.reports.cells import Cell, aligned, exists, number, percentages
from snfp.reports.elements import Row, Table, by_columns
from snfp.reports.reading import dig
from snfp.reports.stored_run import Run

GIVEN = 1e-10  # a smaller error is that of a change which the scenario itself sets
_NOTES = {
    "upp": "Upward pricing pressure (UPP) is the profit that a sale takes from the merging partners, as a part of the "
    "old price.",
    "upp_net": "Net UPP adds the changes in costs and taxes.",
    "upp_pass_through": "Its pass-through is the price rise over the pressure.",
    "pass_through": "Cost pass-through is the change in price that the changes in costs and taxes cause, over their "
    "amount.",
}


def firms_in_scenario(run: Run, index: int, name: str) -> Iterator[Table]:
    firms = run.get("scenarios", name, "firms") or {}
    if not firms:
        return

    def each(key: str) -> list[Any]:
        return [dig(firm, key) for firm in firms.values()]

    def ends(key: str, decimals: int) -> dict[str, list[Cell]]:
        known = [exists(error) and error > GIVEN for error in each(f"{key}_std_error")]
        return {
            end: percentages(
                (v if shown else None for v, shown in zip(each(f"{key}_{end}"), known, strict=True)), decimals
            )
            for end in ("lower", "upper")
        }

    title = f"Scenario \u201c{name}\u201d, by firm"
    who = "Product" if run.summary("products")["product"].len() and not _has_firms(run) else "Firm"
    price, profit = ends("price_change", 2), ends("profit_change", 1)
    heads, rows = by_columns(
        {
            who: list(firms),
            "Share of sales (%)": percentages(each("share_of_sales")),
            "Price change (%)": percentages(each("price_change_mean"), 2),
            "Price, 95% from": price["lower"],
            "Price, 95% to": price["upper"],
            "Sales change (%)": percentages(each("share_change"), 2),
            "Profit change (%)": percentages(each("profit_change")),
            "Profit, 95% from": profit["lower"],
            "Profit, 95% to": profit["upper"],
        }
    )
    notes = [
        "Price changes are means over a firm's products and markets. Profits are summed over the markets, each at its "
        "size where the data give one.",
        "The firms that the scenario names come first, and then the largest.",
    ]
    yield Table(f"scenario_{index}_firms", title, heads, rows, notes, folded=8)

    shown = [key for key in _NOTES if any(map(exists, each(key)))]
    if each("upp_net") == each("upp"):
        shown = [key for key in shown if key != "upp_net"]
    columns: dict[str, tuple[str, Row]] = {
        "upp": ("UPP (%)", percentages(each("upp"), 2)),
        "upp_net": ("Net UPP (%)", percentages(each("upp_net"), 2)),
        "upp_pass_through": ("UPP pass-through", [number(value, 2) for value in each("upp_pass_through")]),
        "pass_through": ("Cost pass-through", aligned(each("pass_through"))),
    }
    heads, rows = by_columns({who: list(firms)} | dict(columns[key] for key in shown))
    rows = [row for row in rows if any(isinstance(cell, Cell) and cell.value is not None for cell in row)]
    title = f"Scenario \u201c{name}\u201d: pressure on prices, and pass-through"
    yield Table(f"scenario_{index}_pressure", title, heads, rows, [_NOTES[key] for key in shown], folded=8)


def _has_firms(run: Run) -> bool:
    return "firm" in run.summary("products").columns
