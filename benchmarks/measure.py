"""Clocks, the yardstick F, peak memory and tables, for all benchmarks."""

import json
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from snfp import GraveWarning

warnings.simplefilter("ignore", GraveWarning)  # a timing repeats them, and is not about them


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    output = work()
    return time.perf_counter() - start, output


def yardstick(count: int, repeats: int = 41) -> float:
    """F: the seconds that numpy.exp takes for `count` doubles in cache, with aligned buffers and no allocation."""
    memory = np.random.default_rng(0).normal(size=2 * count + 1024)
    start = -memory.ctypes.data % 64 // 8
    x, out = memory[start : start + count], memory[start + (count // 8 + 32) * 8 :][:count]
    calls = max(2_000_000 // count, 1)
    return float(np.median([timed(lambda: [np.exp(x, out) for _ in range(calls)])[0] for _ in range(repeats)])) / calls


@contextmanager
def peak_memory(with_this_process: bool = True) -> Iterator[list[int]]:
    """The largest sum of resident bytes over this process's descendants, as the one entry of the list."""
    peak, done, parent = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.1):
            with suppress(psutil.NoSuchProcess):
                processes = parent.children(recursive=True) + [parent] * with_this_process
                peak[0] = max(peak[0], sum(process.memory_info().rss for process in processes))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()


def snfp(*arguments: object) -> None:
    command = [
        sys.executable,
        "-c",
        "import sys; from snfp.flows.commands.cli import main; sys.exit(main())",
        *map(str, arguments),
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr + done.stdout)


def run_config(config: Path, output: str = "run", workers: int = 2) -> tuple[dict[str, Any], float, int]:
    """`snfp run --direct`: its results, its seconds, and the peak bytes of all its processes."""
    with peak_memory(with_this_process=False) as peak:
        seconds, _ = timed(lambda: snfp("run", config, "--direct", "--workers", workers))
    return json.loads((config.parent / output / "results.json").read_text()), seconds, peak[0]


def spread(values: Iterable[float], digits: int = 2) -> str:
    """The median, and the range over repeats."""
    low, middle, high = np.quantile(list(values), [0, 0.5, 1])
    return f"{middle:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"


def print_table(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
