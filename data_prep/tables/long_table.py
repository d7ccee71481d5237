"""A user's table that may be too long to hold, such as one of agents by market."""

from collections.abc import Collection, Iterator
from copy import copy
from pathlib import Path

import polars as pl

from snfp.data_prep.settings import Data
from snfp.data_prep.tables.delimited import LINE
from snfp.data_prep.tables.formats import Chunk, Reading, read_table
from snfp.data_prep.tables.side import SideTable, not_one_table
from snfp.data_prep.tables.spelling import Evidence


class LongTable(SideTable):
    """Its parts wait in `folder`, and each is read by what all of them show of their spelling.

    It holds no rows itself: `chunk` has only the header.
    """

    def __init__(self, path: Path, expected: Collection[str], data: Data, folder: Path):
        self._decimal = data.decimal
        self._seen = {}
        self._paths: list[Path] = []
        self.rows = 0
        for chunk in read_table(path, Reading(expected, data.encoding)):
            if self._paths and chunk.label != self.chunk.label:
                raise not_one_table(path)
            self.chunk: Chunk = chunk._replace(frame=chunk.frame.clear())
            self.names = [name for name in chunk.frame.columns if name != LINE]
            for name in self.names:
                self._seen.setdefault(name, Evidence()).observe(chunk, name)
            self.rows += chunk.frame.height
            self._paths.append(folder / f"raw-{len(self._paths)}.arrow")
            with self._paths[-1].open("wb") as file:
                chunk.frame.write_ipc(file, compression="lz4")
        if not self.rows:
            raise not_one_table(path)

    def parts(self) -> Iterator[SideTable]:
        for path in self._paths:
            part = copy(self)
            part.chunk = self.chunk._replace(frame=pl.read_ipc(path.read_bytes()))
            if part.chunk.frame.height:
                yield part
