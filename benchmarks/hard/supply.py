"""Designs with supply moments: 500 markets of four products and three firms, in Bertrand equilibrium."""

from functools import partial

import numpy as np

from benchmarks.hard.samples import Design, Sample
from tests.snfp_core import bertrand

_WEAK = ("weak_instruments", "weak_identification")
_JOINT = bertrand.MODEL | {"supply": bertrand.SUPPLY}
_NO_INSTRUMENT = {"linear": "1 + prices + x", "supply": {"costs": "1 + x", "covariance": 0.0}}
_EFFECTS = {"absorb": ["product_ids:store"]}


def simulate(rng: np.random.Generator, **design) -> Sample:
    data = bertrand.simulate(500, seed=rng, **design)
    truth = {"prices": bertrand.TRUTH["prices"], "gamma[x]": bertrand.TRUTH["gamma[x]"], "elasticity": data.own.mean()}
    return Sample(data, truth | ({"sigma[x]": 1.0, "gamma[w]": 0.5} if design.get("sigma", 1.0) else {}))


HARD = {
    "supply": Design("Linear costs, with correlated shocks", partial(simulate, correlation=0.5), _JOINT, _WEAK),
    "supply_log": Design(
        "Log costs", partial(simulate, log=True), _JOINT | {"supply": bertrand.SUPPLY | {"form": "log"}}, _WEAK
    ),
    "supply_effects": Design(
        "Product-by-store effects on both sides, 50 stores",
        partial(simulate, stores=50),
        _JOINT | _EFFECTS | {"supply": bertrand.SUPPLY | _EFFECTS},
        _WEAK,
    ),
    "covariance": Design(
        "The covariance restriction, with no instrument", partial(simulate, sigma=0.0), _NO_INSTRUMENT, _WEAK
    ),
    "covariance_effects": Design(
        "The same with effects in demand alone, 50 stores",
        partial(simulate, sigma=0.0, stores=50),
        _NO_INSTRUMENT | _EFFECTS,
        _WEAK,
    ),
    "covariance_mixed": Design(
        "The covariance restriction and a random coefficient",
        simulate,
        _JOINT | {"instruments": "quadratic(x) + I(x**2)", "supply": {"costs": "1 + x + w", "covariance": 0.0}},
        _WEAK,
    ),
}
