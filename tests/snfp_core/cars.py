"""Berry, Levinsohn and Pakes's (1995) model of cars with its supply side, as PyBLP's tutorial has it."""

import numpy as np
import pandas as pd
import pyblp

from snfp_core.model.integration import NO_SCHEME
from snfp_core.moments.passes import Passes
from snfp_core.moments.registry import parameters_of
from snfp_core.notebook.keywords import read_arguments
from snfp_core.notebook.origin import Inputs

PI = "pi[prices,I(1 / income)]"
RANDOM = ["Intercept", "prices", "hpwt", "air", "mpd", "space"]
START = {"sigma[Intercept]": 3.612, "sigma[hpwt]": 4.628, "sigma[air]": 1.818, "sigma[mpd]": 1.05}
START |= {"sigma[space]": 2.056, PI: -43.501}
SETTINGS = {
    "linear": "1 + hpwt + air + mpd + space",
    "random": "1 + prices + hpwt + air + mpd + space",
    "demographics": {"prices": "I(1 / income)"},
    "fixed": {"sigma[prices]": 0},
    "importance_sampling": True,
    "supply": {"costs": "1 + log(hpwt) + air + log(mpg) + log(space) + trend", "form": "log", "lowest_cost": 0.001},
    "weights_by": "clustering_ids",
    "small_sample": False,
    "start": START,
}


def products():
    return pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)


def agents():
    return pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)


def solve(values, **options):
    pyblp.options.verbose = False
    formulas = [
        pyblp.Formulation(text) for text in (SETTINGS["linear"], SETTINGS["random"], SETTINGS["supply"]["costs"])
    ]
    problem = pyblp.Problem(formulas, products(), pyblp.Formulation("0 + I(1 / income)"), agents(), costs_type="log")
    sigma = np.diag([values.get(f"sigma[{term}]", 0.0) for term in RANDOM])
    pi = [[values[PI] * (term == "prices")] for term in RANDOM]
    return problem.solve(sigma, pi, costs_bounds=(0.001, None), se_type="clustered", **options)


def theta_of(results):
    """PyBLP's estimate in our order."""
    return np.concatenate([results.beta.ravel(), np.delete(np.diag(results.sigma), 1), results.pi[1], *results.gamma])


def root_of(results):
    """The root of PyBLP's weights, for our sums. On each side it puts the excluded instruments first, and we last."""
    demand, supply = np.split(np.arange(len(results.W)), [results.problem.MD])
    order = [*np.roll(demand, results.problem.K1), *np.roll(supply, results.problem.K3)]
    return np.linalg.cholesky(results.W[np.ix_(order, order)] / results.problem.N).T


def passes():
    chain = Inputs.of(products(), agents(), read_arguments(SETTINGS)).chain()
    problem = chain.design().design.problem
    parameters = parameters_of(problem, chain.spec)
    return Passes.over(problem, parameters, NO_SCHEME, 0), parameters
