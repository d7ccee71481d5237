"""The stages of the subsample study, and of estimates by group."""

import polars as pl

from snfp.flows.config.loading import Settings
from snfp.flows.stages import stored
from snfp.flows.stages.job import Job
from snfp_core.data.store import DiskStore
from snfp_core.results import Results
from snfp_core.studies.groups import estimate_groups
from snfp_core.studies.rerunning import study_subsamples, with_final_instruments


def subsamples(settings: Settings, job: Job) -> Results:
    assert settings.subsamples is not None
    chain, substitution = stored.chain_of(settings, job), stored.substitution_of(settings, job)
    elasticity = stored.load(job.folders["elasticities"], "own_price_mean")
    stores = DiskStore(job.out), DiskStore(job.keep, synced=True)
    results, table = study_subsamples(chain, substitution, settings.subsamples, elasticity, *stores)
    stored.write_table(job.out / "summaries" / "replications.parquet", pl.from_pandas(table))
    return results


def groups(settings: Settings, job: Job) -> Results:
    assert settings.groups is not None
    substitution = with_final_instruments(stored.chain_of(settings, job), stored.substitution_of(settings, job))
    return estimate_groups(substitution, settings.groups, DiskStore(job.out), job.run)
