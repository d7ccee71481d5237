"""Whole runs on Dask: scale, memory, parallel speed-up, fixed effects and the subsample study."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil

from benchmarks import designs, ingest
from benchmarks.measure import peak_memory, print_table, run_config, snfp, spread, timed, yardstick
from flows.analysis import robustness, stored
from flows.analysis.substitution import elasticities
from flows.cluster import open_runner
from flows.config import load_config
from snfp_core.integration import Scheme, make_rule
from snfp_core.kernel import compile_all
from snfp_core.online import run_online
from snfp_core.pilot import passes_for, run_pilot
from snfp_core.refine import Refinement
from snfp_core.runner import Runner, Serial
from snfp_core.settings import Elasticities, Integration, Spec, Subsamples
from snfp_core.simulation import DESIGNS
from snfp_core.store import DiskStore

_PAPER_MARKETS = 817_031
_BLOCK_BYTES_A_MARKET = 510
_ESTIMATION = ("design", "pilot", "online", "refine")


def memory(scratch: Path) -> None:
    """Every stage from Parquet to the report, and then two workers against one on the larger run."""
    rows = []
    for markets in (400_000, 4_000_000):
        snfp("simulate", scratch / str(markets), "--markets", markets)
        _, seconds, peak = run_config(scratch / str(markets) / "config.toml")
        rows.append([f"{markets:,}", f"{seconds:.0f}", f"{peak / 1e9:.2f}"])
    print_table(["Markets", "Whole run (s)", "Peak memory of all processes (GB)"], rows)
    print_table(["Stage", "One worker (s)", "Two workers (s)", "Speed-up", "Target"], _speed_ups(scratch / "4000000"))


def _speed_ups(folder: Path) -> Iterator[list[object]]:
    settings = load_config(folder / "config.toml").main
    shards, design, pilot, refine = (
        next((folder / "run" / "stages").glob(f"{name}-*/")) for name in ("shuffle", "design", "pilot", "refine")
    )
    problem, start = stored.load_pilot(design, pilot)
    passes = passes_for(problem.blocks, start.scheme, problem.parameters(settings.spec), 0)
    stages = {
        "One refinement pass": partial(passes.sums, start.theta),
        "Elasticities": partial(
            elasticities, shards, design, refine, settings.spec, settings.elasticities, folder / "again"
        ),
    }
    with open_runner(1) as one, open_runner(2) as two:
        for name, stage in stages.items():
            for run in (one, two):
                passes.sums(start.theta, run)  # so that the workers have started
            times = np.array([[timed(partial(stage, run))[0] for run in (one, two)] for _ in range(3)])
            yield [name, spread(times[:, 0], 1), spread(times[:, 1], 1), spread(times[:, 0] / times[:, 1]), 1.7]


def scale(scratch: Path, largest: int = 100_000_000) -> None:
    """Blocks are simulated straight to disk, then streamed. The largest size is cut to what the disk can hold."""
    largest = min(largest, int(0.9 * shutil.disk_usage(scratch).free / _BLOCK_BYTES_A_MARKET))
    header = [
        "Markets",
        "Pilot + online, `auto` (s)",
        "F",
        "Pilot + online, 1,024 nodes (s)",
        "F",
        "A pass for errors, two workers (s)",
    ]
    sizes = [size for size in (400_000, 4_000_000) if size < largest] + [largest]
    header += ["Largest error (s.e.)", "Peak memory of all processes (GB)", "Estimating worker above its imports (MB)"]
    print_table(header, (_stream(scratch / str(markets), markets) for markets in sizes))


def _stream(folder: Path, markets: int) -> list[object]:
    design, store, row = DESIGNS["baseline"], DiskStore(folder), [f"{markets:,}"]
    with open_runner(2) as run, peak_memory() as peak:
        problem = design.problem(markets, 0, store, run)
        for integration in (Integration("sobol", 1024), Integration()):
            spec = Spec(design.model, integration)
            # A process of its own shows what the pass adds to a worker's memory.
            with ProcessPoolExecutor(1, get_context("spawn")) as worker:
                seconds, unit, pilot, estimate, added = worker.submit(_pilot_and_pass, problem, spec).result()
            row[1:1] = [f"{seconds:,.1f}", f"{seconds / markets / unit:.2f}"]
        seconds, fit = timed(lambda: Refinement(problem, spec, pilot.scheme, store, run).plug_in(estimate, pilot))
    shutil.rmtree(folder)
    error = np.max(np.abs(fit.theta - list(design.truth.values())) / fit.errors)
    return [*row, f"{seconds:,.1f}", f"{error:.1f}", f"{peak[0] / 1e9:.2f}", f"{added / 1e6:.0f}"]


def _pilot_and_pass(problem, spec: Spec) -> tuple:
    compile_all()
    make_rule(Scheme("sobol", 2), 1, 0)  # loads SciPy's sequences, which are imports too
    before, units = psutil.Process().memory_info().rss, [yardstick(4096)]

    def work() -> tuple:
        _, pilot = run_pilot(problem, spec, problem.blocks.store, Serial())
        return pilot, run_online(problem, spec, pilot, Serial()).estimate

    with peak_memory() as peak:
        seconds, (pilot, estimate) = timed(work)
    return seconds, np.mean([*units, yardstick(4096)]), pilot, estimate, peak[0] - before


def stages(scratch: Path) -> None:
    """Raw IRI-style files of the paper's size to the report. Sales are noise, so only the times mean anything."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        ingest.write_delivery(scratch / "delivery", 98.2e6, pool)
    (scratch / "config.toml").write_text(
        'output = "run"\n[data]\nlayout = "iri"\npath = "delivery"\ncategory = "yogurt"\n[markets]\nserving = 6\n'
        'size = { file = "delivery/people.csv", per_person = 7 }\ntop_products = 5\ndeflate_to = 2012\n[model]\n'
        'linear = "1 + price"\nrandom = "0 + price"\ninstruments = "lag_price + I(lag_price**2) + I(lag_price**3)"\n'
    )
    results, seconds, peak = run_config(scratch / "config.toml")
    print(
        f"{results['data']['input_rows']:,} rows, {results['markets']:,} markets, {seconds:.0f} s, {peak / 1e9:.2f} GB"
    )
    print_table(list(results["seconds"]), [[f"{value:.1f}" for value in results["seconds"].values()]])
    print(f"Again, with nothing changed: {run_config(scratch / 'config.toml')[1]:.2f} s.", end=" ")
    print(f"snfp --help: {timed(lambda: snfp('--help'))[0]:.2f} s.\n")


