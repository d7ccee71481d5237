"""Whole reports, for runs with everything and for runs with next to nothing."""

import random
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

from snfp.reports import build_report
from snfp.reports.canvas import label
from snfp.reports.elements import Chart
from snfp.reports.plots import histogram, span
from snfp.reports.sections.comparisons import history
from snfp.reports.sections.elasticities import elasticities
from snfp.reports.sections.subsamples import subsamples
from snfp.reports.stored_run import Run
from tests.reports.stored_runs import AWKWARD, full_results, full_summaries, minimal_results, with_inference, write_run

pytestmark = pytest.mark.filterwarnings("error")


def build(folder, results, summaries=None):
    build_report(write_run(folder, results, summaries), folder / "out")
    page = (folder / "out" / "report.html").read_text(encoding="utf-8")
    page = page.replace("<wbr>", "")
    return " ".join(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL).split())


def panels(section, name):
    chart = next(block for block in section.blocks if isinstance(block, Chart) and block.name == name)
    for panel in chart.panels:
        axes = Figure().add_subplot()
        panel(axes)
        yield axes


def test_every_table_and_figure_is_linked_in_both_its_formats(report):
    page = (report / "report.html").read_text(encoding="utf-8")
    files = {
        path.relative_to(report).as_posix() for folder in ("tables", "figures") for path in (report / folder).iterdir()
    }
    assert set(re.findall(r'href="((?:tables|figures)/[^"]+)"', page)) == files
    names = {Path(file).stem for file in files}
    manual = (Path(__file__).parents[2] / "docs" / "report.md").read_text(encoding="utf-8")
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_250_products_take_far_less_than_10_mb(report):
    assert (report / "report.html").stat().st_size < 3e6


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not on PATH")
def test_names_stay_text_in_figures(report):
    figure = report / "figures" / "elasticity_matrix.pdf"
    text = subprocess.check_output(["pdftotext", "-raw", figure, "-"], encoding="utf-8")
    for name in (AWKWARD[0], AWKWARD[1], AWKWARD[3], "Crème brûlée"):
        assert name.replace(" ", "") in text.replace(" ", "")
    assert b"/Type3" not in figure.read_bytes()


def test_a_character_that_no_font_has_is_named():
    assert label("a\U000e0fffb\n c") == "a[U+E0FFF]b c"


def test_the_subsample_figure_marks_the_full_estimate_the_mean_and_the_pilot(report):
    run = Run(report)
    axes = list(panels(subsamples(run), "subsamples"))[4]
    drawn = run.summary("replications").filter(parameter="price", fraction=0.05)["value"]
    assert (axes.get_xlabel(), axes.get_title()) == ("price", "5% sample")
    marks = {line.get_linestyle(): line.get_xdata()[0] for line in axes.lines}
    assert marks == pytest.approx({"-": -7.145, "--": drawn.mean(), ":": 1.2 * -7.145})
    assert axes.get_xlim()[0] < marks[":"]


def test_the_line_over_time_breaks_at_missing_weeks(report):
    axes = next(panels(elasticities(Run(report)), "elasticity_over_time"))
    assert np.flatnonzero(np.isnan(axes.lines[0].get_ydata())).tolist() == [60]


def test_outliers_are_counted_and_do_not_squash_a_histogram():
    values = np.append(np.random.default_rng(0).normal(size=998), [1e6, -1e9])
    axes = Figure().add_subplot()
    histogram(axes, values, span(values))
    assert max(map(abs, axes.get_xlim())) < 5
    assert axes.patches[0].get_data().values.sum() == pytest.approx(99.8)
    assert axes.texts[0].get_text() == "2 off the scale"


def test_the_least_that_a_run_can_hold_still_makes_a_report(tmp_path):
    text = build(tmp_path, minimal_results())
    assert "The run raised no warnings" in text
    assert "no tables by product" in text
    assert not (tmp_path / "out" / "figures").exists()


@pytest.mark.parametrize(
    ("method", "heads"),
    [
        ({"method": "nfp"}, "Parameter Full-sample GMM Intercept"),
        ({"refined": False}, "Parameter Single pass Intercept"),
    ],
)
def test_an_estimate_is_not_called_refined_unless_it_was(tmp_path, method, heads):
    assert heads in build(tmp_path, minimal_results() | {"method": method})


