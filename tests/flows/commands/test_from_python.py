"""`snfp.run` and `snfp.build_report`. The tests under Prefect are in scheduling/."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

import snfp
from snfp.flows.run.folder import open_run_folder
from snfp.flows.run.manifest import MANIFEST
from tests.flows.cluster.separate import Cluster
from tests.flows.support import (
    CONFIG,
    ROOT,
    all_ended,
    descendants,
    edit,
    environment,
    published,
    read_until,
    results_of,
    write_project,
)
from tests.installs import copy_clone, install_wheel, write_files

USERS_MODULES = {
    "data_prep.py": "OWNER = 'user'",
    "flows/weekly.py": "OWNER = 'user'",
    "reports/__init__.py": "OWNER = 'user'",
}
# It has no main guard, and its local run is inside an event loop, as in a notebook.
SCRIPT = """
import asyncio, json, logging, os, signal, sys
from pathlib import Path

import data_prep
import snfp

print("started")

def state():
    loggers = [logging.root, *map(logging.getLogger, ["asyncio", "distributed", "prefect", "tornado"])]
    return (
        dict(os.environ),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        signal.pthread_sigmask(signal.SIG_BLOCK, []),
        [(logger.level, list(logger.handlers)) for logger in loggers],
    )

async def cell():
    before = state()
    results = snfp.run("study.toml", direct=True, workers=1)
    assert state() == before
    return results

remote = snfp.run("remote.toml", direct=True, scheduler=sys.argv[1])
local = asyncio.run(cell())
assert local == json.loads(Path("run/results.json").read_text())
assert snfp.run(Path("study.toml")) == local
assert remote["parameters"] == local["parameters"]
snfp.build_report("run", "paper")

import flows.weekly, reports
print(data_prep.OWNER, flows.weekly.OWNER, reports.OWNER)
"""


@pytest.fixture
def stored_run(tmp_path):
    return shutil.copytree(ROOT / "tests" / "flows" / "stored_run", tmp_path / "run")


@pytest.mark.slow
def test_a_script_and_a_worker_run_among_the_users_own_data_prep_flows_and_reports(tmp_path):
    site = install_wheel(copy_clone(tmp_path / "clone"), tmp_path / "site")
    shutil.rmtree(site / "snfp_core")
    (site / "snfp_core").symlink_to(ROOT / "snfp_core")  # whose kernel is compiled already
    project = tmp_path / "project"
    write_project(project, "[elasticities]\nmatrices = true")  # which leaves one stage for the local workers
    write_files(project, USERS_MODULES | {"script.py": SCRIPT, "remote.toml": CONFIG})
    with ExitStack() as stack:
        cluster = Cluster(project, stack, PYTHONPATH=site)
        _, worker = cluster.add_worker()
        command = [sys.executable, "script.py", cluster.address]
        done = subprocess.run(command, cwd=project, env=environment(PYTHONPATH=site), capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (0, "started\nuser user user\n"), done.stderr
        assert cluster.client.run(lambda: __import__("data_prep").OWNER) == {worker: "user"}
    assert list((project / "run" / "matrices").iterdir())
    assert done.stderr.count("Nothing has changed") == 1
    assert "Random-coefficients logit" in (project / "paper" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_the_run_stops_with_its_caller(config, stop):
    write_files(config.parent, {"dask.py": "raise ImportError('this one belongs to the user')"})
    with subprocess.Popen(
        [sys.executable, "-c", "import snfp; snfp.run('study.toml', direct=True, workers=1)"],
        cwd=config.parent,
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        read_until(process, "clean ")
        children = descendants(process)
        os.killpg(process.pid, stop)
        assert process.wait() == -stop
        assert len(children) >= 2 and all_ended(children)
    assert not list((config.parent / "run").rglob("*.partial"))
    assert not (config.parent / "run" / "results.json").exists()


def test_errors_keep_their_kind_and_leave_no_process(config):
    before = psutil.Process().children()
    with open_run_folder(config.parent / "run"), pytest.raises(snfp.SnfpError, match="is using this folder") as caught:
        snfp.run(config)
    assert type(caught.value) is snfp.SnfpError
    edit(config, "linear", "liner")
    with pytest.raises(snfp.InputError, match=r"^study\.toml: \[model\] liner"):
        snfp.run(str(config))
    assert psutil.Process().children() == before


def test_stored_results_are_returned_and_the_summary_reaches_a_notebooks_stderr(config, run_here, no_report, capsys):
    run_here("run", config)
    assert snfp.run(config) == results_of(config)
    printed = capsys.readouterr()
    assert "Nothing has changed" in printed.err and "sigma[price]" in printed.err and printed.out == ""


def test_a_child_that_dies_is_explained(config, monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with pytest.raises(snfp.SnfpError, match=r"ended without results \(status 1\)"):
        snfp.run(config)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"config": None}, "config: None is not a path"),
        ({"config": {"model": {}}}, "is not a path"),
        ({"direct": "false"}, "direct: 'false' is not allowed"),
        ({"workers": 0}, "workers: 0 is not allowed"),
        ({"workers": True}, "workers: True is not allowed"),
        ({"workers": 1.5}, "workers: 1.5 is not allowed"),
        ({"scheduler": 8786}, "scheduler: 8786 is not allowed"),
        ({"scheduler": ""}, "scheduler: '' is not allowed"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:8786"}, "Give only one"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(snfp.InputError, match=message):
        snfp.run(**{"config": "absent.toml"} | arguments)


def test_a_report_goes_to_the_run_folder_by_default(stored_run, no_report):
    snfp.build_report(str(stored_run))
    assert (stored_run / "report.html").read_text() == "report"
    assert "report.html" in json.loads((stored_run / MANIFEST).read_text())["files"]  # so the next run may replace it


def test_a_report_does_not_replace_a_users_file_by_default(stored_run, no_report):
    (stored_run / "report.html").write_text("mine")
    before = published(stored_run)
    with pytest.raises(snfp.InputError, match="in the way"):
        snfp.build_report(stored_run)
    assert published(stored_run) == before
