"""Where compiled code is kept between runs."""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def cache_folder() -> Path | None:
    """A writable folder for this version of the kernel, or None if there is none.

    numba notices an edit only in the file of the function that it caches, so the folder is named after all our files.
    """
    here = Path(__file__).resolve().parent
    digest = hashlib.sha256()
    for source in sorted(here.glob("*.py")):
        digest.update(source.read_bytes())
    target = [os.environ.get(name) for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")]
    digest.update(repr((str(here), sys.version, version("numba"), _processor(), target)).encode())
    homes = [os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME"), os.path.expanduser("~/.cache")]
    for home in filter(None, homes):
        folder = Path(home) / "snfp" / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


def _processor() -> list[str]:
    """Nodes of a cluster may share a home folder and differ in their instructions, and then each needs its own code."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((sorted(line.split()) for line in lines if line.startswith(("flags", "Features"))), [])
    return [platform.machine()]
