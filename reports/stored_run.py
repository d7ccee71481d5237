"""A finished run as the report sees it: results.json and the summary tables beside it."""

import re
from collections.abc import Container
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from snfp.reports.cells import exists
from snfp.reports.doubts import Doubts, doubts_of
from snfp.reports.product_names import ProductNames
from snfp.reports.reading import damaged, dig, read_results
from snfp.reports.sharing.allowed import allowed_results, allowed_summaries
from snfp.reports.sharing.stand_ins import StandIns
from snfp.reports.text import sentence
from snfp_core.errors import ConvergenceError
from snfp_core.storage_faults import storage_faults

TASTE_PARAMETER = re.compile(r"(sigma|pi|mu|rho|gamma)\[(.+)\]")

_STATS = (
    *("rows", "share_total", "price_mean", "own_price_mean", "own_price_weighted"),
    *("diversion_outside_mean", "diversion_outside_weighted", "markup_mean", "cost_mean"),
)
_COLUMNS = {
    "iterates": ("markets", "parameter", "iterate", "average"),
    "products": ("product", *_STATS),
    "labels": ("product", "label"),
    "stores": ("store", *_STATS),
    "weeks": ("week", *_STATS),
    "pairs": ("product", "other", "elasticity_mean", "diversion_mean"),
    "sample": ("price", "own_price", "own_price_logit"),
    "replications": ("fraction", "refined", "parameter", "value"),
    "scenario_products": ("scenario", "product", "price_before", "price_after", "share_before", "share_after"),
}


class Run:
    def __init__(self, folder: Path, shareable: bool = False) -> None:
        """If `shareable`, it holds only what a report to pass on may show."""
        self.shareable = shareable
        self.results = read_results(folder)
        if self.results.get("converged") is False:
            raise ConvergenceError(
                f"{folder}: this run has no converged estimate, so there is nothing to report. Repeat snfp run."
            )
        self._summaries = {name: _read_summary(folder / "summaries" / f"{name}.parquet") for name in _COLUMNS}
        if shareable:
            stand_ins = StandIns()
            self.results = allowed_results(self.results, stand_ins)
            self._summaries = allowed_summaries(self._summaries, stand_ins)

    def get(self, *keys: str) -> Any:
        return dig(self.results, *keys)

    def summary(self, name: str) -> pl.DataFrame:
        """The stored table, with no rows if the run has none."""
        return self._summaries[name]

    @cached_property
    def products(self) -> pl.DataFrame:
        """The products, largest first."""
        named = self.summary("products").drop_nulls("product")
        return named.sort("share_total", "product", descending=[True, False], nulls_last=True)

    @cached_property
    def names(self) -> ProductNames:
        return ProductNames(dict(self.summary("labels").select("product", "label").drop_nulls().rows()))

    @property
    def period(self) -> str:
        """What the column `week` counts."""
        return str(self.get("data", "period") or "week")

    @property
    def place(self) -> str:
        """What the column `store` names."""
        return "area" if self.get("data", "area") else "store"

    @property
    def degrees_of_freedom(self) -> float | None:
        """Of the t law of the mean elasticities. None stands for the normal law."""
        degrees = self.get("method", "degrees_of_freedom")
        return degrees if exists(degrees) and degrees > 0 else None

    @property
    def withheld(self) -> str:
        """Why the run has no elasticities, if it says."""
        return sentence(self.get("elasticities", "unavailable"))

    @cached_property
    def doubts(self) -> Doubts:
        return doubts_of(self.results)

    @cached_property
    def held(self) -> dict[str, float]:
        """The parameters that never moved in the single pass, with the values at which they stayed."""
        paths = self.summary("iterates").drop_nulls(["parameter", "iterate"]).group_by("parameter", maintain_order=True)
        ends = paths.agg(low=pl.col("iterate").min(), high=pl.col("iterate").max(), points=pl.len())
        return {name: low for name, low, high, points in ends.rows() if low == high and points > 1}

    @property
    def random_tastes(self) -> bool:
        formula = str(self.get("settings", "model", "random") or "").strip()
        tastes = map(TASTE_PARAMETER.fullmatch, self.get("parameters") or ())
        return formula not in ("", "0") or any(taste and taste[1] not in ("rho", "gamma") for taste in tastes)

    @property
    def nests(self) -> str:
        """Their column, if the model has any."""
        return str(self.get("settings", "model", "nests") or "")

    @property
    def model_name(self) -> str:
        if self.nests:
            return "Nests and random coefficients" if self.random_tastes else "Nested logit"
        return "Random coefficients" if self.random_tastes else "This model"

    @property
    def conduct(self) -> str:
        return conduct_of(self.results)

    @property
    def single_products(self) -> bool:
        return self.get("data", "summary", "products_per_market", "max") == 1

    def leading_parameters(self, most: int, among: Container[str] | None = None) -> list[str]:
        """As many parameters as a figure has room for: those on price first, then the other tastes."""
        names = [name for name in self.results["parameters"] if among is None or name in among]
        kept = sorted(
            names, key=lambda name: ("price" not in name, name != "rho", not TASTE_PARAMETER.fullmatch(name))
        )[:most]
        return [name for name in names if name in kept]


def conduct_of(fit: dict[str, Any]) -> str:
    """What markups assume, as a clause."""
    choice = "quantities" if dig(fit, "markups", "conduct") == "cournot" else "prices"
    clauses = {
        "firm": f"each firm sets its {choice} to maximise its profit",
        "market": "all prices are set together, as by one owner",
        "weights": f"each firm sets its {choice} with the given weights on other firms' profits",
    }
    alone = "quantity is set" if choice == "quantities" else "price is set"
    return clauses.get(dig(fit, "markups", "ownership"), f"each product's {alone} to maximise its own profit")


def moment(stamp: str | None) -> str:
    """An ISO time to the minute, in the zone it was written in."""
    try:
        return datetime.fromisoformat(stamp or "").strftime("%Y-%m-%d %H:%M %Z").strip()
    except ValueError:
        return stamp or ""


def _read_summary(path: Path) -> pl.DataFrame:
    columns = _COLUMNS[path.stem]
    if not path.exists():
        return pl.DataFrame(schema=dict.fromkeys(columns, pl.Float64))
    try:
        with storage_faults(path):
            frame = pl.read_parquet(path.read_bytes())  # Bytes, since polars takes brackets in a path for a glob.
    except (OSError, pl.exceptions.PolarsError) as error:
        raise damaged(path, str(error).splitlines()[0]) from None
    if missing := [column for column in columns if column not in frame.columns]:
        raise damaged(path, f"it has no column {missing[0]}")
    frame = frame.with_columns(pl.col(pl.Null).cast(pl.Float64))
    floats = [name for name, kind in frame.schema.items() if kind.is_float()]
    return frame.with_columns(pl.when(pl.col(name).is_finite()).then(pl.col(name)) for name in floats)
