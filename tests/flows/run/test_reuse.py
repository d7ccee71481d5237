"""Fingerprints, checkpoints, arriving files and a full disk, on toy stages."""

import os
import threading
import time
from collections import namedtuple
from dataclasses import replace
from pathlib import Path

import pytest

from snfp.data_prep.inputs import StillCopying
from snfp.flows.run import reuse
from snfp.flows.run.arrivals import settled
from snfp.flows.run.folder import RunFolder
from snfp.flows.run.reuse import Stage, execute
from snfp_core.errors import InputError, SnfpError
from snfp_core.runner import Serial


@pytest.fixture
def source(tmp_path):
    (tmp_path / "input.txt").write_text("one")
    return tmp_path / "input.txt"


@pytest.fixture
def copying(source):
    def work(job):
        (job.out / "copy.txt").write_text(source.read_text())
        return {"missing": float("nan")}

    return Stage("copy", work, (), "a setting", lambda: [source])


@pytest.fixture
def do(tmp_path):
    return lambda stage, **earlier: execute(stage, earlier, RunFolder(tmp_path), Serial(), 0)


def test_a_stage_is_reused_with_the_same_fragment(do, copying):
    first, second = do(copying), do(copying)
    assert (first.reused, second.reused) == (False, True)
    assert first.fragment == second.fragment and first.fragment["missing"] is None


def test_settings_files_code_and_earlier_stages_each_count(do, copying, source, monkeypatch):
    later = Stage("later", lambda job: {"saw": (job.folders["copy"] / "copy.txt").read_text()}, ("copy",), None)
    assert do(later, copy=do(copying)).fragment["saw"] == "one"
    assert not do(replace(copying, settings="another")).reused
    source.write_text("three")
    assert do(later, copy=do(copying)).fragment["saw"] == "three"
    monkeypatch.setattr(reuse, "code_version", lambda: "edited")
    assert not do(copying).reused


def emptied(path):
    os.truncate(path, 0)


def cut_short(path):
    os.truncate(path, 1)


def zeroed(path):
    """As when a file's length had reached the disk, and its last bytes had not."""
    size = path.stat().st_size
    os.truncate(path, size - 2)
    os.truncate(path, size)


@pytest.mark.parametrize("damage", [Path.unlink, emptied, cut_short, zeroed])
@pytest.mark.parametrize("victim", [lambda folder: folder / "copy.txt", lambda folder: folder.with_suffix(".json")])
def test_a_damaged_stage_is_done_again(do, copying, damage, victim):
    damage(victim(do(copying).folder))
    again = do(copying)
    assert not again.reused and (again.folder / "copy.txt").read_text() == "one"


def test_a_checkpoint_survives_a_failure_and_half_written_files_do_not(do, tmp_path):
    def work(job):
        assert not list(job.out.iterdir())
        (job.out / ".part.123.partial").touch()
        if not (job.keep / "checkpoint").exists():
            (job.keep / "checkpoint").write_text("halfway")
            raise KeyboardInterrupt
        return {"resumed": (job.keep / "checkpoint").read_text()}

    stage = Stage("long", work, (), None)
    with pytest.raises(KeyboardInterrupt):
        do(stage)
    done = do(stage)
    assert done.fragment["resumed"] == "halfway"
    assert set((tmp_path / "stages").rglob("*")) == {done.folder, done.folder.with_suffix(".json")}


@pytest.mark.parametrize("looks_corrupt", [False, True])
def test_a_file_that_grows_during_the_stage_is_not_taken_as_complete(do, copying, source, looks_corrupt):
    def work(job):
        source.write_text("one, two")
        if looks_corrupt:
            raise InputError("cut short")
        return {}

    with pytest.raises(StillCopying, match=r"input\.txt"):
        do(replace(copying, work=work))
    assert not do(copying).reused


def test_a_stalled_copy_is_waited_for(source, capsys):
    with source.open("a") as file:
        with pytest.raises(StillCopying, match=r"input\.txt"):
            settled(lambda: [source], 0, patience=0)
        threading.Timer(1.0, lambda: (file.write(", two"), file.close())).start()
        assert settled(lambda: [source], 0)[str(source)][0] == len("one, two")
    assert "Waiting for" in capsys.readouterr().err


def test_a_copy_from_another_machine_is_seen_by_its_growth(source, monkeypatch):
    pieces = ["a", "b", "c"]

    def meanwhile(seconds):
        if pieces:
            source.write_text(source.read_text() + pieces.pop())

    monkeypatch.setattr(time, "sleep", meanwhile)
    assert settled(lambda: [source], 3)[str(source)][0] == len("onecba")


def test_a_file_dated_in_the_future_does_not_block(source):
    os.utime(source, (time.time() + 1e6, time.time() + 1e6))
    assert list(settled(lambda: [source], 0.01, patience=0)) == [str(source)]


def test_too_little_disk_stops_a_stage_before_it_starts(do, copying, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: namedtuple("Usage", "free")(20e6))
    with pytest.raises(SnfpError, match=r"'copy' needs at least 35 MB, and 20 MB are free"):
        do(replace(copying, work=None, growth=1e7))
    assert not do(copying).reused
