"""What PyBLP's users type by habit. It is taken where it has one plain meaning, and otherwise refused with ours."""

import re
from typing import Any

import numpy as np
import pandas as pd

from snfp_core.data.frames import Roles, as_text
from snfp_core.errors import InputError

_START = 'Starting values are optional, and go by name, as in start={"sigma[prices]": 0.5}.'
_BOUNDS = 'Bounds go by name, as in bounds={"sigma[prices]": (0, 10)}.'
_NO_CHOICE = "snfp has one search and one inversion. Leave it out."
_RULES = 'Use integration="quadrature" for a product rule, "halton", or "fresh" for Monte Carlo draws, with nodes=...'
OUR_KEYWORDS = {
    **dict.fromkeys(("sigma", "pi", "beta", "gamma"), _START),
    **dict.fromkeys(("sigma_bounds", "pi_bounds", "rho_bounds", "beta_bounds", "gamma_bounds"), _BOUNDS),
    **dict.fromkeys(("optimization", "iteration", "fp_type"), _NO_CHOICE),
    "rho": 'Name the column of nests, as in nests="nesting_ids". rho needs no starting value.',
    "agent_data": "Pass the table as agents=...",
    "agent_formulation": 'Pass its text, as in demographics="income + age".',
    "se_type": 'Use cluster="row" for robust errors, or name the column of clusters.',
    "W_type": 'Use weights_by="row" for robust weights, or name the column of clusters.',
    "rc_types": 'Name the lognormal terms, as in lognormal=["prices"].',
    "costs_type": 'Use supply={"costs": ..., "form": "log"}.',
    "costs_bounds": 'Use supply={"costs": ..., "lowest_cost": 0.001}.',
    "micro_moments": "Use micro={NAME: {...}}.",
}
_OUR_VALUES = {
    ("method", "1s"): 'For one-step GMM, use weighting="2sls".',
    ("method", "2s"): "Two-step GMM is the default. Leave method out.",
    ("integration", "product"): _RULES,
    ("integration", "monte_carlo"): _RULES,
}
_TASTE = re.compile(r"(sigma|pi|mu)\[(.*)\]")


def in_our_terms(name: str, given: Any) -> Any:
    """The value of one keyword."""
    first = given[0] if isinstance(given, tuple | list) and given else given
    if type(first).__module__.startswith("pyblp"):
        fix = 'Pass each formula\'s text, such as "1 + prices", and give absorbed effects as absorb=[...].'
        raise InputError(
            f"{name}: a pyblp.{type(first).__name__} can't be read. {_RULES if name == 'integration' else fix}"
        )
    if name == "linear" and isinstance(given, pd.DataFrame):
        raise InputError('linear: this is a frame. The data come first, as in estimate(data, "1 + prices").')
    if isinstance(given, str) and (name, given) in _OUR_VALUES:
        raise InputError(f'{name}: "{given}" is PyBLP\'s. {_OUR_VALUES[name, given]}')
    if name == "supply" and isinstance(given, dict):
        for key in ("costs_type", "costs_bounds"):
            if key in given:
                raise InputError(f"supply: {key} is PyBLP's. {OUR_KEYWORDS[key]}")
    if name == "absorb" and isinstance(given, str):
        return re.split(r"(?<=\))\s*\+\s*(?=C\()|\s+\+\s+", given)
    if name in ("start", "fixed", "bounds") and isinstance(given, dict):
        return {_with_intercept(key): value for key, value in given.items()}
    return given


def _with_intercept(name: Any) -> Any:
    """PyBLP calls the constant 1."""
    if not (isinstance(name, str) and (taste := _TASTE.fullmatch(name))):
        return name
    return f"{taste[1]}[{','.join('Intercept' if term == '1' else term for term in taste[2].split(','))}]"


def refuse_owners_by_row(merge: Any, data: pd.DataFrame) -> None:
    """PyBLP takes each row's new owner. Read as the firms that merge, that column would merge them all."""
    roles = Roles.of(list(data))
    if not (isinstance(merge, list | pd.Series) or getattr(merge, "shape", None)) or len(merge) != len(data):
        return
    owners = data[name] if (name := roles.firm or roles.product) else ()
    given = list(map(as_text, np.ravel(np.asarray(merge, object))))
    if len(set(given)) < len(given) and given != list(map(as_text, owners)):
        raise InputError(
            "merge: this has an entry for every row, as PyBLP's new firm_ids do. List the firms that merge instead, "
            "as in merge=[1, 2]."
        )
