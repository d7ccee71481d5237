"""`snfp report --shareable` after a real run, whose stores, chains and folder all carry a marker."""

import shutil
import subprocess

import polars as pl
import pytest

import snfp
from tests.flows.support import edit, sales_table, write_project

MARK = "qzx"


def marked_files(folder):
    def text(path):
        if path.suffix == ".parquet":
            return pl.read_parquet(path).write_csv()
        if path.suffix == ".pdf" and shutil.which("pdftotext"):
            return subprocess.check_output(["pdftotext", path, "-"], encoding="utf-8")
        return "" if path.suffix == ".png" else path.read_text(encoding="utf-8", errors="replace")

    files = [*folder.glob("report.html"), *folder.glob("cells.*"), *folder.glob("tables/*"), *folder.glob("figures/*")]
    # Pictures are embedded in base 64, where any few letters may occur.
    return {path.name for path in files if any(MARK in word for word in text(path).split() if "base64," not in word)}


@pytest.mark.slow
def test_the_copy_to_pass_on_names_no_store_chain_or_path(tmp_path, run_here):
    table = sales_table(stores=6, weeks=12).with_columns(
        store=pl.format(f"{MARK}{{}}", "store"),
        chain=pl.when(pl.col("store") <= 3).then(pl.lit(f"{MARK}east")).otherwise(pl.lit(f"{MARK}west")),
        units=pl.when(pl.int_range(pl.len()) == 0).then(-1).otherwise("units"),
    )
    config = write_project(tmp_path / MARK, '[cells]\nby = ["chain"]\n[groups]\nby = ["store"]\n', table)
    edit(config, 'random = "0 + price"\n', "")
    edit(config, '"1 + price"', '"1 + price + C(store)"')
    run_here("run", config)
    run = config.parent / "run"
    assert {"report.html", "cells.csv", "cells.parquet", "ledger.tex"} <= marked_files(run)

    assert "Read it before you send it" in run_here("report", run, "--shareable", tmp_path / "index")
    assert marked_files(tmp_path / "index") == set()
    assert pl.read_parquet(tmp_path / "index" / "cells.parquet")["chain"].str.starts_with("#").to_list() == [True] * 2

    snfp.build_report(run / "cells" / f"{MARK}east", tmp_path / "cell", shareable=True)
    assert marked_files(tmp_path / "cell") == set()
    assert "C(store)[#" in (tmp_path / "cell" / "tables" / "estimates.csv").read_text(encoding="utf-8")
    assert "new or empty folder" in run_here("report", run, "--shareable", tmp_path / "cell", status=2)
