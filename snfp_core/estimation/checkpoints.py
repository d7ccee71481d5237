"""Where the links of the chain are kept: in memory, or as JSON in the folders of a run's stages."""

from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Protocol, Union, get_args, get_origin, get_type_hints

import numpy as np

from snfp_core.data.store import DiskStore, MemoryStore, Store
from snfp_core.files import read_json, refuse_newer, write_json
from snfp_core.kernel.records import Flags, Floats, Indices

_FORMAT = 2
_DTYPES: dict[Any, type] = {Floats: np.float64, Indices: np.int64, Flags: np.bool_}


class Checkpoints(Protocol):
    def has(self, step: str) -> bool: ...

    def keep(self, step: str, value: Any) -> None: ...

    def recall(self, step: str, kind: Any) -> Any: ...

    def store(self, step: str) -> Store:
        """For the step's arrays."""

    def keep_unfinished(self, value: Any) -> None:
        """Note how far the current step has come, in case it is killed."""

    def recall_unfinished(self, kind: Any) -> Any:
        """The last such note, or None."""


_hints = cache(get_type_hints)  # it takes longer than reading the record


@dataclass(frozen=True)
class MemoryCheckpoints:
    _values: dict[str, Any] = field(default_factory=dict)

    def has(self, step: str) -> bool:
        return step in self._values

    def keep(self, step: str, value: Any) -> None:
        self._values[step] = value

    def recall(self, step: str, kind: Any) -> Any:
        return self._values[step]

    def store(self, step: str) -> Store:
        return MemoryStore()

    def keep_unfinished(self, value: Any) -> None:
        """Nothing in memory outlives a kill."""

    def recall_unfinished(self, kind: Any) -> Any:
        return None


class FolderCheckpoints:
    """`finished` has the folders of earlier steps. The one step that is left to do writes in `out`."""

    def __init__(self, finished: dict[str, Path], out: Path | None = None, lasting: Path | None = None) -> None:
        self._folders = dict(finished)
        self._finished = set(finished)
        self._recalled: dict[str, Any] = {}
        self._out = out
        self._lasting = lasting  # survives a kill

    def has(self, step: str) -> bool:
        return step in self._finished

    def keep(self, step: str, value: Any) -> None:
        self._write(self._folder(step) / f"{step}.json", value)
        self._finished.add(step)

    def recall(self, step: str, kind: Any) -> Any:
        if step not in self._recalled:
            self._recalled[step] = self._read(self._folder(step) / f"{step}.json", kind)
        return self._recalled[step]

    def store(self, step: str) -> Store:
        return DiskStore(self._folder(step))

    def keep_unfinished(self, value: Any) -> None:
        if self._lasting:
            self._write(self._lasting / "progress.json", value)

    def recall_unfinished(self, kind: Any) -> Any:
        try:
            return self._lasting and self._read(self._lasting / "progress.json", kind)
        except (FileNotFoundError, ValueError):  # a power cut may have emptied it
            return None

    def _folder(self, step: str) -> Path:
        if step not in self._folders:
            assert self._out is not None and self._out not in self._folders.values(), f"{step} is not among the inputs"
            self._folders[step] = self._out
        return self._folders[step]

    def _write(self, path: Path, value: Any) -> None:
        write_json(path, {"format": _FORMAT, "value": self._plain(value)}, indent=None)

    def _read(self, path: Path, kind: Any) -> Any:
        stored = read_json(path)
        refuse_newer(path, stored, _FORMAT)
        return self._restored(stored["value"], kind)

    def _plain(self, value: Any) -> Any:
        """A store is noted by its step's name, since a stage's folder is renamed once it is whole."""
        if isinstance(value, DiskStore):
            step, folder = next(item for item in self._folders.items() if value.folder.is_relative_to(item[1]))
            return [step, *value.folder.relative_to(folder).parts]
        if is_dataclass(value):
            return {entry.name: self._plain(getattr(value, entry.name)) for entry in fields(value)}
        return [self._plain(item) for item in value] if isinstance(value, list | tuple) else value

    def _restored(self, value: Any, kind: Any) -> Any:
        """The inverse of `_plain`, guided by the annotations."""
        if kind in (int, float, str, bool):
            return value
        origin, arguments = get_origin(kind), get_args(kind)
        if origin in (Union, UnionType):
            (option,) = (option for option in arguments if option is not NoneType)
            return None if value is None else self._restored(value, option)
        if kind is Store:
            step, *parts = value
            return DiskStore(self._folder(step).joinpath(*parts))
        if kind in _DTYPES:
            return np.array(value, _DTYPES[kind])
        if origin is list or (origin is tuple and arguments[-1] is Ellipsis):
            return origin(self._restored(item, arguments[0]) for item in value)
        if isinstance(kind, type) and is_dataclass(kind):
            hints = _hints(kind)
            return kind(**{name: self._restored(item, hints[name]) for name, item in value.items()})
        if isinstance(kind, type) and issubclass(kind, tuple):  # a NamedTuple
            return kind(*map(self._restored, value, _hints(kind).values()))
        return value
