"""What the stages of this package keep on disk, and how they find it again."""

import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from snfp_core.durability import intact, signature
from snfp_core.errors import InputError
from snfp_core.files import PARTIAL_SUFFIX, read_json, replacing, write_json
from snfp_core.storage_faults import storage_faults

Manifest = dict[str, Any]

FORMAT = 1
# Readers of Parquet folders pass over names that start with an underscore.
_MANIFEST = "_manifest.json"


def write_manifest(folder: Path, content: dict[str, Any]) -> None:
    write_json(folder / _MANIFEST, {"format": FORMAT, **content}, indent=None)


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest: dict[str, Any] = read_json(folder / _MANIFEST)
    if manifest.pop("format") != FORMAT:
        raise InputError(f"{folder}: another version of snfp wrote it. Upgrade snfp, or choose a new output folder.")
    return manifest


def part_name(number: int) -> str:
    return f"part-{number:05d}.parquet"


def write_part(frame: pl.DataFrame, path: Path, row_group_size: int | None = None) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        frame.write_parquet(file, compression="snappy", row_group_size=row_group_size, statistics=False)


def as_codes(frame: pl.DataFrame) -> pl.DataFrame:
    """Text as categories, which are a quarter of the size and much quicker to move, store and compare."""
    return frame.cast({pl.String: pl.Categorical})


def as_strings(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.selectors.categorical().cast(pl.String))


def ranks(column: pl.Series) -> NDArray[np.uint32]:
    """Each text's place among the distinct ones, in their order."""
    if column.dtype == pl.String:
        return column.cast(pl.Enum(column.unique().sort())).to_physical().to_numpy().astype(np.uint32)
    codes = column.to_physical().to_numpy().astype(np.intp)
    distinct = column.gather(example_rows(codes)).sort().to_physical().to_numpy()
    rank = np.zeros(distinct.max(initial=0) + 1, np.uint32)
    rank[distinct] = np.arange(len(distinct))
    return rank.take(codes)


def example_rows(codes: NDArray[np.integer]) -> NDArray[np.int32]:
    """A row that has each of the codes that occur, in their order. They are small numbers, so nothing is hashed."""
    row = np.full(int(codes.max(initial=0)) + 1, -1, np.int32)
    row[codes] = np.arange(len(codes), dtype=np.int32)
    return row[row >= 0]


def scan(paths: Path | list[Path]) -> pl.LazyFrame:
    """Our own Parquet files, even below a folder with `[`, `*` or `=` in its name."""
    return pl.scan_parquet(paths, glob=False, hive_partitioning=False)


def fingerprint(*inputs: object) -> str:
    """A name for the result that this code makes from these inputs."""
    return hashlib.sha256(json.dumps([_code(), *inputs], default=str).encode()).hexdigest()[:24]


def is_kept(folder: Path) -> bool:
    """Whether a result is there, with all its files whole."""
    try:
        with storage_faults(folder):
            return intact(folder, read_manifest(folder)["files"])
    except (OSError, ValueError, KeyError, InputError):
        return False


def keep(folder: Path, make: Callable[[Path], dict[str, Any]]) -> None:
    """Let `make` fill a folder that appears whole or not at all, even if the task runs twice at once."""
    scratch = Path(tempfile.mkdtemp(PARTIAL_SUFFIX, prefix=f"{folder.name}.", dir=folder.parent))
    try:
        result = make(scratch)
        write_manifest(scratch, {"result": result, "files": {p.name: signature(p) for p in scratch.iterdir()}})
        if not is_kept(folder):
            shutil.rmtree(folder, ignore_errors=True)
            scratch.rename(folder)
    except OSError:
        if not is_kept(folder):
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def prune(cache: Path, current: set[Path]) -> None:
    """Remove the kept results that are no longer wanted."""
    for folder in set(cache.iterdir()) - current:
        if re.fullmatch(r"[0-9a-f]{24}(\.[\w.]+)?", folder.name):
            shutil.rmtree(folder, ignore_errors=True)


@cache
def _code() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
