"""Micro moments: python -m benchmarks.speed micro_peer micro_memory micro_coverage"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.hard import households
from benchmarks.kernel_speed import race
from benchmarks.measure import print_table, run_config
from snfp import estimate
from snfp_core.model.integration import Scheme, make_rule

_WEEKS = 50
_NODES = 8
_START = {"sigma[x]": 0.5, "pi[Intercept,income]": -0.2, "pi[prices,income]": 0.2}
_DATA = 'output = "run"\n[data]\nlayout = "markets"\npath = "markets"\nsettle_seconds = 0\n'


def micro_peer(scratch: Path, markets: int = 500, people: int = 125) -> None:
    """Set-up, two-step estimate and errors in both tools, on the same data, agents and nodes, from the same start.

    The first steps are weighted differently, so the second steps' objectives are only near each other.
    """
    import pyblp

    pyblp.options.verbose = False
    rng = np.random.default_rng(0)
    world = households.simulate(markets // _WEEKS, _WEEKS, rng, people)
    micro = world.surveyed(world.trips(10_000, 1, rng))
    excluded = world.data.cost, world.data.x**2, world.data.rivals
    data = world.data.assign(**{f"demand_instruments{i}": column for i, column in enumerate(excluded)})
    rule = make_rule(Scheme("quadrature", _NODES), 1, 0)
    crossed = world.agents.merge(pd.DataFrame({"nodes0": rule.nodes[0], "weights": rule.weights / people}), how="cross")

    def theirs() -> float:
        formulas = [pyblp.Formulation("1 + x + prices")] * 2
        problem = pyblp.Problem(formulas, data, pyblp.Formulation("0 + income"), crossed)
        sigma, constant, price = _START.values()
        return problem.solve(
            np.diag([0, sigma, 0]),
            [[constant], [0], [price]],
            optimization=pyblp.Optimization("l-bfgs-b", {"gtol": 1e-2}),
            iteration=pyblp.Iteration("squarem", {"atol": 1e-11}),
            check_optimality="gradient",
            delta_behavior="last",
            micro_moments=_their_moments(micro),
        ).objective.item()

    settings = {"integration": "quadrature", "nodes": _NODES, "start": _START, "cluster": "row", "weights_by": "row"}
    ours = partial(estimate, data, **households.MODEL, agents=world.agents, micro=micro, **settings)
    header = ["Problem", "PyBLP (s)", "snfp (s)", "Times faster", "Target", "PyBLP's objective", "Ours"]
    print_table(header, [race(f"T = {markets:,}, two micro moments, R = {people * _NODES:,}", 50, theirs, ours, 1)])


def _their_moments(micro: dict[str, dict[str, Any]]) -> list[Any]:
    import pyblp

    survey = pyblp.MicroDataset("panel", micro["buyers"]["observations"], lambda t, p, a: np.ones((a.size, p.size)))
    income, price, both = (
        pyblp.MicroPart(
            name, survey, lambda t, p, a, powers=powers: a.demographics ** powers[0] * p.prices.T ** powers[1]
        )
        for name, powers in {"income": (1, 0), "price": (0, 1), "both": (1, 1)}.items()
    )
    covariance = (lambda v: v[0] - v[1] * v[2]), (lambda v: [1, -v[2], -v[1]])
    return [
        pyblp.MicroMoment("buyers", micro["buyers"]["value"], income),
        pyblp.MicroMoment("dear", micro["dear"]["value"], [both, income, price], *covariance),
    ]


def micro_memory(scratch: Path, sizes: tuple[int, ...] = (100_000, 1_000_000)) -> None:
    """Whole runs, with five agents for each market and a table of purchases, both as CSV files."""
    rows = []
    for markets in sizes:
        results, seconds, peak = run_config(_write_study(scratch / str(markets), markets))
        found = pd.DataFrame(results["parameters"]).T
        gap = ((found.estimate - pd.Series(households.TRUTH)).abs() / found.std_error).max()
        rows.append([f"{markets:,}", f"{seconds:.0f}", f"{peak / 1e9:.2f}", f"{gap:.1f}"])
    print_table(["Markets", "Whole run (s)", "Peak memory of all processes (GB)", "From the truth (errors)"], rows)


def _write_study(folder: Path, markets: int) -> Path:
    (folder / "markets").mkdir(parents=True)
    step = min(markets, 50_000)
    for first in range(0, markets, step):
        rng = np.random.default_rng(first)
        world = households.simulate(step // _WEEKS, _WEEKS, rng)
        trips = world.trips(step // _WEEKS, 10, rng)
        data, agents, trips = (table.assign(market_ids=table.market_ids + first) for table in (*world[:2], trips))
        data.assign(store=data.store + first).to_parquet(folder / "markets" / f"{first}.parquet")
        for name, table in (("agents", agents), ("panel", trips.assign(household=trips.household + first))):
            table.to_csv(folder / f"{name}.csv", mode="a", header=not first, index=False, float_format="%.6g")
    (folder / "study.toml").write_text(_DATA + households.CONFIG)
    return folder / "study.toml"


def micro_coverage(scratch: Path, replications: int = 100) -> None:
    """Of 95% intervals, with 40 stores of 10 weeks, the default settings, and a survey drawn afresh each time."""
    titles = [
        "A survey of 4,000 consumers",
        "A table of 400 households, 20 trips each",
        "The same table's values, as if every trip were another household's",
    ]
    found = np.array([_replicate(number) for number in range(replications)]).mean(axis=0)
    rows = ([title, *(f"{share:.3f}" for share in shares)] for title, shares in zip(titles, found, strict=True))
    print_table(["Micro data", *households.TRUTH, "Hansen rejects at 5%"], rows)


def _replicate(number: int) -> list[list[bool]]:
    rng = np.random.default_rng(number)
    world = households.simulate(40, 10, rng)
    panel = world.trips(400, 20, rng)
    from_table = {name: {**moment, "purchases": panel} for name, moment in households.MOMENTS.items()}
    outcomes = []
    for micro in (world.surveyed(world.trips(4000, 1, rng)), from_table, world.surveyed(panel)):
        results = estimate(world.data, **households.MODEL, agents=world.agents, micro=micro).to_dict()
        ends = results["parameters"]
        covered = [ends[name]["lower"] <= true <= ends[name]["upper"] for name, true in households.TRUTH.items()]
        outcomes.append([*covered, results["diagnostics"]["overidentification"]["p_value"] < 0.05])
    return outcomes
