"""What a notebook's estimate was made from."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from snfp_core.data.frames import MemoryFrames, Roles, keyed_frame
from snfp_core.design.formulation import formulate
from snfp_core.estimation.chain import Chain
from snfp_core.estimation.checkpoints import MemoryCheckpoints
from snfp_core.model.agents import MemoryAgents
from snfp_core.model.conduct import conduct_columns
from snfp_core.notebook.conduct_keyword import with_listing
from snfp_core.notebook.keywords import Arguments
from snfp_core.notebook.shelving import with_shelf
from snfp_core.runner import Serial


@dataclass(frozen=True)
class Inputs:
    data: pd.DataFrame  # as it was given, with the user's index
    frames: MemoryFrames
    agents: MemoryAgents | None
    arguments: Arguments
    shelf: dict[str, float] | None  # the count of periods without a sale, where the data tell

    @classmethod
    def of(cls, data: Any, agents: Any, arguments: Arguments, allow_zeros: bool = True) -> "Inputs":
        frame = keyed_frame(data, allow_zeros)
        given = frame.drop(columns=["_key", "_row"]).set_axis(
            data.index if isinstance(data, pd.DataFrame) else frame.index
        )
        frame = with_listing(frame) if arguments.conduct.ownership else frame
        by = arguments.agents.by or (Roles.of(list(frame)).market,)
        table = None if agents is None else MemoryAgents(agents, by, arguments.agents.importance_sampling)

        exponential = arguments.estimation.zeros == "exponential"
        needed = used_columns(arguments, list(given), table) if exponential else []
        frame, count = with_shelf(frame, exponential, arguments.markets.min_mean_units, needed)
        return cls(given, MemoryFrames(frame, arguments.seed), table, arguments, count)

    def chain(self) -> Chain:
        return Chain(self.frames, self.agents, self.arguments.spec, MemoryCheckpoints(), Serial())


def used_columns(arguments: Arguments, columns: list[str], agents: MemoryAgents | None) -> list[str]:
    """Those of the data's columns that the estimate or its tables depend on."""
    used = {*formulate(arguments.spec, columns).variables, *Roles.of(columns).names, *(agents.by if agents else ())}
    used |= set(conduct_columns(arguments.conduct, columns))
    return [name for name in columns if name in used | {"clustering_ids", "units", "market_size"}]
