"""Tables of agents, in PyBLP's convention: `weights`, optional `nodes0`, `nodes1`, ..., and demographics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from snfp_core.data.blocks import market_sums, offsets_of, rows_of
from snfp_core.data.frames import Frames, Roles, as_text, id_keys, market_level_keys, require_columns, to_pandas
from snfp_core.data.store import Arrays
from snfp_core.errors import InputError
from snfp_core.kernel.records import Indices
from snfp_core.keys import Keys
from snfp_core.model.formulas import Formula

_MOST_WEIGHT = 10.0  # importance weights estimate a share of the market's consumers, so they sum to about 1 or less
_NOT_ONE = (
    "has weights that don't sum to 1. Divide by their sum, or if they come from importance sampling, set "
    "importance_sampling to true."
)
_TOO_LIGHT = "has weights that sum to less than its inside share, which no tastes can fit. Check their scale."
_TOO_HEAVY = f"has weights that sum to over {_MOST_WEIGHT:.0f}. Give each as a share of the market's consumers."


class AgentTable(Protocol):
    @property
    def by(self) -> tuple[str, ...]:
        """The columns, in both tables, that say whose agents these are."""

    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def importance_sampling(self) -> bool:
        """Whether the weights are taken as they are, whatever their sum."""

    def read(self, index: int) -> pd.DataFrame:
        """At least the agents of this shard's markets, in the table's order."""


class MemoryAgents:
    def __init__(self, table: Any, by: tuple[str, ...], importance_sampling: bool = False) -> None:
        self.frame = to_pandas(table, "agents")
        self.by = by
        self.importance_sampling = importance_sampling
        self.columns = list(self.frame)

    def read(self, index: int) -> pd.DataFrame:
        return self.frame


@dataclass(frozen=True)
class Agents:
    table: AgentTable
    demographics: Formula
    nodes: tuple[str, ...]  # the columns of the agents' own nodes

    def arrays(self, index: int, frame: pd.DataFrame, offsets: Indices) -> tuple[Arrays, pd.DataFrame]:
        """`agents` and `agent_ranges` for the markets of one shard, and those agents' rows of the table."""
        by = list(self.table.by)
        wanted, of_market = np.unique(market_level_keys(frame, offsets, by, "[agents] by"), return_inverse=True)
        markets = frame[by].iloc[offsets[:-1]]
        agents = self.table.read(index)
        rows, ranges = _find(id_keys(agents, by, "[agents]"), wanted)
        sizes = np.diff(ranges)

        def refuse(bad: np.ndarray, problem: str) -> None:
            if bad.any():
                raise InputError(f"[agents]: {_named(markets.iloc[[bad[of_market].argmax()]])} {problem}")

        refuse(sizes == 0, _no_agents(by))
        agents = agents.iloc[rows]
        weights = _numbers(agents, ["weights"]) if "weights" in agents else np.repeat(1 / sizes, sizes)[:, None]
        values = np.hstack([weights, _numbers(agents, list(self.nodes)), self.demographics.matrix(agents)])
        refuse(market_sums(ranges, (~np.isfinite(values)).sum(axis=1)) > 0, "has a missing value. Fill it in.")
        refuse(market_sums(ranges, (values[:, 0] < 0)) > 0, "has a negative weight. Use positive weights only.")
        mass = market_sums(ranges, values[:, 0])
        if self.table.importance_sampling:
            inside = np.zeros(len(wanted))
            np.maximum.at(inside, of_market, market_sums(offsets, frame[Roles.of(list(frame)).share].to_numpy(float)))
            refuse(mass <= inside, _TOO_LIGHT)
            refuse(mass > _MOST_WEIGHT, _TOO_HEAVY)
        else:
            refuse(abs(mass - 1) > 1e-3, _NOT_ONE)
        return {"agents": values.T, "agent_ranges": np.column_stack([ranges[:-1], ranges[1:]])[of_market]}, agents


def agents_of_first_market(table: AgentTable, frames: Frames) -> pd.DataFrame:
    require_columns(table.by, frames.columns, "[agents] by")
    require_columns(table.by, table.columns, "[agents] path")
    first = frames.read(0, table.by).head(1)
    if (sample := table.read(0)).empty:
        raise InputError(f"[agents]: {_named(first)} {_no_agents(table.by)}")
    return sample


def _named(market: pd.DataFrame) -> str:
    return ", ".join(f"{name} {as_text(column.iloc[0]).removesuffix(' 00:00:00')}" for name, column in market.items())


def _no_agents(by: Sequence[str]) -> str:
    return f"has no agents. Give agents for every {' and '.join(by)} in the data."


def demographic_names(formula: Formula, table: AgentTable, sample: pd.DataFrame) -> list[str]:
    require_columns(formula.variables, table.columns, formula.place)
    survey = formula.survey(sample)
    if stateful := [*survey.categories, *survey.moments]:
        raise InputError(f"{formula.place}: {stateful[0]!r} is not a plain number. Add it to the agents' table as one.")
    return list(formula.columns(sample))


def _find(agent_keys: Keys, wanted: Keys) -> tuple[Indices, Indices]:
    """The rows of each wanted key's agents, and the offsets between keys."""
    order = np.argsort(agent_keys, kind="stable")
    first, last = (np.searchsorted(agent_keys[order], wanted, side) for side in ("left", "right"))
    bounds = np.column_stack([first, last]).ravel()
    return order[rows_of(bounds, np.arange(0, len(bounds), 2))], offsets_of(last - first)


def _numbers(agents: pd.DataFrame, columns: list[str]) -> np.ndarray:
    for name in columns:
        if not pd.api.types.is_numeric_dtype(agents[name]):
            raise InputError(f"[agents]: {name!r} holds text. Convert it to numbers.")
    return agents[columns].to_numpy(float, na_value=np.nan)
