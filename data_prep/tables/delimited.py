"""Delimited text as frames of strings, in which every row knows its line."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv

from snfp.data_prep.inputs import fold
from snfp.data_prep.tables import streams
from snfp.data_prep.tables.streams import Block, Member
from snfp_core.errors import InputError
from snfp_core.wording import counted

LINE = "_line"
HEAD_ROWS = 50


@dataclass(frozen=True)
class Reading:
    """What is known of a table before it is opened. The expected names help to find its header."""

    expected: Collection[str] = ()
    encoding: str | None = None
    sheet: str | None = None
    quoted: bool = True
    only: Collection[str] | None = None  # The folded names of the columns to keep.
    delivered: bool = False  # A vendor's program wrote it, so it is Western, and an uneven last line was cut.
    first_sheet: bool = False
    root: Path | None = None  # The folder that the user named. Those above it say nothing about the table.


def read_delimited(member: Member, reading: Reading) -> Iterator[tuple[pl.DataFrame, str]]:
    """Frames of text, and their separator."""
    label, quoted, only = member.label, reading.quoted, reading.only
    source = streams.blocks(member, reading.encoding, western=reading.delivered)
    first = next(source, Block(1, b""))
    quoted |= first.text.startswith(b'"')  # A delivery has no quotes, but R adds them when it saves one again.
    lines = first.text[: 2 * streams.MAX_LINE_BYTES].split(b"\n", HEAD_ROWS)[:HEAD_ROWS]
    separator, header, names = _find_header([line.decode(errors="ignore") for line in lines], reading.expected, quoted)
    kept = {i: name for i, name in named_columns(label, names).items() if only is None or fold(name) in only}
    previous = Block(header + 2, first.text[sum(len(line) + 1 for line in lines[: header + 1]) :])
    source = chain([previous], source)
    for block in _whole_records(label, source, separator) if quoted else source:
        if reading.delivered and block.text and not block.text.endswith(b"\n"):
            _refuse_cut_field(label, previous, block, separator.encode())
        yield _parse(label, block, separator, len(names), kept, quoted), separator
        previous = block


def header_row(rows: Sequence[Sequence[str]], expected: Collection[str]) -> tuple[int, int]:
    """How many expected names the header has, and its position below any title."""
    wanted = {fold(name) for name in expected}
    hits = [len(wanted & {fold(cell) for cell in row}) for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if any(hits):
        best = max(range(len(rows)), key=lambda i: (hits[i], filled[i] > 1))
        return hits[best], best
    widest = max(filled, default=0)
    enough = widest if widest <= 2 else widest - 1  # A column of row numbers may have no name.
    return 0, next((i for i, count in enumerate(filled) if count >= enough), 0)


def named_columns(label: str, names: Sequence[str]) -> dict[int, str]:
    """The header's names by position. Columns without a name are passed over."""
    named = {i: tidy for i, name in enumerate(names) if (tidy := " ".join(name.replace("\ufeff", "").split()))}
    if not named:
        raise InputError(f"{label}: line 1: the file is empty. Copy it again, or take it out of the folder.")
    if twice := [name for name in named.values() if list(named.values()).count(name) > 1 or name == LINE]:
        raise InputError(f"{label}: the header has {twice[0][:60]!r} twice, or is missing. Give each column one name.")
    return named


def _find_header(lines: list[str], expected: Collection[str], quoted: bool) -> tuple[str, int, list[str]]:
    candidates = []
    for separator in ",;\t|":
        rows = [_cells(line.rstrip("\r"), separator, quoted) for line in lines]
        hits, header = header_row(rows, expected)
        names, below = rows[header], [row for row in rows[header + 1 :] if any(row)]
        if below and all(len(row) == len(below[0]) and not any(row[len(names) :]) for row in below):
            names = names + [""] * (len(below[0]) - len(names))  # Rows may end in a separator that the header lacks.
            while len(names) > len(below[0]) and not names[-1].strip():
                names.pop()
        alike = sum(len(row) == len(names) for row in rows[header:]) if len(names) > 1 else 0
        candidates.append(((hits, alike, len(names)), separator, header, names))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _cells(line: str, separator: str, quoted: bool) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if quoted else line.split(separator)
    except csv.Error:
        return line.split(separator)


