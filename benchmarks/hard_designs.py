"""Prints the tables of docs/hard-designs.md: how often the 95% intervals cover, and how often they miss in silence.

python -m benchmarks.hard_designs                                  # everything: about an hour on two cores
python -m benchmarks.hard_designs chain_wide --replications 100    # some designs
"""

import argparse
import json
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

import snfp
from benchmarks.hard import inference, nests, supply, zeros
from benchmarks.hard.samples import Design, Sample
from benchmarks.measure import print_table
from snfp_core.keys import salt

DESIGNS = inference.HARD | nests.HARD | zeros.HARD | supply.HARD
_QUANTITIES = ("prices", "sigma[prices]", "elasticity")
_COMPARED = 100  # replications in which the zeros are also dropped

Outcome = dict[str, Any]


def replicate(name: str, number: int) -> Outcome:
    warnings.simplefilter("ignore", snfp.GraveWarning)  # they are counted below
    design = DESIGNS[name]
    sample = design.simulate(np.random.default_rng(int(salt(number, name))))
    outcome = _fit(sample, design.model)
    if design.beside and number < _COMPARED:
        outcome["beside"] = _fit(sample, design.model | design.beside)
    return outcome


def _fit(sample: Sample, model: dict[str, Any]) -> Outcome:
    try:
        results = snfp.estimate(sample.data, **model).to_dict()
    except snfp.SnfpError as error:
        return {"refused": str(error)}
    intervals = {name: (entry["lower"], entry["upper"]) for name, entry in results["parameters"].items()}
    mean, error = (results["elasticities"][key] for key in ("own_price_mean", "own_price_std_error"))
    half = stdtrit(results["method"]["degrees_of_freedom"] or np.inf, 0.975) * (error or np.nan)
    intervals["elasticity"] = mean - half, mean + half
    bounds = {name: np.array(intervals[name], float) for name in sample.truth}
    return {
        "covered": {name: bool(bounds[name][0] <= true <= bounds[name][1]) for name, true in sample.truth.items()},
        "price_ratio": results["parameters"]["prices"]["estimate"] / sample.truth["prices"],
        "grave": [notice["code"] for notice in results["warnings"] if notice["severity"] == "grave"],
        "diagnostics": {key: value for key, value in results["diagnostics"].items() if key != "refinement"},
    }


def row_of(design: Design, outcomes: list[Outcome]) -> list[str]:
    """A sample that is refused prints no number, so it is counted apart. The silent rate is the worst quantity's."""
    fits = [outcome for outcome in outcomes if "refused" not in outcome]
    named = np.array([bool(set(fit["grave"]) & set(design.causes)) for fit in fits])
    covered = {name: np.array([fit["covered"][name] for fit in fits]) for name in fits[0]["covered"]}
    tests = [test["p_value"] < 0.05 for fit in fits if (test := fit["diagnostics"]["overidentification"])]
    return [
        design.title,
        *(f"{covered[name].mean():.3f}" if name in covered else "" for name in _QUANTITIES),
        f"{np.mean([bool(fit['grave']) for fit in fits]):.1%}",
        f"{max((~hits & ~named).mean() for hits in covered.values()):.1%}",
        f"{np.mean(tests):.1%}" if tests and design.valid_instruments else "",
        str(len(outcomes) - len(fits) or ""),
    ]


def row_with(prefix: str, design: Design, outcomes: list[Outcome]) -> list[str]:
    """With the worst coverage among the parameters whose names start so, after the title."""
    fits = [outcome["covered"] for outcome in outcomes if "refused" not in outcome]
    worst = min(np.mean([fit[name] for fit in fits]) for name in fits[0] if name.startswith(prefix))
    title, *others = row_of(design, outcomes)
    return [title, f"{worst:.3f}", *others]


def row_of_zeros(design: Design, outcomes: list[Outcome]) -> list[str]:
    fits = [outcome for outcome in outcomes if "refused" not in outcome]
    dropped = [outcome["beside"] for outcome in outcomes[:_COMPARED] if "refused" not in outcome["beside"]]
    errors = np.array([fit["price_ratio"] - 1 for fit in fits])
    far = [fit for fit in dropped if abs(fit["price_ratio"] - 1) > 0.05]
    return [
        design.title,
        f"{errors.mean():+.1%} ({errors.std() / np.sqrt(len(errors)):.1%})",
        f"{np.mean([fit['price_ratio'] - 1 for fit in dropped]):+.1%}",
        f"{sum('zero_sales' in fit['grave'] for fit in far)} of {len(far)}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", help=f"any of {', '.join(DESIGNS)}")
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="also write every replication there, as JSON")
    options = parser.parse_args()
    if unknown := set(options.designs) - set(DESIGNS):
        parser.error(f"there is no design {unknown.pop()!r}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:

        @cache
        def outcomes_of(name: str) -> list[Outcome]:
            outcomes = list(pool.map(partial(replicate, name), range(options.replications), chunksize=5))
            if options.output:
                options.output.mkdir(parents=True, exist_ok=True)
                (options.output / f"{name}.json").write_text(json.dumps(outcomes))
            return outcomes

        header = ["Design", "Price", "Sigma", "Elasticity", "Grave warning", "Silent miss", "Hansen", "Refused"]
        names = options.designs or list(DESIGNS)
        if unnested := [name for name in names if name not in nests.HARD | supply.HARD]:
            print_table(header, (row_of(DESIGNS[name], outcomes_of(name)) for name in unnested))
        for prefix, family in (("rho", nests.HARD), ("gamma", supply.HARD)):
            if chosen := [name for name in names if name in family]:
                rows = (row_with(prefix, DESIGNS[name], outcomes_of(name)) for name in chosen)
                print_table(["Design", prefix.capitalize(), *header[1:]], rows)
        if with_zeros := [name for name in names if name in zeros.HARD]:
            header = ["Design", "Exponential: error", "Dropping: error", "Dropping: warned, of those over 5% off"]
            print_table(header, (row_of_zeros(DESIGNS[name], outcomes_of(name)) for name in with_zeros))


if __name__ == "__main__":
    main()
