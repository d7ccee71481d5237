"""The user's small tables: populations, traits, mappings and price indexes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from snfp.data_prep.settings import Data
from snfp.data_prep.tables.delimited import LINE
from snfp.data_prep.tables.formats import Chunk, Reading, read_table
from snfp.data_prep.tables.pack_sizes import is_worded
from snfp.data_prep.tables.spelling import Evidence, marks_of, match_key, read_ids, refuse, to_numbers, to_text
from snfp.data_prep.tables.weeks import Origin, covered_weeks
from snfp_core.errors import InputError

_VENDOR_NAMES = {"store": ("IRI_KEY", "store_code_uc"), "week": ("IRI Week", "week_end", "date", "month", "quarter")}


def read_side_table(path: Path, text_columns: Collection[str] = (), data: Data | None = None) -> pl.DataFrame:
    """A small table as people save it. Columns of numbers become floats, and `text_columns` stay text."""
    table = SideTable(path, text_columns, data)
    ids = {found: name for name in text_columns if (found := table.chunk.find(name))}
    return pl.DataFrame(read_ids(table.chunk, n).alias(ids[n]) if n in ids else table.column(n) for n in table.names)


def not_one_table(path: Path) -> InputError:
    return InputError(f"{path}: it must hold one table, with rows below its header. Check the file.")


class SideTable:
    """A whole table in memory, with what its values show of their spelling."""

    def __init__(self, path: Path, expected: Collection[str], data: Data | None = None, first_sheet: bool = False):
        self._decimal = data.decimal if data else None
        chunks = list(read_table(path, Reading(expected, data.encoding if data else None, first_sheet=first_sheet)))
        if len({chunk.label for chunk in chunks}) > 1 or not any(chunk.frame.height for chunk in chunks):
            raise not_one_table(path)
        self.chunk = chunks[0]._replace(frame=pl.concat((chunk.frame for chunk in chunks), how="vertical_relaxed"))
        self.names = [name for name in self.chunk.frame.columns if name != LINE]
        self._seen: dict[str, Evidence] = {}

    def _evidence(self, name: str) -> Evidence:
        if name not in self._seen:
            self._seen[name] = Evidence()
            self._seen[name].observe(self.chunk, name)
        return self._seen[name]

    def numbers(self, name: str) -> pl.Series:
        evidence = self._evidence(name)
        others = {other: self._evidence(other) for other in self.names} if "either" in evidence.counts else {}
        own_marks = marks_of(others, self.chunk.separator)
        if self._decimal and own_marks and self._decimal not in own_marks and not evidence.marks:
            # The setting may have been meant for the sales alone, and the two readings are a thousand times apart.
            raise InputError(
                f"{evidence.first['either']}, where [data] decimal and the rest of this table disagree about the "
                "decimal mark. Write the column without thousands separators, and any fraction with four decimals."
            )
        numbers = to_numbers(self.chunk.frame[name], evidence.decimal(self._decimal, own_marks))
        refuse(self.chunk, name, numbers.is_infinite(), "not a finite number. Correct it")
        return numbers

    def positive(self, name: str) -> pl.Series:
        numbers = self.numbers(name)
        refuse(self.chunk, name, numbers <= 0, "not positive. Correct it, or leave the cell empty")
        return numbers

    def has_units(self, name: str) -> bool:
        return is_worded(self._evidence(name))

    def column(self, name: str) -> pl.Series:
        """Numbers where most values are, so that a slip of the pen doesn't turn a number into a category."""
        numeric = self._evidence(name).mostly_numbers or not self._evidence(name).counts
        return self.numbers(name) if numeric else to_text(self.chunk.frame[name])


@dataclass(frozen=True)
class Lookup:
    """A user's table with one row for each key, ready to join. Its key columns are `_on_<name>`."""

    label: str
    by: tuple[str, ...]
    frame: pl.DataFrame

    @property
    def columns(self) -> list[str]:
        return self.frame.columns[len(self.by) :]

    def attach(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
        """The rows with this table's columns, and which of them found a match."""
        keys = rows.select(self.by).unique().with_columns(match_key(pl.col(n)).alias(f"_on_{n}") for n in self.by)
        on = self.frame.columns[: len(self.by)]
        found = keys.join(self.frame, on=on).drop(on).with_columns(_found=True)
        joined = rows.join(found, on=self.by, how="left", maintain_order="left")
        return joined.drop("_found"), joined["_found"].is_not_null()


def key_names(by: Sequence[str], keys: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
    """The names under which a user's table may hold each key."""
    return {name: (keys[name],) if name in keys else (name, *_VENDOR_NAMES.get(name, ())) for name in by}


def key_columns(chunk: Chunk, names: dict[str, tuple[str, ...]]) -> dict[str, str]:
    return {name: chunk.find(*choices) or chunk.require(choices[0])[0] for name, choices in names.items()}


def lookup(table: SideTable, keys: dict[str, str], values: list[pl.Series], data: Data, sales: Origin) -> Lookup:
    """`keys` gives the table's column for each of ours. Rows that repeat exactly are harmless, but others are not."""
    chunk = table.chunk
    ids = pl.DataFrame({name: read_ids(chunk, column) for name, column in keys.items()})
    if "week" in keys:
        # A row for a month stands for each of the sales' weeks in it.
        ids = ids.with_columns(week=_weeks(chunk, keys["week"], data, sales)).with_row_index("_row").explode("week")
        chunk = chunk._replace(frame=chunk.frame[ids["_row"]])
        values = [column.gather(ids["_row"]) for column in values]
    on = ids.select(match_key(pl.col(name)).alias(f"_on_{name}") for name in keys)
    frame = on.with_columns(values)
    fresh = frame.select(pl.struct(pl.all()).is_first_distinct() & pl.all_horizontal(pl.col(on.columns).is_not_null()))
    chunk, frame = chunk._replace(frame=chunk.frame.filter(fresh.to_series())), frame.filter(fresh.to_series())
    repeats = ~frame.select(pl.struct(on.columns).is_first_distinct()).to_series()
    each = " and ".join(sales.period if name == "week" else name for name in keys)
    finer = "" if "upc" in keys else ", or add the column that tells the rows apart to `by`"
    why = f"there twice with other values. Keep one row for each {each}{finer}"
    refuse(chunk, next(iter(keys.values())), repeats, why)
    return Lookup(chunk.label, tuple(keys), frame)


def week_places(chunk: Chunk, name: str, texts: pl.Series) -> dict[str, str]:
    """Where each distinct week first occurs."""
    return {
        texts[row]: f"{chunk.place(row)}: {name} is {texts[row][:60]!r}" for row in texts.arg_unique() if texts[row]
    }


def _weeks(chunk: Chunk, name: str, data: Data, sales: Origin) -> pl.Series:
    """For each row, the list of the sales' periods that it stands for."""
    texts = to_text(chunk.frame[name])
    if not (places := week_places(chunk, name, texts)):
        raise InputError(f"{chunk.label}: its column {name!r} is empty. Fill it in.")
    covered = covered_weeks(places, data, name, sales)
    known = pl.DataFrame({"text": list(covered), "weeks": list(covered.values())})
    return texts.to_frame("text").join(known, on="text", how="left", maintain_order="left")["weeks"]
