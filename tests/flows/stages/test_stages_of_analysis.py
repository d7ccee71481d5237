"""The stored tables of a run, against sums worked out here and against the notebook interface."""

import json

import numpy as np
import pandas as pd
import pytest

from snfp import estimate
from snfp.flows.config.loading import load_config
from snfp_core.data.blocks import as_block, take
from snfp_core.estimation.chain import Designed
from snfp_core.estimation.checkpoints import FolderCheckpoints
from snfp_core.estimation.pilot import Pilot
from snfp_core.keys import text_keys
from snfp_core.model.integration import make_rule
from snfp_core.studies.subsamples import Draw, Task, block_order
from tests.flows.support import ROOT, snfp
from tests.manual.tutorials import shows
from tests.snfp_core import panel, twin

MODEL = {"linear": "1 + x + prices", "random": "0 + x + prices", "instruments": panel.INSTRUMENTS}
CONFIG = """
output = "{output}"
[data]
layout = "markets"
path = "markets.parquet"
settle_seconds = 0
[model]
linear = "{linear}"
random = "{random}"
instruments = "{instruments}"
lognormal = ["prices"]
absorb = ["product_ids"]
[integration]
method = "quadrature"
nodes = 5
[estimation]
tolerance = 1e-5
[elasticities]
matrices = true
[scenarios.merger]
merge = ["0", "1"]
[scenarios.dearer]
price_change = {{ "*" = 0.05 }}
[groups]
by = ["region"]
[subsamples]
fractions = [0.02, 0.1]
replications = 21
refine = true
"""


def notebook(data, **settings):
    fixed = {"lognormal": "prices", "absorb": "product_ids", "integration": "quadrature", "nodes": 5, "tolerance": 1e-5}
    return estimate(data, **{**MODEL, **fixed, **settings})


def read(run, name, keys=None):
    table = pd.read_parquet(run / name)
    return table.astype(dict.fromkeys(keys, int)).sort_values(keys, ignore_index=True) if keys else table


def problem_and_pilot(run):
    stages = FolderCheckpoints({name: next((run / "stages").glob(f"{name}-*/")) for name in ("design", "pilot")})
    return stages.recall("design", Designed).design.problem, stages.recall("pilot", Pilot)


@pytest.fixture(scope="module")
def data():
    return panel.simulate(stores=60, weeks=130, features=["lognormal"])[0]


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    data.to_parquet(folder / "markets.parquet")
    (folder / "two.toml").write_text(CONFIG.format(output="two", **MODEL))
    snfp("run", folder / "two.toml", "--direct", "--workers", 2)
    return folder / "two"


@pytest.fixture(scope="module")
def results(run):
    return json.loads((run / "results.json").read_text())


@pytest.fixture(scope="module")
def result(data):
    return notebook(data)


@pytest.fixture
def without_report(monkeypatch):
    monkeypatch.setattr("snfp.reports.build_report", lambda run, out: None)


def test_the_pipeline_and_the_notebook_give_the_same_numbers(run, results, result):
    own = result.to_dict()
    pd.testing.assert_frame_equal(pd.DataFrame(results["parameters"]), pd.DataFrame(own["parameters"]), rtol=1e-7)
    for table, name in (("elasticities", "own_price_mean"), ("markups", "lerner_mean"), ("surplus", "mean")):
        assert results[table][name] == pytest.approx(own[table][name], rel=1e-8)
    rows, columns = read(run, "elasticities", ["market", "product"]), ["own_price", "cross_price", "cost", "surplus"]
    np.testing.assert_allclose(rows[columns], result.elasticities()[columns], rtol=1e-6, atol=1e-8)
    matrix = read(run, "matrices", ["market", "product", "other"]).query("market == 7")
    np.testing.assert_allclose(matrix.elasticity, result.elasticity_matrix(7).to_numpy().ravel(), rtol=1e-7)
    merged = read(run, "scenarios", ["market", "product"]).query("scenario == 'merger'")
    np.testing.assert_allclose(merged.price_after, result.scenario(merge=[0, 1]).price_after, rtol=1e-7)


