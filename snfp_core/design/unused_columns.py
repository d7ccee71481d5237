"""Columns that look as if they should change the model, and don't: PyBLP's own, and near misses of our names."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from snfp_core.design.formulation import NUMBERED_INSTRUMENT, Formulation, formulate_costs
from snfp_core.notices import Notice, notice
from snfp_core.notices.kinds import SEVERITIES, Severity
from snfp_core.settings import Spec


class _Meaning(NamedTuple):
    severity: Severity
    consequence: str


# By stem: a name in lower case, without separators, a trailing count, a plural or "id".
_NESTS = _Meaning("grave", "The model has no nests. If these are the nests, name the column in [model] nests.")
_ONLY_IN_PYBLP = {
    "nesting": _NESTS,
    "ownership": _Meaning("grave", "Markups and mergers don't follow them. To use them, set [conduct] ownership."),
    "lagindice": _Meaning("grave", "The demand shocks are not differenced over time."),
    "supplyinstrument": _Meaning(
        "note", "It is no supply instrument. Name it, or supply_instruments, in [supply] instruments."
    ),
    "covarianceinstrument": _Meaning(
        "note", "[supply] covariance restricts the plain covariance, with no instruments."
    ),
}
_NO_SUPPLY = _Meaning("note", "The model has no supply side. To add one, set [supply] costs.")
_FIRM = _Meaning("grave", "Each product counts as its own firm. If these are the firms, name the column {firm}.")
_CLUSTERS = _Meaning("grave", "The errors are not clustered by it. If they should be, set [estimation] cluster.")
_PRODUCT = _Meaning("note", "The products have no names. If these are their ids, name the column {product}.")
_STORE = _Meaning("caution", "The errors are not clustered by it. If these are the stores, name the column store.")
_WEEK = _Meaning("note", "Shocks that stores share in a week go unchecked. If these are the weeks, name it week.")
_MISSPELT_INSTRUMENTS = _Meaning("grave", "It is no instrument. Name it in [model] instruments, if it should be one.")
_REPLACED_INSTRUMENTS = _Meaning(
    "note", "[model] instruments replaces them. Add demand_instruments to it to keep them."
)

_AVAILABILITY = _Meaning("grave", "Every agent can buy every product: snfp does not restrict their choices.")
_WEIGHTS = _Meaning("grave", "The agents are not weighted by it. If they should be, name the column weights.")
_NODES = _Meaning("grave", "The nodes come from [integration]. To use your own, name them nodes0, nodes1 and so on.")


def unused_columns(spec: Spec, formulation: Formulation, columns: Sequence[str]) -> list[Notice]:
    return _notices("data", _in_data(spec, formulation, [str(name) for name in columns]), formulation)


def unused_agent_columns(formulation: Formulation, columns: Sequence[str], used: Sequence[str]) -> list[Notice]:
    names = [str(name) for name in columns]
    meanings = {"availability": _AVAILABILITY}
    if "weights" not in names:
        meanings |= dict.fromkeys(("weight", "wt", "agentweight"), _WEIGHTS)
    if "nodes0" not in names:
        meanings["node"] = _NODES
    found = ((name, meanings[_stem(name)]) for name in names if name not in used and _stem(name) in meanings)
    return _notices("agents", found, formulation)


def _in_data(spec: Spec, formulation: Formulation, columns: list[str]) -> Iterator[tuple[str, _Meaning]]:
    roles = formulation.roles
    default_clusters = not spec.estimation.cluster_columns and "clustering_ids" not in columns
    # The role matters even where the model uses the column for something else.
    empty_roles = {
        "firm": (roles.firm is None and not spec.conduct.ownership, _FIRM),
        "product": (roles.product is None, _PRODUCT),
        "store": (roles.store is None and default_clusters, _STORE),
        "week": (roles.week is None and roles.store is not None, _WEEK),
        "clustering": (default_clusters, _CLUSTERS),
        "cluster": (default_clusters, _CLUSTERS),
    }
    named_instruments = [name for name in formulation.instrument_variables if NUMBERED_INSTRUMENT.fullmatch(name)]
    for_supply = formulate_costs(spec, columns).variables if spec.supply else []
    for name in columns:
        stem = _stem(name)
        empty, meaning = empty_roles.get(stem, (False, _NESTS))
        if name.startswith("_") or (spec.conduct.ownership and name.rstrip("0123456789") == spec.conduct.ownership):
            continue
        if empty:
            yield name, meaning
        elif formulation.nests if stem == "nesting" else name in (*formulation.variables, *for_supply):
            continue
        elif stem == "supplyinstrument" and not spec.supply:
            yield name, _NO_SUPPLY
        elif stem in _ONLY_IN_PYBLP:
            yield name, _ONLY_IN_PYBLP[stem]
        elif stem == "demandinstrument" and not NUMBERED_INSTRUMENT.fullmatch(name):
            yield name, _MISSPELT_INSTRUMENTS
        elif stem == "demandinstrument" and not named_instruments:
            yield name, _REPLACED_INSTRUMENTS


def _stem(name: str) -> str:
    letters = re.sub(r"[\W_]+", "", name.lower())
    return re.sub(r"(ids?|s)?\d*$", "", letters, count=1)


def _notices(table: str, found: Iterator[tuple[str, _Meaning]], formulation: Formulation) -> list[Notice]:
    """One warning for the table, as grave as its gravest column."""
    names: dict[_Meaning, list[str]] = {}
    for name, meaning in found:
        names.setdefault(meaning, []).append(name)
    if not names:
        return []
    ordered = sorted(names, key=lambda meaning: SEVERITIES.index(meaning.severity))
    suffix = "_ids" if formulation.roles.market == "market_ids" else ""
    sentences = [
        f"{_listed(names[meaning])}: {meaning.consequence.format(firm='firm' + suffix, product='product' + suffix)}"
        for meaning in ordered
    ]
    cause = f"Some columns of the {table} have no effect. {' '.join(sentences)}"
    return [notice("unused_columns", cause, severity=ordered[0].severity)]


def _listed(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} to {names[-1]} ({len(names)} columns)"
