"""What the estimation's stages read from disk and leave for one another."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd
import polars as pl
import pyarrow.parquet as pq

from snfp.data_prep import storage
from snfp.data_prep.tables.weeks import Origin
from snfp.flows.config.loading import Settings
from snfp.flows.stages.job import Job
from snfp.flows.stages.weights_file import conduct_of
from snfp_core.estimation.chain import Chain
from snfp_core.estimation.checkpoints import FolderCheckpoints
from snfp_core.files import read_json, refuse_newer, replacing, write_json
from snfp_core.settings import Spec
from snfp_core.substitution.estimated import Substitution
from snfp_core.substitution.settling import settled

_FORMAT = 1
_SMALL_BYTES = 4_000_000


@dataclass(frozen=True)
class Shards:
    """The shuffled Parquet files, as the frames that the econometrics read."""

    folder: Path
    names: tuple[str, ...]
    columns: tuple[str, ...]

    @classmethod
    def at(cls, folder: Path) -> "Shards":
        names = tuple(sorted(path.name for path in folder.iterdir() if path.match("part-*.parquet")))
        return cls(folder, names, tuple(pq.read_schema(folder / names[0]).names))

    def __len__(self) -> int:
        return len(self.names)

    def read(self, index: int, columns: Iterable[str]) -> pd.DataFrame:
        path, names = self.folder / self.names[index], list(dict.fromkeys(columns))
        if len(self.names) == 1 and (status := path.stat()).st_size <= _SMALL_BYTES:
            return _whole(path, status.st_mtime_ns)[names]
        return _read(path, names)


def _read(path: Path, columns: list[str] | None) -> pd.DataFrame:
    with pq.ParquetFile(path) as file:
        return file.read(columns, use_threads=False).to_pandas(use_threads=False, date_as_object=False)


@lru_cache(maxsize=1)
def _whole(path: Path, changed: int) -> pd.DataFrame:
    """A small cell's one shard is read a dozen times."""
    return _read(path, None)


def save(folder: Path, name: str, record: Any) -> None:
    write_json(folder / f"{name}.json", {"format": _FORMAT, name: record})


def load(folder: Path, name: str) -> Any:
    path = folder / f"{name}.json"
    stored = read_json(path)
    refuse_newer(path, stored, _FORMAT)
    return stored[name]


def write_table(path: Path, table: pl.DataFrame) -> None:
    """Numbers that don't exist are stored as nulls."""
    with replacing(path) as partial:
        table.fill_nan(None).write_parquet(
            partial, compression="lz4", statistics=False, metadata={"snfp_format": str(_FORMAT)}
        )


def chain_of(settings: Settings, job: Job) -> Chain:
    """The chain of fitting, whose earlier links are in the folders of the stages that `job` comes after."""
    checkpoints = FolderCheckpoints(job.folders, job.out, job.keep)
    return Chain(Shards.at(job.folders["shuffle"]), None, _spec_of(settings, job), checkpoints, job.run)


def _spec_of(settings: Settings, job: Job) -> Spec:
    """The stages that use the profit weights come after the clean one, which knows how periods are numbered."""
    if "clean" not in job.folders or not settings.conduct.files:
        return settings.spec
    return replace(settings.spec, conduct=conduct_of(settings, Origin.of(storage.read_manifest(job.folders["clean"]))))


def substitution_of(settings: Settings, job: Job) -> Substitution:
    chain = chain_of(settings, job)
    designed, estimate = chain.design(), chain.conclusion().estimate
    cap = settings.elasticities.price_cap
    return settled(Substitution(chain.sold_frames, designed.design, designed.logits, chain.spec, estimate, cap))
