"""The stages of the subsample study, and of estimates by group."""

from dataclasses import replace

import numpy as np
import polars as pl

from snfp.flows.config.loading import Settings
from snfp.flows.stages import stored
from snfp.flows.stages.job import Job
from snfp_core.data.store import DiskStore
from snfp_core.results import Results
from snfp_core.studies.groups import estimate_groups
from snfp_core.studies.pass_choice import choose_passes
from snfp_core.studies.replication import Refiner
from snfp_core.studies.subsamples import Batch, Study, Task
from snfp_core.studies.subsets import Units
from snfp_core.substitution.estimated import Substitution


def subsamples(settings: Settings, job: Job) -> Results:
    """Finished batches are kept, so that a killed study resumes."""
    assert settings.subsamples is not None
    substitution = _with_final_instruments(settings, job)
    chain = stored.chain_of(settings, job)
    problem, pilot, full = substitution.design.problem, chain.pilot(), chain.conclusion()
    passes = choose_passes(settings.subsamples.refine, settings.estimation, pilot, full.results)
    elasticity = float(np.array(stored.load(job.folders["elasticities"], "own_price_mean"), float))
    unit = settings.subsamples.unit
    kept = DiskStore(job.keep, synced=True)

    def name(task: Task) -> str:
        return f"batch-{task.fraction!r}"

    with DiskStore(job.out).scratch() as scratch:
        units = None
        if unit not in ("market", substitution.roles.market):
            units = Units.of(substitution.frames, problem, unit, "[subsamples] unit", scratch, job.run)
        refiner = Refiner.of(problem, settings.spec, full, scratch, job.run) if passes.refined else None
        study = Study(substitution, pilot, elasticity, settings.subsamples, units, passes, refiner)
        left = [task for task in study.tasks if kept.find(name(task), task.number) is None]
        for task, batch in zip(left, job.run.map(study.batch, left, "Subsamples"), strict=True):
            kept.save(name(task), task.number, batch._asdict())

    results, table = study.summarise(lambda task: Batch(**kept.load(name(task), task.number)))
    stored.write_table(job.out / "summaries" / "replications.parquet", pl.from_pandas(table))
    return results


def groups(settings: Settings, job: Job) -> Results:
    assert settings.groups is not None
    return estimate_groups(_with_final_instruments(settings, job), settings.groups, DiskStore(job.out), job.run)


def _with_final_instruments(settings: Settings, job: Job) -> Substitution:
    """Subsets take their instruments from the full sample, and so its optimal ones if it has them."""
    substitution = stored.substitution_of(settings, job)
    optimal = stored.chain_of(settings, job).conclusion().optimal
    return replace(substitution, design=replace(substitution.design, problem=optimal)) if optimal else substitution
