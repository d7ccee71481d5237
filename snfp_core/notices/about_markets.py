"""The warnings about the markets that were built from the input."""

from snfp_core.notices.kinds import Kind

ABOUT_MARKETS = {
    "data_lost": Kind(
        "caution",
        {"examples": "See the ledger's examples, and check that the loss doesn't select on demand."},
        gist="Much of the data could not be used",
    ),
    "selected_products": Kind(
        "grave",
        {
            "long_run": 'Choose by long-run sales, with [markets] top_by = "store" or "overall", or revenue_share.',
            "all": "Or remove top_products, and keep them all.",
        },
        gist="Products were chosen by their sales in each market",
    ),
    "coverage_break": Kind(
        "grave",
        {
            "filter": "If the file changed and the market didn't, use [data.filter] to keep the weeks on one side of "
            "the break, or the products and stores that are there throughout.",
            "figure": "The report plots volume, stores and products over time.",
        },
        gist="What the data cover changes abruptly",
    ),
    "several_owners": Kind(
        "caution",
        {"one_firm": "Unless that is meant, give all the UPCs and rows of a product one firm."},
        gist="Some products have several owners at once",
        touches="markups",
    ),
    "similar_names": Kind(
        "caution", {"spelling": "If they are one, spell them alike."}, gist="Some names differ only in their spelling"
    ),
    "join_incomplete": Kind(
        "caution",
        {"add_ids": "Add their ids to it, unless they are meant to be absent."},
        gist="A joined table lacks some ids",
    ),
    "missing_firms": Kind(
        "caution", {"fill": "Fill in their firms."}, gist="Some rows have no firm", touches="markups"
    ),
    "outlying_prices": Kind(
        "caution",
        {"limits": "Set [markets] outlier_ratio or price_range to leave them out."},
        gist="Prices far from their product's median were kept",
    ),
}
