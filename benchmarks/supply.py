"""What supply moments cost, and how they compare with PyBLP's.

python -m benchmarks.speed supply_passes supply_peer supply_cars supply_memory
"""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.kernel_speed import race
from benchmarks.measure import print_table, run_config, spread, timed
from snfp import estimate
from snfp_core.data.store import MemoryStore
from snfp_core.estimation.search import Search
from snfp_core.model.integration import Scheme, make_rule
from snfp_core.moments.passes import Passes
from snfp_core.moments.registry import parameters_of
from snfp_core.moments.solutions import Solutions
from snfp_core.notebook.keywords import read_arguments
from snfp_core.notebook.origin import Inputs
from snfp_core.runner import Serial
from tests.snfp_core import bertrand, cars

_REPEATS = 7
_STEP = 0.01  # in each parameter, between two passes of a search

# Products, firms, markets, the random terms and the rule.
_CASES = [
    (4, 3, 20_000, "0 + x", Scheme("quadrature", 16)),
    (4, 3, 8000, "0 + x + prices", Scheme("quadrature", 8)),
    (4, 3, 2000, "0 + x + prices", Scheme("sobol", 1024)),
    (100, 10, 800, "0 + x", Scheme("quadrature", 16)),
    (100, 10, 200, "0 + x + prices", Scheme("quadrature", 16)),
    (100, 10, 50, "1 + x + w + prices", Scheme("sobol", 1024)),
    (100, 1, 200, "0 + x + prices", Scheme("quadrature", 16)),
]


def supply_passes(scratch: Path) -> None:
    """The time with supply moments over the time without, on the same markets and rule. The target is at most 3."""
    header = ["Products", "Firms", "Random terms", "Nodes", "First full pass", "Later full pass"]
    print_table([*header, "Microseconds a market, later pass with supply"], (_case(*case) for case in _CASES))


def _case(products: int, firms: int, markets: int, random: str, scheme: Scheme) -> list[object]:
    data = bertrand.simulate(markets, products, firms)
    chain = Inputs.of(
        data, None, read_arguments(bertrand.MODEL | {"random": random, "supply": bertrand.SUPPLY})
    ).chain()
    joint = chain.design().design.problem

    def seconds(problem) -> list[float]:
        """Of a pass from scratch, and of one that starts from it."""
        parameters = parameters_of(problem, chain.spec)
        theta = np.array([bertrand.TRUTH.get(name, 0.2) for name in parameters.names])
        passes = replace(Passes.over(problem, parameters, scheme, 0), solutions=Solutions(MemoryStore()))
        clock = [time.process_time()]
        for step in (0.0, _STEP):
            assert not passes.sums(theta + step, Serial()).failures
            clock.append(time.process_time())
        return np.diff(clock).tolist()

    times = np.array([[seconds(joint.without_supply()), seconds(joint)] for _ in range(_REPEATS + 1)])[1:]
    terms = len(joint.terms.random)
    nodes, each = len(make_rule(scheme, terms, 0).weights), 1e6 * np.median(times[:, 1, 1]) / markets
    return [products, firms, terms, nodes, *map(spread, (times[:, 1] / times[:, 0]).T), f"{each:.1f}"]


