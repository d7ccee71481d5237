"""Any table as people save it (text, Parquet, Excel, Stata, SAS or R, packed or not), in chunks of bounded size."""

import io
import subprocess
import sys
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import fastexcel
import polars as pl
import pyarrow.parquet as pq

from snfp.data_prep.inputs import fold, is_litter
from snfp.data_prep.tables import r_data, stata_and_sas, streams, trial_workbook
from snfp.data_prep.tables.delimited import HEAD_ROWS, LINE, Reading, header_row, named_columns, read_delimited
from snfp.data_prep.tables.streams import Member
from snfp_core.errors import InputError, SnfpError, suggest
from snfp_core.storage_faults import storage_faults

_CHUNK_ROWS = 500_000
_MAX_WHOLE_BYTES = 2**30
_TOO_LARGE = "Unpack it or save it as CSV, and keep only the result under [data] path."


class Chunk(NamedTuple):
    """Rows of a table. Their column `_line` has the line or row of the file."""

    label: str
    frame: pl.DataFrame
    separator: str = ""

    def place(self, row: int) -> str:
        return f"{self.label}: {'line' if self.separator else 'row'} {self.frame[LINE][row]:,}"

    def find(self, *names: str) -> str | None:
        """The column that has one of these names, whatever its letter case and blanks."""
        return next((found for name in names if (found := find_column(self.frame.columns, name))), None)

    def require(self, *names: str) -> list[str]:
        found = {name: self.find(name) for name in names}
        if missing := [name for name in names if not found[name]]:
            lacks = " ".join(f"It has no column {name!r}. {suggest(name, self.frame.columns)}" for name in missing)
            raise InputError(f"{self.label}: {lacks}")
        return [column for column in found.values() if column]


def find_column(columns: Collection[str], name: str) -> str | None:
    if name in columns:
        return name
    return next((column for column in columns if column != LINE and fold(column) == fold(name)), None)


def read_table(path: Path, reading: Reading) -> Iterator[Chunk]:
    """Every table in a file or archive."""
    found = False
    for member in streams.members(path, _is_table):
        found = True
        yield from read_member(member, reading, path)
    if not found:
        raise InputError(f"{path}: the archive holds no table. Check that it is the right file.")


def read_member(member: Member, reading: Reading, path: Path | None = None) -> Iterator[Chunk]:
    """At least one chunk, without the empty rows. `path` lets a plain file be read in place."""
    label = member.label
    magic = member.peek(64)
    suffix = member.name.suffix.lower()
    plain = path if path and label == str(path) and not member.packed else None
    chunks: Iterator[tuple[pl.DataFrame, str]]
    if magic.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        chunks = _numbered(label, "Parquet", _parquet(member, plain, reading.root))
    elif magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        chunks = iter([(_excel(member, reading), "")])
    elif suffix == ".dta":
        source = plain or io.BytesIO(_whole(member))
        chunks = _numbered(label, "Stata", stata_and_sas.stata_frames(source, magic, label, reading.encoding))
    elif suffix == ".sas7bdat":
        source = plain or io.BytesIO(_whole(member))
        chunks = _numbered(label, "SAS", stata_and_sas.sas_frames(source, label, reading.encoding))
    elif magic.startswith(b"HEADER RECORD*******LIB") or suffix == ".xpt":
        chunks = _numbered(label, "SAS", stata_and_sas.transport_frames(_whole(member), label, reading.encoding))
    elif r_data.is_r_data(magic, suffix):
        chunks = _numbered(label, "R data", _r_frame(member, reading))
    else:
        chunks = read_delimited(member, reading)
    for frame, separator in chunks:
        yield Chunk(member.label, _without_empty_rows(frame), separator)


def _is_table(name: PurePosixPath) -> bool:
    notes = name.stem.lower() in ("readme", "license") or name.suffix.lower() in (".pdf", ".md", ".doc", ".docx")
    return not (notes or is_litter(name.name) or "__MACOSX" in name.parts)


def _without_empty_rows(frame: pl.DataFrame) -> pl.DataFrame:
    empty = None
    for column in frame.drop(LINE):
        blank = column.str.strip_chars().fill_null("") == "" if column.dtype == pl.String else column.is_null()
        empty = blank if empty is None else empty & blank
        if not empty.any():
            return frame
    return frame if empty is None else frame.filter(~empty)


def _numbered(label: str, kind: str, frames: Iterator[pl.DataFrame]) -> Iterator[tuple[pl.DataFrame, str]]:
    start = 1
    with _unreadable(label, kind):
        for frame in frames:
            names = named_columns(label, frame.columns)
            columns = [_plain_type(frame.to_series(i)).alias(name) for i, name in names.items()]
            rows = pl.int_range(start, start + frame.height, dtype=pl.Int64, eager=True).alias(LINE)
            start += frame.height
            yield pl.DataFrame([*(column for column in columns if not _is_opaque(column)), rows]), ""


def _is_opaque(column: pl.Series) -> bool:
    return column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration) or column.name.startswith("__index")


def _plain_type(column: pl.Series) -> pl.Series:
    """Numbers stay numbers, and everything else is read as the text that a CSV file would hold."""
    if column.dtype == pl.Float32:
        return column.cast(pl.String).cast(pl.Float64)  # 3.87 was meant, not 3.8699999.
    if column.dtype == pl.Boolean:
        return column.cast(pl.Int8)
    if column.dtype.is_integer() or column.dtype == pl.Float64 or _is_opaque(column):
        return column
    return column.cast(pl.String)


