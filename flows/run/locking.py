"""One writer at a time in a run folder."""

import errno
import getpass
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout

from snfp.flows.failures import explaining_full_disk
from snfp_core.errors import InputError, SnfpError
from snfp_core.files import read_json, write_json
from snfp_core.storage_faults import storage_faults

LOCK = ".snfp.lock"
HOLDER = ".snfp.holder"  # says who has the lock


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """The lock is the operating system's, so it ends with the process, however that ends."""
    lock = FileLock(root / LOCK, timeout=0, fallback_to_soft=False)
    try:
        with explaining_full_disk(root), storage_faults(root):
            root.mkdir(parents=True, exist_ok=True)
            lock.acquire()
    except Timeout:
        raise SnfpError(f"{root}: {_holder(root)} is using this folder. Wait for it, or set another output.") from None
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise InputError(f"{root}: this file system has no locks (flock). Set output to another disk.") from None
        raise InputError(f"{root}: can't write here ({error.strerror}). Set output to a writable folder.") from None
    try:
        with explaining_full_disk(root):
            write_json(root / HOLDER, _introduction())
            yield
    finally:
        (root / HOLDER).unlink(missing_ok=True)
        lock.release()


def _introduction() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "an unnamed user"
    return f"process {os.getpid()} of {user} on {socket.gethostname()}, since {datetime.now():%Y-%m-%d %H:%M:%S}"


def _holder(root: Path) -> str:
    try:
        return f"another run ({read_json(root / HOLDER)})"
    except (OSError, ValueError):
        return "another run"
