"""A model on a sample of markets, as far as single rows can tell: its terms, and whether each can be evaluated.

These are the design's steps before it sums over the data, so a small sample fails them only where a run would. The
exceptions are named in `rests_on_all_rows`.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import polars as pl

from snfp.flows.stages.needs import needs
from snfp_core import keys
from snfp_core.data.blocks import Blocks
from snfp_core.data.frames import Roles
from snfp_core.data.store import MemoryStore
from snfp_core.design.formulation import Formulation
from snfp_core.design.making import draft
from snfp_core.design.problem import Problem
from snfp_core.design.utility import Utility
from snfp_core.model.agents import AgentTable
from snfp_core.model.parameters import Scales
from snfp_core.runner import Serial
from snfp_core.settings import Estimation, Model, Spec

_BASE_LEVEL = re.compile(r"\bcontr\.|\bTreatment\(")
_POOLING_CALLS = {"center", "scale", "standardize"}


class SampleShards:
    """The sample's markets, shuffled and cut as in a run."""

    def __init__(self, markets: pl.DataFrame, seed: int) -> None:
        order = keys.shuffle_order(markets["_key"].to_numpy(), seed)
        rank = np.argsort(order, kind="stable")
        shard = keys.shard_of(order[rank], keys.shard_count(markets.height))
        self._rows = [rank[shard == number] for number in np.unique(shard)]
        self.markets = markets
        self.columns = markets.columns

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, index: int, columns: Iterable[str]) -> pd.DataFrame:
        return as_read(self.markets[list(dict.fromkeys(columns))][self._rows[index]])


@dataclass(frozen=True)
class Outline:
    formulation: Formulation
    utility: Utility
    problem: Problem  # without rows, and with every term, since only sums can show that one is collinear


def as_read(rows: pl.DataFrame) -> pd.DataFrame:
    """With the types that a shard's columns have."""
    return rows.to_arrow().to_pandas(date_as_object=False)


def outline(frames: SampleShards, agents: AgentTable | None, spec: Spec) -> Outline:
    source, terms, utility, logit_only, _, costs = draft(frames, agents, spec, MemoryStore(), Serial())

    # Making a block evaluates every term, id and agent.
    for index in range(len(frames)):
        arrays = source.block(index)
        if costs:
            costs.block(index, arrays["kept"], arrays["used"])

    terms = replace(terms, linear=[name for name in terms.linear if name not in logit_only])
    scales = Scales(*([1.0] * len(names) for names in (terms.linear, terms.random, terms.demographics)))
    blocks = Blocks(MemoryStore(), "none", ())
    problem = Problem(blocks, terms, source.formulation.clustering, 0, 0, np.zeros((0, 0)), scales)
    if costs and spec.has_supply_moments:
        problem = problem.with_supply(costs.side(replace(problem, terms=costs.terms)))
    return Outline(source.formulation, utility, problem)


def one_setting_each(spec: Spec, roles: Roles) -> Iterator[tuple[Spec, bool]]:
    """The least models that have each of the settings, and whether each takes the agents.

    The design stops at its first problem, and these show the others.
    """
    model = spec.model
    same_rows = Estimation(zeros=spec.estimation.zeros)
    plain = Model(linear=roles.price)
    tastes = replace(plain, random=model.random, correlated=model.correlated)
    models = [
        Model(linear=model.linear, random=f"0 + {roles.price}"),
        tastes,
        replace(plain, instruments=model.instruments, nests=model.nests),
        replace(plain, nests=model.nests, rho_by_nest=model.rho_by_nest),
        replace(plain, absorb=model.absorb),
        Model(linear=model.linear, random=model.random, endogenous=model.endogenous),
        replace(tastes, lognormal=model.lognormal),
    ]
    for least in models:
        yield Spec(least, estimation=same_rows), False
    yield Spec(plain, estimation=replace(same_rows, cluster=spec.estimation.cluster)), False
    yield Spec(plain, estimation=replace(same_rows, weights_by=spec.estimation.weights_by)), False
    if spec.supply:
        yield Spec(replace(plain, nests=model.nests), supply=spec.supply), False
    yield Spec(replace(tastes, demographics=model.demographics), estimation=same_rows), True


def rests_on_all_rows(spec: Spec, markets: pl.DataFrame) -> bool:
    """Whether a sample may fail an outline that all the data pass: it lacks a category, or scales a constant."""
    model = spec.model
    by_term = [] if isinstance(model.demographics, str) else list(model.demographics)
    if _BASE_LEVEL.search(model.linear + model.random + model.instruments):
        return True
    if names_a_category([*model.lognormal, *by_term]):
        return True
    names = set(needs(spec))
    constant = any(markets[name].drop_nulls().n_unique() < 2 for name in names & set(markets.columns))
    return bool(names & _POOLING_CALLS) and (constant or "hausman" in names)


def names_a_category(names: Iterable[str]) -> bool:
    """Whether one of these terms or parameters is for one value of a column, as sigma[C(brand)[T.Alder]] is."""
    return any("[" in re.sub(r"^(sigma|pi|mu)\[", "", name) for name in names)
