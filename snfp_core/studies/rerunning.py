"""The studies that estimate a concluded chain's model again, for notebook and pipeline alike."""

from dataclasses import replace

import pandas as pd

from snfp_core.data.store import Store
from snfp_core.estimation.chain import Chain
from snfp_core.results import Results
from snfp_core.settings import Subsamples
from snfp_core.studies.pass_choice import choose_passes
from snfp_core.studies.replication import Refiner
from snfp_core.studies.subsamples import Batch, Study, Task
from snfp_core.studies.subsets import Units
from snfp_core.substitution.estimated import Substitution


def study_subsamples(
    chain: Chain, substitution: Substitution, settings: Subsamples, elasticity: float | None, store: Store, kept: Store
) -> tuple[Results, pd.DataFrame]:
    """The results' entries and the replications. Finished batches go in `kept`, so that a killed study resumes."""
    substitution = with_final_instruments(chain, substitution)
    problem, pilot, full = substitution.design.problem, chain.pilot(), chain.conclusion()
    passes = choose_passes(settings.refine, chain.spec.estimation, pilot, full.results)

    def name(task: Task) -> str:
        return f"batch-{task.fraction!r}"

    with store.scratch() as scratch:
        units = None
        if settings.unit not in ("market", substitution.roles.market):
            units = Units.of(substitution.frames, problem, settings.unit, "[subsamples] unit", scratch, chain.run)
        refiner = Refiner.of(problem, chain.spec, full, scratch, chain.run) if passes.refined else None
        full_elasticity = float("nan") if elasticity is None else elasticity
        study = Study(substitution, pilot, full_elasticity, settings, units, passes, refiner)
        left = [task for task in study.tasks if kept.find(name(task), task.number) is None]
        for task, batch in zip(left, chain.run.map(study.batch, left, "Subsamples"), strict=True):
            kept.save(name(task), task.number, batch._asdict())
    return study.summarise(lambda task: Batch(**kept.load(name(task), task.number)))


def with_final_instruments(chain: Chain, substitution: Substitution) -> Substitution:
    """Subsets take their instruments from the full sample, and so its optimal ones if it has them."""
    optimal = chain.conclusion().optimal
    return replace(substitution, design=replace(substitution.design, problem=optimal)) if optimal else substitution
