"""`estimate(..., cells=...)`: one whole estimate for each combination of some columns' values."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snfp_core.cell_results import (
    CellKeys,
    cell_columns,
    cell_label,
    converged_cell,
    failed_cell,
    headline_rows,
    key_order,
    of_all_cells,
    plain_key,
    require_few_cells,
)
from snfp_core.data.frames import require_columns, to_pandas
from snfp_core.errors import ConvergenceError, InputError, SnfpError
from snfp_core.files import jsonable
from snfp_core.notebook import display, saving
from snfp_core.notebook.result import Result, as_path
from snfp_core.notices import Notice, headed
from snfp_core.results import Results, merged
from snfp_core.settings import Cells
from snfp_core.wording import agreeing, counted

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M"}


@dataclass(frozen=True)
class Cell:
    keys: CellKeys
    rows: np.ndarray  # their places in the data. There are none where each cell's markets were built from its sales
    outcome: Result | SnfpError

    @classmethod
    def of(cls, keys: CellKeys, rows: np.ndarray, estimate: Callable[[], Result]) -> "Cell":
        try:
            return cls(keys, rows, estimate())
        except (InputError, ConvergenceError) as error:
            return cls(keys, rows, type(error)(str(error)))  # without the traceback, which would keep its arrays


@dataclass(frozen=True, eq=False, repr=False)
class CellResults(Mapping[Any, Result]):
    """The `Result` of each cell that has one, by its keys: `results["beer", 2019]`, or with one key `results[2019]`."""

    _cells: tuple[Cell, ...]
    _account: Results  # of all the data, and the settings

    @classmethod
    def of(cls, cells: Iterable[Cell], account: Results) -> "CellResults":
        results = cls(tuple(cells), account)
        if not results:
            results.to_dict()  # says why
        return results

    def __getitem__(self, key: Any) -> Result:
        wanted = [plain_key(_scalar(value)) for value in (key if isinstance(key, tuple) else [key])]
        for cell in self._cells:
            if list(cell.keys.values()) == wanted:
                if isinstance(cell.outcome, SnfpError):
                    raise KeyError(f"There is no estimate in {cell_label(cell.keys)}: {cell.outcome}")
                return cell.outcome
        raise KeyError(key)

    def __iter__(self) -> Iterator[Any]:
        for cell, _ in self._converged:
            values = tuple(cell.keys.values())
            yield values if len(values) > 1 else values[0]

    def __len__(self) -> int:
        return len(self._converged)

    def tidy(self) -> pd.DataFrame:
        """One row a cell: its parameters, mean elasticities, Lerner index and gravest warning, or why it has none."""
        return pd.DataFrame(cell_columns(self.to_dict()["cells"]))

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """One for each code that any cell raised. The gravest come first."""
        return tuple(self.to_dict()["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """The same entries as a run's results.json, with the list `cells`."""
        entries = [
            converged_cell(cell.keys, cell.outcome.to_dict())
            if isinstance(cell.outcome, Result)
            else failed_cell(cell.keys, str(cell.outcome))
            for cell in self._cells
        ]
        bad_input = all(isinstance(cell.outcome, InputError) for cell in self._cells)
        return jsonable(merged(self._account, of_all_cells(entries, bad_input)))

    def summary(self) -> str:
        """A line for each cell, and the warnings, as text."""
        heading, table = self._headlines()
        return "\n".join([heading, table.to_string(index=False), *map(headed, self.warnings)])

    __repr__ = summary

    def _repr_html_(self) -> str:
        heading, table = self._headlines()
        return display.framed(heading, [], [display.html_table(table, index=False)], self.warnings)

    def _headlines(self) -> tuple[str, pd.DataFrame]:
        results = self.to_dict()
        head, *rows = headline_rows(results["cells"])
        cells = f"{counted(len(self._cells), 'cell')} {agreeing(len(self), 'has', 'have')}"
        heading = f"{len(self):,} of {cells} an estimate: {counted(results['markets'], 'market')}"
        return heading, pd.DataFrame(rows, columns=head)

    def elasticities(self) -> pd.DataFrame:
        """`Result.elasticities` and the keys, for the rows of the cells that have an estimate, in the data's order."""
        tables = [result.elasticities().assign(**cell.keys) for cell, result in self._converged]
        rows = np.concatenate([cell.rows for cell, _ in self._converged])
        return pd.concat(tables).iloc[np.argsort(rows)] if len(rows) else pd.concat(tables, ignore_index=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `snfp.load` reads. It holds the columns of the data that the model uses."""
        cells = [
            saving.SavedCell(
                cell.keys, cell.rows, cell.outcome._saved if isinstance(cell.outcome, Result) else cell.outcome
            )
            for cell in self._cells
        ]
        saving.save_cells(as_path(path), saving.SavedCells(cells, self._account))

    @property
    def _converged(self) -> list[tuple[Cell, Result]]:
        return [(cell, cell.outcome) for cell in self._cells if isinstance(cell.outcome, Result)]


def estimate_cells(data: Any, agents: Any, cells: Cells, estimate_one: Callable[[Any, Any], Result]) -> CellResults:
    """Agents that have a column of `by` go to their own cell alone."""
    frame = to_pandas(data, "data")
    frame = frame.set_axis(data.index) if isinstance(data, pd.DataFrame) else frame
    agents = None if agents is None else to_pandas(agents, "agents")
    found = []
    for keys, rows in _split(frame, cells.by):
        own_agents = None if agents is None else agents[_having(agents, keys)]
        found.append(Cell.of(keys, rows, partial(estimate_one, frame.iloc[rows], own_agents)))
    return CellResults.of(found, {})


def load_file(path: Path) -> Result | CellResults:
    saved = saving.read_saved(path)
    if isinstance(saved, saving.Saved):
        return Result(*saved)
    cells = (
        Cell(keys, rows, Result(*one) if isinstance(one, saving.Saved) else one) for keys, rows, one in saved.cells
    )
    return CellResults.of(cells, saved.account)


def _split(frame: pd.DataFrame, by: tuple[str, ...]) -> list[tuple[CellKeys, np.ndarray]]:
    if frame.empty:
        raise InputError("data: the table has no rows.")
    keys = pd.DataFrame({name: _key_column(frame, name).to_numpy() for name in by})
    for name in by:
        if missing := keys[name].isna().sum():
            raise InputError(
                f"[cells] by: {name!r} is missing in {counted(missing, 'row')}. Fill it in, or drop such rows."
            )
    groups = keys.groupby(list(by), sort=False, observed=True).indices
    require_few_cells(by, len(groups))
    cells = [
        ({name: plain_key(_scalar(keys[name].iloc[rows[0]])) for name in by}, np.asarray(rows))
        for rows in groups.values()
    ]
    return sorted(cells, key=lambda cell: key_order(cell[0]))


def _key_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """A period that is no column is taken from the dates, and spelt as in the pipeline."""
    dated = [column for column in ("date", "week") if column in frame and frame[column].dtype.kind == "M"]
    if name in frame or name not in _PERIODS or not dated:
        require_columns([name], list(frame), "[cells] by")
        return frame[name]
    days = frame[dated[0]].dt
    if name == "year":
        return days.year
    return days.tz_localize(None).dt.to_period(_PERIODS[name]).dt.strftime("%Y-%m" if name == "month" else "%Y-Q%q")


def _having(agents: pd.DataFrame, keys: CellKeys) -> pd.Series:
    same = pd.Series(True, agents.index)
    for name in keys.keys() & set(agents):
        spelt = {value: str(plain_key(_scalar(value))) for value in agents[name].dropna().unique()}
        same &= agents[name].map(spelt) == str(keys[name])
    return same


def _scalar(value: Any) -> Any:
    return (
        pd.Timestamp(value)
        if isinstance(value, np.datetime64)
        else value.item()
        if isinstance(value, np.generic)
        else value
    )
