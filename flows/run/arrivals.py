"""Input files: what state they are in, and whether they have finished arriving."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from snfp.data_prep.inputs import StillCopying
from snfp.flows.terminal import say
from snfp_core.errors import InputError
from snfp_core.storage_faults import storage_faults

State = dict[str, tuple[int, int]]  # by path: the size in bytes, and the last change in nanoseconds

_PATIENCE_SECONDS = 30.0


def state_of(files: list[Path]) -> State:
    """Each file's size and time of last change."""
    state = {}
    for path in files:
        try:
            with storage_faults(path):
                status = path.stat()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Correct the path; it is relative to the config.") from None
        state[str(path)] = (status.st_size, status.st_mtime_ns)
    return state


def settled(list_files: Callable[[], list[Path]], seconds: float, patience: float = _PATIENCE_SECONDS) -> State:
    """The state of the files, once none has changed for `seconds` and no process here is writing to one."""
    deadline = time.monotonic() + patience
    announced = False
    while True:
        before = state_of(list_files())
        age = time.time() - max((changed for _, changed in before.values()), default=0) / 1e9
        time.sleep(min(max(seconds - age, 0), seconds))  # capped, as a file server's clock may run ahead of ours
        busy = _differences(before, state_of(list_files())) or _open_for_writing(before)
        if not busy:
            return before
        if time.monotonic() >= deadline:
            raise _still_copying(busy[0])
        if not announced:
            say(f"Waiting for {busy[0]}, which is still being written")
            announced = True
        time.sleep(0.5)


def require_unchanged(state: State, files: list[Path]) -> None:
    if changed := _differences(state, state_of(files)):
        raise _still_copying(changed[0])


def _still_copying(path: str) -> StillCopying:
    return StillCopying(f"{path}: this file is still being written. Run again once the copy has ended.")


def _differences(before: State, after: State) -> list[str]:
    return sorted({path for path, _ in before.items() ^ after.items()})


def _open_for_writing(state: State) -> list[str]:
    """A stalled copy changes nothing, but keeps its file open. Only Linux says in which mode."""
    import psutil

    if not state or not psutil.LINUX:
        return []
    writing = {
        file.path
        for process in psutil.process_iter(["open_files"], ad_value=None)
        for file in process.info["open_files"] or ()
        if file.mode != "r"
    }
    return [path for path in state if os.path.realpath(path) in writing]