def effects(scratch: Path) -> None:
    tables, rows = designs.write_yogurt_like(scratch / "markets", 1_000_000), []
    for name, absorb in (("without", []), ("with", ["product_ids:store", "week"])):
        (scratch / "config.toml").write_text(f'output = "{name}"\n{tables}absorb = {json.dumps(absorb)}\n')
        results, seconds, peak = run_config(scratch / "config.toml", name)
        times = results["seconds"]
        rows.append([sum(times[stage] for stage in _ESTIMATION), seconds, peak / 1e9])
    rows.append(np.divide(rows[1], rows[0]))
    labels = "No effects", "Product by store, and week", "Ratio (target: 3)"
    header = ["A million markets", "Design to refinement (s)", "Whole run (s)", "Peak memory (GB)"]
    print_table(header, ([label, *(f"{value:.2f}" for value in row)] for label, row in zip(labels, rows, strict=True)))


def subsamples(scratch: Path, replications: int = 1000) -> None:
    """The paper's study at the paper's size. The speed-up is taken on 80 replications, with the workers started."""
    config = scratch / "config.toml"
    text = f'output = "run"\n{designs.write_yogurt_like(scratch / "markets", _PAPER_MARKETS)}'
    config.write_text(f"{text}[estimation]\npilot_markets = 5000\n[subsamples]\nreplications = {replications}\n")
    whole, _, peak = run_config(config)
    names = "shuffle", "design", "pilot", "refine", "elasticities"
    folders = [next((scratch / "run" / "stages").glob(f"{name}-*/")) for name in names]
    (problem, pilot), spec = stored.load_pilot(*folders[1:3]), load_config(config).main.spec
    seconds = np.median([timed(partial(run_online, problem, spec, pilot, Serial()))[0] for _ in range(7)])

    def study(count: int, run: Runner) -> float:
        out = Path(tempfile.mkdtemp(dir=scratch))
        settings = spec, Elasticities(), Subsamples(replications=count)
        return timed(lambda: robustness.subsamples(*folders, *settings, out, out / "keep", run))[0]

    times = []
    for workers in (1, 2):
        with open_runner(workers) as run:
            times.append([study(count, run) for count in (2, 80)][1])
    visits = sum(entry["markets_mean"] * entry["replications"] for entry in whole["subsamples"])
    taken, implied = whole["seconds"]["subsamples"], visits * seconds / (problem.blocks.markets - pilot.markets) / 2
    columns = {
        "Markets visited": f"{visits:,.0f}",
        "Nodes": whole["method"]["nodes"],
        "Two workers (s)": f"{taken:.0f}",
        "Against the online pass's rate (target: 1.5)": f"{taken / implied:.2f}",
        "Peak memory (GB)": f"{peak / 1e9:.2f}",
        "Speed-up (target: 1.7)": f"{times[0] / times[1]:.2f}",
    }
    print_table(list(columns), [columns.values()])
