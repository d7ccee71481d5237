"""The steps of a run that can refuse a config, tried on the sampled markets. Nothing is estimated."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from snfp.data_prep.checking import Findings
from snfp.data_prep.tables.side import read_side_table
from snfp.flows.commands.outline import (
    Outline,
    SampleShards,
    as_read,
    names_a_category,
    one_setting_each,
    outline,
    rests_on_all_rows,
)
from snfp.flows.config.loading import Settings
from snfp.flows.run.arrivals import state_of
from snfp.flows.stages.agent_file import StoredAgents, store_agents, store_purchases
from snfp.flows.stages.keyed_file import OneShard
from snfp.flows.stages.weights_file import conduct_of
from snfp_core.data.frames import Frames, Roles, market_level_keys, market_offsets, require_columns
from snfp_core.data.store import DiskStore
from snfp_core.design.making import Design, make_design
from snfp_core.design.problem import Problem
from snfp_core.design.unused_columns import unused_columns
from snfp_core.design.utility import Utility
from snfp_core.errors import SnfpError
from snfp_core.estimation.pilot import schemes_for
from snfp_core.inference.zero_sales import zero_sales
from snfp_core.model.conduct import conduct_columns
from snfp_core.model.parameters import Parameters
from snfp_core.model.purchase_table import Purchases
from snfp_core.moments.registry import parameters_of
from snfp_core.notices import Notice
from snfp_core.runner import Serial
from snfp_core.settings import Conduct, Estimation, Spec, purchase_files
from snfp_core.studies.groups import require_few_groups
from snfp_core.substitution.changes import names_in, require_known, require_playable
from snfp_core.substitution.fitted_demand import check_price_cap
from snfp_core.substitution.weights_in_use import check_weights

# The rows that the model is tried on, which keep the check to seconds. All the data are worth more, being conclusive.
_MOST_ROWS = 500_000
_MOST_SAMPLE_ROWS = 150_000


@dataclass
class Verdict:
    problems: list[str] = field(default_factory=list)  # a run would stop on these
    doubts: list[str] = field(default_factory=list)  # refusals of the sample, which all the data may not meet
    warnings: list[Notice] = field(default_factory=list)
    sample_warnings: list[Notice] = field(default_factory=list)

    @contextmanager
    def noting(self, sure: bool = True) -> Iterator[None]:
        """Record a refusal, and go on after the block."""
        try:
            yield
        except SnfpError as error:
            found = self.problems if sure else self.doubts
            if str(error) not in (*self.problems, *found):
                found.append(str(error))
            self.doubts = [doubt for doubt in self.doubts if doubt not in self.problems]


def rehearse(settings: Settings, findings: Findings) -> Verdict:
    verdict = Verdict(problems=list(findings.problems))
    with tempfile.TemporaryDirectory(prefix="snfp-check-") as name:
        if findings.markets.is_empty():
            no_markets = OneShard(pd.DataFrame(columns=list(findings.columns)))
            _agents(settings, findings, no_markets, Path(name), verdict)
            return verdict
        whole = findings.whole and findings.markets.height <= _MOST_ROWS
        frames = SampleShards(findings.markets if whole else _first_markets(findings.markets), settings.seed)
        agents = _agents(settings, findings, frames, Path(name), verdict)
        purchases = _purchases(settings, findings, frames, Path(name), verdict)
        settings = _with_weights(settings, findings, verdict)
        _Rehearsal(settings, frames, agents, purchases, whole, DiskStore(Path(name, "design")), verdict).try_model()
        with verdict.noting(sure=whole):
            found = check_weights(settings.conduct, frames, Serial())
            (verdict.warnings if whole else verdict.sample_warnings).extend(found)
    sold = findings.markets.filter(pl.col(Roles.of(findings.columns).share) > 0)
    _try_studies(settings, sold, verdict)
    _try_scenarios(settings, sold, findings.whole, verdict)
    return verdict


def _agents(
    settings: Settings, findings: Findings, frames: Frames, folder: Path, verdict: Verdict
) -> StoredAgents | None:
    if settings.agents is None:
        return None
    with verdict.noting():
        state_of([settings.agents.path])
        if findings.columns:
            return store_agents(settings, frames, findings.origin, folder)
        read_side_table(settings.agents.path, settings.agents.columns, settings.data)
    return None


def _purchases(settings: Settings, findings: Findings, frames: Frames, folder: Path, verdict: Verdict) -> Purchases:
    with verdict.noting():
        state_of(list(purchase_files(settings.micro)))
        return store_purchases(settings, frames, findings.origin, folder)
    return {}


def _with_weights(settings: Settings, findings: Findings, verdict: Verdict) -> Settings:
    """With the profit weights read, or without them if their file is refused."""
    with verdict.noting():
        state_of(settings.conduct.files)
        conduct = conduct_of(settings, findings.origin)
        conduct_columns(conduct, findings.markets.columns)
        return replace(settings, conduct=conduct)
    return replace(settings, conduct=Conduct())


def _first_markets(markets: pl.DataFrame) -> pl.DataFrame:
    return markets.filter(pl.col("_key").is_in(markets["_key"].head(_MOST_SAMPLE_ROWS).unique().implode()))


@dataclass(frozen=True)
class _Rehearsal:
    settings: Settings
    frames: SampleShards
    agents: StoredAgents | None
    purchases: Purchases
    whole: bool  # whether `frames` are all the data
    store: DiskStore
    verdict: Verdict

    @property
    def lacks_agents(self) -> bool:
        """Their file was refused, and the rest of the model is tried without them."""
        return self.settings.agents is not None and self.agents is None

    @property
    def spec(self) -> Spec:
        spec = self.settings.spec
        if not (self.whole and self.purchases):  # their file was refused, or a sample's markets have too few of them
            micro = {
                name: replace(moment, purchases=None, survey="", value=0.0, observations=2 + number)
                if moment.purchases
                else moment
                for number, (name, moment) in enumerate(spec.micro.items())
            }
            spec = replace(spec, micro=micro)
        return replace(spec, model=replace(spec.model, demographics=""), micro={}) if self.lacks_agents else spec

    def try_model(self) -> None:
        """On all the data the design decides. A sample's design may lose terms, so there the outline does."""
        design = self._design() if self.whole else None
        if design:
            self.verdict.warnings += design.notices
            self._try_parameters(design.problem, design.utility, all_instruments=True)
            return
        found = self._outline(self.spec, self.agents)
        if found is None:
            for least, takes_agents in one_setting_each(self.spec, Roles.of(self.frames.columns)):
                self._outline(least, self.agents if takes_agents else None)
            return
        self.verdict.warnings += unused_columns(self.spec, found.formulation, self.frames.columns)
        all_instruments = self.whole or not found.formulation.instruments.categories
        self._try_parameters(found.problem, found.utility, all_instruments)
        if not self.whole and (design := self._design()):
            self.verdict.sample_warnings += [one for one in design.notices if one not in self.verdict.warnings]
            if not self.verdict.problems and not self.verdict.doubts:
                with self.verdict.noting(sure=False):
                    parameters_of(design.problem, replace(self.spec, estimation=Estimation()))

    def _design(self) -> Design | None:
        with self.verdict.noting(sure=self.whole):
            design = make_design(self.frames, self.agents, self.spec, self.store, Serial(), self.purchases)
            return replace(design, notices=[*zero_sales(design), *design.notices]).without_logit_terms(Serial())
        return None

    def _outline(self, spec: Spec, agents: StoredAgents | None) -> Outline | None:
        with self.verdict.noting(sure=self.whole or not rests_on_all_rows(spec, self.frames.markets)):
            return outline(self.frames, agents, spec)
        return None

    def _try_parameters(self, problem: Problem, utility: Utility, all_instruments: bool) -> None:
        spec, noting = self.spec, self.verdict.noting
        with noting():
            check_price_cap(self.settings.elasticities.price_cap, utility, problem.terms)
        for name in self.settings.scenarios:
            with noting():
                require_playable(utility, name)
        if self.lacks_agents:  # the parameters are then unknown
            return

        # Each name is tried by itself, so that all the wrong ones show.
        free = replace(spec.model, fixed={})
        trials = [(name, replace(free, fixed={name: 1.0}), Estimation()) for name in spec.model.fixed]
        trials += [(name, free, Estimation(start={name: value})) for name, value in spec.estimation.start.items()]
        trials += [(name, free, Estimation(bounds={name: ends})) for name, ends in spec.estimation.bounds.items()]
        refusals = len(self.verdict.problems + self.verdict.doubts)
        for name, model, estimation in trials:
            with noting(sure=self.whole or not names_a_category([name])):
                Parameters(problem.terms, problem.scales, model, estimation)
        names_known = len(self.verdict.problems + self.verdict.doubts) == refusals
        if names_known:
            with noting():
                schemes_for(problem, spec, Parameters(problem.terms, problem.scales, spec.model, spec.estimation))
        if names_known or not spec.model.fixed:
            with noting(sure=all_instruments):
                parameters_of(problem, replace(spec, estimation=Estimation()))


def _try_studies(settings: Settings, markets: pl.DataFrame, verdict: Verdict) -> None:
    if settings.subsamples and settings.subsamples.unit != "market":
        with verdict.noting():
            _count_values(markets, settings.subsamples.unit, "[subsamples] unit")
    for column in settings.groups.by if settings.groups else ():
        with verdict.noting():
            require_few_groups(column, _count_values(markets, column, "[groups] by"))


def _count_values(markets: pl.DataFrame, column: str, place: str) -> int:
    """Refuses a column that has not one value in each market."""
    require_columns([column], markets.columns, place)
    frame = as_read(markets[list(dict.fromkeys(["_key", Roles.of(markets.columns).market, column]))])
    return len(np.unique(market_level_keys(frame, market_offsets(frame), [column], place)))


def _try_scenarios(settings: Settings, markets: pl.DataFrame, whole: bool, verdict: Verdict) -> None:
    roles = Roles.of(markets.columns)
    named = [column for column in (roles.product, roles.firm) if column]
    known = names_in(roles, [as_read(markets[named].unique())] if named else [])
    for name, scenario in settings.scenarios.items():
        with verdict.noting(sure=whole or not named):
            require_known(roles, name, scenario, known)
