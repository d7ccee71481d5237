"""The report's account of the shelf, of coverage and of pooled markets."""

from matplotlib.figure import Figure

from snfp.reports.sections.data import data
from snfp.reports.sections.zeros import zeros
from snfp.reports.stored_run import Run
from tests.reports.stored_runs import full_results, write_run

FACTS = {
    "period": "month",
    "area": ["chain", "region"],
    "zero_sales": {"unsold": 250, "on_shelf": 1000, "share": 0.25, "delisted": 40},
    "coverage": {
        "period": "week",
        "week": [1, 2, 5],
        "date": [None] * 3,
        "quantity": [900, 800, 100],
        "stores": [3, 3, 3],
        "products": [9, 8.5, 2],
        "breaks": [{"week": 5, "text": "Products leave."}],
    },
}


def blocks(folder, facts):
    results = full_results()
    results["data"] |= facts
    run = Run(write_run(folder, results))
    return {block.name: block for block in data(run).blocks + zeros(run).blocks if hasattr(block, "name")}


def test_the_shelf_follows_the_ledger(tmp_path):
    found = blocks(tmp_path, FACTS)
    assert list(found) == ["data_summary", "ledger", "coverage", "shelf"]
    assert [(row[1].value, row[2].value) for row in found["shelf"].rows] == [(750, 75), (250, 25), (1000, 100)]
    assert "40 product-months" in found["shelf"].notes[0]
    assert "share their chain and region, in one month" in found["data_summary"].notes[0]


def test_the_figure_leaves_empty_weeks_blank_and_marks_the_break(tmp_path):
    axes = Figure().add_subplot()
    blocks(tmp_path, FACTS)["coverage"].panels[0](axes)
    series, mark = axes.lines
    assert [str(value) for value in series.get_ydata()] == ["900.0", "800.0", "nan", "100.0"]
    assert list(mark.get_xdata()) == [5, 5]


def test_a_run_stored_without_them_has_neither(tmp_path):
    assert list(blocks(tmp_path, {})) == ["data_summary", "ledger"]
