"""What a report is made of: sections of sentences, tables and charts, described once for every output format."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Literal

from matplotlib.axes import Axes

from snfp.reports.cells import Cell

Row = Sequence[Cell | str]

# More rows than this are left to the CSV file, which keeps the page small however many products or stores there are.
MOST_ROWS = 250


@dataclass(frozen=True)
class Mark:
    """How one series is drawn, and its entry in the legend."""

    label: str
    color: str
    line: Literal["solid", "dashed", "dotted"] = "solid"
    width: float = 1.2


@dataclass(frozen=True)
class Chart:
    """A grid of equal panels. Each has its own titles, so that the page can stack them on a narrow screen."""

    name: str
    title: str
    caption: str
    panels: Sequence[Callable[[Axes], None]]
    legend: Sequence[Mark] = ()
    columns: int = 2
    inches: tuple[float, float] = (3.25, 2.3)
    margins: tuple[float, float, float, float] = (0.58, 0.48, 0.17, 0.3)  # left, bottom, right, top, in inches


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    heads: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    groups: Sequence[str] = ()  # a heading above each head; equal neighbours share it
    rules: Sequence[int] = ()  # the rows that start a new part
    folded: int = MOST_ROWS  # the page shows this many rows until asked for the rest
    heat_map: Chart | None = None
    most_rows: int = MOST_ROWS
    links: Sequence[str] = ()  # for each row: where its first entry leads, if anywhere
    numbered: bool = False  # of a heat map: whether the rows are numbered, and those numbers head the columns

    @property
    def shown(self) -> Sequence[Row]:
        return self.rows[: self.most_rows]

    @property
    def footnotes(self) -> list[str]:
        cut = f"These are the first {self.most_rows:,} of {len(self.rows):,} rows; the CSV file has them all."
        return [note for note in self.notes if note] + ([cut] if len(self.rows) > self.most_rows else [])

    @property
    def spans(self) -> list[tuple[str, int]]:
        return [(group, len(list(members))) for group, members in groupby(self.groups)]

    @property
    def numeric(self) -> list[bool]:
        return [any(isinstance(row[index], Cell) for row in self.shown) for index in range(len(self.heads))]

    def longest(self, column: int) -> int:
        return max((len(str(row[column])) for row in self.shown), default=0)


@dataclass(frozen=True)
class Remarks:
    """A list that the page keeps folded."""

    title: str
    items: Sequence[str]

    def __bool__(self) -> bool:
        return bool(self.items)


Block = str | Table | Chart | Remarks


@dataclass(frozen=True)
class Section:
    name: str
    title: str
    blocks: list[Block] = field(default_factory=list)


def section(name: str, title: str, blocks: Iterable[Block | None]) -> Section:
    """A section of those blocks that have something to show."""
    kept = [block for block in blocks if block and (not isinstance(block, Table) or block.rows)]
    return Section(name, title, kept)


def by_columns(columns: Mapping[str, Row]) -> tuple[list[str], list[Row]]:
    """Heads and rows, without the columns that hold nothing."""
    kept = {
        head: cells
        for head, cells in columns.items()
        if any(cell.value is not None if isinstance(cell, Cell) else cell for cell in cells)
    }
    return list(kept), list(zip(*kept.values(), strict=True))
