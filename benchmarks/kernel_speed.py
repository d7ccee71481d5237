"""The online pass on one core against the yardstick F, and the estimator against PyBLP."""

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.measure import print_table, spread, timed, yardstick
from snfp import estimate
from snfp_core.data.store import DiskStore, MemoryStore
from snfp_core.design.assembly import build_problem
from snfp_core.design.problem import Problem
from snfp_core.estimation.online import run_online
from snfp_core.estimation.pilot import run_pilot
from snfp_core.kernel import compile_all
from snfp_core.model.integration import Scheme, make_rule
from snfp_core.moments.passes import Passes
from snfp_core.moments.registry import parameters_of
from snfp_core.runner import Serial
from snfp_core.settings import Estimation, Integration, Model, Spec
from snfp_core.studies.simulation import DESIGNS

_REPEATS, _RACES = 7, 3
_BASELINE = DESIGNS["baseline"]
_AVX2 = "+avx2,+fma,+avx,+sse4.2,+sse4.1,+ssse3,+sse3,+bmi,+bmi2,+popcnt"


def online(scratch: Path) -> None:
    print_table(
        ["Case", "Target (F)", "Measured (F)", "Microseconds", "F (microseconds)", "Refinement pass / online"],
        _cases(scratch),
    )


def avx2(scratch: Path) -> None:
    """The same with numba held to AVX2. NumPy is not, so F stays what it was."""
    os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=_AVX2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(online, scratch).result()
    del os.environ["NUMBA_CPU_NAME"], os.environ["NUMBA_CPU_FEATURES"]


def _cases(scratch: Path) -> Iterator[list[object]]:
    compile_all()
    problem = _BASELINE.problem(65_536, 0, DiskStore(scratch / "baseline"), Serial())
    for method, nodes, target in (("sobol", 1024, 1.6), ("fresh", 1024, 2.4), ("auto", None, 0.35)):
        yield _case(f"J = 4, `{method}`", target, problem, Spec(_BASELINE.model, Integration(method, nodes)))
    start = {f"sigma[{name}]": designs.SIGMA for name in designs.WIDE_NAMES}
    spec = Spec(Model(""), Integration("sobol", 1024), Estimation(pilot_markets=500, start=start))
    for smallest, largest, markets, target in ((25, 25, 2000, 3), (100, 100, 600, 3), (1, 150, 700, 3.5)):
        make = partial(designs.wide_block, smallest, largest, markets)
        problem = build_problem(make, 3, designs.WIDE_TERMS, DiskStore(scratch / f"wide{largest}"), Serial())
        yield _case(
            f"J = {smallest}" + f" to {largest}" * (largest > smallest) + ", five random coefficients",
            target,
            problem,
            spec,
        )


def _case(name: str, target: float, problem: Problem, spec: Spec) -> list[object]:
    pilot = run_pilot(problem, spec, MemoryStore(), Serial())
    passes = Passes.over(problem, parameters_of(problem, spec), pilot.scheme, 0)
    markets = problem.blocks.markets
    times = []
    for _ in range(_REPEATS):
        before = yardstick(round(problem.rows / markets * 1024))
        seconds, progress = timed(lambda: run_online(problem, spec, pilot, Serial()))
        unit = (before + yardstick(round(problem.rows / markets * 1024))) / 2
        times.append(
            (seconds / progress.visited, unit, timed(partial(passes.sums, progress.estimate, Serial()))[0] / markets)
        )
    each, unit, refinement = np.transpose(times)
    assert progress.failures == 0
    figures = (
        spread(each / unit),
        f"{1e6 * np.median(each):.2f}",
        f"{1e6 * np.median(unit):.2f}",
        spread(refinement / each),
    )
    return [f"{name} ({len(passes.choice.rule.weights):,} nodes)", target, *figures]


def peer(scratch: Path) -> None:
    """Set-up, estimate and errors in both tools, on the same data and nodes and from the same start."""
    import pyblp

    pyblp.options.verbose = False
    compile_all()
    header = ["Problem", "PyBLP (s)", "snfp (s)", "Times faster", "Target", "PyBLP's objective", "Ours"]
    print_table(header, (case() for case in (_paper_design, _nevo)))


def _paper_design() -> list[object]:
    import pyblp

    data = pd.DataFrame(_BASELINE.columns(np.arange(2000), 0)).assign(market_ids=np.arange(2000).repeat(4))
    x, z, model = data.x, data.z, _BASELINE.model
    excluded = {f"demand_instruments{i}": column for i, column in enumerate([z, x * z, x**2, z**2, x**3, z**3])}
    nodes = make_rule(Scheme("sobol", 1000), 2, 0).nodes
    agents = pd.DataFrame({"market_ids": np.arange(2000).repeat(1000), "weights": 1e-3})
    agents["nodes0"], agents["nodes1"] = np.tile(nodes, 2000)

    def theirs() -> float:
        formulas = pyblp.Formulation(model.linear), pyblp.Formulation(model.random)
        problem = pyblp.Problem(formulas, data.assign(**excluded, clustering_ids=data.market_ids), agent_data=agents)
        options = {"method": "1s", "se_type": "clustered", "check_optimality": "gradient", "delta_behavior": "last"}
        optimization, iteration = (
            pyblp.Optimization("bfgs", {"gtol": 1e-2}),
            pyblp.Iteration("squarem", {"atol": 1e-11}),
        )
        return problem.solve(
            0.5 * np.eye(2), optimization=optimization, iteration=iteration, **options
        ).objective.item()

    settings = {
        "integration": "sobol",
        "nodes": 1000,
        "weighting": "2sls",
        "start": {"sigma[x]": 0.5, "sigma[prices]": 0.5},
    }
    return race(
        "T = 2,000, R = 1,000",
        250,
        theirs,
        partial(estimate, data, model.linear, model.random, model.instruments, **settings),
    )


def _nevo() -> list[object]:
    import pyblp

    from tests.snfp_core import nevo

    products, agents = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)

    def theirs() -> float:
        return nevo.solve_with_pyblp(
            products, agents, nevo.START, pyblp.Optimization("bfgs", {"gtol": 1e-5})
        ).objective.item()

    return race("Nevo's cereal", 20, theirs, partial(estimate, products, agents=agents, **nevo.SETTINGS))


def race(name: str, target: int, theirs, ours, races: int = _RACES) -> list[object]:
    """The machine's speed drifts, so each of PyBLP's runs is set against ours just before and just after it."""
    own_objective, rounds = ours().to_dict()["diagnostics"]["objective"], []
    for _ in range(races):
        before = [timed(ours)[0] for _ in range(_REPEATS)]
        seconds, objective = timed(theirs)
        rounds.append((seconds, np.median(before + [timed(ours)[0] for _ in range(_REPEATS)])))
    slow, fast = np.transpose(rounds)
    figures = spread(slow, 1), spread(fast, 3), spread(slow / fast, 0)
    return [name, *figures, target, f"{objective:.6f}", f"{own_objective:.6f}"]
