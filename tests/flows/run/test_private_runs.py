"""A run's files against its inputs' permissions. The tests of Prefect do the same for whole commands."""

import os
from pathlib import Path

import pytest

import snfp
from snfp.flows.run.folder import open_run_folder
from tests.flows.strangers import readable_by_others
from tests.flows.support import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits")


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    assert os.umask(before) == 0o022


def test_earlier_files_follow_an_input_that_becomes_private(config, run_here, no_report):
    run = config.parent / "run"
    run_here("run", config)
    (run / "notes.txt").write_text("mine")
    assert {run / "results.json", run / "stages"} <= set(readable_by_others(run))
    (config.parent / "population.csv").chmod(0o600)
    assert "Nothing has changed" in run_here("run", config)
    assert readable_by_others(run) == [run / "notes.txt"]


def test_a_remote_workers_files_are_hidden_before_they_are_published(config):
    config.chmod(0o600)
    with open_run_folder(config.parent / "run", [config]) as folder, folder.scratch("results-" + "0" * 16) as new:
        (new / "results.json").touch()
        (new / "results.json").chmod(0o644)
        folder.publish(new, lambda name: True)
    assert (folder.root / "results.json").exists() and readable_by_others(folder.root) == []


def test_a_private_file_that_arrives_midway_closes_the_folder(config):
    with open_run_folder(config.parent / "run", [config]) as folder, folder.scratch("clean-" + "0" * 16) as new:
        assert new in readable_by_others(folder.root)
        config.chmod(0o600)
        folder.keep_as_private_as([config])
        assert readable_by_others(folder.root) == []


def test_a_disk_that_keeps_no_permissions_gets_one_warning(config, monkeypatch, capsys):
    (config.parent / "run" / "stages" / "old").mkdir(parents=True)
    config.chmod(0o600)
    monkeypatch.setattr(Path, "chmod", lambda *arguments: None)
    with open_run_folder(config.parent / "run", [config]) as folder:
        folder.hide_earlier_files()
    assert capsys.readouterr().err.count("can be read by people who can't read the inputs") == 1


@pytest.mark.slow
def test_a_report_built_elsewhere_is_as_private_as_its_run(tmp_path):
    (tmp_path / "run").mkdir(mode=0o700)
    (tmp_path / "run" / "results.json").write_bytes((ROOT / "tests/flows/stored_run/results.json").read_bytes())
    snfp.build_report(tmp_path / "run", tmp_path / "paper" / "out")
    assert (tmp_path / "paper" / "out" / "report.html").exists() and readable_by_others(tmp_path / "paper") == []
