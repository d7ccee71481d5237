"""The exported tables hold the stored numbers, in the right places."""

import csv

import polars as pl
import pytest

from snfp.reports import read_results
from snfp.reports.cells import number
from snfp.reports.elements import Table
from snfp.reports.spreadsheet import write_csv
from tests.reports.stored_runs import AWKWARD


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def keyed(report, name):
    return {next(iter(row.values())): row for row in read_csv(report / "tables" / f"{name}.csv")}


def test_estimates_set_the_single_pass_and_the_logits_beside_the_refined_estimate(report):
    price, sigma = (keyed(report, "estimates")[name] for name in ("price", "sigma[price]"))
    assert float(price["Random coefficients: Refined"]) == -7.145
    assert float(price["Random coefficients: Refined (standard error)"]) == 0.101
    assert float(price["Random coefficients: Single pass"]) == pytest.approx(-7.095)
    assert (float(price["Plain logit: OLS"]), float(price["Plain logit: IV"])) == (-1.793, -1.663)
    assert sigma["Plain logit: IV"] == ""


def test_the_summary_and_the_ledger_are_in_percent_and_add_up(report):
    assert float(keyed(report, "data_summary")["Outside share (%)"]["Mean"]) == pytest.approx(97.8)
    ledger = keyed(report, "ledger")
    assert list(ledger) == ["Used", "No units sold", "Total"]
    assert float(ledger["No units sold"]["Rows (%)"]) == pytest.approx(100 * 3320 / 50000)
    assert float(ledger["Total"]["Rows"]) == 50000


def test_matrices_have_sales_down_and_prices_across(report):
    pairs = pl.read_parquet((report / "summaries" / "pairs.parquet").read_bytes())
    first, third = AWKWARD[0], AWKWARD[2]
    stored = pairs.filter(product=first, other=third).row(0, named=True)
    assert float(keyed(report, "elasticity_matrix")[first][third]) == stored["elasticity_mean"]
    assert float(keyed(report, "diversion_matrix")[first][third]) == pytest.approx(100 * stored["diversion_mean"])
    gains = {other: gain for product, other, _, gain in pairs.rows() if product == first != other}
    assert keyed(report, "closest_rivals")[first]["Closest rival"] == max(gains, key=gains.get)


def test_variants_have_a_column_each_and_say_why_one_is_empty(report):
    price = keyed(report, "variants")["price"]
    assert (float(price["Main"]), float(price["wide market"]), price["'=1+1"]) == (-7.145, pytest.approx(-6.945), "")
    assert "=1+1 has no estimate: There are too few instruments." in (report / "tables" / "variants.tex").read_text()


def test_scenarios_subsamples_groups_and_history_keep_their_numbers(report):
    assert float(keyed(report, "scenario_1")[AWKWARD[0]]["Share change (%)"]) == pytest.approx(-16)
    assert float(keyed(report, "scenarios")["dearer"]["Sales change (%)"]) == pytest.approx(-3.1)
    assert float(keyed(report, "scenario_1_firms")["Rival"]["Price change (%)"]) == pytest.approx(0.1)
    assert float(keyed(report, "conduct_pairs")["bertrand"]["Effective F"]) == pytest.approx(41)
    rows = {(row["Parameter"], row["Sample"]): row for row in read_csv(report / "tables" / "subsamples.csv")}
    stored = read_results(report)["subsamples"][1]["parameters"]["price"]
    assert float(rows["price", "5%"]["RMSE"]) == stored["rmse"]
    assert float(rows["price", "5%"]["Within 10% (%)"]) == pytest.approx(100 * stored["within_10_percent"])
    assert keyed(report, "groups")["chain"]["Why not estimated"] == "Too few markets."
    assert [float(row["Markets"]) for row in keyed(report, "history").values()] == [9336, 9335, 9334, 9333]


def test_a_spreadsheet_gets_text_it_will_not_run_and_numbers_it_can_use(tmp_path):
    formulas = ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1"]
    names = [*formulas, *AWKWARD[2:], 'a,"b"\nc', "007"]
    write_csv(Table("t", "T", ["=head", "x"], [[name, number(-1 / 3)] for name in names]), tmp_path / "t.csv")
    rows = read_csv(tmp_path / "t.csv")
    assert [row["'=head"] for row in rows] == [f"'{name}" if name in formulas else name for name in names]
    assert {float(row["x"]) for row in rows} == {-1 / 3}


def test_the_csv_has_the_rows_that_the_page_leaves_out(tmp_path):
    table = Table("t", "T", ["Store", "x"], [[str(index), number(index)] for index in range(3000)])
    write_csv(table, tmp_path / "t.csv")
    assert (len(table.shown), len(read_csv(tmp_path / "t.csv"))) == (250, 3000)
    assert "first 250 of 3,000 rows" in table.footnotes[0]


def test_intervals_are_the_stored_ones_and_other_estimates_stand_beside_the_reported(report):
    def numbers(name, row, *heads):
        return [float(keyed(report, name)[row][head]) for head in heads]

    assert numbers("intervals", "price", "Lower", "Upper", "p-value") == pytest.approx([-7.448, -6.943, 1e-9])
    steps = numbers("alternatives", "price", "Estimate: First step (2SLS)", "Estimate: Two-step")
    assert steps == pytest.approx([0.9 * -7.145, -7.145])
    errors = [f"Standard error: {head}" for head in ("As reported", "By store and week", "Ratio")]
    assert numbers("alternatives", "price", *errors) == pytest.approx([0.101, 0.303, 3])
    strength = numbers("identification", "price", "F, given the others", "Bias (standard errors)", "Effective clusters")
    assert strength == [8.5, -0.3, 7.4]
    ends = numbers("elasticities", "Own-price elasticity", "Mean, lower", "Mean, upper")
    assert ends == pytest.approx([-1.869 - 2.2622 * 0.021, -1.869 + 2.2622 * 0.021], abs=1e-5)
