"""Against a power cut: forcing files onto the disk, and noticing what it did to those that weren't."""

import errno
import os
import zlib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_PIECE_BYTES = 4096
_PIECES = 16
_SYNCS_AT_ONCE = 8
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


def sync(path: Path) -> None:
    """Wait until the disk holds a file's contents, or a folder's list of names."""
    on_windows = os.name == "nt"
    if on_windows and path.is_dir():  # a folder can't be opened there
        return
    descriptor = os.open(path, os.O_RDWR if on_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def sync_all(paths: Iterable[Path]) -> None:
    """Several at once, since a disk serves them in one trip."""
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
        list(threads.map(sync, paths))


def signature(path: Path) -> list[int]:
    """A file's size, and a checksum of pieces spread evenly from its first byte to its last.

    A power cut leaves a file empty, short, or at its full length with zeros for what had not reached the disk.
    The pieces cover all of a small file, and spare us a pass over the data for the large ones.
    """
    checksum = 0
    with path.open("rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if size <= _PIECES * _PIECE_BYTES:
            return [size, zlib.crc32(file.readall())]
        for piece in range(_PIECES):
            file.seek(piece * (size - _PIECE_BYTES) // (_PIECES - 1))
            checksum = zlib.crc32(file.read(_PIECE_BYTES), checksum)
    return [size, checksum]


def intact(folder: Path, signatures: dict[str, list[int]]) -> bool:
    """Whether each of these files is still as it was written."""
    try:
        return all(signature(folder / name) == written for name, written in signatures.items())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return False