def _whole_records(label: str, source: Iterator[Block], separator: str) -> Iterator[Block]:
    """Join blocks that were cut inside a quoted value."""
    quoted_value = re.compile(rb'(?<![^%b\n])"(?:[^"]++|"")*+("?)' % re.escape(separator.encode()))
    held, opened = None, 0
    for block in source:
        if held:
            block = Block(held.line, held.text + block.text)
        values = quoted_value.finditer(block.text) if block.text.count(b'"') % 2 else ()
        opened = next((value.start() for value in values if not value[1]), -1)
        held = block if opened >= 0 else None
        if not held:
            yield block
        elif len(block.text) - opened > streams.MAX_LINE_BYTES:
            break
    if held:
        raise InputError(f"{streams.at(label, held, opened)}: a quote opens and never closes. Repair the line.")


def _refuse_cut_field(label: str, previous: Block, last: Block, separator: bytes) -> None:
    """A file that stops inside its last field has every field, but a code there is shorter than all others."""
    codes = [line.rpartition(separator)[2] for line in previous.text.splitlines()[-200:]]
    widths = {len(code) if re.fullmatch(rb"[0-9A-F]*", code) else 0 for code in codes}
    if len(widths) == 1 and len(last.text.rpartition(separator)[2]) < min(widths):
        raise InputError(f"{label}: line {last.line:,}: the file ends in mid-line, so it is cut short. Copy it again.")


def _parse(label: str, block: Block, separator: str, width: int, kept: dict[int, str], quoted: bool) -> pl.DataFrame:
    if not block.text.strip():
        return pl.DataFrame(schema=dict.fromkeys(kept.values(), pl.String) | {LINE: pl.Int64})
    text = block.text
    if quoted and f'{separator} "'.encode() in text:
        text = re.sub(rb'("(?:[^"]++|"")*+")|(?<=%b) +(?=")' % re.escape(separator.encode()), rb"\1", text)
    try:
        frame = _arrow_frame(text, separator, width, kept, quoted)
    except pa.ArrowInvalid:
        text = re.sub(rb"(?m)^[ \t,;|]+(?=\r?$)", b"", text)
        try:
            frame = _arrow_frame(text, separator, width, kept, quoted)
        except pa.ArrowInvalid:
            raise _uneven_row(label, Block(block.line, text), separator, width, quoted) from None
    frame = frame.with_columns(pl.int_range(block.line, block.line + frame.height, dtype=pl.Int64).alias(LINE))
    if quoted and b'"' in text and frame.height < text.count(b"\n") + (not text.endswith(b"\n")):
        return _with_line_breaks(label, frame, separator, width)
    return frame


def _arrow_frame(text: bytes, separator: str, width: int, kept: dict[int, str], quoted: bool) -> pl.DataFrame:
    # Unlike polars, Arrow refuses a short row, which is how a file cut in mid-line shows.
    names = [str(i) for i in range(width)]
    table = arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
        arrow_csv.ParseOptions(
            delimiter=separator, quote_char=quoted and '"', newlines_in_values=quoted, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=[names[i] for i in kept] or names[:1],
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    return pl.DataFrame(table.rename_columns(list(kept.values()) or [""]))


def _with_line_breaks(label: str, frame: pl.DataFrame, separator: str, width: int) -> pl.DataFrame:
    """Count the lines inside quoted values, and refuse a pair of stray quotes that has swallowed whole rows."""
    cells = pl.exclude(LINE)
    breaks = pl.sum_horizontal(cells.str.count_matches("\n", literal=True))
    frame = frame.with_columns(pl.col(LINE) + breaks.cum_sum() - breaks)
    swallows = cells.str.contains("\n") & (cells.str.count_matches(separator, literal=True) >= width - 1)
    if (bad := frame.filter(pl.any_horizontal(swallows))).height:
        raise InputError(f"{label}: line {bad[LINE][0]:,}: a quote opens and runs over later rows. Repair the line.")
    return frame


def _uneven_row(label: str, block: Block, separator: str, width: int, quoted: bool) -> InputError:
    lines = re.split(r"(?<=\n)|(?<=\r)(?!\n)", block.text.decode())
    reader = csv.reader(lines, delimiter=separator, quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE)
    start, found = 0, "can't be split into fields"
    try:
        for row in reader:
            if row and len(row) != width:
                found = f"has {counted(len(row), 'field')} where the header has {width}"
                break
            start = reader.line_num
    except csv.Error:
        pass
    return InputError(
        f"{label}: line {block.line + start:,}: {''.join(lines[start : start + 1]).strip()[:100]!r} {found}. "
        "The file is cut short or damaged, or the line is not data. Copy the file again, or repair the line."
    )
