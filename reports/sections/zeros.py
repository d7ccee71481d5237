"""The products that were on the shelf and didn't sell, and what the estimate makes of them."""

from snfp.reports.cells import count, percent, percentages, plural
from snfp.reports.elements import Section, Table, by_columns, section
from snfp.reports.stored_run import Run


def zeros(run: Run) -> Section:
    unsold, on_shelf = run.get("data", "zero_sales", "unsold"), run.get("data", "zero_sales", "on_shelf")
    if unsold is None or not on_shelf:
        return section("zeros", "Zero sales", [])
    return section("zeros", "Zero sales", [_treatment(run, unsold / on_shelf), _shelf(run, unsold, on_shelf)])


def _treatment(run: Run, share: float) -> str:
    if not share:
        return f"Every product sold in every {run.period} in which it was on the shelf."
    found = f"A product on the shelf had no sale in {percent(share)} of cases."
    if run.get("method", "zeros") == "exponential":
        return (
            f"{found} The estimate takes those in, through the exponential moment. The plain logits and the "
            "elasticities are over the rows that sold."
        )
    if (least := run.get("settings", "markets", "min_mean_units")) is not None:
        used = run.get("moment_rows")
        rows = f" They have {count(used)} of the {plural(run.get('rows'), 'observation')}." if used else ""
        return (
            f"{found} Those are left out. To limit the bias, moments come only from products that average {least:g} or "
            f"more packs a {run.period}.{rows}"
        )
    return f"{found} Those are left out, which picks rows by their demand shock. The bias grows with their share."


def _shelf(run: Run, unsold: float, on_shelf: float) -> Table:
    counts = [on_shelf - unsold, unsold, on_shelf]
    heads, body = by_columns(
        {
            "On the shelf": ["With a sale", "Without a sale", "Total"],
            f"Product-{run.period}s": [count(entry) for entry in counts],
            "Share (%)": percentages((entry / on_shelf for entry in counts), 2),
        }
    )
    notes = [f"A product is on the shelf strictly between its first and last sale in each {run.place}."]
    if delisted := run.get("data", "zero_sales", "delisted"):
        notes.append(f"Gaps too long to be chance are left out, with {plural(delisted, f'product-{run.period}')}.")
    if run.get("data", "layout") == "markets":
        notes = ["A row with a share of zero is a product on the shelf without a sale."]
    return Table("shelf", "Products that didn't sell", heads, body, [" ".join(notes)], rules=[2])
