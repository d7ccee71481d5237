"""A converged estimate in a notebook, and the tables that follow from it."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from snfp_core.data.frames import as_text
from snfp_core.errors import InputError
from snfp_core.files import jsonable
from snfp_core.notebook import display, saving
from snfp_core.notebook.fitted import Fitted, Played
from snfp_core.notebook.keywords import read_scenario
from snfp_core.notebook.pyblp_habits import refuse_owners_by_row
from snfp_core.notices import Notice
from snfp_core.notices.raising import warn_of, warn_of_grave
from snfp_core.results import FirmOutcome, Results, merged
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.pairs import matrices
from snfp_core.substitution.pricing import passthrough_matrix

ByProduct: TypeAlias = Mapping[Any, float] | pd.Series | float | None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A converged estimate, as `estimate` and `load` return it. Jupyter shows it as a table.

    It can't be changed, and it can be copied and pickled, so it works with joblib. Tables by row are pandas frames
    with the order and index of `data`. They have NaN where a value doesn't exist, or a market was left out.
    """

    _known: Results
    _source: Fitted | Callable[[], Fitted]  # a run's markets may be many, so they are read only when needed
    _unmeasured: bool = False  # the elasticities are not yet among what is known

    @cached_property
    def _results(self) -> Results:
        """Elasticities can cost half as much as the estimate, so they and their warnings wait until they are wanted."""
        if not self._unmeasured:
            return self._known
        measured = self._fitted.measured.results
        warn_of_grave(measured["warnings"])
        return jsonable(merged(self._known, measured))

    def tidy(self) -> pd.DataFrame:
        """The parameters, one to a row.

        Returns:
            The columns `estimate`, `std_error`, `z`, `p_value`, the 95% interval's `lower` and `upper`, and the
            estimates of the `single_pass` and the `first_step`. Optimal instruments add `first_round` and
            `first_round_error`.
        """
        return display.parameter_table(self._known)

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance, with NaN for a parameter that is fixed or at a bound."""
        stored = self._known["covariance"]
        return pd.DataFrame(stored["matrix"], stored["names"], stored["names"], dtype=float)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """All the warnings, gravest first. Each is a dict with a `code`, a `severity` and a `message`."""
        return tuple(jsonable(self._results["warnings"]))

    @property
    def data(self) -> pd.DataFrame:
        """The markets: your frame with any lags that were made, or those that were built from your sales.

        A saved result keeps only the columns that the model uses.
        """
        return self._fitted.inputs.shown()

    @property
    def subsamples(self) -> pd.DataFrame:
        """How the estimates scatter over subsamples. It is empty unless `estimate` was given `subsamples`.

        There is a row for each fraction and parameter, with the `full` sample's value, and the replications' `mean`,
        `bias`, `sd`, `rmse`, 5th and 95th percentiles, and share `within_10_percent` of it.
        """
        return display.subsample_table(self._results)

    @property
    def groups(self) -> pd.DataFrame:
        """The estimate within each group of markets. It is empty unless `estimate` was given `groups`.

        There is a row for each group, with its parameters and their errors, its mean own-price elasticity and its
        warnings' codes. Where a group has no estimate, `unavailable` says why.
        """
        return display.group_table(self._results)

    def to_dict(self) -> dict[str, Any]:
        """Every estimate and summary number as plain Python, under the keys of a run's results.json."""
        return jsonable(self._results)

    def summary(self) -> str:
        """The estimates, the mean elasticities and the warnings, as text."""
        return display.as_summary(self._results)

    __repr__ = summary

    def _repr_html_(self) -> str:
        return display.as_html(self._results)

    def elasticities(self) -> pd.DataFrame:
        """Elasticities and markups, for each market and product.

        Returns:
            The ids, and then `own_price`; `cross_price`, the mean over rivals' prices; the market's `category`
            elasticity; `diversion_outside`; `markup`, which is price less marginal `cost`; the market's consumer
            `surplus`; and the plain logit's `own_price_ols` and `own_price_iv`.
        """
        _ = self._results  # so that any grave warning about them is raised
        return self._fitted.measured.table.copy()

    def elasticity_matrix(self, market: Any) -> pd.DataFrame:
        """One market's elasticities. Entry [j, k] is that of product j's share to product k's price.

        Args:
            market: The market's id.
        """
        return self._matrix(market, "elasticities")

    def diversion_matrix(self, market: Any) -> pd.DataFrame:
        """One market's diversion ratios. Entry [j, k] is the part of j's lost sales that goes to k.

        The diagonal has the part that goes to the outside good.

        Args:
            market: The market's id.
        """
        return self._matrix(market, "diversion")

    def passthrough_matrix(self, market: Any) -> pd.DataFrame:
        """One market's pass-through. Entry [j, k] is the rise in j's price for each small rise in k's marginal cost.

        Args:
            market: The market's id.
        """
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
        return self._play(price_change, merge, cost_change, tax, unit_tax, remove).table

    def scenario_by_firm(
        self,
        *,
        price_change: ByProduct = None,
        merge: Iterable[Any] = (),
        cost_change: ByProduct = None,
        tax: ByProduct = None,
        unit_tax: ByProduct = None,
        remove: Iterable[Any] = (),
    ) -> pd.DataFrame:
        """For each firm: the changes in its prices, sales and profit, its pricing pressure and its pass-through.

        It takes the keywords of `scenario`. The firms that it names, and the 30 largest, have 95% intervals.
        """
        if not (self._substitution.roles.firm or self._substitution.roles.product):
            raise InputError("The data name neither firms nor products. Add a column firm_ids, or use scenario().")
        played = self._play(price_change, merge, cost_change, tax, unit_tax, remove)
        ends = pd.DataFrame.from_dict(played.outcome()["firms"], "index", float)
        table = played.by_firm().join(ends.filter(regex="_(std_error|lower|upper)$")).dropna(axis="columns", how="all")
        return table[[name for name in FirmOutcome.__annotations__ if name in table]]

    def scenario_summary(
        self,
        *,
        price_change: ByProduct = None,
        merge: Iterable[Any] = (),
        cost_change: ByProduct = None,
        tax: ByProduct = None,
        unit_tax: ByProduct = None,
        remove: Iterable[Any] = (),
    ) -> dict[str, Any]:
        """A scenario's means with their 95% intervals, as under `scenarios` in a run's results.json.

        It takes the keywords of `scenario`.
        """
        return jsonable(self._play(price_change, merge, cost_change, tax, unit_tax, remove).outcome())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `snfp.load` reads in this and every later release.

        It holds the columns of the data that the model uses, so keep it as private as the data.

        Args:
            path: The file, such as `"result.zip"`. One that exists is replaced.
        """
        saving.save(as_path(path), self._saved)

    @property
    def _saved(self) -> saving.Saved:
        return saving.Saved(self._results, self._fitted)

    @cached_property
    def _fitted(self) -> Fitted:
        return self._source if isinstance(self._source, Fitted) else self._source()

    @property
    def _substitution(self) -> Substitution:
        return self._fitted.substitution

    def _play(self, price_change: Any, merge: Any, cost_change: Any, tax: Any, unit_tax: Any, remove: Any) -> Played:
        refuse_owners_by_row(merge, self._fitted.inputs.data)
        amounts = {"price_change": price_change, "cost_change": cost_change, "tax": tax, "unit_tax": unit_tax}
        scenario = read_scenario(merge=merge, remove=remove, **amounts)
        played = self._fitted.play({"scenario": scenario}, not self._results["surplus"]["unavailable"])["scenario"]
        warn_of(played.notices("This scenario"))
        return played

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
                rows = self._fitted.inputs.data.index[demand.frame["_row"]]
                labels = demand.frame[roles.product].to_numpy() if roles.product else rows
                if kind == "passthrough":
                    return pd.DataFrame(passthrough_matrix(demand, substitution.ownership(demand)), labels, labels)
                return pd.DataFrame(getattr(next(matrices(demand)), kind)[0], labels, labels)
        raise InputError(f"There is no market {market!r} in the estimate. Pass one of the data's {roles.market}.")


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not (Path(path).name or Path(path).is_dir()):
        raise InputError(f'{path!r} is not the name of a file. Pass one such as "result.zip".')
    return Path(path).expanduser()
