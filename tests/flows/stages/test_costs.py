"""Supply moments and the covariance restriction in a run, against the notebook."""

import pytest

import snfp
from tests.flows.support import results_of
from tests.snfp_core import bertrand

pytestmark = pytest.mark.slow

CONFIG = """
output = "run"
[data]
layout = "markets"
path = "markets.parquet"
settle_seconds = 0
[model]
linear = "1 + prices + x"
absorb = ["product_ids:store"]
[supply]
costs = "x + `<w>`"
absorb = ["product_ids:store"]
covariance = 0.0
[variants.correlated]
supply.covariance = 0.003
"""


def test_a_run_agrees_with_the_notebook_and_a_variant_moves_as_foretold(run_here, tmp_path):
    data = bertrand.simulate(600, sigma=0.0, stores=40).rename(columns={"w": "<w>"})
    data.to_parquet(tmp_path / "markets.parquet")
    config = tmp_path / "study.toml"
    config.write_text(CONFIG.replace("`<w>`", "wage"))
    assert "[supply] costs" in run_here("check", config, status=2)
    config.write_text(CONFIG)
    assert "gamma[<w>]" in run_here("run", config)

    results, effects = results_of(config), ["product_ids:store"]
    supply = {"costs": "x + `<w>`", "absorb": effects, "covariance": 0.0}
    snfp.estimate(data, "1 + prices + x", absorb=effects, supply=supply).save(tmp_path / "kept.zip")
    for result in map(snfp.load, (tmp_path / "kept.zip", tmp_path / "run")):
        for name, row in result.tidy().iterrows():
            assert results["parameters"][name]["estimate"] == pytest.approx(row.estimate, abs=0.02 * row.std_error)
        assert (result.elasticities().cost.mean() - data.cost.mean()) == pytest.approx(0, abs=0.05)

    main, variant = (fit["parameters"]["prices"]["estimate"] for fit in (results, results["variants"]["correlated"]))
    assert variant - main == pytest.approx(0.003 * results["supply"]["covariance_slopes"]["prices"], rel=0.1)
    page = (tmp_path / "run" / "report.html").read_text()
    assert "Cost coefficients" in page and "correlation were 0.1 higher" in page and "<w>" not in page
