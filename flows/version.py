"""Which code is running. Stages are reused, and workers are trusted, only while it stays the same."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

_PACKAGES = ("snfp_core", "data_prep", "reports", "flows")
_LIBRARIES = ("snfp", "numpy", "scipy", "numba", "formulaic", "polars", "pyarrow", "dask", "prefect", "matplotlib")


@cache
def code_version() -> str:
    """A digest of the source, because a version number misses the edits of anyone who works from a clone."""
    root = Path(__file__).resolve().parents[1]
    digest = hashlib.sha256()
    for package in _PACKAGES:
        for path in sorted([*(root / package).rglob("*.py"), *(root / package).glob("templates/*")]):
            if path.is_file():
                digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


def installed(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"


def versions() -> dict[str, str]:
    import platform

    return {name: installed(name) for name in _LIBRARIES} | {
        "python": platform.python_version(),
        "snfp source": code_version(),
    }
