"""Stores whose markups are those of a known conduct, or halfway between two, simulated in plain NumPy."""

import numpy as np
import pandas as pd

MODEL = {"linear": "1 + prices + x", "instruments": "w + rival_x + I(x**2)"}
SUPPLY = {"costs": "1 + x + w", "instruments": "rival_x + rival_w + partner_x"}
OWNERS = np.array([0, 0, 1, 2])
_SAME = np.equal.outer(OWNERS, OWNERS) * 1.0
_OWNERSHIP = {"bertrand": _SAME, "cournot": _SAME, "single_product": np.eye(4), "monopoly": np.ones((4, 4))}


def simulate(models, stores=40, weeks=5, seed=0, sigma=0.0, lasting=0.0):
    """Markups are the mean of these models'. Two then leave opposite errors in costs, and so fit exactly alike.

    `sigma` is the spread of the taste for x, and `lasting` the part of every variance that a store keeps over weeks.
    """
    rng, shape = np.random.default_rng(seed), (stores, weeks, 4)
    draws = np.sqrt(lasting) * rng.normal(size=(4, stores, 1, 4)) + np.sqrt(1 - lasting) * rng.normal(size=(4, *shape))
    x, w, xi, omega = draws.reshape(4, -1, 4) * np.array([0.8, 0.5, 0.3, 0.1])[:, None, None]
    cost = 2 + 0.1 * x + 0.5 * w + omega + 0.1 * xi
    nodes, weights = np.polynomial.hermite_e.hermegauss(9 if sigma else 1)
    weights, rest = weights / weights.sum(), (4.5 + x + xi)[..., None] + sigma * x[..., None] * nodes

    prices, gap = cost + 0.7, np.ones(1)
    while np.abs(gap).max() > 1e-10:
        odds = np.exp(rest - 2 * prices[..., None])
        chances = odds / (1 + odds.sum(axis=1, keepdims=True))
        shares = chances @ weights
        slopes = 2 * (chances * weights @ chances.transpose(0, 2, 1) - shares[..., None] * np.eye(4))
        markups = [
            _OWNERSHIP[name] * np.linalg.inv(slopes) if name == "cournot" else np.linalg.inv(_OWNERSHIP[name] * slopes)
            for name in models
        ]
        gap = cost - (np.mean(markups, axis=0) @ shares[..., None])[..., 0] - prices
        prices = prices + gap * (1 - shares.sum(axis=1, keepdims=True))

    store, week, product = np.indices(shape)
    columns = {"market_ids": store * weeks + week, "store": store, "product_ids": product, "firm_ids": OWNERS[product]}
    columns |= {"prices": prices, "shares": shares, "x": x, "w": w}
    columns |= {"rival_x": x @ (1 - _SAME), "rival_w": w @ (1 - _SAME), "partner_x": x @ (_SAME - np.eye(4))}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
