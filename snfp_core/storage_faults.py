"""Faults of the storage, such as a stale NFS handle. They say nothing about a file, and may pass."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from snfp_core.errors import InputError, SnfpError

_NUMBERS = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EHOSTUNREACH, errno.ENETUNREACH)


class StorageFault(SnfpError):
    """The storage didn't answer. Trying again may help."""


@contextmanager
def storage_faults(place: object) -> Iterator[None]:
    """Raise a StorageFault for any error that began as one, even if a reader has since taken it for bad input."""
    try:
        yield
    except Exception as error:
        explained = isinstance(error, SnfpError) and not isinstance(error, InputError)
        if not explained and (number := system_error(error, _NUMBERS)):
            raise StorageFault(
                f"{getattr(error, 'filename', None) or place}: the storage failed ({os.strerror(number)}), as a "
                "network disk may for a while. Run again, and if it lasts, tell whoever looks after the storage."
            ) from error
        raise


def system_error(error: BaseException | None, numbers: tuple[int, ...]) -> int | None:
    """Which of the operating system's errors `numbers` is behind this one, if any."""
    while error is not None:
        if isinstance(error, OSError) and error.errno is not None:
            if error.errno in numbers:
                return error.errno
        elif not isinstance(error, SnfpError):  # whose text may quote the user's data
            # polars and Arrow may drop the number, and keep only the system's words for it.
            for number in numbers:
                if os.strerror(number) in str(error):
                    return number
        error = error.__cause__ or error.__context__
    return None
