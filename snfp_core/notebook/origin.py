"""What a notebook's estimate was made from."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from snfp_core.data.frames import MemoryFrames, Roles, keyed_frame
from snfp_core.design.formulation import formulate, formulate_costs
from snfp_core.estimation.chain import Chain
from snfp_core.estimation.checkpoints import MemoryCheckpoints
from snfp_core.model.agents import MemoryAgents
from snfp_core.model.conduct import conduct_columns
from snfp_core.model.purchase_table import Purchases
from snfp_core.notebook.conduct_keyword import with_listing
from snfp_core.notebook.keywords import Arguments
from snfp_core.notebook.lags import lagged_prices, lags_wanted, period_numbers, with_lags
from snfp_core.notebook.shelving import with_shelf
from snfp_core.results import Results
from snfp_core.runner import Serial


@dataclass(frozen=True)
class Inputs:
    data: pd.DataFrame  # as it was given, with the user's index
    frames: MemoryFrames
    agents: MemoryAgents | None
    arguments: Arguments
    account: Results  # what is known of the data: the results' entries, with their warnings
    built: bool = False  # whether the pipeline's stages made the markets, which then have their lags and their shelf
    purchases: Purchases = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any, agents: Any, arguments: Arguments, allow_zeros: bool = True) -> "Inputs":
        frame = keyed_frame(data, allow_zeros)
        given = frame.drop(columns=["_key", "_row"]).set_axis(
            data.index if isinstance(data, pd.DataFrame) else frame.index
        )
        frame = with_listing(frame) if arguments.conduct.ownership else frame
        table = _agent_table(agents, frame, arguments)

        exponential = arguments.estimation.zeros == "exponential"
        needed = used_columns(arguments, list(given), table) if exponential else []
        frame, count = with_shelf(frame, exponential, arguments.markets.min_mean_units, needed)
        frame, notices = with_lags(frame, lags_wanted(arguments.spec, list(given)))
        if "week" in frame and not is_numeric_dtype(frame["week"]):
            periods = period_numbers(frame["week"])
            frame = frame if periods is None else frame.assign(_period=periods)
        account: Results = {"data": {"zero_sales": count}} if count else {}
        return cls(given, MemoryFrames(frame, arguments.seed), table, arguments, account | {"warnings": notices})

    @classmethod
    def of_built(cls, markets: pd.DataFrame, agents: Any, arguments: Arguments, account: Results) -> "Inputs":
        frame = keyed_frame(markets, allow_zeros=True)
        table = _agent_table(agents, frame, arguments)
        return cls(markets, MemoryFrames(frame, arguments.seed), table, arguments, account, built=True)

    def shown(self) -> pd.DataFrame:
        """The data with the lags that were made, and without the columns that only the estimator reads."""
        if self.built:
            return self.data[[name for name in self.data if not name.startswith("_")]]
        return self.data.assign(**lagged_prices(self.data, lags_wanted(self.arguments.spec, list(self.data))))

    def chain(self) -> Chain:
        return Chain(self.frames, self.agents, self.arguments.spec, MemoryCheckpoints(), Serial(), self.purchases)


def _agent_table(agents: Any, frame: pd.DataFrame, arguments: Arguments) -> MemoryAgents | None:
    by = arguments.agents.by or (Roles.of(list(frame)).market,)
    return None if agents is None else MemoryAgents(agents, by, arguments.agents.importance_sampling)


def used_columns(arguments: Arguments, columns: list[str], agents: MemoryAgents | None) -> list[str]:
    """Those of the data's columns that the estimate or its tables depend on."""
    known = [*columns, *lags_wanted(arguments.spec, columns)]
    formulation = formulate(arguments.spec, known)
    used = {*formulation.variables, *Roles.of(columns).names, *(agents.by if agents else ())}
    used |= set(conduct_columns(arguments.conduct, columns))
    used |= set(formulate_costs(arguments.spec, known).variables if arguments.supply else ())
    return [name for name in columns if name in used | {"clustering_ids", "units", "market_size"}]
