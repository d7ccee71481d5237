"""Markets in Bertrand equilibrium, simulated in plain NumPy from known tastes and costs."""

import numpy as np
import pandas as pd

TRUTH = {"Intercept": 1.0, "prices": -2.0, "x": 1.0, "sigma[x]": 1.0}
TRUTH |= {"gamma[Intercept]": 1.0, "gamma[x]": 0.3, "gamma[w]": 0.5}
MODEL = {"linear": "1 + prices + x", "random": "0 + x", "instruments": "w + blp(x) + quadratic(x) + I(x**2)"}
SUPPLY = {"costs": "1 + x + w", "instruments": "blp(x) + blp(w)"}


def simulate(markets, products=4, firms=3, seed=0, sigma=1.0, correlation=0.0, nodes=12, stores=0, log=False):
    """With each row's true `cost` and `own` elasticity. The taste for x is normal, on `nodes` Hermite nodes.

    With `stores`, each product has a lasting quality in each store, which raises its cost too. Under `log`, it is the
    logarithm of the cost, plus one, that is linear.
    """
    rng = np.random.default_rng(seed)
    shape = markets, products
    x, w, first, second = rng.uniform(0, 2, shape), rng.uniform(size=shape), *rng.normal(size=(2, *shape))
    xi, omega = 0.3 * first, 0.1 * (correlation * first + np.sqrt(1 - correlation**2) * second)
    store = np.arange(markets)[:, None] % max(stores, 1)
    if stores:
        quality = rng.normal(size=(stores, products))[store[:, 0]]
        xi, omega = xi + 0.5 * quality, omega + 0.1 * quality
    cost = TRUTH["gamma[Intercept]"] + TRUTH["gamma[x]"] * x + TRUTH["gamma[w]"] * w + omega
    cost = np.exp(cost - 1) if log else cost
    owners = np.arange(products) % firms
    same = (owners[:, None] == owners).astype(float)
    draws, weights = np.polynomial.hermite_e.hermegauss(nodes)
    weights, alpha = weights / weights.sum(), TRUTH["prices"]
    rest = (TRUTH["Intercept"] + TRUTH["x"] * x + xi)[:, :, None] + sigma * x[:, :, None] * draws

    # Morrow and Skerlos's fixed point: a markup is -1 / alpha, plus what the firm's sales would have earned.
    prices, step = cost - 1 / alpha, 1.0
    while step > 1e-12:
        terms = np.exp(rest + alpha * prices[:, :, None])
        chances = terms / (1 + terms.sum(axis=1, keepdims=True))
        shares = chances @ weights
        earned = (chances * (same @ (chances * (prices - cost)[:, :, None]))) @ weights
        better = cost - 1 / alpha + earned / shares
        prices, step = better, np.abs(better - prices).max()
    market, product = np.indices(shape)
    columns = {"market_ids": market, "product_ids": product, "firm_ids": owners[product], "x": x, "w": w}
    columns |= {"prices": prices, "shares": shares, "cost": cost}
    columns["own"] = alpha * prices * ((chances * (1 - chances)) @ weights) / shares
    columns |= {"store": np.broadcast_to(store, shape)} if stores else {}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
