"""The paper's simulated designs: as data on disk, and as Monte Carlo tables."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from snfp.flows.cluster.compiling import Kernel
from snfp.flows.cluster.dask_runner import open_runner
from snfp.flows.failures import require_space
from snfp.flows.stages import stored
from snfp_core.errors import ConvergenceError, InputError
from snfp_core.files import require_unicode, write_json
from snfp_core.settings import Estimation, Integration, Spec
from snfp_core.studies.montecarlo import WITHOUT_ONLINE_PASS, Experiment, tabulate
from snfp_core.studies.simulation import CHUNK, DESIGNS, PRODUCTS
from snfp_core.wording import counted

_FILE_MARKETS = 4 * CHUNK
_BYTES_A_MARKET = 160
_ESTIMATION_FLAGS = ("weighting", "pilot_markets", "pilot_weighting", "epochs", "batch", "gamma_0", "a")
_FIGURES = {"bias": "bias", "rmse": "RMSE", "length": "95% length", "coverage": "coverage", "boundary": "at boundary"}


def simulate(arguments: argparse.Namespace) -> None:
    folder, markets, design = arguments.folder.absolute(), arguments.markets, DESIGNS[arguments.design]
    require_unicode(folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} already exists and is not an empty folder. Name a new one.")
    folder.mkdir(parents=True, exist_ok=True)
    require_space(folder, markets * _BYTES_A_MARKET, "simulate")
    Kernel().load()
    write = partial(_write_markets, arguments.design, markets, arguments.seed, folder / "markets")
    with open_runner(arguments.workers, arguments.scheduler, lambda: [folder]) as run:
        list(run.map(write, range(-(-markets // _FILE_MARKETS)), "Simulating"))
    truth = ", ".join(f"{name} = {value:.4g}" for name, value in design.truth.items())
    formulas = "".join(f'{key} = "{getattr(design.model, key)}"\n' for key in ("linear", "random", "instruments"))
    config = (
        f'# True values: {truth}\noutput = "run"\n\n[data]\nlayout = "markets"\npath = "markets"\n\n[model]\n{formulas}'
    )
    (folder / "config.toml").write_text(config, encoding="utf-8")
    print(f'Wrote {markets:,} markets. True values: {truth}\nEstimate them with: snfp run "{folder / "config.toml"}"')


def _write_markets(design: str, total: int, seed: int, folder: Path, index: int) -> None:
    markets = np.arange(index * _FILE_MARKETS, min((index + 1) * _FILE_MARKETS, total))
    ids = {"market_ids": markets.repeat(PRODUCTS), "product_ids": np.tile(np.arange(1, PRODUCTS + 1), len(markets))}
    stored.write_table(
        folder / f"part-{index:05d}.parquet", pl.DataFrame({**ids, **DESIGNS[design].columns(markets, seed)})
    )


def montecarlo(arguments: argparse.Namespace) -> None:
    estimation = Estimation(**{name: getattr(arguments, name) for name in _ESTIMATION_FLAGS})
    spec = Spec(
        DESIGNS[arguments.design].model, Integration(arguments.integration, arguments.nodes), estimation, arguments.seed
    )
    if arguments.markets <= estimation.pilot_markets and set(arguments.estimators) - set(WITHOUT_ONLINE_PASS):
        raise InputError(
            f"--markets {arguments.markets} leaves no market after the pilot. Raise it, or lower --pilot-markets."
        )
    if arguments.markets < 20 or arguments.replications < 2:
        raise InputError("A study needs at least 20 markets and 2 replications. Raise --markets or --replications.")
    experiment = Experiment(arguments.design, arguments.markets, spec, tuple(dict.fromkeys(arguments.estimators)))
    Kernel().load()
    with open_runner(arguments.workers, arguments.scheduler) as run:
        outcomes = list(run.map(experiment.replicate, range(arguments.replications), "Replications"))
    tables = tabulate(arguments.design, outcomes)
    if not any(table["parameters"] for table in tables.values()):
        reason = next(entry["failure"] for outcome in outcomes for entry in outcome.values() if "failure" in entry)
        raise ConvergenceError(f"Hardly any replication gave an estimate. The first said: {reason}")
    print(f"{arguments.design} design, T = {arguments.markets:,}. Monte Carlo errors are in parentheses.")
    for name, table in tables.items():
        print(_format(name, table))
    if arguments.output:
        settings = {key: value for key, value in vars(arguments).items() if key not in ("command", "output")}
        study = {"format": 1, "settings": settings, "tables": tables, "replications": outcomes}
        write_json(arguments.output, study, synced=True)


def _format(name: str, table: dict[str, Any]) -> str:
    distance = f", median d = {table['median_d']:.3g}" if "median_d" in table else ""
    lines = [f"\n{name}: {counted(table['replications'], 'replication')}, {table['failed']:,} failed{distance}"]
    lines.append(" " * 14 + "".join(f"{title:>18}" for title in _FIGURES.values()))
    for parameter, figures in table["parameters"].items():
        lines.append(
            f"{parameter:<14}" + "".join("{:9.4f} ({:.4f})".format(*figures[key]) for key in _FIGURES if key in figures)
        )
    return "\n".join(lines)
