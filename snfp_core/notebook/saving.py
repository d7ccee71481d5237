"""A result as one zip file: its settings and numbers as JSON, and the columns of the data that it uses as Parquet.

The blocks of the estimation are left out. They follow from the rest, so their layout is free to change.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype, is_object_dtype

from snfp_core.cell_results import CellKeys
from snfp_core.data.frames import as_text
from snfp_core.errors import ConvergenceError, InputError, SnfpError
from snfp_core.estimation.conclusion import Conclusion
from snfp_core.estimation.fit import Estimate
from snfp_core.files import jsonable, replacing
from snfp_core.model.integration import Scheme
from snfp_core.notebook.fitted import Fitted
from snfp_core.notebook.keywords import Arguments, without_none
from snfp_core.notebook.micro_keyword import without_purchases
from snfp_core.notebook.origin import Inputs, used_columns
from snfp_core.results import Results
from snfp_core.storage_faults import storage_faults
from snfp_core.validation import build_record

_FORMAT = 3  # 2 added a folder for each cell, and 3 the summaries and the markets that were built from sales
_RECORD = "result.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError)


class Saved(NamedTuple):
    results: Results
    fitted: Fitted


class SavedCell(NamedTuple):
    keys: CellKeys
    rows: np.ndarray
    outcome: Saved | SnfpError


class SavedCells(NamedTuple):
    cells: list[SavedCell]
    account: Results


def save(path: Path, saved: Saved) -> None:
    with _new_archive(path) as archive:
        _write(archive, "", saved)


def save_cells(path: Path, saved: SavedCells) -> None:
    listed = []
    with _new_archive(path) as archive:
        for number, (keys, rows, outcome) in enumerate(saved.cells):
            archive.writestr(f"{number}/rows.parquet", pd.DataFrame({"row": rows}).to_parquet())
            if isinstance(outcome, Saved):
                _write(archive, f"{number}/", outcome)
            reason = None if isinstance(outcome, Saved) else str(outcome)
            listed.append({"keys": keys, "reason": reason, "bad_input": isinstance(outcome, InputError)})
        archive.writestr(_RECORD, json.dumps({"format": _FORMAT, "cells": listed, "account": saved.account}, indent=1))


@contextmanager
def _new_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    if path.is_dir():
        raise InputError(f'{path}: this is a folder. Name a file, such as "result.zip".')
    try:
        with replacing(path, synced=True) as partial:
            partial.touch(mode=0o600)  # it holds rows of the data, and we can't know who may read those
            with zipfile.ZipFile(partial, "w") as archive:
                yield archive
    except OSError as error:
        raise InputError(f"{path}: can't be written ({error.strerror}). Name a file in a writable folder.") from None


def _write(archive: zipfile.ZipFile, folder: str, saved: Saved) -> None:
    inputs, estimate = saved.fitted.inputs, saved.fitted.conclusion.estimate
    data = _used_data(inputs)
    record = {
        "format": _FORMAT,
        "settings": without_none(asdict(without_purchases(inputs.arguments, saved.results))),
        "kinds": _kinds(data),
        "theta": estimate.theta.tolist(),
        "scheme": estimate.scheme._asdict(),
        "covariance": estimate.covariance.tolist(),
        "in_variance": estimate.in_variance.tolist(),
        "built": inputs.built,
        "summaries": list(saved.fitted.summaries),
        "results": saved.results,
    }
    archive.writestr(folder + _RECORD, json.dumps(record, indent=1))
    archive.writestr(f"{folder}data.parquet", _as_parquet(data))
    if inputs.agents:
        archive.writestr(f"{folder}agents.parquet", _as_parquet(inputs.agents.frame))
    for name, table in saved.fitted.summaries.items():
        archive.writestr(f"{folder}summaries/{name}.parquet", table.to_parquet())


def read_saved(path: Path) -> Saved | SavedCells:
    try:
        with storage_faults(path):
            content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a file that Result.save wrote, or a run's folder.") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            record = json.loads(archive.read(_RECORD))
            if record["format"] > _FORMAT:
                raise InputError(
                    f"{path}: a newer snfp saved this (format {record['format']}). Upgrade snfp to load it."
                )
            if "cells" not in record:
                return _read(archive, "")
            cells = [_read_cell(archive, f"{number}/", cell) for number, cell in enumerate(record["cells"])]
            return SavedCells(cells, record.get("account", {}))
    except _DAMAGE:
        raise InputError(f"{path}: this file is damaged, or Result.save did not write it. Save it again.") from None


def _read(archive: zipfile.ZipFile, folder: str) -> Saved:
    def table(name: str) -> pd.DataFrame:
        return pd.read_parquet(io.BytesIO(archive.read(f"{folder}{name}.parquet")))

    record = json.loads(archive.read(folder + _RECORD))
    data = _with_kinds(table("data"), record["kinds"])
    agents = table("agents") if f"{folder}agents.parquet" in archive.namelist() else None
    arguments = build_record(Arguments, record["settings"])
    inputs = Inputs.of_built(data, agents, arguments, {}) if record.get("built") else Inputs.of(data, agents, arguments)
    results = {"settings": jsonable(asdict(arguments))} | record["results"]
    estimate = Estimate(
        theta=np.array(record["theta"], float),
        scheme=Scheme(**record["scheme"]),
        covariance=np.array(record["covariance"], float),
        in_variance=np.array(record["in_variance"], bool),
        degrees=results["method"]["degrees_of_freedom"],
    )
    summaries = {name: table(f"summaries/{name}") for name in record.get("summaries", [])}
    return Saved(results, Fitted(inputs, Conclusion(estimate, results), summaries))


def _read_cell(archive: zipfile.ZipFile, folder: str, cell: dict[str, Any]) -> SavedCell:
    rows = pd.read_parquet(io.BytesIO(archive.read(f"{folder}rows.parquet")))["row"].to_numpy()
    if cell["reason"] is None:
        return SavedCell(cell["keys"], rows, _read(archive, folder))
    return SavedCell(cell["keys"], rows, (InputError if cell["bad_input"] else ConvergenceError)(cell["reason"]))


def _used_data(inputs: Inputs) -> pd.DataFrame:
    """With the dates that the report shows, and what the pipeline's stages found out about the shelf."""
    used = {*used_columns(inputs.arguments, list(inputs.data), inputs.agents), "date"}
    return inputs.data[[name for name in inputs.data if name in used or (inputs.built and name.startswith("_"))]]


