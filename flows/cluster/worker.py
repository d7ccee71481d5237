"""What runs on a Dask worker."""

import pickle
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from snfp.flows.failures import portable
from snfp.flows.importing import without_collecting
from snfp.flows.version import code_version
from snfp_core.errors import SnfpError
from snfp_core.storage_faults import storage_faults

_last = threading.local()  # the function of the current map, so that it is sent and unpickled once


@dataclass(frozen=True)
class Batch:
    """Items travel pickled: Dask would search plain lists and tuples for tasks, at a cost and with surprises."""

    code: str
    name: str
    function: bytes | None
    items: bytes


@dataclass(frozen=True)
class Reply:
    """`outputs` holds the pickled results up to the first error, and that error or None."""

    outputs: bytes
    seconds: float


@dataclass(frozen=True)
class Isolated:
    """A function whose items are long and unrelated, and give small results.

    None waits for another, and one that kills its workers gives `instead(item, error)`.
    """

    function: Callable[[Any], Any]
    instead: Callable[[Any, Exception], Any]

    def __call__(self, item: Any) -> Any:
        return self.function(item)


def run_batch(batch: Batch) -> Reply | None:
    """Errors are returned, since Dask logs raised ones. None asks for the batch again, with its function."""
    outputs = []
    error = None
    started = time.perf_counter()
    try:
        if batch.code != code_version():
            raise SnfpError("A Dask worker has another version of snfp. Install this one there, and restart it.")
        if getattr(_last, "name", None) != batch.name:
            if batch.function is None:
                return None
            with without_collecting():
                _last.function = pickle.loads(batch.function)
            _last.name = batch.name
        with storage_faults(f"On {socket.gethostname()}"):  # here, since an error's cause doesn't travel with it
            for item in pickle.loads(batch.items):
                outputs.append(_last.function(item))
    except Exception as raised:
        error = portable(raised, "On a Dask worker")
    return Reply(cloudpickle.dumps((outputs, error)), time.perf_counter() - started)


def inspect(paths: list[str]) -> tuple[str, list[str]]:
    """This process's code version, and those of `paths` that it can't see."""
    return code_version(), [path for path in paths if not Path(path).exists()]
