"""The processors, memory and open files that this job may use."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from snfp.flows.terminal import say
from snfp_core.errors import SnfpError

_MEMORY_PER_WORKER = 3 * 2**29
_FILES_PER_WORKER = 16  # its pipes and sockets in this process, of which about 11 are open at rest
_FILES_OF_OUR_OWN = 64


def cpu_limit() -> int:
    from dask.system import cpu_count  # knows affinity masks and a container's quota

    return min(cpu_count(), _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE") or cpu_count())


def memory_limit() -> int:
    from distributed.system import memory_limit as container_limit

    slurm = _slurm("SLURM_MEM_PER_NODE") or _slurm("SLURM_MEM_PER_CPU") * cpu_limit()
    return min(limit for limit in (container_limit(), slurm * 2**20, *cgroup_memory_limits()) if limit > 0)


def default_workers() -> int:
    return max(1, min(cpu_limit(), memory_limit() // _MEMORY_PER_WORKER))


def local_workers(asked: int | None) -> int:
    """Those asked for, or the default, but no more than the limit on open files leaves room for."""
    wanted = asked or default_workers()
    needed = _FILES_OF_OUR_OWN + _FILES_PER_WORKER * wanted
    allowed = _raise_open_file_limit(needed)
    workers = min(wanted, (allowed - _FILES_OF_OUR_OWN) // _FILES_PER_WORKER)
    cause = f"the limit on open files is {allowed:,}"
    remedy = f"Have it raised (ulimit -Hn) to {needed:,}"
    if workers < 1:
        raise SnfpError(f"No worker can start, as {cause}. {remedy}.")
    if workers < wanted:
        say(f"Using {workers:,} of {wanted:,} workers, as {cause}. {remedy} for all of them.")
    return workers


def _raise_open_file_limit(needed: int) -> int:
    """How many of the `needed` we may open. Any process may raise its soft limit as far as the hard one."""
    if sys.platform == "win32":  # which has no such limit on sockets and pipes
        return needed
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return needed
    with suppress(ValueError, OSError):  # macOS has a ceiling below its hard limit
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (needed if hard == resource.RLIM_INFINITY else min(needed, hard), hard)
        )
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def cgroup_memory_limits(listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """The limits on our control group and its parents. Dask reads only the root's, and so misses a batch job's."""
    limits = []
    for line in _read(listing).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            limits += [_read(root / controllers / folder / name) for folder in (own, *own.parents)]
    return [int(limit) for limit in limits if limit.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _slurm(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else 0
