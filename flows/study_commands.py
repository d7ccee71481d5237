"""The arguments of `snfp simulate` and `snfp montecarlo`. Their work is in analysis/studies.py, loaded on use."""

import argparse
from pathlib import Path
from typing import Any


def register(subparsers: Any) -> None:
    simulate = subparsers.add_parser("simulate", help="write one of the paper's designs as data, with a config")
    simulate.add_argument("folder", type=Path, nargs="?", default=Path("snfp-simulation"), help="a new or empty folder")
    simulate.set_defaults(handler=_simulate)
    study = subparsers.add_parser("montecarlo", help="tabulate bias, RMSE and coverage on one of the paper's designs")
    study.set_defaults(handler=_montecarlo)
    for parser in (simulate, study):
        parser.add_argument("--design", choices=("baseline", "small-sample"), default="baseline")
        parser.add_argument("--markets", type=_count, default=2000, help="T (default: %(default)s)")
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument("--workers", type=_count, help="worker processes (default: one a core)")
        parser.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster")
    study.add_argument("--replications", type=_count, default=100, help="default: %(default)s")
    estimators = ("single_pass", "refined", "nfp")
    study.add_argument("--estimators", nargs="+", choices=estimators, default=estimators)
    study.add_argument(
        "--integration", choices=("auto", "quadrature", "fresh", "shared", "sobol", "halton"), default="auto"
    )
    study.add_argument("--nodes", type=_count)
    study.add_argument("--weighting", choices=("two_step", "2sls"), default="two_step")
    study.add_argument("--pilot-markets", type=_count, default=1000)
    study.add_argument("--pilot-weighting", choices=("2sls", "identity"), default="2sls")
    study.add_argument("--epochs", type=_count, default=1)
    study.add_argument("--batch", type=_count, default=1)
    study.add_argument("--gamma-0", type=float, default=1.0)
    study.add_argument("--a", type=float, default=2 / 3)
    study.add_argument(
        "--output", type=Path, metavar="FILE", help="also write the tables and every replication as JSON"
    )


def _count(text: str) -> int:
    digits = text.replace(",", "").replace("_", "")
    if not digits.isdecimal() or int(digits) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(digits)


def _simulate(arguments: argparse.Namespace) -> int:
    from flows.analysis import studies

    studies.simulate(arguments)
    return 0


def _montecarlo(arguments: argparse.Namespace) -> int:
    from flows.analysis import studies

    studies.montecarlo(arguments)
    return 0
