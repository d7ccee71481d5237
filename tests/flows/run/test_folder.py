import errno
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import Mock

import pytest

from snfp.flows.run.folder import files_below, open_run_folder
from snfp.flows.run.manifest import MANIFEST
from snfp_core.errors import InputError, SnfpError
from snfp_core.storage_faults import StorageFault
from tests.flows.support import environment

OLD = {"results.json": "old", "report.html": "old", "tables/a.csv": "old", "matrices/m.parquet": "old"}
NEW = {"results.json": "new", "report.html": "new", "tables/a.csv": "new", "tables/b.csv": "new"}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def publish(root, files, **changes):
    with open_run_folder(root) as folder, folder.scratch("results-" + "0" * 16) as new:
        write(new, files)
        folder.publish(new, lambda name: True, **changes)


def visible(root):
    names = [name for name in files_below(root) if not name.startswith((".", "stages/", MANIFEST))]
    return {name: (root / name).read_text() for name in names}


def test_new_results_replace_ours_and_spare_the_users_files(tmp_path):
    theirs = {"notes.txt": "mine", "tables/mine.csv": "mine"}
    publish(tmp_path, OLD)
    write(tmp_path, theirs)
    publish(tmp_path, NEW)
    assert visible(tmp_path) == NEW | theirs
    assert not (tmp_path / "matrices").exists()


@pytest.mark.parametrize("name", ["report.html", "tables/b.csv", "tables"])
def test_a_users_file_in_the_way_stops_everything(tmp_path, name):
    write(tmp_path, {name: "mine"})
    with pytest.raises(InputError, match=f"{name}: this is in the way"):
        publish(tmp_path, NEW)
    assert visible(tmp_path) == {name: "mine"}


def hold_open(patch, held):
    """As on Windows, where a file that Excel has open can be neither replaced, renamed nor deleted."""

    def refusing(call):
        def refused(*paths, **options):
            if held in map(Path, paths):
                raise PermissionError(errno.EACCES, "Access is denied", str(held))
            return call(*paths, **options)

        return refused

    for name in ("replace", "rename", "unlink"):
        patch.setattr(os, name, refusing(getattr(os, name)))


@pytest.mark.parametrize("hard_links", [True, False])
@pytest.mark.parametrize("name", [*OLD, "tables/z.csv"])
def test_a_file_that_cannot_be_replaced_leaves_the_old_results_whole(tmp_path, monkeypatch, name, hard_links):
    old, new = OLD | {"tables/z.csv": "old"}, NEW | {"tables/z.csv": "new"}
    publish(tmp_path, old, stamp="old")
    manifest = (tmp_path / MANIFEST).read_text()
    with monkeypatch.context() as patch:
        hold_open(patch, tmp_path / name)
        if not hard_links:
            patch.setattr(os, "link", Mock(side_effect=OSError(errno.EPERM, "Operation not permitted")))
        with pytest.raises(SnfpError, match=f"{name}: this can't be replaced .* earlier results are as they were"):
            publish(tmp_path, new, stamp="new")
        assert visible(tmp_path) == old and (tmp_path / MANIFEST).read_text() == manifest
        assert not list((tmp_path / "stages").iterdir())
    publish(tmp_path, new)
    assert visible(tmp_path) == new


def test_files_are_on_the_disk_before_they_are_published_and_their_names_before_the_results(tmp_path, monkeypatch):
    events = []  # the inode of each file or folder that is synced, and the name of each file that arrives
    rename = os.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(os, "replace", lambda old, new: (rename(old, new), events.append(new.name)))
    publish(tmp_path, NEW)
    inodes = {name: (tmp_path / name).stat().st_ino for name in (*NEW, MANIFEST, "tables", ".")}
    assert {inodes[name] for name in NEW} <= set(events[: events.index(MANIFEST)])
    assert inodes["tables"] in events[events.index("b.csv") : events.index("results.json")]
    assert events[-3:] == [inodes[MANIFEST], MANIFEST, inodes["."]]


@pytest.mark.parametrize("held", [None, "tables/b.csv"])
def test_a_kill_at_any_step_of_publishing_or_of_putting_back_never_mixes_two_runs(tmp_path, monkeypatch, held):
    class Killed(BaseException):
        pass

    rename = os.replace
    for fatal_step in itertools.count():
        root, steps = tmp_path / str(fatal_step), itertools.count()
        publish(root, OLD, stamp="old")

        def dying(source, target, steps=steps, fatal_step=fatal_step):
            if next(steps) == fatal_step:
                raise Killed
            rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", dying)
            if held:
                hold_open(patch, root / held)
            try:
                with pytest.raises(SnfpError) if held else nullcontext():
                    publish(root, NEW, stamp="new")
                break
            except Killed:
                pass
        assert visible(root) in (OLD, NEW) or "results.json" not in visible(root)
        with open_run_folder(root) as folder:
            assert visible(root) == {"old": OLD, "new": NEW}[folder.manifest.stamp]
    assert fatal_step > len(NEW)


