"""Petrin's minivans, with supply and micro moments, on the data that PyBLP ships.

python -m benchmarks.petrin           # PyBLP's two steps, with our search and its own objective at each: four minutes
python -m benchmarks.petrin --search  # with PyBLP's own search beside ours: over half an hour
"""

import argparse
import time
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp
from scipy.linalg import block_diag

import snfp
from benchmarks.measure import print_table
from snfp_core.estimation.local_model import LocalModel
from snfp_core.estimation.search import Search
from snfp_core.model.integration import NO_SCHEME
from snfp_core.moments.passes import Passes
from snfp_core.moments.registry import parameters_of
from snfp_core.notebook.keywords import read_arguments
from snfp_core.notebook.origin import Inputs
from snfp_core.runner import Serial

VANS = ("mi", "sw", "su", "pv")
SIGMAS = {"Intercept": 3.23, "hpwt": 4.43, "space": 0.46, "air": 0.01, "mpd": 2.58, "fwd": 4.42}
PRICES = {"I(low / income)": 7.52, "I(mid / income)": 31.13, "I(high / income)": 34.49}
FAMILIES = dict(zip(VANS, (0.57, 0.28, 0.31, 0.42), strict=True))
LINEAR = "1 + hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2"
RANDOM = "1 + I(-prices) + hpwt + space + air + mpd + fwd + mi + sw + su + pv"
COSTS = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)"
START = {
    **{f"sigma[{term}]": value for term, value in SIGMAS.items()},
    **{f"pi[I(-prices),{trait}]": value for trait, value in PRICES.items()},
    **{f"pi[{van},I(log(fs) * fv)]": value for van, value in FAMILIES.items()},
}


def keywords() -> dict[str, Any]:
    values = pd.read_csv(pyblp.data.PETRIN_VALUES_LOCATION, index_col=0).value
    survey = {"survey": "CEX", "observations": 29125}
    micro = {
        f"{trait}_{van}": {"mean": trait, "among": van, "value": values[f"E[{trait} | {van}]"], **survey}
        for trait in ("age", "fs")
        for van in VANS
    }
    for group in ("mid", "high"):
        micro[f"new_{group}"] = {"mean": "inside", "among": group, "value": values[f"E[new | {group}]"], **survey}
    return {
        "data": pd.read_csv(pyblp.data.PETRIN_PRODUCTS_LOCATION),
        "linear": LINEAR,
        "random": RANDOM,
        "agents": pd.read_csv(pyblp.data.PETRIN_AGENTS_LOCATION),
        "demographics": {"I(-prices)": " + ".join(PRICES)} | dict.fromkeys(VANS, "I(log(fs) * fv)"),
        "fixed": {f"sigma[{term}]": 0 for term in ("I(-prices)", *VANS)},
        "supply": {"costs": COSTS.replace("log(q)", "exogenous(log(q))"), "form": "log"},
        "micro": micro,
        "weights_by": "clustering_ids",
        "start": START,
    }


def their_problem() -> pyblp.Problem:
    given = keywords()
    formulas = [pyblp.Formulation(text) for text in (LINEAR, RANDOM, COSTS)]
    traits = pyblp.Formulation(" + ".join(["1", *PRICES, "I(log(fs) * fv)", "age", "fs", "mid", "high"]))
    return pyblp.Problem(formulas, given["data"], traits, given["agents"], costs_type="log")


def their_moments() -> list[pyblp.MicroMoment]:
    survey = pyblp.MicroDataset("CEX", 29125, lambda t, products, agents: np.ones((agents.size, 1 + products.size)))
    traits = {"1": 0, "age": 5, "fs": 6, "mid": 7, "high": 8}
    columns = {"inside": 0, "all": 0} | {van: 7 + number for number, van in enumerate(VANS)}

    @cache
    def part(trait: str, column: str) -> pyblp.MicroPart:
        def values(t: Any, products: Any, agents: Any) -> np.ndarray:
            by_choice = np.append(column == "all", products.X2[:, columns[column]])
            return np.outer(agents.demographics[:, traits[trait]], by_choice)

        return pyblp.MicroPart(f"{trait} x {column}", survey, values)

    moments = []
    for name, moment in keywords()["micro"].items():
        mean, among = moment["mean"], moment["among"]
        parts = [part(mean, among), part("1", among)] if among in VANS else [part(among, mean), part(among, "all")]
        ratio = (lambda v: v[0] / v[1]), (lambda v: [1 / v[1], -v[0] / v[1] ** 2])
        moments.append(pyblp.MicroMoment(name, moment["value"], parts, *ratio))
    return moments


def _places() -> dict[str, tuple[int, int, int]]:
    """Of each taste parameter: 0 for PyBLP's sigma or 1 for its pi, the row and the column."""
    rows = ["Intercept", *RANDOM.split(" + ")[1:]]
    places = {f"sigma[{term}]": (0, rows.index(term), rows.index(term)) for term in SIGMAS}
    places |= {f"pi[I(-prices),{trait}]": (1, 1, column) for column, trait in enumerate(PRICES, 1)}
    return places | {f"pi[{van},I(log(fs) * fv)]": (1, rows.index(van), 4) for van in VANS}