def _parquet(member: Member, plain: Path | None, root: Path | None) -> Iterator[pl.DataFrame]:
    # A folder such as year=2012 holds a column that its files leave out.
    below = plain.relative_to(root.parent).parts[:-1] if plain and root else ()
    folders = dict(part.split("=", 1) for part in below if "=" in part)
    source = plain or io.BytesIO(_whole(member))
    file = pq.ParquetFile(source, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
    batches = file.iter_batches(_CHUNK_ROWS, use_threads=False)
    for batch in batches if file.metadata.num_rows else [file.schema_arrow.empty_table()]:
        batch.validate(full=True)
        frame = pl.DataFrame(batch)
        yield frame.with_columns(pl.lit(v).alias(k) for k, v in folders.items() if k not in frame.columns)


def _r_frame(member: Member, reading: Reading) -> Iterator[pl.DataFrame]:
    content = _whole(member, r_data.MAX_BYTES, r_data.TOO_LARGE)
    frames = r_data.data_frames(content, member.label, reading.encoding)

    def head(name: str) -> list[list[str]]:
        return [frames[name].names] + [[""]] * frames[name].has_rows

    chosen = frames[_choose(member.label, "data frame", list(frames), head, reading)]
    columns = chosen.columns()
    names = named_columns(member.label, chosen.names)
    frame = pl.DataFrame([column.alias(name) for i, name in names.items() if (column := columns[i]) is not None])
    yield from frame.iter_slices(_CHUNK_ROWS) if frame.height else [frame]


def _excel(member: Member, reading: Reading) -> pl.DataFrame:
    with _unreadable(member.label, "Excel"):
        content = _whole(member)
        if content.startswith(b"PK"):
            streams.refuse_expansion(member.label, zipfile.ZipFile(io.BytesIO(content)), len(content))
        if subprocess.run(
            [sys.executable, "-P", trial_workbook.__file__], input=content, capture_output=True
        ).returncode:
            raise ValueError("it is damaged, or needs over 3 GiB of memory")
        book = fastexcel.read_excel(content)
        name = _choose(member.label, "sheet", book.sheet_names, partial(_first_rows, book), reading)
        texts, numbers = (_sheet(book, name, kind) for kind in ("string", "float"))
    rows = texts.head(HEAD_ROWS).fill_null("").rows()
    header = header_row(rows, reading.expected)[1]
    names = named_columns(member.label, rows[header] if rows else [])
    columns = [_exact(texts.to_series(i), numbers.to_series(i)).alias(name) for i, name in names.items()]
    return pl.DataFrame(columns).with_columns(pl.int_range(1, pl.len() + 1).alias(LINE)).slice(header + 1)


def _sheet(book: Any, name: str, kind: str, rows: int | None = None) -> pl.DataFrame:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind, n_rows=rows).to_polars()


def _exact(text: pl.Series, number: pl.Series) -> pl.Series:
    """The reader rounds numeric cells when it spells them. Put their digits back."""
    rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
    return number.cast(pl.String).zip_with(rounded, text)


def _first_rows(book: Any, name: str) -> Sequence[Sequence[str]]:
    return _sheet(book, name, "string", HEAD_ROWS).fill_null("").rows()


def _choose(
    label: str, kind: str, names: list[str], head: Callable[[str], Sequence[Sequence[str]]], reading: Reading
) -> str:
    """The sheet of a workbook, or the data frame of an R file, that has the expected columns."""
    if reading.sheet is not None:
        if reading.sheet not in names:
            raise InputError(f"{label}: there is no {kind} {reading.sheet!r}. {suggest(reading.sheet, names)}")
        return reading.sheet
    if len(names) == 1:
        return names[0]
    heads = {name: head(name) for name in names}
    scores = {name: (header_row(rows, reading.expected)[0], len(rows) > 1) for name, rows in heads.items()}
    best = [name for name in names if scores[name] == max(scores.values())]
    # A sheet with a column fewer than the best one still holds rows that the user means.
    like = [name for name, (hits, rows) in scores.items() if name in best or (rows and 2 * hits > scores[best[0]][0])]
    if len(like) > 1 and not reading.first_sheet:
        raise InputError(
            f"{label}: the {kind}s {', '.join(like)} all look like the table. If they are parts of it, stack them in "
            "one. If one of them is all that you want, keep only that, or for a sales table name it with [data] sheet."
        )
    return best[0]


def _whole(member: Member, limit: int = _MAX_WHOLE_BYTES, fix: str = _TOO_LARGE) -> bytes:
    parts: list[bytes] = []
    while part := member.read(2**24):
        parts.append(part)
        if len(parts) * 2**24 > limit:
            raise InputError(f"{member.label}: it would take over {limit // 2**20:,} MiB to hold. {fix}")
    return b"".join(parts)


@contextmanager
def _unreadable(label: str, kind: str) -> Iterator[None]:
    # These libraries raise errors of every kind on a damaged file, and their Rust code may panic.
    try:
        with storage_faults(label):
            yield
    except (SnfpError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        cause = str(error).partition("\n")[0][:200] or "it is damaged"
        raise InputError(f"{label}: it can't be read as {kind} ({cause}). Copy or save it again.") from None
