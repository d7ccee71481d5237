"""Who gains when a product's price rises."""

import polars as pl

from snfp.reports.cells import hundredfold, percentages
from snfp.reports.elements import Block, Section, Table, by_columns, section
from snfp.reports.heat_map import heat_map
from snfp.reports.stored_run import Run

_MAPPED = 12  # The most that fit across a printed page with a number in every cell.
_UNDEFINED = "Diversion ratios exist only for a product whose sales fall when its price rises."


def substitution(run: Run) -> Section:
    if run.withheld:  # the section on elasticities says why
        return section("substitution", "Substitution", [])
    pairs = run.summary("pairs").drop_nulls(["product", "other"])
    if run.single_products:
        blocks: list[Block] = ["Every market has one product, so there is no substitution between products to show."]
    elif pairs.is_empty():
        blocks = ["There are no tables by product: they need product names that carry across markets."]
    else:
        paired = set(pairs["product"])
        products = [product for product in run.products["product"] if product in paired] or sorted(paired)
        blocks = [_matrix(run, pairs, products, "elasticity_mean")]
        if pairs["diversion_mean"].count():
            blocks += [_matrix(run, pairs, products, "diversion_mean"), _rivals(pairs, products)]
        else:
            blocks.append(f"Diversion is not reported. {_UNDEFINED} In some markets, they don't.")
    return section("substitution", "Substitution", blocks if run.get("elasticities") else [])


def _matrix(run: Run, pairs: pl.DataFrame, products: list[str], column: str) -> Table:
    total = max(run.products.height, run.get("data", "products") or 0)
    shown = products[:_MAPPED]
    chosen = pairs.filter(pl.col("product").is_in(shown) & pl.col("other").is_in(shown))
    values = {(product, other): value for product, other, value in chosen.select("product", "other", column).rows()}
    scope = f"The {len(shown)} largest of {total:,.0f} products. " if total > len(shown) else ""
    if column == "elasticity_mean":
        name, title, sides = "elasticity_matrix", "Own-price and cross-price elasticities", ("Sales of", "Price of")
        note = "The percentage change in the row's sales when the column's price rises by 1%."
    else:
        name, title, sides = "diversion_matrix", "Diversion ratios (%)", ("From", "To")
        values = {pair: hundredfold(value) for pair, value in values.items()}
        note = "The part of the row's lost sales that goes to the column. The diagonal is the outside good."
        note += " Within a market a row sums to 100; these means need not."
        note += f" {_UNDEFINED}" if None in values.values() else ""
    note = f"{scope}{note} Means are over the markets that sell both."
    return heat_map(name, title, shown, values, sides, note, run.names.of)


def _rivals(pairs: pl.DataFrame, products: list[str]) -> Table:
    own = pl.col("product") == pl.col("other")
    outside = dict(pairs.filter(own).select("product", "diversion_mean").rows())
    gains = pairs.filter(~own & (pl.col("diversion_mean") > 0))
    # A rival that is seldom on the shelf gains little in all, however much it gains where it is.
    total = pl.col("diversion_mean") * (pl.col("markets") if "markets" in pairs.columns else 1)
    best = gains.sort(total, "other", descending=[True, False]).unique("product", keep="first")
    rival, gain = (dict(best.select("product", column).rows()) for column in ("other", "diversion_mean"))
    heads, rows = by_columns(
        {
            "Product": products,
            "Closest rival": [rival.get(product, "") for product in products],
            "To that rival (%)": percentages(map(gain.get, products), 2),
            "To the outside good (%)": percentages(map(outside.get, products), 2),
        }
    )
    notes = [
        "The closest rival gains the most of the product's lost sales, over all the product's markets.",
        "Its part is the mean over those that sell both.",
    ]
    return Table("closest_rivals", "Where lost sales go", heads, rows, notes, folded=15)
