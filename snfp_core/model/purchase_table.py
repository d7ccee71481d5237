"""Tables of households' purchases, from which micro moments take their values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import pandas as pd

from snfp_core.data.frames import Roles

PRODUCT_NAMES = ("product_ids", "product")


class PurchaseTable(Protocol):
    @property
    def by(self) -> tuple[str, ...]:
        """The columns, in both tables, that name a purchase's market. There may be none."""

    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def rows(self) -> int: ...

    @property
    def parts(self) -> int: ...

    def read(self, index: int) -> pd.DataFrame:
        """At least the purchases in this shard's markets. Without `by`, it is this one of the table's `parts`."""


Purchases = Mapping[Path, PurchaseTable]  # by what the moments call them


@dataclass(frozen=True)
class MemoryPurchases:
    frame: pd.DataFrame
    by: tuple[str, ...]
    rows: int  # with any that were left out of the frame, for being outside the markets
    parts: int = 1

    @classmethod
    def of(cls, frame: pd.DataFrame, data: Sequence[str]) -> "MemoryPurchases":
        links = (Roles.of(data).market,), ("store", "week")
        return cls(frame, next((by for by in links if set(by) <= set(frame) & set(data)), ()), len(frame))

    @property
    def columns(self) -> Sequence[str]:
        return list(self.frame)

    def read(self, index: int) -> pd.DataFrame:
        return self.frame
