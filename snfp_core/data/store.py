"""Named bundles of arrays, in memory or on disk."""

import json
import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from snfp_core.errors import InputError
from snfp_core.files import replacing

Arrays = dict[str, np.ndarray]

_FORMAT = 1
_READ_AHEAD = 2**17  # Linux may ignore the rest of a longer request


class Store(Protocol):
    def save(self, name: str, index: int, arrays: Arrays) -> None: ...

    def load(self, name: str, index: int = 0) -> Arrays: ...

    def find(self, name: str, index: int) -> Arrays | None:
        """A bundle that only saves work, and so may be absent."""

    def expect(self, name: str, index: int) -> None:
        """Say that this bundle will be loaded soon."""

    def remove(self, name: str) -> None: ...

    def part(self, name: str) -> "Store":
        """A store within this one, for bundles whose names may be in use here."""

    def scratch(self) -> AbstractContextManager["Store"]:
        """An empty store of the same kind that lasts for one `with` block."""


@dataclass(frozen=True)
class MemoryStore:
    bundles: dict[str, dict[int, Arrays]] = field(default_factory=dict, repr=False)

    def save(self, name: str, index: int, arrays: Arrays) -> None:
        plain = {key: np.require(array, requirements=["C", "W"]) for key, array in arrays.items()}
        self.bundles.setdefault(name, {})[index] = plain

    def load(self, name: str, index: int = 0) -> Arrays:
        return dict(self.bundles[name][index])

    def find(self, name: str, index: int) -> Arrays | None:
        return self.load(name, index) if index in self.bundles.get(name, {}) else None

    def expect(self, name: str, index: int) -> None:
        """It is here already."""

    def remove(self, name: str) -> None:
        self.bundles.pop(name, None)

    def part(self, name: str) -> Store:
        return MemoryStore()

    @contextmanager
    def scratch(self) -> Iterator[Store]:
        yield MemoryStore()


@dataclass(frozen=True)
class DiskStore:
    """One file a bundle: a line of JSON, then the raw arrays. Loading maps the file, so nothing is parsed or copied."""

    folder: Path
    synced: bool = False  # for bundles that a run will trust after a power cut

    def save(self, name: str, index: int, arrays: Arrays) -> None:
        layout = {key: (array.dtype.str, array.shape) for key, array in arrays.items()}
        with replacing(self._path(name, index), self.synced) as partial, partial.open("wb") as file:
            file.write(json.dumps({"format": _FORMAT, "arrays": layout}).encode() + b"\n")
            for array in arrays.values():
                file.write(bytes(-file.tell() % 64))
                file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)

    def load(self, name: str, index: int = 0) -> Arrays:
        path = self._path(name, index)
        try:
            with path.open("rb") as file:
                header, position = json.loads(file.readline()), file.tell()
                memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)  # numba wants writable arrays
            if header["format"] != _FORMAT:
                raise InputError(f"{path}: format {header['format']} comes from a newer snfp. Upgrade snfp to read it.")
            arrays = {}
            for key, (dtype, shape) in header["arrays"].items():
                position += -position % 64
                arrays[key] = np.ndarray(shape, dtype, memory, position)
                position += arrays[key].nbytes
        except (ValueError, TypeError, FileNotFoundError) as error:
            raise InputError(f"{path} is damaged or missing. Delete {self.folder}, and run again.") from error
        return arrays

    def find(self, name: str, index: int) -> Arrays | None:
        try:
            return self.load(name, index)
        except InputError:
            return None

    def expect(self, name: str, index: int) -> None:
        """Have the system read the file ahead, so that the disk works while we compute."""
        if not hasattr(os, "posix_fadvise"):
            return
        with suppress(OSError), self._path(name, index).open("rb") as file:  # `load` says what is wrong with a file
            for start in range(0, os.fstat(file.fileno()).st_size, _READ_AHEAD):
                os.posix_fadvise(file.fileno(), start, _READ_AHEAD, os.POSIX_FADV_WILLNEED)

    def remove(self, name: str) -> None:
        shutil.rmtree(self.folder / name, ignore_errors=True)

    def part(self, name: str) -> Store:
        return DiskStore(self.folder / name)

    @contextmanager
    def scratch(self) -> Iterator[Store]:
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="scratch-", dir=self.folder, ignore_cleanup_errors=True) as folder:
            yield DiskStore(Path(folder))

    def _path(self, name: str, index: int) -> Path:
        return self.folder / name / f"{index:05d}.arrays"
