"""Telling failures apart: which are worth a retry, which are a full disk, and how one crosses to another process."""

import errno
import pickle
import shutil
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from snfp_core.errors import SnfpError
from snfp_core.storage_faults import StorageFault, storage_faults, system_error

Output = TypeVar("Output")

_SHORT_DELAYS = (1.0, 10.0)
_PASSING_ERRNOS = {errno.EAGAIN, errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EHOSTUNREACH, errno.ENETUNREACH}
_FULL_DISK_ERRNOS = (errno.ENOSPC, errno.EDQUOT)
_FULL_DISK_ADVICE = "Free some space, or point output at a larger disk. The same command then resumes."


class ClusterError(SnfpError):
    """The Dask cluster can't be reached, or was lost."""


class WorkersDied(SnfpError):
    """One task killed several workers in a row."""


def is_transient(error: BaseException) -> bool:
    from snfp.data_prep.inputs import StillCopying

    if isinstance(error, StillCopying | ClusterError | StorageFault | ConnectionError | TimeoutError):
        return True
    return isinstance(error, OSError) and error.errno in _PASSING_ERRNOS


def patiently(step: Callable[[], Output], place: Path) -> Output:
    """For a look at the files between stages, where no engine would try again after a fault of the storage."""
    for delay in _SHORT_DELAYS:
        try:
            with storage_faults(place):
                return step()
        except StorageFault:
            time.sleep(delay)
    with storage_faults(place):
        return step()


def require_space(folder: Path, needed: float, stage: str) -> None:
    free = shutil.disk_usage(folder).free
    if free < needed:
        sizes = f"needs at least {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
        raise SnfpError(f"{folder}: the disk is too full. The stage {stage!r} {sizes}. {_FULL_DISK_ADVICE}")


@contextmanager
def explaining_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if system_error(error, _FULL_DISK_ERRNOS):
            raise SnfpError(f"{folder}: the disk is full. {_FULL_DISK_ADVICE}") from None
        raise


def portable(error: Exception, where: str) -> Exception:
    """A copy that can be pickled for another process. A bug keeps its traceback, as a note that begins with `where`."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(copy, SnfpError):
        copy.add_note(f"{where}:\n{trace}")
    return copy
