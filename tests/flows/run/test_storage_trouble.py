"""Stale NFS handles and power cuts, with the failing calls mocked."""

import errno
import gzip
import io
import os
import zipfile
from pathlib import Path

import polars as pl
import pytest

from snfp import reports
from snfp.data_prep import storage
from snfp.data_prep.inputs import delivered_files
from snfp.data_prep.settings import Data
from snfp.data_prep.tables.delimited import Reading
from snfp.data_prep.tables.formats import read_table
from snfp.flows import failures
from snfp.flows.config.loading import load_config
from snfp.flows.run.engine import Direct
from snfp.flows.run.pipeline import open_run
from snfp_core.durability import signature
from snfp_core.errors import InputError
from snfp_core.estimation.checkpoints import FolderCheckpoints
from snfp_core.storage_faults import StorageFault, storage_faults
from tests.flows.support import ROOT, edit, results_of

STALE = os.strerror(errno.ESTALE)


def go_stale(monkeypatch, call, victim, times=10**9):
    """Make a function such as `os.stat` fail on one path. The list that is returned grows with each failure."""
    module, name = call
    real, failed = getattr(module, name), []

    def stale(path, *arguments, **options):
        if str(path) == str(victim) and len(failed) < times:
            failed.append(path)
            raise OSError(errno.ESTALE, STALE, str(path))
        return real(path, *arguments, **options)

    monkeypatch.setattr(module, name, stale)
    return failed


class StaleFile(io.BytesIO):
    """Its first bytes can be read."""

    def read(self, size=-1):
        if size != 8:
            raise OSError(errno.ESTALE, STALE)
        return super().read(size)


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("sales.csv", content)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_a_handle_that_goes_stale_midway_is_no_damaged_file(tmp_path, monkeypatch, pack):
    (path := tmp_path / "sales.csv").write_bytes(content := pack(b"a,b\n1,2\n"))
    monkeypatch.setattr(Path, "open", lambda *arguments: StaleFile(content))
    with pytest.raises(StorageFault, match=rf"sales\.csv.*: the storage failed \({STALE}\)") as caught:
        list(read_table(path, Reading()))
    assert failures.is_transient(caught.value)


def test_a_library_that_keeps_only_the_words_is_understood(tmp_path, monkeypatch):
    def stale(*arguments, **options):
        raise pl.exceptions.ComputeError(f"parquet: {STALE} (os error {errno.ESTALE})")

    pl.DataFrame({"a": [1]}).write_parquet(path := tmp_path / "sales.parquet")
    monkeypatch.setattr("pyarrow.parquet.ParquetFile", stale)
    with pytest.raises(StorageFault, match=r"sales\.parquet"):
        list(read_table(path, Reading()))
    with pytest.raises(InputError), storage_faults(path):
        raise InputError(f"line 3: {STALE!r} is not a price.")


@pytest.mark.parametrize("pattern", ["sales", "sales/*/*.csv", "sales/**/*.csv"])
@pytest.mark.parametrize("call", ["listdir", "stat"])
def test_a_folder_that_does_not_answer_is_never_left_out(tmp_path, monkeypatch, pattern, call):
    files = [tmp_path / "sales" / year / "week.csv" for year in ("2011", "2012")]
    for path in files:
        path.parent.mkdir(parents=True)
        path.touch()
    data = Data(layout="table", path=tmp_path / pattern)
    assert delivered_files(data) == files
    go_stale(monkeypatch, (os, call), files[1].parent)
    with pytest.raises(StorageFault, match="2012"):
        delivered_files(data)


@pytest.mark.parametrize("name", ["results.json", "summaries/products.parquet"])
def test_stored_results_that_do_not_answer_are_not_called_damaged(tmp_path, monkeypatch, name):
    run = ROOT / "tests" / "flows" / "stored_run"
    go_stale(monkeypatch, (Path, "open"), run / name)
    with pytest.raises(StorageFault, match=name):
        reports.build_report(run, tmp_path)


class Retrying(Direct):
    """Prefect's rule, without its delays."""

    def call(self, name, step):
        try:
            return step()
        except Exception as error:
            if not failures.is_transient(error):
                raise
        return step()


@pytest.mark.slow
def test_a_run_outlasts_stale_handles_and_then_a_power_cut(run_here, config, no_report, monkeypatch):
    monkeypatch.setattr(failures, "_SHORT_DELAYS", (0, 0))
    edit(config, 'random = "0 + price"', "")
    places = [
        ((Path, "open"), config),
        ((os, "stat"), config.parent / "sales"),
        ((Path, "open"), config.parent / "sales" / "second.csv"),
        ((Path, "open"), config.parent / "population.csv"),
    ]
    failed = [go_stale(monkeypatch, call, path, times=1) for call, path in places]
    with open_run(load_config(config)) as run:
        assert not run.unchanged()
        unharmed = run.execute(Retrying())
    assert all(failed) and unharmed["markets"] == 1200

    root = config.parent / "run"
    for path in [*root.glob("stages/clean-*/part-*"), *root.glob("stages/design-*/**/*.arrays")]:
        path.write_bytes(bytes(path.stat().st_size))  # the first are links into the cache of cleaned files
    (root / "summaries" / "products.parquet").write_bytes(b"")
    assert "2 cleaned" in run_here("run", config)
    assert results_of(config)["parameters"] == unharmed["parameters"]
    assert pl.read_parquet(root / "summaries" / "products.parquet").height == 4


@pytest.mark.parametrize("lost", [slice(0, 4096), slice(400_000, 500_000), slice(-1, None)])
def test_zeros_in_a_large_file_are_noticed(tmp_path, lost):
    content = bytearray(b"x" * 1_000_000)
    storage.keep(tmp_path / "kept", lambda folder: {"bytes": (folder / "part").write_bytes(content)})
    assert storage.is_kept(tmp_path / "kept")
    content[lost] = bytes(len(content[lost]))
    (tmp_path / "kept" / "part").write_bytes(content)
    assert signature(tmp_path / "kept" / "part")[0] == 1_000_000 and not storage.is_kept(tmp_path / "kept")


def test_an_emptied_checkpoint_is_no_checkpoint(tmp_path):
    checkpoints = FolderCheckpoints({}, lasting=tmp_path)
    checkpoints.keep_unfinished(7)
    assert checkpoints.recall_unfinished(int) == 7
    (tmp_path / "progress.json").write_bytes(b"")
    assert checkpoints.recall_unfinished(int) is None
