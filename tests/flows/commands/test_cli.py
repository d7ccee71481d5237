"""The `snfp` command in processes of its own, on real Dask workers."""

import json
import os
import signal

import polars as pl
import pytest

from benchmarks.kills import kill_and_resume
from snfp.flows.commands.cli import main
from tests.flows.support import (
    all_ended,
    descendants,
    read_until,
    results_of,
    sales_table,
    snfp,
    start,
    write_project,
)

pytestmark = pytest.mark.slow

HEAVY = {"numpy", "scipy", "numba", "pandas", "polars", "pyarrow", "matplotlib", "dask", "distributed", "prefect"}
SUBSAMPLES = "[subsamples]\nfractions = [0.25]\nreplications = 20\n"
JUICE = """
output = "run"
[data]
layout = "table"
path = '{path}'
columns.size = "ounces"
[markets]
serving = 64
size = {{ peak_multiple = 2 }}
[model]
linear = "1 + price"
random = "0 + price"
instruments = "lag_price + I(lag_price**2) + I(lag_price**3)"
[estimation]
weighting = "2sls"
cluster = "market"
[variants.two_step.estimation]
weighting = "two_step"
[variants.2sls_clustered_by_store.estimation]
cluster = "store"
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    config = write_project(tmp_path_factory.mktemp("a folder"), SUBSAMPLES, sales_table(weeks=250))
    return config, snfp("run", config, "--direct", "--workers", 2)


def imports_of(*arguments):
    output = snfp(*arguments, PYTHONPROFILEIMPORTTIME=1)
    lines = [line for line in output.splitlines() if line.startswith("import time:")]
    return output, {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


def test_help_imports_nothing_heavy():
    output, imported = imports_of("--help")
    assert "snfp" in imported and not imported & HEAVY
    assert all(name in output for name in ("demo", "run", "check", "report", "simulate", "montecarlo", "schedule"))


@pytest.mark.parametrize("options", [["--direct"], []])
def test_an_unchanged_run_says_so_without_dask_prefect_or_numpy(finished, options):
    output, imported = imports_of("run", finished[0], *options)
    assert "Nothing has changed" in output and "sigma[price]" in output
    assert "snfp" in imported and not imported & HEAVY


def test_the_terminal_gets_no_library_logs(finished):
    assert len(finished[1].splitlines()) < 45
    assert not any(word in finished[1] for word in ("distributed", "INFO", "UserWarning"))


def test_workers_row_order_and_file_split_change_nothing(finished, tmp_path):
    config = write_project(tmp_path, SUBSAMPLES, sales_table(weeks=250).sample(fraction=1, shuffle=True, seed=1))
    snfp("run", config, "--direct", "--workers", 1)
    for key in ("parameters", "covariance", "elasticities", "subsamples"):
        assert results_of(config)[key] == results_of(finished[0])[key]
    first, second = (pl.read_parquet(path.parent / "run" / "elasticities") for path in (config, finished[0]))
    assert first.equals(second)


def test_the_juice_panel_agrees_with_pyblp(shared_data, tmp_path):
    reference = json.loads((shared_data / "orange_juice_reference.json").read_text())["plain"]
    config = tmp_path / "juice.toml"
    config.write_text(JUICE.format(path=shared_data / "orange_juice.csv"))
    snfp("run", config, "--direct")
    results = results_of(config)
    for entry, ours in {"2sls": results, **results["variants"]}.items():
        assert (ours["markets"], ours["rows"]) == (reference["markets"], reference["rows"])
        for name, theirs in reference[entry].items():
            assert abs(ours["parameters"][name]["estimate"] - theirs["estimate"]) < 0.05 * theirs["std_error"]
            assert ours["parameters"][name]["std_error"] == pytest.approx(theirs["std_error"], rel=0.02)
    for mean in ("own_price_mean", "cross_price_mean"):
        assert results["elasticities"][mean] == pytest.approx(reference[mean], abs=0.005)


@pytest.mark.parametrize("stop", [lambda pid: os.killpg(pid, signal.SIGINT), lambda pid: os.kill(pid, signal.SIGTERM)])
def test_ctrl_c_and_a_time_limit_stop_every_process(tmp_path, stop):
    config = write_project(tmp_path)
    with start("run", config, "--direct", "--workers", 2) as process:
        read_until(process, "markets ")
        children = descendants(process)
        stop(process.pid)
        output, _ = process.communicate()
    assert (process.returncode, output.splitlines()[-1]) == (1, "Interrupted. The same command resumes.")
    assert "Traceback" not in output and len(children) >= 2 and all_ended(children)
    assert not list((tmp_path / "run").rglob("*.partial"))


def test_killed_runs_resume_to_the_same_numbers(tmp_path):
    trials = list(kill_and_resume(write_project(tmp_path, SUBSAMPLES), kills=3, seed=0))
    assert not any(trial.problems for trial in trials)
    assert max(trial.gap for trial in trials) <= 1e-9
    assert sum(len(trial.killed_in) for trial in trials) == 3


def test_an_error_that_ctrl_c_causes_in_a_library_is_no_bug(monkeypatch, capsys):
    def interrupted_import(_):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        raise ImportError("initialization failed")

    monkeypatch.setattr("snfp.flows.commands.cli._dispatch", interrupted_import)
    monkeypatch.setattr("snfp.flows.commands.cli.prepare_process", lambda: None)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts by ignoring it
    status = main(["run", "study.toml"])
    signal.signal(signal.SIGINT, before)
    assert status == 1
    assert capsys.readouterr().err == "Interrupted. The same command resumes.\n"
