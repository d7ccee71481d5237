import itertools
import json
import os
import subprocess
import sys

import pytest

from flows.run_folder import MANIFEST, files_below, open_run_folder
from snfp_core.errors import InputError, SnfpError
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


def test_a_kill_at_any_step_of_publishing_never_mixes_two_runs(tmp_path, monkeypatch):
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
            try:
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
        "import sys, pathlib; from flows.run_folder import open_run_folder\n"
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
