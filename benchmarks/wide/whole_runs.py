"""`snfp run --direct` on the beer panel, on two workers, from the command's start to its end."""

import json
from pathlib import Path
from typing import Any

from benchmarks import first_release, reruns
from benchmarks.measure import run_config, snfp, timed
from benchmarks.wide.beer import Beer, Figures

_MERGER = '[scenarios.merger]\nmerge = ["Miller", "Coors"]\n'


def beer(data: Beer, folder: Path) -> Figures:
    yield from _race("Whole run", data.config(folder / "new"), data.config(folder / "old"), stages=True)


def unburdened(data: Beer, folder: Path) -> Figures:
    """The reference job uses no supply, conduct or micro moments, and should not pay for them."""
    before = first_release.run_demand_only(data.config(folder / "old"))
    config = data.config(folder / "new")
    yield (
        "Times as long as before those existed",
        timed(lambda: snfp("run", config, "--direct", "--workers", 2))[0] / before,
    )


def merger(data: Beer, folder: Path) -> Figures:
    """It is added to the finished reference job."""
    new, old = data.config(folder / "new"), data.config(folder / "old")
    run_config(new)
    first_release.run_config(old)
    for config in (new, old):
        config.write_text(config.read_text() + _MERGER)
    yield from _race("Adding a merger", new, old, stage="scenarios")


def brand(data: Beer, folder: Path) -> Figures:
    yield from _race("Whole run", *(data.config(folder / name, by_brand=True) for name in ("new", "old")))


def two_tastes(data: Beer, folder: Path) -> Figures:
    """Tastes for light beer in place of the random constant, whose sigma is zero."""
    model = {"random": "0 + price + light", "more": " + blp(light)"}
    yield from _race("Whole run", *(data.config(folder / name, **model) for name in ("new", "old")))


def tenfold(data: Beer, folder: Path) -> Figures:
    _, seconds, peak = run_config(data.config(folder / "once"))
    results, more_seconds, higher_peak = run_config(data.repeated(10, folder / "data").config(folder / "tenfold"))
    yield "Ten times the stores: times as long", more_seconds / seconds
    yield "Times the memory", higher_peak / peak
    yield "Seconds", more_seconds
    yield "Peak memory of all processes (GB)", higher_peak / 1e9
    yield from ((f"Seconds in `{stage}`", taken) for stage, taken in results["seconds"].items())


def subsamples(data: Beer, folder: Path) -> Figures:
    figures = reruns.subsample_study(data.config(folder), by_brand=True)
    yield "200 refined replications at 5% by brand, in full estimates", figures["in_estimates"]
    yield "Seconds", figures["study"]


def new_week(data: Beer, folder: Path) -> Figures:
    figures = reruns.new_week(data.config(folder))
    for name, label in (("passes", "Passes"), ("refine", "Seconds of refinement"), ("run", "Seconds of the run")):
        yield f"{label}, from the last estimate over afresh", figures[f"warm_{name}"] / figures[f"cold_{name}"]
    yield "Largest gap in the estimates (standard errors)", figures["gap"]


def _race(name: str, new: Path, old: Path, stage: str | None = None, stages: bool = False) -> Figures:
    # Watching the memory takes some of a core, so neither run is watched.
    seconds, _ = timed(lambda: snfp("run", new, "--direct", "--workers", 2))
    ours = json.loads((new.parent / "run" / "results.json").read_text())
    theirs, old_seconds = first_release.run_config(old)
    yield f"{name}: times as fast as the first release", old_seconds / seconds
    yield f"{name}: seconds", seconds
    if stage:
        yield f"Its `{stage}` stage alone: times as fast", theirs["seconds"][stage] / ours["seconds"][stage]
        return
    yield "Largest gap in the estimates (standard errors)", _largest_gap(ours, theirs)
    if stages:
        yield from ((f"Seconds in `{one}`", taken) for one, taken in ours["seconds"].items())


def _largest_gap(ours: dict[str, Any], theirs: dict[str, Any]) -> float:
    pairs = ((entry, ours["parameters"][name]) for name, entry in theirs["parameters"].items())
    return max(abs(new["estimate"] - old["estimate"]) / (old["std_error"] or 1.0) for old, new in pairs)