def test_summaries_are_the_means_of_the_stored_rows(run, results):
    rows = read(run, "elasticities", ["market", "product", "store", "week"])
    for key in ("product", "store", "week"):
        table, groups = read(run, f"summaries/{key}s.parquet", [key]), rows.groupby(key)
        np.testing.assert_allclose(table.own_price_mean, groups.own_price.mean())
        weighted = (rows.share * rows.diversion_outside).groupby(rows[key]).sum() / groups.share.sum()
        np.testing.assert_allclose(table.diversion_outside_weighted, weighted)
    cells = read(run, "matrices", ["market", "product", "other"]).merge(rows[["market", "product", "share"]])
    pairs, groups = read(run, "summaries/pairs.parquet", ["product", "other"]), cells.groupby(["product", "other"])
    np.testing.assert_allclose(pairs[["elasticity_mean", "diversion_mean"]], groups[["elasticity", "diversion"]].mean())
    np.testing.assert_allclose(
        pairs.elasticity_weighted, groups.apply(lambda g: np.average(g.elasticity, weights=g.share))
    )
    np.testing.assert_allclose(cells.groupby(["market", "product"]).diversion.sum(), 1)
    cross = cells.query("product != other").elasticity
    assert [results["elasticities"][f"cross_price_{key}"] for key in ("mean", "sd")] == pytest.approx(
        [cross.mean(), cross.std(ddof=0)]
    )
    dearer, entry = read(run, "scenarios").query("scenario == 'dearer'"), results["scenarios"]["dearer"]
    assert entry["inside_share_change"] == pytest.approx(dearer.share_after.sum() / dearer.share_before.sum() - 1)
    assert entry["price_change_mean"] == pytest.approx(0.05)


def test_a_group_is_estimated_as_its_markets_would_be_alone(data, results):
    (south,) = (entry for entry in results["groups"] if entry["group"] == "south")
    alone = notebook(data[data.region == "south"])
    table = pd.DataFrame(south["parameters"]).T.drop(columns="p_value")
    np.testing.assert_allclose(table, alone.tidy()[table.columns], rtol=1e-5)
    assert south["clusters"] == 20 and "few_clusters" in {notice["code"] for notice in results["warnings"]}
    assert south["own_price_mean"] == pytest.approx(alone.elasticities().own_price.mean(), rel=1e-6)


def test_a_refined_replication_is_the_estimate_on_its_markets(data, run, results):
    problem, _ = problem_and_pilot(run)
    draw, ids = Draw(0, 0.1, 20, None), data.market_ids.unique()
    chosen = ids[draw(0, {"keys": text_keys(map(str, ids))})]
    table = read(run, "summaries/replications.parquet").query("fraction == 0.1 and refined")
    values = table.query("replication == 20").set_index("parameter")
    assert values.markets.iloc[0] == len(chosen) == pytest.approx(0.1 * problem.blocks.markets, rel=0.15)
    alone = notebook(data[data.market_ids.isin(chosen)]).tidy()
    np.testing.assert_allclose(values.value[alone.index], alone.estimate, rtol=1e-5)
    everywhere = notebook(data, fixed=alone.estimate.drop("x").to_dict()).elasticities().own_price.mean()
    assert values.value["own_price_mean"] == pytest.approx(everywhere, abs=5e-4)

    (entry,) = (entry for entry in results["subsamples"] if entry["refined"] and entry["fraction"] == 0.1)
    sigma, full = table.query("parameter == 'sigma[x]'").value, results["parameters"]["sigma[x]"]["estimate"]
    expected = {
        "mean": sigma.mean(),
        "sd": sigma.std(),
        "rmse": ((sigma - full) ** 2).mean() ** 0.5,
        "p95": sigma.quantile(0.95),
    }
    assert {key: entry["parameters"]["sigma[x]"][key] for key in expected} == pytest.approx(expected)


def test_the_study_is_the_same_with_one_worker(run, results):
    (run.parent / "one.toml").write_text(CONFIG.format(output="one", **MODEL))
    snfp("run", run.parent / "one.toml", "--direct", "--workers", 1)
    name = "summaries/replications.parquet"
    pd.testing.assert_frame_equal(read(run, name), read(run.parent / "one", name), check_exact=True)


