"""Prints how often the test of conduct rejects, when two models fit alike and when one is true: docs/conduct.md.

python -m benchmarks.conduct_verdicts [--replications N]

Three firms sell four products in 40 stores for 5 weeks, and 60% of every variance stays with a store. Where two models
fit alike, markups are halfway between theirs. The equilibria are worked out in plain NumPy.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

import snfp
from benchmarks.measure import print_table
from tests.snfp_core import oligopoly

_RANDOM = {"random": "0 + x", "integration": "quadrature", "nodes": 9}


class _Design(NamedTuple):
    title: str
    rival: str  # of Bertrand
    truth: list[str]
    sigma: float = 0.0
    settings: dict[str, Any] | None = None


_ALIKE = ["bertrand", "monopoly"]
_DESIGNS = (
    _Design("Bertrand and monopoly fit alike", "monopoly", _ALIKE),
    _Design("The same, with a random taste", "monopoly", _ALIKE, 0.8, _RANDOM),
    _Design("The same, with a random taste whose true spread is zero", "monopoly", _ALIKE, 0.0, _RANDOM),
    _Design("The same, wrongly clustered by market", "monopoly", _ALIKE, 0.0, {"cluster": "market"}),
    _Design("Bertrand is true, against monopoly", "monopoly", ["bertrand"]),
    _Design("Cournot is true, against Bertrand", "cournot", ["cournot"]),
)


def verdicts(seed: int) -> list[float]:
    """For each design: -1 if the test favours Bertrand at 5%, 1 if its rival, and otherwise 0."""
    warnings.simplefilter("ignore")
    found = []
    for design in _DESIGNS:
        data = oligopoly.simulate(design.truth, seed=seed, sigma=design.sigma, lasting=0.6)
        settings = oligopoly.MODEL | (design.settings or {})
        conduct = {"compare": ["bertrand", design.rival]}
        try:
            result = snfp.estimate(data, **settings, supply=oligopoly.SUPPLY, conduct=conduct)
        except snfp.ConvergenceError:
            found.append(np.nan)
            continue
        (pair,) = result.to_dict()["conduct_test"]["pairs"]
        found.append(np.sign(pair["statistic"]) * (pair["p_value"] < 0.05))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        outcomes = np.array(list(pool.map(verdicts, range(options.replications), chunksize=5)))
    rows = []
    for design, column in zip(_DESIGNS, outcomes.T, strict=True):
        known = column[np.isfinite(column)]
        rows.append([design.title, f"{np.mean(known < 0):.3f}", f"{np.mean(known > 0):.3f}", len(column) - len(known)])
    print_table(["Design", "Favours Bertrand", "Favours the other", "No estimate"], rows)


if __name__ == "__main__":
    main()
