"""A run's folder as a notebook's result."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import polars as pl

from snfp.data_prep.markets.splitting import cells_in
from snfp.flows.config.loading import Settings
from snfp.flows.notebook.staged_markets import inputs_in, summaries_in
from snfp.flows.run.folder import CELLS, RESULTS, RunFolder
from snfp.reports import read_results
from snfp.reports.doubts import graded_warnings
from snfp.reports.reading import dig
from snfp_core.cell_results import CellKeys
from snfp_core.errors import ConvergenceError, InputError
from snfp_core.estimation.checkpoints import FolderCheckpoints
from snfp_core.estimation.conclusion import Conclusion
from snfp_core.files import read_json
from snfp_core.notebook.by_cell import Cell, CellResults
from snfp_core.notebook.fitted import Fitted
from snfp_core.notebook.keywords import with_open_ends, without_none
from snfp_core.notebook.result import Result
from snfp_core.results import Results
from snfp_core.validation import build_record

# If these come out as the run stored them, then the markets, the agents and the owners are still the run's own.
_CHECKED = (("elasticities", "own_price_mean"), ("elasticities", "cross_price_mean"), ("markups", "markup_mean"))
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, StopIteration, pl.exceptions.PolarsError)


def open_results(folder: Path) -> Result | CellResults:
    folder = folder.resolve()
    results = _read(folder)
    if "cells" not in results:
        return Result(results, StoredRun(folder, results))
    cells = []
    for entry in results.pop("cells"):
        own = folder / CELLS / Path(entry.get("folder") or "").name
        outcome = cast(Result, open_results(own)) if entry["converged"] else ConvergenceError(entry["reason"])
        cells.append(Cell(entry["keys"], np.zeros(0, int), outcome))
    return CellResults.of(cells, results)


def _read(folder: Path) -> Results:
    results = read_results(folder)
    return cast(Results, results | {"warnings": graded_warnings(results)})


@dataclass(frozen=True)
class StoredRun:
    """Called, it reads the run's markets and estimate from its stages."""

    folder: Path
    results: Results

    def __call__(self) -> Fitted:
        try:
            stages = self._stages()
            inputs = inputs_in(stages["shuffle"], stages["clean"], self._settings(), {})
            estimate = FolderCheckpoints(stages).recall("refine", Conclusion).estimate
        except _UNREADABLE:
            raise self._refusal("its stages/ are gone, or another version of snfp wrote them") from None
        summaries = summaries_in(self.folder, "iterates", "replications", "labels")
        fitted = Fitted(inputs, Conclusion(estimate, self.results), summaries)
        stored = [entry["estimate"] for entry in self.results["parameters"].values()]
        again = fitted.measured.results
        same_means = all(_agree(dig(again, *keys), dig(self.results, *keys)) for keys in _CHECKED)
        if not (same_means and sorted(stored) == sorted(estimate.theta)):
            raise self._refusal("the run, or a file that its config names, has changed since these results")
        return fitted

    def stands(self) -> bool:
        """Whether the folder still holds these results, and not those of a later run."""
        return (self.folder / RESULTS).exists() and _read(self.folder) == self.results

    def _settings(self) -> Settings:
        tables = without_none(self.results["settings"])
        bounds = tables["estimation"]["bounds"]  # JSON has no infinity
        bounds |= {name: with_open_ends(ends) for name, ends in bounds.items()}
        if ends := tables["markets"].get("price_range"):
            tables["markets"]["price_range"] = with_open_ends(ends)
        return build_record(Settings, tables)

    def _stages(self) -> dict[str, Path]:
        if keys := self.results.get("cell"):
            return _stages_of_cell(RunFolder(self.folder.parents[1]), keys)
        run = RunFolder(self.folder)
        return _by_stage(run.stages, run.manifest.stages)

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self.folder}: this needs the run's markets, but {cause}. Repeat snfp run, and load the folder again. "
            "The stored elasticities by row are in its elasticities/."
        )


def _by_stage(folder: Path, names: list[str]) -> dict[str, Path]:
    """The main specification's stages come before its variants'."""
    return {name.partition("-")[0]: folder / name for name in reversed(names)}


def _stages_of_cell(run: RunFolder, keys: CellKeys) -> dict[str, Path]:
    split = _by_stage(run.stages, run.manifest.stages)["split"]
    clean = next(split / cell.name for cell in cells_in(split) if cell.keys == keys)
    records = ((path, read_json(path)["fragment"]) for path in run.stages.glob("cells-*/cell-*/stages/cell-*.json"))
    path, fragment = next(record for record in records if record[1]["entry"]["keys"] == keys)
    return _by_stage(path.parent, fragment["stages"]) | {"clean": clean}


def _agree(again: Any, stored: Any) -> bool:
    return stored is None or (again is not None and math.isclose(again, stored, rel_tol=1e-6))
