"""The choice of products, and products with several owners."""

import numpy as np
import polars as pl
import pytest

from snfp.data_prep.market_settings import Join, Markets
from snfp.data_prep.markets import exchange
from snfp_core.errors import InputError
from tests.data_prep.markets.panels import build, saved, table, warning

# Revenue is 50, 30, 15 and 5 in s0, and 10, 10, 75 and 5 in s1: 30%, 20%, 45% and 5% in all. p3 sells the most packs.
SALES = table(np.array([[[50, 30, 15, 500]], [[10, 10, 75, 500]]]))
SALES = SALES.with_columns(price=pl.when(product="p3").then(0.01).otherwise(1))


def products(found):
    return ["".join(name[1] for name in rows["product"]) for rows in found.rows.partition_by("store")]


@pytest.mark.parametrize(
    ("share", "top_by", "kept"),
    [
        (0.45, "week", ["2", "2"]),
        (0.75, "overall", ["02", "02"]),
        (0.76, "week", ["012", "012"]),
        (1, "week", ["0123", "0123"]),
        (0.75, "store", ["01", "2"]),
    ],
)
def test_revenue_share_keeps_the_fewest_products_that_reach_it(share, top_by, kept, tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "BUCKET_ROWS", 4)
    found = build(tmp_path, SALES, revenue_share=share, top_by=top_by)
    assert (products(found), found.codes) == (kept, [])


@pytest.mark.parametrize("rule", [{"top_products": 1, "top_by": "overall"}, {"revenue_share": 0.4}])
def test_the_overall_ranking_counts_only_rows_that_are_used(rule, tmp_path):
    sales = SALES.filter(pl.col("product") != "p3")
    copies = pl.concat([sales, *[sales.filter(product="p1")] * 4])
    assert products(build(tmp_path, copies, on_repeat="largest", **rule)) == ["2", "2"]
    stores = Join(saved(tmp_path, "s.csv", pl.DataFrame({"store": ["s0", "s1"], "zone": [1, 2]})), only={"zone": (1,)})
    assert products(build(tmp_path, sales, join=(stores,), **rule)) == ["0"]


def test_a_weekly_cut_is_announced_only_if_it_cuts(tmp_path):
    found = warning(build(tmp_path, SALES, top_products=3), "selected_products")
    assert found["severity"] == "grave"
    assert "25% of the rows, with 12% of the revenue" in found["message"]
    assert build(tmp_path, SALES, top_products=4).codes == []
    assert build(tmp_path, SALES, top_products=3, top_by="store").codes == []


@pytest.mark.parametrize("settings", [{"revenue_share": 85}, {"revenue_share": 0.8, "top_products": 3}])
def test_a_revenue_share_that_makes_no_sense_is_refused(settings):
    with pytest.raises(InputError, match="revenue_share"):
        Markets(**settings)


def test_a_product_with_two_owners_is_named_though_one_never_leads(tmp_path):
    sales = table(np.tile([9, 1, 5], (1, 3, 1))).with_columns(
        upc="product",
        firm=pl.col("product").replace({"p0": "North", "p1": "South", "p2": "South"}),
        product=pl.col("product").replace({"p0": "Alder", "p1": "Alder"}),
    )
    found = warning(build(tmp_path, sales), "several_owners")
    assert (found["severity"], "weeks: Alder (North, South)." in found["message"]) == ("caution", True)


def test_a_change_of_owner_is_a_note_and_reaches_the_weeks_without_a_sale(tmp_path):
    sales = table(np.array([[[1, 1], [0, 1], [1, 1], [0, 1], [1, 1]]]))
    sales = sales.with_columns(firm=pl.when(pl.col("t") < 2, product="p0").then(pl.lit("Old")).otherwise(pl.lit("New")))
    found = build(tmp_path, sales.filter(pl.col("units") > 0), unsold_rows=True)
    assert warning(found, "several_owners")["severity"] == "note"
    assert "p0 (from Old to New in week 2004-11-21)" in warning(found, "several_owners")["message"]
    assert found.rows.filter(product="p0")["firm"].to_list() == ["Old", "Old", "New", "New", "New"]
