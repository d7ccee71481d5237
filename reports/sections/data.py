"""What was estimated on, and what became of every input row."""

from snfp.reports.cells import Cell, count, hundredfold, number, percentages, plural
from snfp.reports.elements import Remarks, Row, Section, Table, by_columns, section
from snfp.reports.sections.coverage import coverage_chart
from snfp.reports.stored_run import Run
from snfp.reports.text import sentence

_EXAMPLES = 3


def data(run: Run) -> Section:
    notes = Remarks("How the input was read", list(map(sentence, run.get("data", "notes") or [])))
    texts = (entry.get("text") for entry in run.get("data", "coverage", "breaks") or [])
    breaks = Remarks("What changes at each break", list(filter(None, texts)))
    summary = None if run.get("cells") else _summary(run)  # each cell has its own
    return section("data", "Data", [summary, _ledger(run), notes, coverage_chart(run), breaks])


def _summary(run: Run) -> Table:
    unit = run.get("data", "price_unit")
    titles = {
        "price": f"Price, in {unit}" if unit else "Price",
        "share": "Product share (%)",
        "outside_share": "Outside share (%)",
        "products_per_market": "Products per market",
    }
    rows: list[Row] = []
    for key, title in titles.items():
        if stored := run.get("data", "summary", key):
            values = [stored.get(statistic) for statistic in ("mean", "sd", "min", "max")]
            cells: list[Cell | str] = [number(hundredfold(value) if "share" in key else value) for value in values]
            if key == "products_per_market":
                cells = [number(values[0], 2), number(values[1], 2), *map(count, values[2:])]
            elif run.shareable:  # the least and the greatest exist, but are single rows
                cells[2:] = ["", ""]
            rows.append([title, *cells])
    totals = {"Markets": run.get("markets"), "Observations": run.get("rows")}
    totals |= {f"{run.place.capitalize()}s": run.get("data", "stores")}
    totals |= {f"{run.period.capitalize()}s": run.get("data", "weeks"), "Products": run.get("data", "products")}
    counts: list[Row] = [[title, count(total), "", "", ""] for title, total in totals.items() if total is not None]
    area = run.get("data", "area")
    place = f"the stores that share their {' and '.join(area)}," if area else "a store"
    market = (
        f"A market is {place} in one {run.period}. " if run.get("data", "stores") and run.get("data", "weeks") else ""
    )
    return Table(
        "data_summary",
        "Summary statistics",
        ["Statistic", "Mean", "SD", "Min", "Max"],
        rows + counts,
        [f"{market}An observation is a product in a market. The outside share is what the products leave of it."],
        rules=[len(rows)] if rows else [],
    )


def _ledger(run: Run) -> Table | None:
    ledger = sorted(run.get("ledger") or [], key=lambda line: (line.get("reason") != "used", -(line.get("rows") or 0)))
    if not ledger:
        return None
    rows = [line.get("rows") or 0 for line in ledger]
    total = sum(rows)
    shares = [line.get("revenue_share") for line in ledger]
    known = [share for share in shares if share is not None]
    heads, body = by_columns(
        {
            "What became of them": [*(line.get("description") or line.get("reason", "") for line in ledger), "Total"],
            "Rows": [count(entry) for entry in (*rows, total)],
            "Rows (%)": percentages((entry / total if total else None for entry in (*rows, total)), 2),
            "Revenue (%)": percentages([*shares, sum(known) if known else None], 2),
            "Examples": [*("; ".join(map(str, (line.get("examples") or [])[:_EXAMPLES])) for line in ledger), ""],
        }
    )
    read = run.get("data", "input_rows")
    note = "Every input row is counted once."
    if run.get("data", "zero_sales", "unsold"):
        note += " A product that didn't sell often has no row, and so is counted only under Zero sales."
    if read not in (None, total):
        note = f"These counts don't add up: the input had {plural(read, 'row')}."
    return Table(
        "ledger",
        "Ledger of input rows",
        heads,
        body,
        [note],
        rules=[len(ledger)],
    )