def test_pruning_removes_only_our_scratch_and_superseded_stages(tmp_path):
    a, b, c = (f"pilot-{digit * 16}" for digit in "abc")
    kept = [f"{a}.json", f"{a}/x", f"{b}.keep/x", "draft.txt", "pilot-notes/x"]
    removed = [f"{c}/x", f"{c}.json", f"{c}.keep/x", f"{a}.0123456789ab.partial/x", f".{a}.json.0123456789ab.partial"]
    publish(tmp_path, OLD, stages=[a])
    write(tmp_path / "stages", dict.fromkeys(kept + removed, ""))
    with open_run_folder(tmp_path) as folder:
        folder.prune(keep=[b])
    assert files_below(tmp_path / "stages") == sorted(kept)


def test_a_second_run_is_told_who_holds_the_folder_until_that_one_is_killed(tmp_path):
    script = (
        "import sys, pathlib; from snfp.flows.run.folder import open_run_folder\n"
        "with open_run_folder(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], env=environment(), **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(SnfpError, match=rf"another run \(process {holder.pid} of .* on .*, since 2"):
            publish(tmp_path, NEW)
        holder.kill()
    publish(tmp_path, NEW)
    assert visible(tmp_path) == NEW


@pytest.mark.parametrize(
    ("manifest", "message"),
    [({"format": 2, "novel": 1}, "a newer snfp"), ([], "damaged"), ({"files": ["../elsewhere.txt"]}, "damaged")],
)
def test_a_manifest_that_cannot_be_trusted_is_refused(tmp_path, manifest, message):
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=message):
        publish(tmp_path, NEW)


def test_output_that_is_a_file_is_explained(tmp_path):
    (tmp_path / "run").write_text("mine")
    with pytest.raises(InputError, match="can't write here"):
        publish(tmp_path / "run", NEW)


def interrupted(folder, monkeypatch):
    """Publish NEW as far as the manifest, as when the storage fails before the first rename and stays down."""

    def fail(*arguments, **options):
        patch.setattr(os, "replace", fail)
        raise OSError(errno.ESTALE, "Stale file handle")

    with folder.scratch("results-" + "0" * 16) as new, monkeypatch.context() as patch, pytest.raises(StorageFault):
        write(new, NEW)
        patch.setattr("pathlib.Path.unlink", lambda path, **_: path.name == "results.json" and fail())
        folder.publish(new, lambda name: True, stamp="new")


def test_a_retry_still_removes_the_old_files(tmp_path, monkeypatch):
    publish(tmp_path, OLD)
    with open_run_folder(tmp_path) as folder:
        interrupted(folder, monkeypatch)
        with folder.scratch("results-" + "0" * 16) as new:
            write(new, NEW)
            folder.publish(new, lambda name: True)
    assert visible(tmp_path) == NEW


def test_old_results_dont_pass_for_new_ones_that_were_deleted_with_the_stages(tmp_path, monkeypatch):
    publish(tmp_path, OLD, stamp="old")
    with open_run_folder(tmp_path) as folder:
        interrupted(folder, monkeypatch)
    shutil.rmtree(tmp_path / "stages")
    with open_run_folder(tmp_path) as folder:
        assert folder.manifest.stamp == "" and visible(tmp_path) == OLD
    publish(tmp_path, NEW)
    assert visible(tmp_path) == NEW


def test_a_later_release_may_add_keys_to_the_manifest(tmp_path):
    publish(tmp_path, OLD)
    (tmp_path / MANIFEST).write_text(json.dumps(json.loads((tmp_path / MANIFEST).read_text()) | {"added": 1}))
    publish(tmp_path, NEW)
    assert visible(tmp_path) == NEW


def test_stages_on_another_disk_are_refused_before_any_result_is_lost(tmp_path):
    if not os.path.isdir("/dev/shm") or os.stat("/dev/shm").st_dev == tmp_path.stat().st_dev:
        pytest.skip("there is no second file system")
    publish(tmp_path, OLD)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as elsewhere:
        (tmp_path / "stages").rmdir()
        (tmp_path / "stages").symlink_to(elsewhere)
        with pytest.raises(InputError, match="another disk"):
            publish(tmp_path, NEW)
    assert visible(tmp_path) == OLD


def test_a_file_system_without_locks_is_refused(tmp_path, monkeypatch):
    def no_flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", no_flock)
    with pytest.raises(InputError, match="no locks"):
        publish(tmp_path, NEW)
