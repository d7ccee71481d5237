"""Markets whose consumers differ in income, and a panel of households that shop in them, in plain NumPy."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

TRUTH = {
    "Intercept": 0.5,
    "x": 1.0,
    "prices": -2.0,
    "sigma[x]": 0.8,
    "pi[Intercept,income]": -0.5,
    "pi[prices,income]": 0.4,
}
MODEL: dict[str, Any] = {
    "linear": "1 + x + prices",
    "random": "1 + x + prices",
    "instruments": "cost + I(x**2) + rivals",
    "demographics": {"Intercept": "income", "prices": "income"},
    "fixed": {"sigma[Intercept]": 0, "sigma[prices]": 0},
}
MOMENTS: dict[str, dict[str, Any]] = {"buyers": {"mean": "income"}, "dear": {"covariance": ["income", "prices"]}}
# The same model and moments, as a config's tables.
CONFIG = """
[model]
linear = "1 + x + prices"
random = "1 + x + prices"
instruments = "cost + I(x**2) + rivals"
demographics = { Intercept = "income", prices = "income" }
fixed = { "sigma[Intercept]" = 0, "sigma[prices]" = 0 }

[agents]
path = "agents.csv"

[micro.buyers]
mean = "income"
purchases = "panel.csv"

[micro.dear]
covariance = ["income", "prices"]
purchases = "panel.csv"
"""
PRODUCTS = 4
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class World(NamedTuple):
    data: pd.DataFrame
    agents: pd.DataFrame  # by market
    delta: np.ndarray

    def trips(self, households: int, each: int, rng: np.random.Generator) -> pd.DataFrame:
        """A household keeps its tastes, and is one of its store's agents in every week. Some trips buy nothing."""
        stores, weeks = self.data.store.iloc[-1] + 1, self.data.week.iloc[-1] + 1
        people = len(self.agents) // (stores * weeks)
        store, agent = (rng.integers(count, size=households).repeat(each) for count in (stores, people))
        taste = rng.normal(size=households).repeat(each)
        market = store * weeks + rng.integers(weeks, size=len(store))
        income = self.agents.income.to_numpy()[market * people + agent]
        x, prices = (self.data[name].to_numpy().reshape(-1, PRODUCTS)[market] for name in ("x", "prices"))
        utility = self.delta[market] + _mu(x, prices, income[:, None], taste[:, None])
        choice = (np.pad(utility, ((0, 0), (0, 1))) + rng.gumbel(size=(len(store), PRODUCTS + 1))).argmax(axis=1)
        columns = {"household": np.arange(households).repeat(each), "market_ids": market, "income": income}
        return pd.DataFrame(columns).assign(product_ids=np.where(choice < PRODUCTS, choice, np.nan))

    def surveyed(self, trips: pd.DataFrame) -> dict[str, dict[str, Any]]:
        """The moments with the values that these trips give, as if each were by another household."""
        bought = trips.dropna().merge(self.data, on=["market_ids", "product_ids"])
        values = bought.income.mean(), np.cov(bought.income, bought.prices, ddof=0)[0, 1]
        return {
            name: {**moment, "value": float(value), "observations": len(bought), "survey": "panel"}
            for (name, moment), value in zip(MOMENTS.items(), values, strict=True)
        }


def simulate(stores: int, weeks: int, rng: np.random.Generator, people: int = 5, noise: float = 0.3) -> World:
    shape = (stores * weeks, PRODUCTS)
    x, xi, cost = rng.normal(size=shape), noise * rng.normal(size=shape), rng.uniform(0, 2, shape)
    prices = 0.5 + cost + 0.5 * xi
    income = rng.normal(size=(stores, people)).repeat(weeks, axis=0)
    delta = TRUTH["Intercept"] + TRUTH["x"] * x + TRUTH["prices"] * prices + xi
    shares = np.zeros(shape)
    for own in income.T:
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum() / people, strict=True):
            odds = np.exp(delta + _mu(x, prices, own[:, None], node))
            shares += weight * odds / (1 + odds.sum(axis=1, keepdims=True))

    market, product = np.indices(shape).reshape(2, -1)
    columns = {"shares": shares, "prices": prices, "x": x, "cost": cost, "rivals": x.sum(axis=1, keepdims=True) - x}
    ids = {"market_ids": market, "product_ids": product, "store": market // weeks, "week": market % weeks}
    data = pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()})
    agents = pd.DataFrame({"market_ids": np.arange(shape[0]).repeat(people), "income": income.ravel()})
    return World(data, agents, delta)


def _mu(x: np.ndarray, prices: np.ndarray, income: np.ndarray, taste: Any) -> np.ndarray:
    by_income = TRUTH["pi[Intercept,income]"] + TRUTH["pi[prices,income]"] * prices
    return by_income * income + TRUTH["sigma[x]"] * taste * x
