"""A converged estimate in a notebook, and the tables that follow from it."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snfp_core.data.frames import as_text
from snfp_core.data.tally import add_sums
from snfp_core.errors import InputError
from snfp_core.estimation.chain import Designed
from snfp_core.estimation.conclusion import Conclusion
from snfp_core.files import jsonable
from snfp_core.notebook import saving
from snfp_core.notebook.keywords import read_scenario
from snfp_core.notebook.origin import Inputs
from snfp_core.notices import Notice, headed
from snfp_core.results import FirmOutcome, Results, about_rounds, merged
from snfp_core.runner import Serial
from snfp_core.settings import Scenario
from snfp_core.substitution import scenarios
from snfp_core.substitution.changes import names_in
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.headlines import headlines
from snfp_core.substitution.pairs import matrices
from snfp_core.substitution.pricing import passthrough_matrix
from snfp_core.substitution.settling import settled
from snfp_core.substitution.surplus import price_tastes

ByProduct = Mapping[Any, float] | pd.Series | float | None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A converged estimate. Tables by row come in the order of the data, with NaN where a market was left out."""

    _inputs: Inputs
    _conclusion: Conclusion
    _designed: Designed | None = None  # a loaded result makes it again when it first needs it
    _saved_results: Results | None = None

    def tidy(self) -> pd.DataFrame:
        """One row a parameter: the estimate, its error, z, p and 95% interval, the single pass and the first step.

        With optimal instruments it also has the first round's estimate and error.
        """
        table = pd.DataFrame(self._conclusion.results["parameters"], dtype=float).T.rename_axis("parameter")
        columns = ["estimate", "std_error", "z", "p_value", "lower", "upper", "single_pass", "first_step"]
        table = table.assign(z=table.estimate / table.std_error)[columns]
        if first_round := self._conclusion.results.get("first_round"):
            first = pd.DataFrame(first_round["parameters"], dtype=float).T
            table = table.assign(first_round=first.estimate, first_round_error=first.std_error)
        return table

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates, with NaN for a parameter that is fixed or at a bound."""
        stored = self._conclusion.results["covariance"]
        return pd.DataFrame(stored["matrix"], stored["names"], stored["names"], dtype=float)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """Each has a `code`, a `severity` and a `message`. The gravest come first."""
        return tuple(self.to_dict()["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """The same entries as a run's results.json, as far as a notebook has them."""
        return jsonable(self._results)

    def summary(self) -> str:
        """The estimates, the mean elasticities and the warnings, as text."""
        results = self.to_dict()
        method, elasticities = results["method"], results["elasticities"]
        name = "SNFP, refined" if method["refined"] else "SNFP, single pass"
        name = "full-sample GMM" if method["method"] == "nfp" else name
        table = self.tidy().rename_axis(None)
        table = table.drop(columns="first_step") if table.first_step.isna().all() else table
        means = (f"{kind} {elasticities[f'{kind}_price_mean'] or np.nan:.4g}" for kind in ("own", "cross"))
        size = f"{results['markets']:,} markets, {results['rows']:,} rows"
        model = "Nested logit" if self._inputs.arguments.model.nests else "Logit"
        lines = [
            f"{model} demand by {name} ({method['weighting']}): {size}",
            f"Errors clustered by {method['cluster']} ({method['clusters']:,} clusters)",
            table.to_string(float_format="{:.4g}".format, na_rep="-"),
            *about_rounds(results),
            f"Mean price elasticities: {', '.join(means)}",
        ]
        return "\n".join([*lines, *map(headed, results["warnings"])])

    __repr__ = summary

    def elasticities(self) -> pd.DataFrame:
        """By row: own, mean cross and category elasticities, outside diversion, markup, cost and surplus."""
        return self._measured[0].copy()

    def elasticity_matrix(self, market: Any) -> pd.DataFrame:
        """Entry [j, k] is the elasticity of product j's share to product k's price."""
        return self._matrix(market, "elasticities")

    def diversion_matrix(self, market: Any) -> pd.DataFrame:
        """Entry [j, k] is the part of j's lost sales that goes to k. The diagonal has the outside good."""
        return self._matrix(market, "diversion")

    def passthrough_matrix(self, market: Any) -> pd.DataFrame:
        """Entry [j, k] is the rise in product j's price for each small rise in product k's marginal cost."""
        return self._matrix(market, "passthrough")

    def scenario(
        self,
        *,
        price_change: ByProduct = None,
        merge: Iterable[Any] = (),
        cost_change: ByProduct = None,
        tax: ByProduct = None,
        unit_tax: ByProduct = None,
        remove: Iterable[Any] = (),
    ) -> pd.DataFrame:
        """By row: prices, shares, surplus, profits and upward pricing pressure after a change.

        An amount is one number for every product, or a mapping from a product, `"firm:NAME"` or `"*"`. Any change but
        `price_change` may go with any other, and moves all prices to a new equilibrium. A market without one has NaN,
        and raises a Python warning.

        Args:
            price_change: Fractions, so 0.1 is 10% dearer. Other prices stay as they are.
            merge: The firms that merge.
            cost_change: Fractions of marginal cost, so -0.05 is a saving of 5%.
            tax: Rates, so under 0.1 consumers pay 10% more than the firm receives.
            unit_tax: Amounts on each unit, in the units of price.
            remove: The products to take off the shelf, or `"firm:NAME"` for all of a firm's.
        """
        amounts = {"price_change": price_change, "cost_change": cost_change, "tax": tax, "unit_tax": unit_tax}
        return self._play(read_scenario(merge=merge, remove=remove, **amounts))[0]

    def scenario_by_firm(self, **changes: Any) -> pd.DataFrame:
        """For each firm: the changes in its prices, sales and profit, its pricing pressure and its pass-through.

        It takes the keywords of `scenario`. The firms that it names, and the 30 largest, have 95% intervals.
        """
        scenario = read_scenario(**changes)
        _, substitution, totals = self._play(scenario)
        table = scenarios.firm_table(substitution, scenario, totals)
        leading = scenarios.summarise(substitution, scenario, totals, False, Serial())["firms"]
        ends = pd.DataFrame.from_dict(leading, "index", float).filter(regex="_(std_error|lower|upper)$")
        table = table.join(ends).dropna(axis="columns", how="all")
        return table[[name for name in FirmOutcome.__annotations__ if name in table]]

    def scenario_summary(
        self, *, price_change: ByProduct = None, merge: Iterable[Any] = (), **changes: Any
    ) -> dict[str, Any]:
        """A scenario's means with their 95% intervals, as under `scenarios` in a run's results.json.

        It takes the keywords of `scenario`.
        """
        scenario = read_scenario(price_change=price_change, merge=merge, **changes)
        _, substitution, totals = self._play(scenario)
        surplus_exists = not self._results["surplus"]["unavailable"]
        return jsonable(scenarios.summarise(substitution, scenario, totals, surplus_exists, Serial()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `snfp.load` reads. It holds the columns of the data that the model uses."""
        saving.save(as_path(path), self._saved)

    @classmethod
    def _of(cls, saved: saving.Saved) -> "Result":
        return cls(saved.inputs, saved.conclusion, None, saved.results)

    @property
    def _saved(self) -> saving.Saved:
        return saving.Saved(self._inputs, self._conclusion, self._results)

    def _play(self, scenario: Scenario) -> tuple[pd.DataFrame, Substitution, scenarios.Totals]:
        substitution = self._substitution
        frames = (substitution.read(index)[1] for index in substitution.indices)
        scenarios.check_scenario(substitution, "scenario", scenario, names_in(substitution.roles, frames))
        substitution = scenarios.suited_to(substitution, scenario)
        demands = (substitution.demand(index, ["_row"]) for index in substitution.indices)
        demands = (demand for demand in demands if demand.block.markets)
        played = [(demand.frame, *scenarios.play(substitution, demand, scenario)) for demand in demands]
        totals = reduce(add, (sums for _, _, sums in played))
        for found in scenarios.doubts(substitution, "This scenario", scenario, totals):
            warnings.warn(headed(found), stacklevel=3)
        table = self._by_row((frame, columns) for frame, columns, _ in played)
        table = table.assign(surplus_change=np.nan) if self._results["surplus"]["unavailable"] else table
        return table, substitution, totals

    @cached_property
    def _substitution(self) -> Substitution:
        inputs = self._inputs
        chain = inputs.chain()
        designed = self._designed or chain.design()
        spec, price_cap = inputs.arguments.spec, inputs.arguments.elasticities.price_cap
        estimate = self._conclusion.estimate
        return settled(Substitution(chain.sold_frames, designed.design, designed.logits, spec, estimate, price_cap))

    @property
    def _results(self) -> Results:
        shelf: Results = {"data": {"zero_sales": self._inputs.shelf}} if self._inputs.shelf else {}
        return self._saved_results or merged(self._conclusion.results, self._measured[1], shelf)

    @cached_property
    def _measured(self) -> tuple[pd.DataFrame, Results]:
        substitution = self._substitution
        pieces = (substitution.measure(substitution.demand(index, ["_row"])) for index in substitution.indices)
        parts = [(piece.demand.frame, piece.columns, piece.sums) for piece in pieces]
        sums = add_sums(sums for _, _, sums in parts)
        results = headlines(substitution, sums, price_tastes(substitution), Serial())
        table = self._by_row((frame, columns) for frame, columns, _ in parts)
        return (table.assign(surplus=np.nan) if results["surplus"]["unavailable"] else table), results

    def _by_row(self, parts: Iterable[tuple[pd.DataFrame, dict[str, np.ndarray]]]) -> pd.DataFrame:
        roles = self._substitution.roles
        ids = self._inputs.data[[name for name in (roles.market, roles.product) if name]]
        values = pd.concat(pd.DataFrame(columns, frame["_row"].to_numpy()) for frame, columns in parts)
        return ids.reset_index(drop=True).join(values).set_axis(ids.index)

    def _matrix(self, market: Any, kind: str) -> pd.DataFrame:
        substitution = self._substitution
        roles, utility = substitution.roles, substitution.design.utility
        if utility.from_shares:
            raise InputError(f"{utility.why_withheld} Take the term out to have them.")
        for index in substitution.indices:
            demand = substitution.demand(index, ["_row"])
            ids = demand.frame[roles.market].iloc[demand.block.offsets[:-1]]
            if len(found := np.flatnonzero(ids.map(as_text) == as_text(market))):
                demand = demand.take(found)
                rows = self._inputs.data.index[demand.frame["_row"]]
                labels = demand.frame[roles.product].to_numpy() if roles.product else rows
                if kind == "passthrough":
                    return pd.DataFrame(passthrough_matrix(demand, substitution.ownership(demand)), labels, labels)
                return pd.DataFrame(getattr(next(matrices(demand)), kind)[0], labels, labels)
        raise InputError(f"There is no market {market!r} in the estimate. Pass one of the data's {roles.market}.")


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(f'{path!r} is not the name of a file. Pass one such as "result.zip".')
    return Path(path).expanduser()
