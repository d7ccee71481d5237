"""Files and archives as blocks of whole UTF-8 lines. Archives are streamed, and nothing is ever unpacked to disk."""

import bz2
import codecs
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from snfp.data_prep.tables import code_pages
from snfp_core.errors import InputError
from snfp_core.storage_faults import storage_faults

MAX_LINE_BYTES = 2**20
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 64 * 2**20
BLOCK_BYTES = 12 * 2**20

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    RuntimeError,
    ValueError,
)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Block(NamedTuple):
    line: int
    text: bytes


class Member:
    """A plain file or one file of an archive, which says where it is damaged and how far it may expand."""

    def __init__(self, label: str, name: str, stream: IO[bytes], allowance: float = float("inf")) -> None:
        self.label, self.name, self.line = label, PurePosixPath(name), 1
        self.packed = False  # Whether the file on disk is compressed, so that no library can read it in place.
        self._stream, self._allowance, self._ahead = stream, allowance, b""

    def peek(self, size: int) -> bytes:
        self._ahead = self.read(max(size, len(self._ahead)))
        return self._ahead[:size]

    def read(self, size: int) -> bytes:
        ahead, self._ahead = self._ahead[:size], self._ahead[size:]
        with _damage_reported(self.label if self.line == 0 else f"{self.label}: at or after line {self.line:,}"):
            fresh = self._stream.read(size - len(ahead))
        self._allowance -= len(fresh)
        if self._allowance < 0:
            raise _too_large(self.label)
        return ahead + fresh


def members(path: Path, wanted: Callable[[PurePosixPath], object] = bool) -> Iterator[Member]:
    """The file itself, or the wanted files inside it. Read each before asking for the next."""
    with _damage_reported(str(path)):
        raw = path.open("rb")
    with raw:
        magic = raw.read(8)
        raw.seek(0)
        allowance = _allowance(path.stat().st_size)
        if magic.startswith(b"PK\x03\x04"):
            yield from _zip_members(path, raw, allowance, wanted)
            return
        opener = next((opener for start, opener in _OPENERS.items() if magic.startswith(start)), None)
        name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", path.name)
        whole = Member(str(path), name, opener(raw) if opener else raw, allowance)
        whole.packed = opener is not None
        if whole.peek(512)[257:262] == b"ustar":
            whole.line = 0  # An archive has no lines.
            yield from _tar_members(path, whole, allowance, wanted)
        else:
            yield whole


def blocks(member: Member, encoding: str | None = None, western: bool = False) -> Iterator[Block]:
    """Whole lines in UTF-8, each block with the number of its first. Only the last may lack its final newline."""
    for text in _whole_lines(member, _chunks(member, encoding, western)):
        if (zero := text.find(b"\0")) >= 0:
            raise InputError(
                f"{at(member.label, Block(member.line, text), zero)}: it holds zero bytes, so it is damaged, "
                "unfinished or not text. Copy the file again."
            )
        yield Block(member.line, text)
        member.line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def at(label: str, block: Block, offset: int) -> str:
    """The file and line of a byte."""
    line = block.line + block.text.count(b"\n", 0, offset)
    return f"{label}: line {line:,}"


def no_rows(label: object) -> InputError:
    return InputError(f"{label}: line 2: there are no rows below the header, so the file is cut short. Copy it again.")


def refuse_expansion(label: str, archive: zipfile.ZipFile, size: int) -> None:
    if sum(entry.file_size for entry in archive.infolist()) > _allowance(size):
        raise _too_large(label)


def _allowance(size: int) -> int:
    return max(FREE_EXPANSION_BYTES, MAX_EXPANSION * size)


