"""The runs that `benchmarks.kills` kills. Between them they have every stage and every model."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.hard import households, nests
from snfp.data_prep.demo import write_demo
from tests.snfp_core import bertrand

READY_MARKETS = """\
output = "run"

[data]
layout = "markets"
path = "markets.parquet"
settle_seconds = 0
"""

CELLS = """
[model]
linear = "1 + prices + x"
random = "0 + x"
instruments = "w + blp(x) + quadratic(x) + I(x**2)"

[cells]
by = ["region"]

[scenarios.merger]
merge = ["0", "1"]
"""

NESTS = """
[model]
linear = "1 + x + prices"
random = "0 + prices"
nests = "nest"
instruments = "cost + I(cost**2) + cost:x + nest_sum(1) + nest_sum(x) + nest_sum(cost)"

[estimation]
pilot_markets = 400

[elasticities]
price_cap = -0.01

[conduct]
compare = ["bertrand", "monopoly"]

[supply]
costs = "1 + x + cost"
instruments = "blp(x) + blp(cost)"

[groups]
by = ["side"]
"""

SUPPLY = """
[model]
linear = "1 + prices + x"
random = "0 + x"
instruments = "w + blp(x) + quadratic(x) + I(x**2)"

[supply]
costs = "1 + x + w"
instruments = "blp(x) + blp(w)"

[conduct]
weights = "weights.csv"

[scenarios.merger_with_savings]
merge = ["0", "1"]
cost_change = { "firm:1" = -0.05 }

[scenarios.tax]
tax = { "*" = 0.1 }

[scenarios.exit]
remove = ["firm:2"]
"""


class Case(NamedTuple):
    write: Callable[[Path], Path]  # fills a new folder, and returns the config
    spared: tuple[str, ...] = ("clean", "markets", "shuffle")  # stages that the model doesn't change


def _demo(folder: Path) -> Path:
    config = write_demo(folder).config
    # Enough epochs for the online pass to save several checkpoints.
    text = config.read_text(encoding="utf-8").replace("[estimation]", "[estimation]\nepochs = 32")
    config.write_text(f"{text}\n[subsamples]\nfractions = [0.05, 0.25]\nreplications = 200\n", encoding="utf-8")
    return config


def _cells(folder: Path) -> Path:
    data = bertrand.simulate(1600)
    return _project(folder, data.assign(region=data.market_ids % 8), CELLS)


def _nests(folder: Path) -> Path:
    data = nests.simulate((0.5, 0.5, 0.5), 0.4, np.random.default_rng(0), 1200).data
    return _project(folder, data.assign(firm_ids=data.product_ids % 3, side=data.market_ids % 2), NESTS)


def _supply(folder: Path) -> Path:
    config = _project(folder, bertrand.simulate(1200), SUPPLY)
    (folder / "weights.csv").write_text("firm,other,weight\n0,1,0.1\n", encoding="utf-8")
    return config


def _micro(folder: Path) -> Path:
    world = households.simulate(20, 12, np.random.default_rng(0), noise=0.1)
    config = _project(folder, world.data, households.CONFIG)
    world.agents.to_csv(folder / "agents.csv", index=False)
    trips = world.trips(400, 10, np.random.default_rng(1))
    trips.astype({"product_ids": "Int64"}).to_csv(folder / "panel.csv", index=False)
    return config


def _project(folder: Path, markets: pd.DataFrame, model: str) -> Path:
    folder.mkdir()
    markets.to_parquet(folder / "markets.parquet")
    (folder / "study.toml").write_text(READY_MARKETS + model, encoding="utf-8")
    return folder / "study.toml"


CASES = {
    "demo": Case(_demo, spared=()),
    "cells": Case(_cells, spared=("clean",)),
    "nests": Case(_nests),
    "supply": Case(_supply),
    "micro": Case(_micro),
}
