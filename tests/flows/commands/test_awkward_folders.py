"""Folders whose names mean something to a glob, a URL, a shell, a template or a Parquet reader."""

import os
import sys
from contextlib import nullcontext

import polars as pl
import pytest

import snfp
from snfp.data_prep.inputs import delivered_files
from snfp.flows.config.loading import load_config, require_separate_folders
from snfp_core.runner import Serial
from tests.flows.support import edit, results_of, sales_table, write_project

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows allows few of these names")

AWKWARD = 'proj [2024]/**/a*b? {{x,y}} 50%20 #1 $HOME/week=7/~it\'s "é 数" \\ <b>&'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / AWKWARD).mkdir(parents=True)
    return tmp_path / AWKWARD


@pytest.mark.slow
def test_check_run_and_report(run_here, folder, monkeypatch):
    table = sales_table(stores=12)
    config = write_project(folder, '[agents]\npath = "agents.csv"\nby = "store"\n[scenarios.dear]\n', table)
    edit(config, "[scenarios.dear]\n", "[scenarios.dear]\nprice_change = { Alder = 0.1 }\n")
    agents = [f"{store},{weight},{node}" for store in range(1, 13) for weight, node in [(0.5, -1), (0.5, 1)]]
    (folder / "agents.csv").write_text("\n".join(["store,weights,nodes0", *agents]))
    (folder / "sales" / "second.csv").unlink()
    table.slice(table.height // 2).write_parquet(folder / "sales" / "second [b].parquet")
    monkeypatch.chdir(folder.parent)
    relative = config.relative_to(folder.parent)

    assert "No problems found" in run_here("check", relative)
    with monkeypatch.context() as patch:  # the figures are slow, and are drawn below
        patch.setattr("snfp.reports.build_report", lambda run, out, **_: (out / "report.html").touch())
        run_here("run", relative)
    assert results_of(config)["markets"] == 360 and results_of(config)["scenarios"]
    run_here("report", relative.with_name("run"))
    assert "Nothing has changed" in run_here("run", config)
    assert snfp.read_results(folder / "run") == results_of(config)


@pytest.mark.slow
def test_simulate_montecarlo_and_cells(run_here, folder, no_report, monkeypatch):
    monkeypatch.setattr("snfp.flows.commands.simulations.open_runner", lambda *arguments: nullcontext(Serial()))
    monkeypatch.chdir(folder)
    run_here("simulate", "~[s]", "--markets", 50)
    assert "No problems found" in run_here("check", "~[s]/config.toml")
    run_here("montecarlo", "--markets", 50, "--replications", 2, "--estimators", "nfp", "--output", "[m].json")
    assert (folder / "[m].json").exists()

    config = write_project(
        folder, '[cells]\nby = ["half"]\n', sales_table(stores=8).with_columns(half=pl.col("store") % 2)
    )
    edit(config, 'random = "0 + price"', "")
    run_here("run", config)
    assert [cell["converged"] for cell in results_of(config)["cells"]] == [True, True]


def test_a_name_that_exists_is_no_pattern(tmp_path):
    config = write_project(tmp_path, table=sales_table(stores=1))
    (tmp_path / "years" / "2012").mkdir(parents=True)
    (tmp_path / "sales").rename(tmp_path / "years" / "2012" / "sales [new]")
    edit(config, 'path = "sales"', 'path = "years/*/sales [new]/f*.csv"')
    assert [path.name for path in delivered_files(load_config(config).main.data)] == ["first.csv"]

    (tmp_path / "[rs]un").mkdir()
    edit(config, "years/*/sales [new]/f*.csv", "[rs]un")
    require_separate_folders(load_config(config))  # as a pattern, it would match the output


def test_a_folder_whose_name_is_not_utf8_is_explained(run_here, tmp_path):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    for arguments in [("run", folder / "study.toml"), ("check", folder / "study.toml"), ("simulate", folder)]:
        assert "a name in this path is not UTF-8" in run_here(*arguments, status=2)
