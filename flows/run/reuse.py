"""A stage writes to a temporary folder and renames it. It is skipped while its fingerprint holds."""

import hashlib
import json
import shutil
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any

from snfp.flows.failures import require_space
from snfp.flows.run.arrivals import State, require_unchanged, settled
from snfp.flows.run.folder import RunFolder, files_below
from snfp.flows.run.manifest import FORMAT
from snfp.flows.stages.job import Job
from snfp.flows.version import code_version
from snfp_core.durability import intact, signature
from snfp_core.files import PARTIAL_SUFFIX, read_json, refuse_newer, write_json
from snfp_core.runner import Runner
from snfp_core.storage_faults import storage_faults

Fragment = dict[str, Any]  # a stage's share of results.json

_SPARE_BYTES = 5_000_000


@dataclass(frozen=True)
class Stage:
    name: str
    work: Callable[[Job], Mapping[str, Any]]
    after: tuple[str, ...]  # the stages whose folders it reads
    settings: object  # all that the work depends on, apart from earlier stages and files
    files: Callable[[], list[Path]] = list  # the user's files that it reads
    growth: float = 0.0  # the least that it writes, as a multiple of its first input's size
    row_bytes: int = 0  # or for each row of the shards
    pair_bytes: int = 0  # and for each pair of products in a market
    uses_kernel: bool = True
    cache_settings: object = None  # what its cache depends on, where that is less than `settings`


@dataclass(frozen=True)
class Done:
    """A finished stage."""

    name: str
    folder: Path
    fragment: Fragment
    size: int  # in bytes
    reused: bool
    digest: str = ""  # of its contents, where later stages are to depend on those alone

    @property
    def version(self) -> str:
        return self.digest or self.folder.name

    @property
    def seconds(self) -> float:
        return self.fragment["seconds"][self.name]


def fingerprint(*parts: object) -> str:
    def plain(value: Any) -> Any:
        return asdict(value) if is_dataclass(value) and not isinstance(value, type) else str(value)

    return hashlib.sha256(json.dumps([code_version(), *parts], default=plain).encode()).hexdigest()[:16]


def folder_name(stage: Stage, earlier: dict[str, str], state: State) -> str:
    return f"{stage.name}-{fingerprint(stage.settings, [earlier[name] for name in stage.after], state)}"


def cache_name(stage: Stage) -> str:
    return f"cache-{fingerprint(stage.name, stage.cache_settings or stage.settings)}"


def execute(
    stage: Stage,
    earlier: dict[str, Done],
    run_folder: RunFolder,
    run: Runner,
    settle_seconds: float,
    prepare: Callable[[], None] | None = None,
) -> Done:
    """Reuse the stage or do it. `prepare` is called before any real work, and isn't timed."""
    state = settled(stage.files, settle_seconds)
    run_folder.keep_as_private_as(map(Path, state))  # a file may have arrived since the run began
    name = folder_name(stage, {key: done.version for key, done in earlier.items()}, state)
    folder = run_folder.stages / name
    keep = run_folder.stages / f"{name}.keep"
    cache = run_folder.stages / cache_name(stage)
    done = finished(stage, folder)
    if done is None:
        needed = _least_bytes(stage, earlier, state) - _bytes_below(cache)
        require_space(run_folder.root, max(needed, 0) + _SPARE_BYTES, stage.name)
        if prepare:
            prepare()
        with run_folder.scratch(name) as out:
            keep.mkdir(exist_ok=True)
            started = time.perf_counter()
            try:
                with storage_faults(run_folder.root):
                    fragment = stage.work(Job({key: earlier[key].folder for key in stage.after}, out, keep, cache, run))
            finally:
                # Also after a failure: a file that is half copied looks corrupt, but deserves another try.
                require_unchanged(state, stage.files())
            seconds = {stage.name: time.perf_counter() - started} | fragment.get("seconds", {})
            done = _seal(stage, out, folder, {**fragment, "seconds": seconds})
    shutil.rmtree(keep, ignore_errors=True)
    return done


def _least_bytes(stage: Stage, earlier: dict[str, Done], state: State) -> float:
    if stage.row_bytes:
        rows = earlier["shuffle"].fragment["rows"]
        markets = earlier["shuffle"].fragment["markets"]
        return stage.row_bytes * rows + stage.pair_bytes * rows**2 / markets
    if stage.after:
        return stage.growth * earlier[stage.after[0]].size
    return stage.growth * sum(size for size, _ in state.values())


def _seal(stage: Stage, out: Path, folder: Path, fragment: Fragment) -> Done:
    """The record is written last, and beside the folder so that Parquet readers can open that as it is."""
    for leftover in list(out.rglob(f".*{PARTIAL_SUFFIX}")):  # from a worker that died
        if leftover.is_file():
            leftover.unlink(missing_ok=True)
    record = folder.with_suffix(".json")
    record.unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
    out.rename(folder)
    signatures = {name: signature(folder / name) for name in files_below(folder)}
    write_json(record, {"format": FORMAT, "fragment": fragment, "files": signatures}, indent=None)
    # Read back, so that a new stage and a reused one give the very same results.
    return _as_recorded(stage, folder, read_json(record), reused=False)


def finished(stage: Stage, folder: Path) -> Done | None:
    """A finished stage, unless one of its files has since been deleted or damaged."""
    path = folder.with_suffix(".json")
    try:
        record = read_json(path)
        refuse_newer(path, record, FORMAT)
        if folder.is_dir() and intact(folder, record["files"]):
            return _as_recorded(stage, folder, record, reused=True)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        pass
    return None


def _as_recorded(stage: Stage, folder: Path, record: dict[str, Any], reused: bool) -> Done:
    return Done(stage.name, folder, record["fragment"], sum(size for size, _ in record["files"].values()), reused)


def _bytes_below(folder: Path) -> int:
    return sum((folder / name).stat().st_size for name in files_below(folder))