def solve(problem: pyblp.Problem, tastes: Any, search: bool = False, **options: Any) -> pyblp.ProblemResults:
    """From these tastes by name, with the tutorial's settings."""
    matrices = np.zeros((11, 11)), np.zeros((11, 9))
    for name, (matrix, *at) in _places().items():
        matrices[matrix][tuple(at)] = tastes[name]
    return problem.solve(
        *matrices,
        optimization=pyblp.Optimization("bfgs", {"gtol": 1e-4}) if search else pyblp.Optimization("return"),
        iteration=pyblp.Iteration("squarem", {"atol": 1e-13}),
        se_type="clustered",
        W_type="clustered",
        check_optimality="gradient",
        micro_moments=their_moments(),
        **options,
    )


class Ours:
    """Our passes and search, under PyBLP's weights."""

    def __init__(self, theirs: pyblp.Problem) -> None:
        given = keywords()
        data, agents, arguments = given.pop("data"), given.pop("agents"), read_arguments(given)
        problem = Inputs.of(data, agents, arguments).chain().design().design.problem
        self.parameters = parameters_of(problem, arguments.spec)
        self.evaluate = partial(Passes.over(problem, self.parameters, NO_SCHEME, 0).sums, run=Serial())

        # The two tools order instruments differently. Their sums of squares tell which is which.
        sides = (problem, theirs.products.ZD), (problem.supply.problem, theirs.products.ZS)
        order: list[int] = []
        for own, z in sides:
            gaps = np.abs(np.diag(own.gram)[: z.shape[1]] - (z**2).sum(axis=0)[:, None])
            order += (len(order) + gaps.argmin(axis=1)).tolist()
        assert sorted(order) == list(range(len(order)))

        # PyBLP's moments are means, its micro moments have the other sign, and its objective is N g'Wg.
        factors = [1 / theirs.N] * len(order) + [-1.0] * len(given["micro"])
        order += range(len(order), len(factors))
        self._to_theirs = np.sqrt(theirs.N) * np.eye(len(order))[order] * np.array(factors)[:, None]

    def objective(self, tastes: Any, weights: np.ndarray) -> float:
        """With the linear parameters at their best, as PyBLP has them."""
        sums = self.evaluate(self._theta(tastes))
        return LocalModel(sums, self.parameters.free, self.parameters, self._root(weights)).objective

    def search(self, start: Any, weights: np.ndarray) -> dict[str, float]:
        optimum = Search(self.evaluate, self.parameters, self._root(weights), 1e-3, 100).minimise(self._theta(start))
        assert not optimum.failure, optimum.failure
        return dict(zip(self.parameters.names, optimum.theta, strict=True))

    def _theta(self, tastes: Any) -> np.ndarray:
        return np.array([tastes.get(name, 0.0) for name in self.parameters.names])

    def _root(self, weights: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(weights).T @ self._to_theirs


def tastes_of(results: pyblp.ProblemResults) -> dict[str, float]:
    return {name: (results.sigma, results.pi)[matrix][tuple(at)] for name, (matrix, *at) in _places().items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--search", action="store_true")
    search = parser.parse_args().search
    pyblp.options.verbose = False
    problem = their_problem()
    ours = Ours(problem)

    # As in the tutorial, the first weights are the efficient ones at the published estimates.
    one_step = partial(solve, problem, method="1s")
    moments = problem.MD + problem.MS + len(their_moments())
    products = problem.products
    first = block_diag(*(np.linalg.inv(z.T @ z / problem.N) for z in (products.ZD, products.ZS)))
    results = one_step(START, W=block_diag(first, np.eye(moments - len(first))))
    rows = []
    for step in (1, 2):
        start, weights = tastes_of(results), results.updated_W
        began = time.process_time()
        found = ours.search(start, weights)
        seconds = time.process_time() - began
        results = one_step(start, search=True, W=weights) if search else one_step(found, W=weights)
        objectives = results.objective.item(), *(ours.objective(at, weights) for at in (tastes_of(results), found))
        jacobian, mean = results.moments_jacobian, results.moments
        newton = np.linalg.solve(jacobian.T @ weights @ jacobian, jacobian.T @ weights @ mean).ravel()
        left = np.abs(newton / np.sqrt(np.diag(results.parameter_covariances) / problem.N)).max()
        rows.append([step, *(f"{value:.6f}" for value in objectives), f"{left:.1e}", f"{seconds:.0f}"])
    header = ["Step", "PyBLP's objective", "Ours at the same point", "Ours after our search"]
    print_table([*header, "PyBLP's Gauss-Newton step (errors)", "Our search (CPU s)"], rows)

    # As a user would: our own first step, and so other weights in the second.
    began = time.process_time()
    table = snfp.estimate(**keywords(), small_sample=False).tidy()
    own = f"snfp.estimate ({time.process_time() - began:.0f} CPU s)"
    cells = (
        [name, f"{value:.3g}", f"{table.estimate[name]:.3g} ({table.std_error[name]:.2g})"]
        for name, value in tastes_of(results).items()
    )
    print_table(["Parameter", "Under PyBLP's weights", own], cells)


if __name__ == "__main__":
    main()
