"""The files that a path or a pattern stands for.

The standard library's `glob` and `os.walk` pass over a folder that fails to answer, as after a stale NFS handle.
Its sales would then be missing from the estimate without a word, so here such a fault is raised.
"""

import os
import stat
from collections.abc import Callable, Iterator
from fnmatch import fnmatch
from pathlib import Path

from snfp_core.errors import InputError
from snfp_core.storage_faults import storage_faults

_ANY_FOLDERS = "**"


def files_at(root: Path) -> Iterator[Path]:
    """The file itself, or those at any depth of the folder, outside hidden folders."""
    if is_folder(root):
        yield from (path for path, is_a_folder in _below(root, _listed, set()) if not is_a_folder)
    else:
        yield root


def matching(pattern: Path) -> list[Path]:
    """A name that exists is taken literally, whatever brackets or stars it holds. Any other is a glob."""
    base = literal_start(pattern)
    return list(_matching(base, pattern.relative_to(base).parts))


def literal_start(pattern: Path) -> Path:
    """As much of the path as exists."""
    return next((place for place in (pattern, *pattern.parents) if _mode(place)), Path())


def is_folder(path: Path) -> bool:
    return stat.S_ISDIR(_mode(path))


def is_file(path: Path) -> bool:
    return stat.S_ISREG(_mode(path))


def _matching(place: Path, parts: tuple[str, ...]) -> Iterator[Path]:
    if not parts:
        yield place
        return
    wanted, rest = parts[0], parts[1:]
    if _mode(place / wanted):
        found = [place / wanted]
    elif wanted == _ANY_FOLDERS:
        found = [place, *(path for path, is_a_folder in _below(place, _searched, set()) if is_a_folder)]
    else:
        shown = (path for path in _searched(place) if wanted.startswith(".") or not path.name.startswith("."))
        found = [path for path in shown if fnmatch(path.name, wanted)]
    for path in found:
        if not rest or is_folder(path):
            yield from _matching(path, rest)


def _below(folder: Path, contents: Callable[[Path], list[Path]], seen: set[str]) -> Iterator[tuple[Path, bool]]:
    """Each path, and whether it is a folder. Links are followed, but no folder comes twice."""
    seen.add(os.path.realpath(folder))
    for path in contents(folder):
        if not is_folder(path):
            yield path, False
        elif not path.name.startswith(".") and os.path.realpath(path) not in seen:
            yield path, True
            yield from _below(path, contents, seen)


def _listed(folder: Path) -> list[Path]:
    try:
        with storage_faults(folder):
            return [folder / name for name in sorted(os.listdir(folder))]
    except OSError as error:
        raise InputError(f"{folder}: the folder can't be read ({error.strerror}). Check its permissions.") from None


def _searched(folder: Path) -> list[Path]:
    """As in a shell, a pattern doesn't reach into the folders that are closed to us."""
    try:
        return _listed(folder)
    except InputError:
        return []


def _mode(path: Path) -> int:
    """Zero where there is nothing to be had."""
    try:
        with storage_faults(path):
            return os.stat(path).st_mode
    except OSError:
        return 0