def test_what_does_not_exist_is_explained(tmp_path):
    results = full_results()
    results["markups"]["unavailable"] = "Demand slopes upwards"
    results["parameters"]["sigma[price]"] |= {"estimate": 0.0, "std_error": None}
    results["data"]["input_rows"] = 50001
    summaries = {"pairs": full_summaries()["pairs"].with_columns(diversion_mean=None)}
    text = build(tmp_path, results, summaries)
    assert "Diversion is not reported" in text
    assert "Where lost sales go" not in text
    assert "Markups and costs are not reported. Demand slopes upwards." in text
    assert "Consumer surplus is not reported. Some consumers" in text
    assert "The data name no firms." in text
    assert "No standard error exists for sigma[price]" in text
    assert "the input had 50,001 rows" in text
    assert "Marginal cost" not in text


def test_a_rebuilt_report_is_the_same_whatever_the_users_matplotlib_settings(tmp_path):
    def files(out):
        build_report(tmp_path, out)
        return {path.name: path.read_bytes() for path in out.rglob("*.*")}

    write_run(tmp_path, minimal_results(), {"iterates": full_summaries()["iterates"]})
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "axes.facecolor": "black"}):
        first = files(tmp_path / "first")
        assert matplotlib.rcParams["text.usetex"]
    assert "iterates.pdf" in first
    assert first == files(tmp_path / "second")


def spoil(value, replacement):
    if isinstance(value, dict):
        kept = ("format", "fraction")
        return {key: item if key in kept else spoil(item, replacement) for key, item in value.items()}
    if isinstance(value, list):
        return [spoil(item, replacement) for item in value]
    return replacement(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


@pytest.mark.parametrize("case", ["null", "zero", "mixed"])
@pytest.mark.slow
def test_any_number_may_be_null_or_zero(tmp_path, case):
    rng = random.Random(0)
    replacement = {"null": lambda _: None, "zero": lambda _: 0.0, "mixed": lambda x: rng.choice([None, x, -x])}[case]
    summaries = {
        name: frame.with_columns(
            pl.Series(column, [replacement(value) for value in frame[column]], pl.Float64).fill_null(float("nan"))
            for column, kind in frame.schema.items()
            if kind == pl.Float64 and column != "fraction"
        )
        for name, frame in full_summaries(["A", "B"]).items()
    }
    text = build(tmp_path, spoil(with_inference(full_results(["A", "B"])), replacement), summaries)
    assert "Demand estimates" in text
    assert not re.search(r"\b(None|nan|inf|null)\b", text)
    assert "\N{EM DASH}" not in text[: text.index("Other warnings")]


@pytest.mark.parametrize(
    ("method", "said"),
    [
        ({"cluster": "row", "clusters": 900}, "robust to heteroskedasticity and not clustered"),
        ({"cluster": "store and week", "clusters": 30}, "by store and week (30 clusters in the coarser way)"),
        ({"weighting": "two_step", "weights_by": "store"}, "two-step GMM, by the moments of each store"),
        ({"small_sample_factor": 1.21}, "small-sample factor of 1.21"),
        ({"method": "nfp", "zeros": "exponential"}, "uses the exponential moment"),
    ],
)
def test_the_method_is_described(tmp_path, method, said):
    settings = {"estimation": {"cluster": ["store", "week"]}}
    text = build(
        tmp_path, minimal_results() | {"method": {"small_sample_factor": 1.001} | method, "settings": settings}
    )
    assert said in text
    assert ("small-sample" in text) == ("small_sample_factor" in method)


def test_a_sigma_at_zero_has_an_interval(tmp_path):
    results = minimal_results()
    results["parameters"]["sigma[price]"] = {"estimate": 0.0, "lower": 0.0, "upper": 0.75, "p_value": 1.0}
    text = build(tmp_path, results)
    assert "0.000 0.000 0.750 1.000" in text
    assert "sigma[price] has an interval but no standard error" in text
    assert "fixed" not in text


def test_withheld_elasticities_leave_a_reason_and_no_empty_figure(tmp_path):
    results = minimal_results() | {"elasticities": {"unavailable": "log(share) moves with the shares"}}
    results["history"] = [entry | {"own_price_mean": None} for entry in full_results()["history"]]
    blank = pl.selectors.matches("own_price|elasticity|diversion|markup|cost") * None
    summaries = {name: full_summaries()[name].with_columns(blank) for name in ("products", "weeks", "pairs", "sample")}
    text = build(tmp_path, results, summaries)
    assert "This run has no price elasticities. log(share) moves with the shares." in text
    assert "Own-price" not in text
    assert {path.stem for path in (tmp_path / "out" / "figures").iterdir()} == {"history"}
    titles = [axes.get_title() for axes in panels(history(Run(tmp_path)), "history")]
    assert len(titles) == len(results["parameters"])
