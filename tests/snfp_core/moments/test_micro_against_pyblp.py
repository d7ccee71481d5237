"""Micro moments beside PyBLP's, on the same data and nodes."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from scipy.linalg import block_diag

from tests.snfp_core import panel
from tests.snfp_core.test_pyblp import assert_at_their_optimum, assert_same_estimates, ours, solve, their_table, theirs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Detected that the estimated covariance")]
BY_ROW = {"weighting": "two_step", "weights_by": "row"}
MICRO = {
    "buyers": {"mean": "income", "observations": 4000, "survey": "panel"},
    "dear": {"covariance": ["income", "prices"], "observations": 4000, "survey": "panel"},
    "early": {"mean": "income:x", "among": "firm_ids == 1", "markets": "week < 3", "observations": 900},
    "none": {"mean": "income ** 2", "among": "outside", "observations": 700, "market_weights": "equal"},
    "rich": {"mean": "inside", "among": "income > 0", "observations": 5000, "survey": "census"},
    "spent": {
        "mean": "income * (prices - 1)",
        "among": "x > 0 or income < 0",
        "observations": 5000,
        "survey": "census",
    },
}


def size_of(market):
    return 1.0 + market % 3


def their_moments(data, values):
    """The same six. Each function gives agents x (1 + products), with the outside good first."""
    columns = {
        market: {name: np.append(0, rows[name])[None] for name in ("prices", "x", "firm_ids", "inside")}
        for market, rows in data.assign(inside=1).groupby("market_ids")
    }

    def by_choice(function):
        def compute(t, products, agents):
            result = function(y=agents.demographics[:, [1]], size=size_of(t), **columns[t])
            return result * np.ones((agents.size, 1 + products.size))

        return compute

    def parts(dataset, *functions):
        return [pyblp.MicroPart(f"{dataset.name} {id(one)}", dataset, by_choice(one)) for one in functions]

    early_markets = data.market_ids[data.week < 3].unique()
    buyers = pyblp.MicroDataset("panel", 4000, by_choice(lambda inside, size, **_: size * inside))
    early = pyblp.MicroDataset(
        "early", 900, by_choice(lambda firm_ids, size, **_: size * (firm_ids == 1)), market_ids=early_markets
    )
    none = pyblp.MicroDataset("none", 700, by_choice(lambda inside, **_: 1 - inside))
    census = pyblp.MicroDataset("census", 5000, by_choice(lambda size, **_: size))
    income, price, both = parts(buyers, lambda y, **_: y, lambda prices, **_: prices, lambda y, prices, **_: y * prices)
    ratio = lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]
    definitions = [
        (income,),
        ([both, income, price], lambda v: v[0] - v[1] * v[2], lambda v: [1, -v[2], -v[1]]),
        parts(early, lambda y, x, **_: y * x),
        parts(none, lambda y, **_: y**2),
        (parts(census, lambda y, inside, **_: (y > 0) * inside, lambda y, **_: y > 0), *ratio),
        (
            parts(
                census,
                lambda y, x, prices, **_: y * (prices - 1) * ((x > 0) | (y < 0)),
                lambda y, x, **_: (x > 0) | (y < 0),
            ),
            *ratio,
        ),
    ]
    return [pyblp.MicroMoment(name, value, *rest) for name, value, rest in zip(MICRO, values, definitions, strict=True)]


def first_weights(problem):
    """The linear parameters at given tastes don't depend on how micro moments are weighted."""
    sides = problem.products.ZD, problem.products.ZS
    return block_diag(*(np.linalg.inv(z.T @ z) for z in sides if z.size), np.eye(len(MICRO)))


def surveyed_values(problem, data, features):
    """The model's at the truth, a little off."""
    truth = {"sigma[x]": 0.8, "sigma[prices]": 0.5, "pi[prices,income]": 0.3, "rho": panel.RHO}
    truth |= {"mu[prices]": 0.7 * ("lognormal" in features), "sigma[prices,x]": 0.3 * ("correlated" in features)}
    if "rho_by_nest" in features:
        truth |= {"rho": None} | {f"rho[{nest}]": rho for nest, rho in panel.RHOS.items()}
    found = solve(problem, truth, micro_moments=their_moments(data, np.zeros(len(MICRO))), W=first_weights(problem))
    return found.micro_values.ravel() + np.sqrt(np.diag(found.micro_covariances)) * [1, -1, 0.5, 1, -0.5, 0.3]


@pytest.mark.parametrize(
    "others",
    [(), ("absorb", "clustered"), ("lognormal", "correlated", "supply"), ("nests", "rho_by_nest")],
    ids="+".join,
)
def test_estimates_errors_and_objective(others, many_shards):
    features = ("demographics", *others)
    data, agents = panel.simulate(stores=5, weeks=5, noise=0.02, features=features)
    if not others:  # more consumers than the kernel takes at once
        agents = pd.concat([agents.assign(income=agents.income + shift) for shift in (-0.1, 0.1)])
        agents["weights"] /= 2
    data["market_size"] = size_of(data.market_ids)
    supply = costs = None
    if "supply" in features:
        data = data.assign(
            one=1.0, supply_instruments0=data.cost, supply_instruments1=data.rivals, supply_instruments2=1.0
        )
        supply, costs = {"costs": "0 + one + cost", "instruments": "rivals"}, pyblp.Formulation("0 + one + cost")
    problem, linear = theirs(data, agents, features, costs)
    values = surveyed_values(problem, data, features)
    micro = {name: {**moment, "value": value} for (name, moment), value in zip(MICRO.items(), values, strict=True)}
    result = ours(data, agents, features, micro=micro, pilot_markets=20, supply=supply, **BY_ROW)

    moments, table = their_moments(data, values), result.tidy()
    first = solve(problem, table.first_step, micro_moments=moments, W=first_weights(problem))
    second = solve(problem, table.estimate, micro_moments=moments, W=first.updated_W, center_moments=False)
    of_costs = pd.DataFrame({"estimate": second.gamma.ravel(), "std_error": second.gamma_se.ravel()})
    of_costs.index = [f"gamma[{term}]" for term in second.gamma_labels]
    assert_same_estimates(result, pd.concat([their_table(second, linear), of_costs]))
    assert_at_their_optimum(second)
    found = result.to_dict()
    assert found["diagnostics"]["objective"] == pytest.approx(second.objective.item(), rel=1e-4)
    fits = [[fit["fitted"], fit["std_error"] ** 2] for fit in found["micro"].values()]
    np.testing.assert_allclose(fits, np.c_[second.micro_values, np.diag(second.micro_covariances)], rtol=1e-5)
