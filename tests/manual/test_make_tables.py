"""configs/make_tables.py gives back the real tables, from R files rebuilt from them in their sources' layouts."""

import runpy
import tarfile

import numpy as np
import pandas as pd
import pytest
import rdata

from tests.flows.support import ROOT

main = runpy.run_path(str(ROOT / "configs" / "make_tables.py"))["main"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_juice_comes_from_bayesms_archive(shared_data):
    juice = pd.read_csv(shared_data / "orange_juice.csv", nrows=11 * 20)
    per_ounce = (juice.price / juice.ounces).to_numpy().reshape(-1, 11).repeat(11, axis=0)
    wide = juice[["store", "week", "deal", "feat"]].assign(
        brand=juice.index % 11 + 1,
        logmove=np.log(juice.units * juice.ounces),
        profit=juice.margin,
        **{f"price{number + 1}": per_ounce[:, number] for number in range(11)},
    )
    rdata.write_rda("juice.rda", {"orangeJuice": {"yx": wide.sort_values("brand", ignore_index=True)}})
    with tarfile.open("bayesm.tar.gz", "w:gz") as archive:
        archive.add("juice.rda", "bayesm/data/orangeJuice.rda")
    main(["juice", "bayesm.tar.gz"])
    pd.testing.assert_frame_equal(pd.read_csv("orange_juice.csv"), juice)


@pytest.mark.filterwarnings("ignore:The .future.infer_string")
def test_beer_has_its_sales_and_the_firm_of_every_upc(shared_data):
    beer = pd.read_parquet(shared_data / "beer.parquet").drop_duplicates("upc", keep="last", ignore_index=True)
    sales = pd.DataFrame(
        {
            "STORE": beer.store.astype(str).astype(object),
            "UPC": beer.upc.astype(object),
            "WEEK": beer.week.astype(str).astype(object).astype("category"),
            "PRICE": beer.price,
            "MOVE": beer.units,
        }
    )
    descriptions = np.where(beer.upc == "7336097104", "OLD STYLE LT BEER 6pk", "BECK'S BEER 6pk").astype(object)
    items = pd.DataFrame({"DESCRIP": descriptions, "OZ": beer.ounces.to_numpy()}, pd.Index(beer.upc, object))
    with pd.option_context("future.infer_string", False):  # the writer predates pandas' own type for text
        rdata.write_rda("beer.rda", {"wber": sales, "upc": items[::-1].astype({"DESCRIP": object})})
    main(["beer", "beer.rda"])
    made, columns = pd.read_parquet("beer.parquet"), ["store", "week", "upc", "firm", "ounces", "units", "price"]
    pd.testing.assert_frame_equal(made[columns], beer[columns], check_dtype=False)
    assert len(made) == 287 and {"Heileman:OLD STYLE LIGHT", "M82488:BECKS"} <= set(made.brand)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_wrong_file_is_named_and_a_table_is_never_replaced(tmp_path, capsys):
    (tmp_path / "page.rda").write_text("<html>Not found</html>")
    (tmp_path / "beer.parquet").write_text("mine")
    for table, message in (("juice", "page.rda can't be read"), ("beer", "beer.parquet is already here")):
        with pytest.raises(SystemExit):
            main([table, "page.rda"])
        assert message in capsys.readouterr().err
    assert (tmp_path / "beer.parquet").read_text() == "mine" and not (tmp_path / "orange_juice.csv").exists()
