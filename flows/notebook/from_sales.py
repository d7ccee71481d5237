"""`estimate(sales, ..., markets=...)`: the pipeline's own data stages, in a private folder that lasts for the call."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import polars as pl

from snfp.data_prep.markets.splitting import cells_in
from snfp.flows.config.loading import Settings
from snfp.flows.failures import explaining_full_disk
from snfp.flows.notebook.staged_markets import inputs_in, shared_tables, summaries_in
from snfp.flows.run.cell_run import own_settings
from snfp.flows.run.plan import after_cleaning, plan
from snfp.flows.run.reuse import Stage
from snfp.flows.stages.job import Job
from snfp_core.data.frames import as_text, to_pandas
from snfp_core.errors import InputError, SnfpError
from snfp_core.files import jsonable
from snfp_core.notebook.by_cell import Cell, CellResults
from snfp_core.notebook.keywords import Arguments, plain
from snfp_core.notebook.result import Result
from snfp_core.notebook.stages import result_of
from snfp_core.results import Results
from snfp_core.runner import Serial
from snfp_core.settings import Cells
from snfp_core.validation import build_record

_FILE_KEYS = ("path", "file", "mapping")


class Tables(NamedTuple):
    """The keywords that may hold frames, as the user gave them."""

    data: Any
    sales: Any
    markets: Any
    agents: Any
    purchases: dict[Path, pd.DataFrame]


def estimate_from_sales(tables: Tables, arguments: Arguments, cells: Cells | None) -> Result | CellResults:
    with TemporaryDirectory(prefix="snfp-") as name, explaining_full_disk(Path(name)):
        scratch = _Scratch(Path(name))
        try:
            return _estimate(_settings(tables, arguments, cells, scratch), scratch)
        except SnfpError as error:
            where = " In a notebook, the keys of [data] go in sales={...}." if "[data" in str(error) else ""
            raise type(error)(scratch.unnamed(str(error)) + where) from None


class _Scratch:
    """Frames become files here, each named for the keyword that it came in."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def filed(self, value: Any, place: str, is_file: bool = False) -> Any:
        """Plain tables, with a path in place of each frame, and without the keys that are None."""
        if is_file:
            return os.fspath(value) if isinstance(value, str | os.PathLike) else self._written(value, place)
        if isinstance(value, Mapping):
            given = {as_text(key): item for key, item in value.items() if item is not None}
            return {
                key: self.filed(item, place if key in _FILE_KEYS else f"{place}.{key}", key in _FILE_KEYS)
                for key, item in given.items()
            }
        if isinstance(value, list | tuple):
            return [self.filed(item, f"{place}[{number}]") for number, item in enumerate(value)]
        if isinstance(value, pd.DataFrame | pl.DataFrame):
            raise InputError(f'{place}: a frame goes under the key "file", as in {{"file": frame}}.')
        return plain(value)

    def run(self, stage: Stage, earlier: dict[str, Path], name: str) -> tuple[Path, Results]:
        out = self.folder / "stages" / name
        out.mkdir(parents=True)
        stage.files()  # refuses those that are missing
        return out, cast(Results, stage.work(Job(earlier, out, out, out.with_name(f"{name}-cache"), Serial())))

    def unnamed(self, value: Any) -> Any:
        """Plain JSON that calls each frame by its keyword, and not by a path that is about to vanish."""
        prefix = json.dumps(os.path.join(self.folder, ""))[1:-1]
        return json.loads(json.dumps(jsonable(value)).replace(prefix, ""))

    def _written(self, table: Any, place: str) -> str:
        path = self.folder / place
        if isinstance(table, pl.DataFrame):
            table.write_parquet(path)
        else:
            _plain_columns(table, place).to_parquet(path, index=False)
        return str(path)


def _plain_columns(table: Any, place: str) -> pd.DataFrame:
    """With the named levels of its index, and only the types that a Parquet file of sales would have."""
    if isinstance(table, pd.DataFrame):
        table = table.reset_index([name for name in table.index.names if name is not None and name not in table])
    frame = to_pandas(table, place).rename(columns=str)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column = pd.Series(np.asarray(column))
        if isinstance(column.dtype, pd.PeriodDtype):
            weekly = column.dtype.name.startswith("period[W")
            frame[name] = column.dt.end_time.dt.normalize() if weekly else column.map(str, na_action="ignore")
        elif pd.api.types.infer_dtype(column).startswith(("mixed", "interval", "unknown")):
            frame[name] = column.astype(object).map(as_text, na_action="ignore")
    return frame


def _settings(tables: Tables, arguments: Arguments, cells: Cells | None, scratch: _Scratch) -> Settings:
    for name in ("sales", "markets"):
        if not isinstance(given := getattr(tables, name), Mapping | None):
            raise InputError(f"{name}: a {type(given).__name__} is not allowed. Use a dict of settings.")
    data = scratch.filed(tables.sales or {}, "sales")
    if "path" in data:
        raise InputError("sales: path: the sales are the first argument, as a frame or a path. Remove this key.")
    markets = scratch.filed(tables.markets or {}, "markets")
    least = arguments.markets.min_mean_units
    if least and markets.setdefault("min_mean_units", least) != least:
        raise InputError("min_mean_units: it has another value in markets. Give only one of the two.")
    config = shared_tables(arguments) | {"output": str(scratch.folder), "markets": markets, "cells": cells}
    config["data"] = data | {"path": scratch.filed(tables.data, "data", is_file=True)}
    if tables.agents is not None:
        config["agents"] = asdict(arguments.agents) | {"path": scratch.filed(tables.agents, "agents", is_file=True)}
    if isinstance(weights := arguments.conduct.weights, dict):  # as a file, its periods may be spelt as the sales' are
        path = scratch.filed(pd.DataFrame(weights), "conduct.weights", is_file=True)
        config["conduct"] = replace(arguments.conduct, weights=Path(path))
    filed = {label: Path(scratch.filed(frame, str(label), is_file=True)) for label, frame in tables.purchases.items()}
    config["micro"] = {
        name: replace(moment, purchases=moment.purchases and filed.get(moment.purchases, moment.purchases))
        for name, moment in arguments.micro.items()
    }
    return build_record(Settings, config, Path.cwd())


def _estimate(settings: Settings, scratch: _Scratch) -> Result | CellResults:
    cleaning, splitting, *_ = plan(settings)
    clean, _ = scratch.run(cleaning, {}, "clean")
    if not settings.cells:
        return _from_clean_rows(settings, clean, scratch)
    split, account = scratch.run(splitting, {"clean": clean}, "split")
    cells = []
    for cell in cells_in(split):
        estimate = partial(_from_clean_rows, own_settings(settings, cell.keys), split / cell.name, scratch)
        found = Cell.of(cell.keys, np.zeros(0, int), estimate)
        if isinstance(found.outcome, SnfpError):
            found.outcome.args = (scratch.unnamed(str(found.outcome)),)
        cells.append(found)
    return CellResults.of(cells, scratch.unnamed(account | _described(settings)))


def _from_clean_rows(settings: Settings, clean: Path, scratch: _Scratch) -> Result:
    folder, account = scratch.run(after_cleaning(settings)[0], {"clean": clean}, f"markets-{clean.name}")
    inputs = inputs_in(folder, clean, settings, scratch.unnamed(account | _described(settings)))
    return result_of(inputs, summaries_in(folder, "labels"))


def _described(settings: Settings) -> Results:
    return {"settings": asdict(settings) | {"output": None}}
