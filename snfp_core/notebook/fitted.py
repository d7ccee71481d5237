"""An estimate with its data, from which a `Result` works out its tables by row."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np
import pandas as pd

from snfp_core.data.tally import add_sums
from snfp_core.estimation.chain import Designed
from snfp_core.estimation.conclusion import Conclusion
from snfp_core.notebook.origin import Inputs
from snfp_core.notices import Notice
from snfp_core.results import Results, ScenarioOutcome
from snfp_core.runner import Serial
from snfp_core.settings import Scenario
from snfp_core.substitution import scenarios
from snfp_core.substitution.changes import names_in
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.headlines import headlines
from snfp_core.substitution.settling import settled
from snfp_core.substitution.surplus import price_tastes


class Measured(NamedTuple):
    table: pd.DataFrame
    results: Results  # the means, with their errors and warnings


class Played(NamedTuple):
    """One scenario in every market."""

    scenario: Scenario
    substitution: Substitution  # with a rule that suits it
    table: pd.DataFrame
    totals: scenarios.Totals
    surplus_exists: bool

    def outcome(self) -> ScenarioOutcome:
        return scenarios.summarise(self.substitution, self.scenario, self.totals, self.surplus_exists, Serial())

    def by_firm(self) -> pd.DataFrame:
        return scenarios.firm_table(self.substitution, self.scenario, self.totals)

    def notices(self, title: str) -> list[Notice]:
        return scenarios.doubts(self.substitution, title, self.scenario, self.totals)


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    inputs: Inputs
    conclusion: Conclusion
    summaries: dict[str, pd.DataFrame] = field(default_factory=dict)  # the report's tables that can't be made again
    designed: Designed | None = None  # a loaded result makes it again when it first needs it

    @cached_property
    def substitution(self) -> Substitution:
        chain, arguments = self.inputs.chain(), self.inputs.arguments
        designed = self.designed or chain.design()
        estimate, cap = self.conclusion.estimate, arguments.elasticities.price_cap
        return settled(Substitution(chain.sold_frames, designed.design, designed.logits, arguments.spec, estimate, cap))

    @cached_property
    def measured(self) -> Measured:
        substitution = self.substitution
        pieces = (substitution.measure(substitution.demand(index, ["_row"])) for index in substitution.indices)
        parts = [(piece.demand.frame, piece.columns, piece.sums) for piece in pieces]
        sums = add_sums(sums for _, _, sums in parts)
        results = headlines(substitution, sums, price_tastes(substitution), Serial())
        table = self._by_row((frame, columns) for frame, columns, _ in parts)
        return Measured(table.assign(surplus=np.nan) if results["surplus"]["unavailable"] else table, results)

    def play(self, wanted: Mapping[str, Scenario], surplus_exists: bool) -> dict[str, Played]:
        """As in the pipeline, scenarios that are asked for together share one rule."""
        substitution = self.substitution
        frames = (substitution.read(index)[1] for index in substitution.indices)
        known = names_in(substitution.roles, frames)
        for name, scenario in wanted.items():
            scenarios.check_scenario(substitution, name, scenario, known)
        for scenario in wanted.values():
            substitution = scenarios.suited_to(substitution, scenario)
        return {name: self._play(substitution, scenario, surplus_exists) for name, scenario in wanted.items()}

    def _play(self, substitution: Substitution, scenario: Scenario, surplus_exists: bool) -> Played:
        demands = (substitution.demand(index, ["_row"]) for index in substitution.indices)
        demands = (demand for demand in demands if demand.block.markets)
        played = [(demand.frame, *scenarios.play(substitution, demand, scenario)) for demand in demands]
        totals = reduce(add, (sums for _, _, sums in played))
        table = self._by_row((frame, columns) for frame, columns, _ in played)
        table = table if surplus_exists else table.assign(surplus_change=np.nan)
        return Played(scenario, substitution, table, totals, surplus_exists)

    def _by_row(self, parts: Iterable[tuple[pd.DataFrame, dict[str, np.ndarray]]]) -> pd.DataFrame:
        roles = self.substitution.roles
        ids = self.inputs.data[[name for name in (roles.market, roles.product) if name]]
        values = pd.concat(pd.DataFrame(columns, frame["_row"].to_numpy()) for frame, columns in parts)
        return ids.reset_index(drop=True).join(values).set_axis(ids.index)
