"""Columns that would change the model in PyBLP, or under a slightly different name, are named."""

import pytest

from tests.snfp_core import panel
from tests.snfp_core.support import run

LOGIT = {"random": "", "instruments": "cost", "cluster": None}


def unused(result):
    return [(found["severity"], found["message"]) for found in result.warnings if found["code"] == "unused_columns"]


@pytest.mark.parametrize(
    ("name", "severity"),
    [
        ("nesting_ids", "grave"),
        ("Nesting_ID", "grave"),
        ("ownership0", "grave"),
        ("lag_indices", "grave"),
        ("clustering_id", "grave"),
        ("Cluster", "grave"),
        ("demand_instrument1", "grave"),
        ("Demand_Instruments0", "grave"),
        ("demand_instruments0", "note"),
        ("supply_instruments0", "note"),
    ],
)
def test_a_column_without_effect_is_named(small, name, severity):
    ((found, message),) = unused(run(small.assign(**{name: small.push}), **LOGIT))
    assert found == severity and f"{name}: " in message


def test_supply_instruments_without_a_supply_side_are_told_so(small):
    ((_, message),) = unused(run(small.assign(supply_instruments0=small.push), **LOGIT))
    assert "The model has no supply side" in message


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("firm_ids", "firm_id"), ("firm_ids", "FIRM_IDS"), ("product_ids", "Product"), ("store", "store_id")],
)
def test_a_near_miss_of_a_role_is_told_the_name(small, ours, theirs):
    ((_, message),) = unused(run(small.rename(columns={ours: theirs}), **LOGIT))
    assert f"{theirs}: " in message and f"name the column {ours}" in message


def test_columns_that_only_sound_alike_or_are_in_use_pass(small):
    names = ["firm_size", "store_area", "weekend", "products_sold", "Firm", "cluster_size", "weights", "nodes0"]
    data = small.assign(**dict.fromkeys(names, 1.0), demand_instruments0=small.cost, cluster=small.week)
    assert unused(run(data.rename(columns={"push": 3}), random="", instruments="", cluster="cluster")) == []


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda agents: agents.rename(columns={"weights": "weight"}), "weight"),
        (lambda agents: agents.rename(columns={"weights": "Weights"}), "Weights"),
        (lambda agents: agents.assign(nodes1=0.1, nodes2=0.2), "nodes1, nodes2"),
        (lambda agents: agents.assign(node0=0.1), "node0"),
        (lambda agents: agents.assign(availability0=1), "availability0"),
        (lambda agents: agents.assign(weight=70.0, agent_ids=1), None),
    ],
)
def test_near_misses_among_the_agents_are_named(change, named):
    data, agents = panel.simulate(stores=6, weeks=8)
    model = {"random": "0 + x", "demographics": "income", "integration": "quadrature", "nodes": 3}
    found = unused(run(data, agents=change(agents), agents_by="store", **model))
    assert [(severity, f"{named}: " in message) for severity, message in found] == [("grave", True)] * bool(named)
