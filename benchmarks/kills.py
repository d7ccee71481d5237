"""Kill `snfp run` at random moments, across all its stages, and check that each resumed run gives the same numbers.

    python -m benchmarks.kills [--kills 50] [--seed 0] [--cases demo cells nests supply micro]

The kills are shared among the cases of `kill_cases`. Each trial starts with the results of an earlier run in place and
no finished stage. The run is killed in up to three of its stages, started again after each, and then left to end.
After every kill, the published results must be wholly the old ones or wholly the new, and every file that a resumed
run could read must be complete.
"""

import argparse
import itertools
import json
import math
import os
import random
import re
import shutil
import signal
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks.kill_cases import CASES
from snfp.flows.config.loading import load_config
from snfp.flows.run.folder import files_below
from snfp_core.data.store import DiskStore

TOLERANCE = 1e-9
KILLS_A_TRIAL = 3
STAGE_LINE = re.compile(r"(\w+) +(\d+\.\d s|reused)")
NOT_NUMBERS = {"created", "seconds", "history", "settings"}


@dataclass(frozen=True)
class Trial:
    killed_in: list[str]
    gap: float
    problems: list[str]


def kill_and_resume(config: Path, kills: int, seed: int, spared: Collection[str] = ()) -> Iterator[Trial]:
    """Trials until that many kills have landed. One that comes after the run's end doesn't count."""
    rng = random.Random(seed)
    run = load_config(config).main.output
    earlier = earlier_results(config)
    durations = timed_run(config)
    unbroken = numbers(run)
    order = list(durations)
    targets = [stage for stage in order if stage not in spared]
    turns = itertools.cycle(rng.sample(targets, len(targets)))
    while kills:
        shutil.rmtree(run)
        shutil.copytree(earlier, run)
        killed_in, problems = [], []
        for stage in sorted(set(itertools.islice(turns, min(kills, KILLS_A_TRIAL))), key=order.index):
            # Half of the kills spare the workers, as the kernel's out-of-memory killer would.
            kill = rng.choice([os.killpg, os.kill])
            with start(config) as process:
                wait_for_stage(process, order.index(stage))
                time.sleep(rng.uniform(0, durations[stage]))
                kill(process.pid, signal.SIGKILL)
            if process.returncode > 0:
                raise SystemExit(f"{config}: a run failed by itself, after kills in {killed_in}.")
            killed_in += [stage] if process.returncode else []
            problems += incomplete_files(run) + mixed_results(run, earlier, unbroken)
        timed_run(config)
        problems += [f"{path} was left behind" for path in run.rglob("*") if path.suffix in (".partial", ".keep")]
        resumed = numbers(run)
        gaps = {key: largest_gap(resumed.get(key), unbroken.get(key)) for key in resumed | unbroken}
        problems += [f"{key} differs" for key, gap in gaps.items() if gap > TOLERANCE]
        kills -= len(killed_in)
        yield Trial(killed_in, max(gaps.values()), problems)


def earlier_results(config: Path) -> Path:
    other = config.with_name("earlier.toml")
    text = re.sub(r"(?m)^(seed|output) *=.*$", "", config.read_text(encoding="utf-8"))
    other.write_text(f'seed = 99\noutput = "earlier"\n{text}', encoding="utf-8")
    timed_run(other)
    shutil.rmtree(other.with_suffix("") / "stages")
    return other.with_suffix("")


def start(config: Path) -> "subprocess.Popen[str]":
    command = [Path(sysconfig.get_path("scripts"), "snfp"), "run", str(config), "--direct", "--workers", "2"]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
    )


def timed_run(config: Path) -> dict[str, float]:
    """Run to the end, and return the time from each stage's line to the next."""
    durations, lines, last = {}, [], time.monotonic()
    with start(config) as process:
        for line in process.stdout:
            lines.append(line)
            if found := STAGE_LINE.match(line):
                durations[found[1]], last = time.monotonic() - last, time.monotonic()
    if process.returncode:
        raise SystemExit("A run failed:\n" + "".join(lines))
    return durations


