"""The markets that the pipeline's stages left on disk, as a notebook's inputs."""

from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import polars as pl

from snfp.data_prep import storage
from snfp.data_prep.tables.weeks import Origin
from snfp.flows.config.loading import Settings
from snfp.flows.stages.agent_file import store_agents, store_purchases
from snfp.flows.stages.keyed_file import OneShard
from snfp.flows.stages.weights_file import conduct_of
from snfp_core.model.purchase_table import MemoryPurchases
from snfp_core.notebook.keywords import AgentKeys, Arguments, MarketKeys
from snfp_core.notebook.origin import Inputs
from snfp_core.results import Results

_DIFFERENT = ("agents", "markets")


def shared_tables(record: Settings | Arguments) -> dict[str, Any]:
    """The tables that a config and a notebook's keywords have in the same form."""
    return {entry.name: getattr(record, entry.name) for entry in fields(Arguments) if entry.name not in _DIFFERENT}


def inputs_in(folder: Path, clean: Path, settings: Settings, account: Results) -> Inputs:
    """`folder` has the markets or their shards, which were made from the rows in `clean`."""
    parts = storage.as_strings(storage.scan(sorted(folder.glob("part-*.parquet"))).collect())
    in_order = ("market_ids",) if settings.data.layout == "markets" else ("store", "week")
    markets = parts.drop("_key").sort(in_order, maintain_order=True).cast({pl.Date: pl.Datetime("ms")}).to_pandas()

    origin = Origin.of(storage.read_manifest(clean))
    agents: pd.DataFrame | None = None
    keys = AgentKeys()
    with TemporaryDirectory(prefix="snfp-") as scratch:
        if table := store_agents(settings, OneShard(markets), origin, Path(scratch)):
            agents, keys = table.read(0), AgentKeys(table.by, table.importance_sampling)
        purchases = {
            path: MemoryPurchases(pd.concat(map(one.read, range(one.parts))), one.by, one.rows)
            for path, one in store_purchases(settings, OneShard(markets), origin, Path(scratch)).items()
        }
    tables: dict[str, Any] = shared_tables(settings) | {"conduct": conduct_of(settings, origin)}
    arguments = Arguments(**tables, agents=keys, markets=MarketKeys(settings.markets.min_mean_units))
    return replace(Inputs.of_built(markets, agents, arguments, account), purchases=purchases)


def summaries_in(folder: Path, *names: str) -> dict[str, pd.DataFrame]:
    paths = {name: folder / "summaries" / f"{name}.parquet" for name in names}
    return {name: pd.read_parquet(path) for name, path in paths.items() if path.exists()}