@pytest.mark.parametrize("unit", ["market", "store"])
def test_a_replication_equals_a_stand_alone_pass(data, run, run_here, without_report, unit):
    head = CONFIG.format(output=unit, **MODEL).split("lognormal")[0]
    head += '[integration]\nmethod = "sobol"\nnodes = 64\n'
    study = f'[subsamples]\nfractions = [0.05]\nreplications = 22\nrefine = false\nunit = "{unit}"'
    (config := run.parent / f"{unit}.toml").write_text(head + study)
    run_here("run", config)
    problem, pilot = problem_and_pilot(run.parent / unit)
    assert len(problem.blocks.indices) > 1
    store_keys = dict(zip(text_keys(map(str, data.market_ids)).tolist(), text_keys(map(str, data.store)), strict=True))

    class Stores:
        labels = dict.fromkeys(map(int, store_keys.values()))

        def by_market(self, index):
            return np.array([store_keys[key] for key in problem.blocks.arrays(index)["keys"].tolist()])

    draw, markets = Draw(0, 0.05, 21, Stores() if unit == "store" else None), []
    for index in block_order(problem, 0, Task(0.05, 1)):
        arrays = problem.blocks.arrays(index)
        markets += twin.split(as_block(take(arrays, draw(index, arrays))))
    assert len(markets) == (3 * 130 if unit == "store" else pytest.approx(390, rel=0.2))
    rule = make_rule(pilot.scheme, 2, 0)
    start = pilot.theta, pilot.scaling, pilot.lower, pilot.upper, pilot.markets
    _, averages = twin.algorithm_1(markets, lambda t: rule.nodes, rule.weights, *start)
    values = read(run.parent / unit, "summaries/replications.parquet").query("replication == 21").value
    np.testing.assert_allclose(values[:-1], averages[-1], atol=1e-8)


def test_agents_come_from_a_file_and_unknown_firms_are_refused(tmp_path, run_here, without_report):
    data, agents = panel.simulate(features=["demographics"])
    data.to_parquet(tmp_path / "markets.parquet")
    agents.to_csv(tmp_path / "agents.csv", index=False)
    text = CONFIG.format(output="run", **MODEL).split("lognormal")[0] + 'demographics = { prices = "income" }\n'
    (config := tmp_path / "a.toml").write_text(text + '[agents]\npath = "agents.csv"\nby = "store"\n')
    run_here("run", config)
    expected = estimate(data, **MODEL, agents=agents, agents_by="store", demographics={"prices": "income"}).tidy()
    found = pd.DataFrame(json.loads((tmp_path / "run" / "results.json").read_text())["parameters"]).T
    np.testing.assert_allclose(found.estimate.astype(float), expected.estimate, rtol=1e-7)
    config.write_text(config.read_text() + '[scenarios.deal]\nmerge = ["0", "11"]\n')
    assert "[scenarios.deal] merge: there is no firm '11'" in run_here("run", config, status=2)


def test_the_juice_config_gives_the_figures_of_the_docs(shared_data, tmp_path, run_here, without_report):
    text = (ROOT / "configs" / "juice.toml").read_text()
    (config := tmp_path / "juice.toml").write_text(
        text.replace('"orange_juice.csv"', json.dumps(str(shared_data / "orange_juice.csv")))
    )
    shown = (ROOT / "README.md").read_text(encoding="utf-8").partition("## A real result")[2].split("```")[1]
    assert shows(shown.removeprefix("text"), run_here("run", config))
    results = json.loads((load_config(config).main.output / "results.json").read_text())
    page = (ROOT / "docs" / "juice.md").read_text()
    for figure in (
        results["elasticities"]["own_price_mean"],
        *(variant["elasticities"]["own_price_mean"] for variant in results["variants"].values()),
        results["markups"]["lerner_mean"],
        results["parameters"]["mu[price]"]["estimate"],
    ):
        assert f"{figure:.2f}" in page
