"""The report on a notebook's result, from the files that a run would have published."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import polars as pl
from pandas.api.types import is_numeric_dtype

from snfp.flows.notebook.from_run import StoredRun
from snfp.flows.run.folder import RESULTS
from snfp.flows.stages import stored
from snfp.flows.stages.substitution import write_elasticities, write_scenarios
from snfp.flows.version import versions
from snfp_core.data.frames import Frames, Roles, as_text
from snfp_core.errors import InputError
from snfp_core.files import write_json
from snfp_core.notebook.by_cell import CellResults
from snfp_core.notebook.fitted import Fitted
from snfp_core.notebook.result import Result
from snfp_core.results import FORMAT
from snfp_core.runner import Serial


@contextmanager
def folder_of(result: Any, out: object) -> Iterator[Path]:
    """A folder from which the result's report can be built.

    A report is as private as its folder. We can't know who may read a notebook's data, so that is its owner alone.
    """
    if not isinstance(result, Result | CellResults):
        raise InputError(
            f"build_report(): run_folder: {result!r:.80} is not a path. Give one as text or as a pathlib.Path, or "
            "give a Result."
        )
    if out is None:
        raise InputError('build_report(): out: a result has no folder of its own. Name one, such as "report".')
    if isinstance(result, Result) and isinstance(run := result._source, StoredRun) and run.stands():
        yield run.folder
        return
    with TemporaryDirectory(prefix="snfp-") as name:
        created = datetime.now(UTC).isoformat(timespec="seconds")
        head = {"format": FORMAT, "converged": True, "created": created, "versions": versions()}
        write_json(Path(name, RESULTS), head | result.to_dict())
        if isinstance(result, Result):
            _write_summaries(result._fitted, Path(name))
        yield Path(name)


def _write_summaries(fitted: Fitted, folder: Path) -> None:
    substitution = replace(fitted.substitution, frames=_AsShards(fitted.substitution.frames))
    write_elasticities(substitution, False, folder, Serial())
    if scenarios := fitted.inputs.arguments.scenarios:
        write_scenarios(substitution, scenarios, folder, Serial())
    for name, table in fitted.summaries.items():
        stored.write_table(folder / "summaries" / f"{name}.parquet", pl.from_pandas(table))


@dataclass(frozen=True)
class _AsShards:
    """Frames whose ids have the pipeline's types, whatever the user's were."""

    frames: Frames

    @property
    def columns(self) -> Sequence[str]:
        return [*self.frames.columns, "date"] if self._weeks_are_dates else self.frames.columns

    def __len__(self) -> int:
        return len(self.frames)

    def read(self, index: int, columns: Iterable[str]) -> pd.DataFrame:
        names, roles = list(columns), Roles.of(self.columns)
        stored = [name for name in (*names, "_period") if name in self.frames.columns]
        frame = self.frames.read(index, stored)
        if "date" in names and "date" not in frame:
            frame = frame.assign(date=self.frames.read(index, ["week"])["week"])
        ids = [name for name in (roles.market, roles.product, roles.firm, roles.store) if name and name in frame]
        if "week" in frame and not is_numeric_dtype(frame["week"]):
            frame = frame.assign(week=frame["_period"] + 1 if "_period" in frame else pd.NA).astype({"week": "Int64"})
        return frame.assign(**{name: _texts(frame[name]) for name in ids})

    @cached_property
    def _weeks_are_dates(self) -> bool:
        return "week" in self.frames.columns and self.frames.read(0, ["week"])["week"].dtype.kind == "M"


def _texts(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    return pd.Series(pd.array(list(map(as_text, distinct)), "str").take(codes, allow_fill=True), column.index)
