"""Results side by side."""

import re
import shutil
import subprocess

import pytest

import snfp
from tests.snfp_core import panel
from tests.snfp_core.support import run

HEAD = "50% & <more>"


@pytest.fixture(scope="module")
def results():
    data = panel.simulate()[0]
    logit = run(data, linear="0 + prices", random="", absorb="store", cluster="store", conduct={"model": "cournot"})
    return {"Logit": logit, HEAD: run(data, random="0 + x", integration="quadrature", nodes=4)}


def rows_of(latex):
    return [[cell.strip() for cell in line.removesuffix(r"\\").split(" & ")] for line in latex.splitlines()]


def test_each_number_stands_under_its_own_column(results):
    rows = rows_of(snfp.compare(list(results.values()), rename={"prices": "Price"}).to_latex())
    titles = [row[0] for row in rows]
    assert titles.index("x") < titles.index("Price") < titles.index(r"$\sigma$\textsubscript{x}")
    estimates, errors = rows[titles.index("Price") :][:2]
    for column, result in enumerate(results.values(), 1):
        entry = result.tidy().loc["prices"]
        assert float(estimates[column].replace("$-$", "-")) == pytest.approx(entry.estimate, abs=5e-4)
        assert float(errors[column].strip("()")) == pytest.approx(entry.std_error, abs=5e-4)
    assert ["Conduct", "cournot", "bertrand"] in rows
    assert ["Effects: store", "Yes", "No"] in rows and rows[titles.index("x")][1] == "---"


def test_text_and_html_name_the_grave_warnings(results):
    table = snfp.compare(results)
    assert re.search("Grave warnings for Logit: .*few_clusters", repr(table))
    assert "50% &amp; &lt;more&gt;" in table._repr_html_() and HEAD not in table._repr_html_()


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
def test_the_table_compiles_and_reads_as_it_was_typed(results, tmp_path):
    snfp.compare(results).to_latex(tmp_path / "table.tex", caption="Price #1")
    start = r"\documentclass{article}\usepackage{array,booktabs,graphicx,longtable}\begin{document}"
    (tmp_path / "paper.tex").write_text(start + r"\input{table}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert all(part in text for part in ("Price #1", "50% &", "<more>", "<0.001"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: snfp.compare([]), "no results"),
        (lambda results: snfp.compare({"Run": "runs/study"}), "snfp.load"),
        (lambda results: snfp.compare(results, rename={"price": "Price"}), "Did you mean 'prices'"),
        (lambda results: snfp.compare(results, rename={"prices": "x"}), "two parameters called 'x'"),
        (lambda results: snfp.compare(results).to_latex(label="a}b"), "label"),
        (lambda results: snfp.build_report(results["Logit"]), "no folder of its own"),
    ],
)
def test_mistakes_are_explained(results, call, message):
    with pytest.raises(snfp.InputError, match=message):
        call(results)