def supply_peer(scratch: Path, markets: int = 1000, nodes: int = 1000) -> None:
    """Set-up, estimate and errors in both tools, on the same data, instruments and nodes, and from the same start."""
    import pyblp

    pyblp.options.verbose = False
    data = bertrand.simulate(markets)
    rivals = data.groupby("market_ids")[["x", "w"]].transform("sum") - data[["x", "w"]]
    excluded = [data.x**2, rivals.x, rivals.w]
    data = data.assign(**{f"supply_instruments{i}": column for i, column in enumerate(excluded)})
    data = data.assign(**{f"demand_instruments{i}": column for i, column in enumerate([*excluded, data.w])})
    data = data.assign(clustering_ids=data.market_ids)
    draws = np.tile(make_rule(Scheme("sobol", nodes), 1, 0).nodes[0], markets)
    agents = pd.DataFrame({"market_ids": np.arange(markets).repeat(nodes), "weights": 1 / nodes, "nodes0": draws})
    formulas = ["1 + prices + x", "0 + x", "1 + x + w"]

    def theirs() -> float:
        problem = pyblp.Problem(list(map(pyblp.Formulation, formulas)), data, agent_data=agents)
        return problem.solve(
            sigma=0.5,
            beta=[np.nan, -1.5, np.nan],
            optimization=pyblp.Optimization("l-bfgs-b", {"gtol": 1e-2}),
            iteration=pyblp.Iteration("squarem", {"atol": 1e-11}),
            method="1s",
            se_type="clustered",
            check_optimality="gradient",
            delta_behavior="last",
        ).objective.item()

    settings = {"weighting": "2sls", "integration": "sobol", "nodes": nodes, "start": {"sigma[x]": 0.5, "prices": -1.5}}
    ours = partial(estimate, data, *formulas[:2], supply={"costs": formulas[2]}, **settings)
    header = ["Problem", "PyBLP (s)", "snfp (s)", "Times faster", "Target", "PyBLP's objective", "Ours"]
    print_table(header, [race(f"T = {markets:,}, R = {nodes:,}, with supply", 50, theirs, ours, 1)])


def supply_cars(scratch: Path) -> None:
    """PyBLP's tutorial as it is printed. Its last weights then serve both tools, so that the objectives compare."""
    seconds, results = timed(lambda: cars.solve(cars.START, initial_update=True, W_type="clustered"))
    own_seconds, _ = timed(lambda: estimate(cars.products(), agents=cars.agents(), **cars.SETTINGS))

    passes, parameters = cars.passes()
    root = cars.root_of(results)
    search = Search(partial(passes.sums, run=Serial()), parameters, root, tolerance=1e-4, max_passes=200)
    theirs = cars.theta_of(results)
    there = np.sum((root @ passes.sums(theirs, Serial()).g) ** 2)
    start = np.array([cars.START.get(name, 0.0) for name in parameters.names])
    header = ["PyBLP (s)", "snfp (s)", "PyBLP's objective", "Ours at its estimate", "Ours, from the tutorial's start"]
    objectives = results.objective.item(), there, search.minimise(start).objective
    print_table(header, [[f"{seconds:.0f}", f"{own_seconds:.1f}", *(f"{value:.6f}" for value in objectives)]])


def supply_memory(scratch: Path) -> None:
    """Whole runs with supply moments and the covariance restriction."""
    rows = []
    for markets in (100_000, 1_000_000):
        folder = scratch / str(markets)
        (folder / "markets").mkdir(parents=True)
        for first in range(0, markets, 20_000):
            data = bertrand.simulate(20_000, seed=first, nodes=8).drop(columns=["cost", "own"])
            data.assign(market_ids=data.market_ids + first).to_parquet(folder / "markets" / f"{first}.parquet")
        tables = {"data": {"layout": "markets", "path": "markets"}, "model": bertrand.MODEL, "supply": bertrand.SUPPLY}
        lines = ['output = "run"']
        for table, keys in tables.items():
            lines += [f"[{table}]", *(f'{key} = "{value}"' for key, value in keys.items())]
            lines += {"data": ["settle_seconds = 0"], "supply": ["covariance = 0.0"]}.get(table, [])
        (folder / "config.toml").write_text("\n".join(lines))
        results, seconds, peak = run_config(folder / "config.toml")
        price = results["parameters"]["prices"]
        rows.append(
            [f"{markets:,}", f"{seconds:.0f}", f"{peak / 1e9:.2f}", "{estimate:.4f} ({std_error:.4f})".format(**price)]
        )
    print_table(["Markets", "Whole run (s)", "Peak memory (GB)", "Price coefficient, truly -2"], rows)
