import csv

import polars as pl
import pytest
from matplotlib.figure import Figure

from snfp.reports.cells import number
from snfp.reports.elements import Table
from snfp.reports.findings import findings
from snfp.reports.latex import latex_table
from snfp.reports.sections.substitution import substitution
from snfp.reports.spreadsheet import write_csv
from snfp.reports.stored_run import Run
from tests.reports.stored_runs import full_results, full_summaries, write_run

LONG = "Alder Farm organic Greek-style strained yogurt, plain, 4 x 6 oz"
LABELS = {"0011": LONG, "0012": "=Birch", "0013": "=Birch"}


@pytest.fixture
def run(tmp_path):
    ids = [*LABELS, "0014"]
    summaries = full_summaries(ids) | {
        "labels": pl.DataFrame({"product": list(LABELS), "label": list(LABELS.values())})
    }
    summaries["products"] = summaries["products"].with_columns(own_price_mean=pl.Series([-4.0, -1, -2, -3]))
    # The last product gains the most where it is sold, which is hardly anywhere.
    gain = pl.col("other").replace_strict({"0013": 0.2, "0014": 0.3}, default=0.1)
    markets = pl.when(other="0014").then(2).otherwise(100)
    summaries["pairs"] = summaries["pairs"].with_columns(diversion_mean=gain, markets=markets)
    return Run(write_run(tmp_path, full_results(ids), summaries))


def test_a_shared_label_brings_its_id(run):
    assert f"{LONG} is the most sensitive to its price, and =Birch (0012) the least" in findings(run)[1].lead


def test_a_csv_file_keeps_the_ids_and_adds_the_labels(run, tmp_path):
    write_csv(run.names.within(substitution(run).blocks[-1]), tmp_path / "rivals.csv")
    first, *_, last = csv.DictReader((tmp_path / "rivals.csv").read_text(encoding="utf-8-sig").splitlines())
    assert [first[head] for head in ("Product", "Closest rival", "Closest rival (label)")] == [
        "0011",
        "0013",
        "'=Birch",
    ]
    assert (last["Product"], last["Product (label)"]) == ("0014", "")


def test_in_latex_a_long_name_takes_its_own_line_where_the_numbers_leave_no_room(run):
    def latex(numbers):
        table = Table("t", "Title", ["Product", *["Elasticity"] * numbers], [["0011", *[number(1.0)] * numbers]] * 50)
        return latex_table(run.names.within(table))

    assert rf"\multicolumn{{8}}{{l}}{{{LONG}}}" in latex(7)
    assert f"{LONG} & 1.000" in latex(2)


def test_a_heat_map_shows_long_names_whole_and_numbers_its_columns(run):
    table = substitution(run).blocks[0]
    axes = Figure().add_subplot()
    table.heat_map.panels[0](axes)
    assert " ".join(axes.get_yticklabels()[0].get_text().split()) == f"{LONG} [1]"
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["[1]", "[2]", "[3]", "[4]"]
    assert latex_table(table).count("strained") == 1