def _kinds(frame: pd.DataFrame) -> dict[str, Any]:
    """The columns that formulas take as categories, and that Parquet might give back as plain numbers."""
    categories = {
        name: {"categories": dtype.categories.tolist(), "ordered": dtype.ordered}
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and is_numeric_dtype(dtype.categories)
    }
    return {"categories": categories, "objects": [name for name in frame if is_object_dtype(frame[name])]}


def _with_kinds(frame: pd.DataFrame, kinds: dict[str, Any]) -> pd.DataFrame:
    categories = {name: pd.CategoricalDtype(**levels) for name, levels in kinds["categories"].items()}
    return frame.astype(categories | dict.fromkeys(kinds["objects"], object))


def _as_parquet(frame: pd.DataFrame) -> bytes:
    index = frame.index
    levels = [_storable(index.get_level_values(level)) for level in range(index.nlevels)]
    columns = {name: _storable(pd.Index(column, tupleize_cols=False)) for name, column in frame.items()}
    return (
        pd.DataFrame(columns).set_axis(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]).to_parquet()
    )


def _storable(values: pd.Index) -> pd.Index:
    """Parquet has one plain type a column, so other labels become the text by which they are matched anyway."""
    if isinstance(values, pd.CategoricalIndex) and not is_numeric_dtype(values.categories):
        return values.rename_categories(as_text)
    return values.map(as_text, na_action="ignore") if infer_dtype(values).startswith("mixed") else values
