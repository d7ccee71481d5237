"""The stages from shuffled shards to the estimate. Each is one link of the core's chain."""

from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.tables.weeks import Origin
from snfp.flows.config.loading import Settings
from snfp.flows.stages import stored
from snfp.flows.stages.agent_file import store_agents, store_purchases
from snfp.flows.stages.job import Job
from snfp_core.estimation.restart import LastEstimate
from snfp_core.keys import text_keys
from snfp_core.results import Results


def design(settings: Settings, job: Job) -> Results:
    chain = stored.chain_of(settings, job)
    origin = Origin.of(storage.read_manifest(job.folders["clean"]))
    with TemporaryDirectory(prefix="scratch-", dir=job.out, ignore_cleanup_errors=True) as scratch:
        agents = store_agents(settings, chain.frames, origin, Path(scratch))
        purchases = store_purchases(settings, chain.frames, origin, Path(scratch))
        replace(chain, agents=agents, purchases=purchases).design()
    return {}


def pilot(settings: Settings, job: Job) -> Results:
    stored.chain_of(settings, job).pilot()
    return {}


def online(settings: Settings, job: Job) -> Results:
    if (table := stored.chain_of(settings, job).iterates()) is not None:
        stored.write_table(job.out / "summaries" / "iterates.parquet", pl.from_pandas(table))
    return {}


def refine(settings: Settings, job: Job) -> Results:
    """The last estimate is no part of the stage's fingerprint, since it moves the result by less than the tolerance."""
    # The cache belongs to one model and one version of the code. Variants may differ in their data alone.
    name = f"last-{text_keys([repr((settings.data, settings.markets, settings.agents, settings.micro))])[0]:016x}"
    conclusion = stored.chain_of(settings, job).conclusion(_last_estimate(job.cache, name))
    assert conclusion.next_start is not None
    stored.save(job.cache, name, asdict(conclusion.next_start))
    return conclusion.results


def _last_estimate(cache: Path, name: str) -> LastEstimate | None:
    """It only saves work, so one that can't be read is none."""
    try:
        return LastEstimate(**stored.load(cache, name))
    except (OSError, ValueError, KeyError, TypeError):
        return None