def _zip_members(path: Path, raw: IO[bytes], allowance: int, wanted: Callable[..., object]) -> Iterator[Member]:
    with _damage_reported(str(path)):
        archive = zipfile.ZipFile(raw)
    refuse_expansion(str(path), archive, path.stat().st_size)
    if "[Content_Types].xml" in archive.namelist():
        raw.seek(0)
        yield Member(str(path), path.name, raw)
        return
    for entry in sorted(archive.infolist(), key=lambda entry: entry.filename):
        if not entry.filename.endswith("/") and wanted(PurePosixPath(entry.filename)):
            with _damage_reported(str(path)):
                stream = archive.open(entry)
            yield Member(f"{path}: {entry.filename}", entry.filename, stream, allowance)


def _tar_members(path: Path, whole: Any, allowance: int, wanted: Callable[..., object]) -> Iterator[Member]:
    with _damage_reported(str(path)), tarfile.open(fileobj=whole, mode="r|", bufsize=2**16) as archive:
        for entry in archive:
            if entry.size > allowance:
                raise _too_large(str(path))
            if entry.isfile() and wanted(PurePosixPath(entry.name)) and (stream := archive.extractfile(entry)):
                yield Member(f"{path}: {entry.name}", entry.name, stream)
    while whole.read(2**20):  # The checksum is at the very end.
        pass


def _chunks(member: Member, encoding: str | None, western: bool) -> Iterator[bytes]:
    """The member in UTF-8, cut anywhere."""
    head = member.peek(512)
    declared = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if declared is None and encoding and not code_pages.extends_ascii(encoding):
        declared = encoding
    if declared is None and len(head) / 4 < head.count(0) <= len(head) / 2 + 1 and b"\0" * 4 not in head:
        declared = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    detector = code_pages.Detector(encoding, western)
    decoder = codecs.getincrementaldecoder(declared)() if declared else detector
    while True:
        chunk = member.read(BLOCK_BYTES)
        try:
            as_it_is = not declared and detector.idle and chunk.isascii()
            yield chunk if as_it_is else decoder.decode(chunk, not chunk).encode()
        except UnicodeError as error:
            if isinstance(error, code_pages.NotWestern) and b"\0" in chunk:
                yield chunk  # It is no text at all, which the caller reports.
            place = at(member.label, Block(member.line, chunk), getattr(error, "start", 0))
            raise code_pages.unreadable_text(place, error, declared or encoding, bool(detector.utf8)) from None
        if not chunk:
            return


def _whole_lines(member: Member, chunks: Iterator[bytes]) -> Iterator[bytes]:
    rest, bare_returns = b"", None
    for chunk in chunks:
        if bare_returns is None and (b"\n" in chunk or b"\r" in chunk[:-1]):
            bare_returns = b"\n" not in chunk
        chunk = chunk.replace(b"\r", b"\n") if bare_returns else chunk
        if end := chunk.rfind(b"\n") + 1:
            text, rest = b"".join([rest, memoryview(chunk)[:end]]), b""
            _refuse_long_lines(member, text)
            yield text
        rest += chunk[end:]
        _refuse_long_lines(member, rest)
    if rest := rest.rstrip(b"\x1a"):
        yield rest[:-1] + b"\r\n" if rest.endswith(b"\r") else rest


def _refuse_long_lines(member: Member, text: bytes) -> None:
    start = 0
    while len(text) - start > MAX_LINE_BYTES:
        if (end := text.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)) < 0:
            raise InputError(
                f"{at(member.label, Block(member.line, text), start)}: the line is longer than the limit of "
                f"{MAX_LINE_BYTES:,} bytes, so this is not a table of sales. Check the file."
            )
        start = end + 1


def _too_large(label: str) -> InputError:
    return InputError(
        f"{label}: it expands to more than {MAX_EXPANSION} times its size, which no delivery does. "
        "If you trust it, unpack it yourself and keep only the result under [data] path."
    )


@contextmanager
def _damage_reported(place: str) -> Iterator[None]:
    try:
        with storage_faults(place):
            yield
    except PermissionError:
        raise InputError(f"{place}: permission to read it is denied. Check its permissions.") from None
    except _DAMAGE as error:
        raise InputError(f"{place}: the file is cut short or damaged ({error}). Copy it again.") from None