def wait_for_stage(process: "subprocess.Popen[str]", finished: int) -> None:
    while finished and (line := process.stdout.readline()):
        finished -= bool(STAGE_LINE.match(line))


def incomplete_files(run: Path) -> list[str]:
    """Files under their final names that don't open. Anything in a `.partial` is never read."""
    readers = {".parquet": partial(pl.read_parquet, glob=False), ".json": lambda path: json.loads(path.read_bytes())}
    readers[".arrays"] = lambda path: DiskStore(path.parents[1]).load(path.parent.name, int(path.stem))
    problems = []
    for folder, subfolders, names in os.walk(run):
        subfolders[:] = [name for name in subfolders if not name.endswith(".partial")]
        for path in (Path(folder, name) for name in names if Path(name).suffix in readers):
            try:
                readers[path.suffix](path)
            except Exception as error:
                problems.append(f"{path} is incomplete: {error}")
    return problems


def mixed_results(run: Path, earlier: Path, unbroken: dict[str, Any]) -> list[str]:
    if not (run / "results.json").exists():
        waiting = json.loads((run / "snfp-manifest.json").read_text())["incoming"]
        return [] if waiting else ["results.json is gone"]
    found = numbers(run)
    whole = min(largest_gap(found, numbers(earlier)), largest_gap(found, unbroken)) <= TOLERANCE
    ends = (run / "report.html").read_text(encoding="utf-8").rstrip().endswith("</html>")
    return [] if whole and ends else ["the published results are neither the old ones nor the new"]


def numbers(run: Path) -> dict[str, Any]:
    """Everything that a run and its cells publish, apart from their times and settings."""
    found = {}
    for name in files_below(run):
        if name.startswith("stages/"):
            continue
        if name.endswith(".parquet"):
            found[name] = pl.read_parquet((run / name).read_bytes())
        elif name.endswith("results.json"):
            results = json.loads((run / name).read_bytes())
            found |= {f"{name}: {key}": results[key] for key in results.keys() - NOT_NUMBERS}
    return found


def largest_gap(ours: Any, theirs: Any) -> float:
    if isinstance(ours, pl.DataFrame) and isinstance(theirs, pl.DataFrame):
        return 0.0 if ours.equals(theirs) else largest_gap(ours.rows(), theirs.rows())
    if isinstance(ours, dict) and isinstance(theirs, dict) and ours.keys() == theirs.keys():
        return max((largest_gap(ours[key], theirs[key]) for key in ours), default=0.0)
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple) and len(ours) == len(theirs):
        return max(map(largest_gap, ours, theirs), default=0.0)
    if isinstance(ours, float) and isinstance(theirs, float) and math.isfinite(ours - theirs):
        return abs(ours - theirs)
    return 0.0 if repr(ours) == repr(theirs) else math.inf


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    trials = []
    with tempfile.TemporaryDirectory() as folder:
        for number, name in enumerate(args.cases):
            kills = len(range(number, args.kills, len(args.cases)))
            config = CASES[name].write(Path(folder, name))
            for trial in kill_and_resume(config, kills, args.seed, CASES[name].spared):
                trials.append(trial)
                moments = f"killed in {', '.join(trial.killed_in)}" if trial.killed_in else "ended before the kill"
                print(f"{name:<7} {moments:<48} largest gap {trial.gap:.1e}", *trial.problems, flush=True)
    failed = sum(bool(trial.problems) for trial in trials)
    stages = [stage for trial in trials for stage in trial.killed_in]
    gap = max(trial.gap for trial in trials)
    verdict = f"{failed} of {len(trials)} trials failed, largest gap {gap:.1e}"
    print(f"{len(stages)} kills in {len(set(stages))} stages: {verdict}")
    return 1 if failed else 0


if __name__ == "__main__":
    raise SystemExit(main())
