"""The user's files of agents and of households' purchases, as tables from which each shard reads its own rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import polars as pl

from snfp.data_prep.tables.long_table import LongTable
from snfp.data_prep.tables.side import key_names
from snfp.data_prep.tables.weeks import Origin
from snfp.flows.config.loading import Settings
from snfp.flows.stages.keyed_file import DealtRows, Keying, deal, header_names, values_of
from snfp_core.data.frames import Frames, Roles
from snfp_core.model.purchase_table import PRODUCT_NAMES, PurchaseTable
from snfp_core.settings import purchase_files


@dataclass(frozen=True)
class StoredAgents(DealtRows):
    importance_sampling: bool


@dataclass(frozen=True)
class _LinkedPurchases(DealtRows):
    rows: int
    parts: int


@dataclass(frozen=True)
class _LoosePurchases:
    """Of a file that doesn't say in which market they were made."""

    files: tuple[Path, ...]
    columns: tuple[str, ...]
    rows: int
    by: tuple[str, ...] = ()

    @property
    def parts(self) -> int:
        return len(self.files)

    def read(self, index: int) -> pd.DataFrame:
        return pl.read_ipc(self.files[index].read_bytes()).to_pandas()


def store_agents(settings: Settings, frames: Frames, sales: Origin, scratch: Path) -> StoredAgents | None:
    """Read the file, for these markets, which were made from sales with this origin."""
    if settings.agents is None:
        return None
    market = Roles.of(frames.columns).market
    by = tuple(dict.fromkeys(market if name == "market" else name for name in settings.agents.columns))
    folder = _made(scratch / "agents")
    table = LongTable(settings.agents.path, header_names(by), settings.data, folder)
    dealt = deal(table, Keying("[agents] by", "agents", by, shared=True), frames, settings, sales, folder)
    return StoredAgents(**vars(dealt), importance_sampling=settings.agents.importance_sampling)


def store_purchases(settings: Settings, frames: Frames, sales: Origin, scratch: Path) -> dict[Path, PurchaseTable]:
    return {
        path: _purchases(settings, names[0], frames, sales, _made(scratch / f"purchases-{number}"))
        for number, (path, names) in enumerate(purchase_files(settings.micro).items())
    }


def _purchases(settings: Settings, name: str, frames: Frames, sales: Origin, folder: Path) -> PurchaseTable:
    moment = settings.micro[name]
    assert moment.purchases is not None
    links = _links(settings, frames.columns)
    expected = [moment.household, *PRODUCT_NAMES, *(key for by in links for key in header_names(by))]
    table = LongTable(moment.purchases, expected, settings.data, folder)
    as_ids = (*table.chunk.require(moment.household), *filter(None, map(table.chunk.find, PRODUCT_NAMES)))
    for by in links:
        if all(table.chunk.find(*choices) for choices in key_names(by, {}).values()):
            keying = Keying(f"[micro.{name}] purchases", "purchases", by, shared=False, as_ids=as_ids)
            dealt = deal(table, keying, frames, settings, sales, folder)
            return _LinkedPurchases(**vars(dealt), rows=table.rows, parts=len(frames))

    files: list[Path] = []
    for part in table.parts():
        files.append(folder / f"part-{len(files)}.arrow")
        with files[-1].open("wb") as file:
            pl.DataFrame(values_of(part, table.names, as_ids)).write_ipc(file)
    return _LoosePurchases(tuple(files), tuple(table.names), table.rows)


def _links(settings: Settings, columns: Sequence[str]) -> list[tuple[str, ...]]:
    """The sets of keys that name a market."""
    own = (Roles.of(columns).market,)
    if settings.data.layout == "markets":
        return [own, ("store", "week")] if {"store", "week"} <= set(columns) else [own]
    return [(*(settings.markets.area or ["store"]), "week")]


def _made(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder
