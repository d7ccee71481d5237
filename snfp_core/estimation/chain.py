"""The one chain of fitting: design, pilot, online pass, conclusion.

The notebook asks for the last link, and so makes them all. The pipeline asks for one at a time, and finds the
earlier ones on disk.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from snfp_core.data.frames import Frames, SoldFrames
from snfp_core.design.making import Design, make_design
from snfp_core.estimation.checkpoints import Checkpoints
from snfp_core.estimation.conclusion import Conclusion, conclude
from snfp_core.estimation.online import Progress, run_online
from snfp_core.estimation.pilot import Pilot, run_pilot
from snfp_core.estimation.restart import LastEstimate
from snfp_core.estimation.supply_pilot import run_supply_pilot
from snfp_core.inference.logit import Logits, fit_logits
from snfp_core.inference.zero_sales import zero_sales
from snfp_core.model.agents import AgentTable
from snfp_core.model.purchase_table import Purchases
from snfp_core.moments.registry import parameters_of
from snfp_core.runner import Runner
from snfp_core.settings import Estimation, Spec

Link = TypeVar("Link")


@dataclass(frozen=True)
class Designed:
    design: Design
    logits: Logits


@dataclass(frozen=True)
class Chain:
    frames: Frames
    agents: AgentTable | None
    spec: Spec
    checkpoints: Checkpoints
    run: Runner
    purchases: Purchases = field(default_factory=dict)

    @property
    def sold_frames(self) -> Frames:
        """The rows that the problem's blocks are made of."""
        return SoldFrames(self.frames) if self.spec.estimation.zeros == "exponential" else self.frames

    def design(self) -> Designed:
        return self._link("design", Designed, self._design)

    def pilot(self) -> Pilot:
        return self._link("pilot", Pilot, self._pilot)

    def online(self) -> Progress | None:
        return self._link("online", Progress | None, self._online)

    def conclusion(self, last: LastEstimate | None = None) -> Conclusion:
        return self._link("refine", Conclusion, partial(self._conclusion, last))

    def iterates(self) -> pd.DataFrame | None:
        """The online pass, if there is one: a row for each recorded point and parameter."""
        if not (progress := self.online()):
            return None
        start = self.pilot()
        names = parameters_of(self.design().design.problem, self.spec).names
        rows = [
            (start.markets + visited, name, iterate, average)
            for visited, iterates, averages in [(0, start.theta, start.theta), *progress.path]
            for name, iterate, average in zip(names, iterates, averages, strict=True)
        ]
        return pd.DataFrame(rows, columns=["markets", "parameter", "iterate", "average"])

    def _design(self) -> Designed:
        design = make_design(
            self.frames, self.agents, self.spec, self.checkpoints.store("design"), self.run, self.purchases
        )
        logits = fit_logits(design.problem.without_supply(), self.spec.estimation.small_sample, self.run)
        design = replace(design, notices=[*zero_sales(design), *design.notices]).without_logit_terms(self.run)
        parameters_of(design.problem, replace(self.spec, estimation=Estimation()))  # refuses too few instruments
        return Designed(design, logits)

    def _pilot(self) -> Pilot:
        problem = self.design().design.problem
        return (run_supply_pilot if problem.supply else run_pilot)(
            problem, self.spec, self.checkpoints.store("pilot"), self.run
        )

    def _online(self) -> Progress | None:
        resumed = self.checkpoints.recall_unfinished(Progress)
        problem = self.design().design.problem
        return run_online(problem, self.spec, self.pilot(), self.run, resumed, self.checkpoints.keep_unfinished)

    def _conclusion(self, last: LastEstimate | None) -> Conclusion:
        design, logits = self.design().design, self.design().logits
        store = self.checkpoints.store("refine")
        return conclude(self.sold_frames, design, logits, self.spec, self.pilot(), self.online(), store, self.run, last)

    def _link(self, step: str, kind: Any, make: Callable[[], Link]) -> Link:
        if not self.checkpoints.has(step):
            self.checkpoints.keep(step, make())
        return self.checkpoints.recall(step, kind)
