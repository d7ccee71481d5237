"""The beer config, on a corner of the real panel."""

import json
import os

import polars as pl
import pytest

from tests.flows.support import ROOT


def codes(results):
    return {notice["code"] for notice in results["warnings"]}


@pytest.mark.slow
def test_both_remedies_find_demand_more_elastic_than_dropping_the_zeros_does(
    shared_data, tmp_path, run_here, no_report
):
    beer = pl.read_parquet(shared_data / "beer.parquet")
    stores = beer["store"].unique().sort().head(10)
    corner = beer.filter(pl.col("store").is_in(stores.implode()), pl.col("week").is_between(140, 170))
    corner.write_parquet(tmp_path / "beer.parquet")
    os.utime(tmp_path / "beer.parquet", (0, 0))
    (tmp_path / "beer.toml").write_text((ROOT / "configs" / "beer.toml").read_text())
    run_here("run", tmp_path / "beer.toml")

    results = json.loads((tmp_path / "runs" / "beer" / "results.json").read_text())
    dropped, fast, pooled = (results["variants"][name] for name in ("zeros_dropped", "fast_sellers", "brand_by_month"))
    assert "zero_sales" in codes(dropped) - codes(results)
    for remedy in (results, fast):
        assert remedy["elasticities"]["own_price_mean"] < dropped["elasticities"]["own_price_mean"] < -1
    assert results["rows"] == corner.height > 4 * pooled["rows"]
    merger = results["scenarios"]["miller_coors"]
    assert merger["firms"]["Coors"]["price_change_mean"] > 3 * merger["price_change_mean"] > 0
