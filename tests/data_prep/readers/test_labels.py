from dataclasses import replace

import polars as pl
import pytest

from snfp.data_prep.settings import Columns, Data
from snfp_core.errors import InputError
from tests.data_prep import deliveries as d

PANEL = d.simulate(weeks=4)


def labels(scratch, data, markets=d.PEAK):
    path = d.prepare(scratch, data, markets).folder / "markets" / "summaries" / "labels.parquet"
    return dict(pl.read_parquet(path).rows()) if path.exists() else {}


def by_upc(root, *others):
    rows = d.table_rows(PANEL)
    rows = [(*rows[0][:3], "brand", *rows[0][4:], *others), *((*row, *[row[0]] * len(others)) for row in rows[1:])]
    return Data(d.put(root / "sales.csv", d.lines(rows, ",")), columns=Columns(product="upc", size="ounces"))


@pytest.mark.parametrize(
    ("write", "settings", "product", "label"),
    [
        (d.write_iri, {"product": "upc"}, "00-01-99901-00012", "ACME 16OZ"),
        (d.write_iri, {"product": "upc", "label": "flavor_scent"}, "00-01-99901-00012", "PLAIN, 16 oz"),
        (d.write_nielsen, {"product": "upc"}, "009990100012", '"BIG CUP, 16 oz'),
        (d.write_nielsen_2021, {"product": "upc"}, "009990100012", "ACME, 16 oz"),
        (d.write_dominicks, {"mapping": None}, "99901012", "~NUTS, \xd5HONEY, 16 oz"),
    ],
)
def test_a_upc_takes_its_vendors_description_and_its_size_where_that_is_shared(
    tmp_path, write, settings, product, label
):
    assert labels(tmp_path, write(tmp_path / "in", PANEL, **settings))[product] == label


def test_a_product_with_a_name_needs_no_label(tmp_path):
    assert labels(tmp_path, d.write_dominicks(tmp_path / "in", PANEL)) == {}
    assert labels(tmp_path, d.write_table(tmp_path / "table", PANEL)) == {}


def test_a_table_gives_its_brand_or_the_column_that_is_named(tmp_path):
    data = by_upc(tmp_path / "in")
    assert list(labels(tmp_path, data).values()) == ["ACME, 6 oz", "ACME, 16 oz", "CRÈME, 8 oz", "CRÈME, 32 oz", "NA"]
    assert labels(tmp_path, replace(data, label="Firm"))["0099931"] == "NORTH DAIRY"


def test_a_description_that_varies_within_a_product_is_not_taken_for_its_label(tmp_path):
    assert labels(tmp_path, by_upc(tmp_path / "in", "description")) == {}


def test_a_second_description_of_a_upc_loses_no_sale(tmp_path):
    data = d.write_dominicks(tmp_path / "in", PANEL, mapping=None)
    with (tmp_path / "in" / "upccer.csv").open("a") as file:
        file.write("999,99901011,OTHER WORDS,6 OZ,12,-1\n")
    assert d.prepare(tmp_path, data).ledger == {"used": PANEL.height}


@pytest.mark.parametrize(("write", "name", "meant"), [(d.write_table, "frim", "firm"), (d.write_iri, "Levle", "Level")])
def test_a_misspelt_label_is_refused(tmp_path, write, name, meant):
    with pytest.raises(InputError, match=rf"\[data\] label: .*{name}.*Did you mean '{meant}'"):
        d.prepare(tmp_path, write(tmp_path / "in", PANEL, label=name))
