"""Writing a file so that nobody can ever read half of it."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

from snfp_core.durability import sync
from snfp_core.errors import InputError
from snfp_core.privacy import hide_new_file

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: Path, synced: bool = False) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and move it there once the block has succeeded.

    A `synced` file is whole even after a power cut, at the price of waiting for the disk.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
    try:
        yield partial
        hide_new_file(partial)
        if synced:
            sync(partial)
        os.replace(partial, path)
        if synced:
            sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def require_unicode(path: Path) -> None:
    """polars and Arrow can't open a path whose name is in an older code page."""
    try:
        str(path).encode()
    except UnicodeEncodeError:
        shown = os.fsencode(path).decode(errors="backslashreplace")
        raise InputError(f"{shown}: a name in this path is not UTF-8. Rename that file or folder.") from None


def link(source: Path, target: Path) -> None:
    """A hard link takes no space, and outlives its source. Where there are none, a copy."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def jsonable(value: Any) -> Any:
    """Plain JSON types. A number that doesn't exist becomes null."""
    if type(value) is float:
        return value if math.isfinite(value) else None
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if hasattr(value, "tolist"):
        return jsonable(value.tolist())
    return str(value) if isinstance(value, Path | date) else value


def write_json(path: Path, value: Any, indent: int | None = 1, synced: bool = False) -> None:
    """Without an indent it is several times as quick, which suits the files that nobody reads."""
    with replacing(path, synced) as partial:
        text = json.dumps(jsonable(value), indent=indent, ensure_ascii=False) + "\n"
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")  # a file's name may not be UTF-8


def refuse_newer(path: Path, stored: Any, known: int) -> None:
    if isinstance(stored, dict) and isinstance(stored.get("format"), int) and stored["format"] > known:
        raise InputError(
            f"{path}: a newer snfp wrote this (format {stored['format']}; this one reads up to {known}). "
            "Upgrade snfp, or set output to another folder."
        )


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))
