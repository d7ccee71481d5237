"""Where our Prefect server keeps its database: in private, and off the home folder, which is often on NFS."""

import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from snfp.flows.version import installed


@contextmanager
def server_folder() -> Iterator[Path]:
    """One for each user and version of Prefect, so that it outlasts a run and is never migrated."""
    name = f"snfp-prefect-{installed('prefect')}"
    if chosen := os.environ.get("PREFECT_HOME"):
        folder = Path(chosen).expanduser().absolute() / name
    else:
        folder = Path(tempfile.gettempdir(), name if sys.platform == "win32" else f"{name}-user-{os.getuid()}")
    if _claim(folder):
        yield folder
    else:
        with tempfile.TemporaryDirectory(prefix=f"{name}-", ignore_cleanup_errors=True) as throwaway:
            yield Path(throwaway)


def _claim(folder: Path) -> bool:
    """Whether the folder is ours alone. Its name is easy to guess, so somebody else may have made it first."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return False
    if sys.platform == "win32":
        return True
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077
