"""Making a shard's block of raw columns from the formulas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from snfp_core.data.blocks import market_sums, offsets_of
from snfp_core.data.frames import Frames, Roles, id_keys, market_offsets
from snfp_core.data.store import Arrays
from snfp_core.design.formulation import Formulation
from snfp_core.design.micro_columns import MicroColumns
from snfp_core.design.nests import Nests
from snfp_core.errors import InputError
from snfp_core.instruments.builder import Builder
from snfp_core.kernel.records import BLOCK, Flags, Floats, Indices
from snfp_core.model.agents import Agents
from snfp_core.model.formulas import Formula, Survey
from snfp_core.runner import Runner

# The shard's rows that lack an instrument other than a lag, and those that lose their market.
LEFT_OUT = "block/left-out"
# Where the markets come with a shelf: see docs/markets.md.
UNSOLD = "rows/unsold"
MEAN_UNITS = "rows/mean-units"
INSIDE = "rows/inside"  # the row could have been a zero
_OF_THE_SHELF = ("_unsold", "_mean_units", "_slow", "_spell_end")


@dataclass(frozen=True)
class Source:
    frames: Frames
    formulation: Formulation
    builder: Builder
    agents: Agents | None = None
    nests: Nests | None = None
    micro: MicroColumns | None = None
    names: tuple[str, ...] = ()  # of the columns of the linear, random and instruments' formulas, side by side
    in_x1: tuple[int, ...] = ()  # among those
    in_x2: tuple[int, ...] = ()
    in_z: tuple[int, ...] = ()
    exogenous_variables: tuple[str, ...] = ()  # of the linear terms that instrument themselves
    first_stage: bool = False  # X1 is the price alone
    has_unsold_rows: bool = False  # the frames have rows with a share of zero

    def read_shelf(self, index: int) -> pd.DataFrame:
        """Every row of a shard, with its built instruments."""
        optional = [*_OF_THE_SHELF, "market_size"] if self.has_unsold_rows else _OF_THE_SHELF
        extra = [name for name in optional if name in self.frames.columns]
        extra += self.agents.table.by if self.agents else ()
        return self.builder.add(self.frames.read(index, [*self.formulation.variables, *extra]), index)

    def read(self, index: int) -> pd.DataFrame:
        """Its rows that sold."""
        frame = self.read_shelf(index)
        return frame[frame[self.formulation.roles.share] > 0] if self.has_unsold_rows else frame

    def settled(self, run: Runner) -> "Source":
        """With categories and centring fixed over all shards."""
        sample = self.read(0)

        def settle(formula: Formula) -> Formula:
            # A call within a call takes a round of its own.
            while (part := formula.part_to_survey(sample)).survey(sample):
                formula = formula.settled(run.map(partial(self._survey, part), range(len(self.frames)), "Terms"))
            return formula

        linear, random, instruments = map(settle, self.formulation.formulas)
        formulation = replace(self.formulation, linear=linear, random=random, instruments=instruments)
        return replace(self, formulation=formulation)

    def block(self, index: int) -> Arrays:
        formulation, frame = self.formulation, self.read(index)
        self.require_terms(frame)

        # A row without all its instruments stays in its market. A market without any such row is left out.
        used = self.instrumented(frame)
        gaps = ~used & frame[formulation.lags].notna().all(axis=1).to_numpy()
        offsets = market_offsets(frame)
        wanted = market_sums(offsets, used) > 0
        kept = np.repeat(wanted, np.diff(offsets))
        left_out = np.array([(gaps & kept).sum(), (~kept).sum()])
        if not kept.all():
            frame = frame[kept]
            used = used[kept]
            offsets = offsets_of(np.diff(offsets)[wanted])
        if not self.first_stage:
            used = used & ~self.flagged(frame, "_slow")

        columns = self.columns(frame, used)
        arrays = {
            "offsets": offsets,
            "keys": frame["_key"].to_numpy()[offsets[:-1]],
            "shares": frame[formulation.roles.share].to_numpy(float),
            "x1": columns[:, -1:] if self.first_stage else columns.take(np.array(self.in_x1, int), axis=1),
            "x2": columns.take(np.array(self.in_x2, int), axis=1),
            "z": columns.take(np.array(self.in_z, int), axis=1),
            "agent_ranges": BLOCK.agent_ranges,
            "agents": BLOCK.agents,
            "used": used,
            "kept": kept,
            LEFT_OUT: left_out,
            **self.groupings(frame, offsets),
        }
        if self.nests:
            arrays["nests"] = self.nests.codes(frame)
        if "_unsold" in frame:
            arrays[UNSOLD] = frame["_unsold"].to_numpy(np.float32)
            arrays[MEAN_UNITS] = frame["_mean_units"].to_numpy(np.float32)
            arrays[INSIDE] = ~self.flagged(frame, "_spell_end")
        if self.agents:
            seated, agents = self.agents.arrays(index, frame, offsets)
            arrays |= seated | (self.micro.arrays(frame, offsets, agents) if self.micro else {})
        return arrays

    def require_terms(self, frame: pd.DataFrame) -> None:
        for formula in (self.formulation.linear, self.formulation.random):
            _refuse(frame[formula.variables].isna().to_numpy(), formula.variables, frame, formula.place, "is missing")

    def instrumented(self, frame: pd.DataFrame) -> Flags:
        """The rows that have every instrument. Only a row without a sale can lack an exogenous term."""
        formulation = self.formulation
        names = formulation.instruments.variables + (list(self.exogenous_variables) if self.has_unsold_rows else [])
        return frame[names].notna().all(axis=1).to_numpy()

    def flagged(self, frame: pd.DataFrame, name: str) -> Flags:
        return frame[name].to_numpy(bool) if name in frame else np.zeros(len(frame), bool)

    def columns(self, frame: pd.DataFrame, used: Flags, known: Flags | None = None) -> Floats:
        """The columns of `names`, and then the price, with zeros for what is not needed.

        A row that is not `used` needs no instruments, and one whose sale is not `known` needs nothing else.
        """
        if known is not None and known.any():
            frame = self._with_stand_ins(frame, known)
        linear, random, excluded = (formula.matrix(frame) for formula in self.formulation.formulas)
        prices = frame[[self.formulation.roles.price]].to_numpy(float)
        columns = np.hstack([linear, random, np.where(used[:, None], excluded, 0.0), prices])
        if known is not None:
            instrument = np.isin(np.arange(columns.shape[1]), self.in_z)
            columns[~(known[:, None] | (used[:, None] & instrument))] = 0.0
        _refuse(~np.isfinite(columns[:, :-1]), self.names, frame, self.formulation.table, "is infinite or undefined")
        return columns

    def groupings(self, frame: pd.DataFrame, offsets: Indices) -> Arrays:
        """Each row's clusters, and its level of each absorbed effect."""
        arrays = self.formulation.clustering.arrays(frame, offsets)
        if effects := self.formulation.effects.values():
            place = f"{self.formulation.table} absorb"
            arrays["levels"] = np.column_stack([id_keys(frame, names, place) for names in effects])
        return arrays

    def _with_stand_ins(self, frame: pd.DataFrame, known: Flags) -> pd.DataFrame:
        """Values for what rows without a sale don't need. A formula checks the categories of complete rows alone."""
        formulation = self.formulation
        needless = set(formulation.utility_variables) - {*self.exogenous_variables, *formulation.instruments.variables}
        return frame.assign(**{name: frame[name].where(known, frame[name].iloc[known.argmax()]) for name in needless})

    def _survey(self, formula: Formula, index: int) -> Survey:
        if not set(formula.variables) <= set(self.frames.columns):  # it holds a built instrument
            return formula.survey(self.read(index))
        share = self.formulation.roles.share
        frame = self.frames.read(index, [share, *formula.variables])
        return formula.survey(frame[frame[share] > 0] if self.has_unsold_rows else frame)


def _refuse(bad: np.ndarray, names: Sequence[str], frame: pd.DataFrame, place: str, problem: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        market = frame[Roles.of(list(frame)).market].iloc[row]
        raise InputError(
            f"{place}: {names[column]!r} {problem} in market {market}. Correct the data, or change the term."
        )
