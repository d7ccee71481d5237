"""The ten lines of NumPy in docs/algorithm.md are the compiled Algorithm 1."""

import numpy as np

from snfp_core.kernel import online
from snfp_core.kernel.records import VECTOR, workspace
from snfp_core.model.integration import Scheme, make_rule
from snfp_core.settings import Estimation
from tests.manual.tutorials import DOCS, STEP
from tests.snfp_core import twin
from tests.snfp_core.kernel.test_loops import random_markets


def test_the_ten_lines_give_the_compiled_loops_average():
    names = {}
    for step in STEP.finditer((DOCS / "algorithm.md").read_text(encoding="utf-8")):
        exec(step["code"], names)
    rng, rule, tastes = np.random.default_rng(0), make_rule(Scheme("sobol", 64), 2, 0), twin.independent_tastes(2)
    markets = random_markets(rng, rng.integers(1, 12, 100), 2, 0.7, rule)
    theta, A = np.array([0.5, -1.0, 0.6, 0.8]), rng.normal(size=(4, 6)) / 10
    box = theta - [5, 5, 0.1, 0.1], theta + 0.2
    average = names["algorithm_1"](markets, theta, A, box, 20, rule.nodes, rule.weights)

    block, defaults = twin.join(markets), Estimation()
    recursion = online.Recursion(A, *box, defaults.gamma_0, defaults.a, 20, 1)
    state = online.State(theta.copy(), theta.copy(), np.zeros(6), np.zeros(4, int))
    online.algorithm_1(block, np.arange(100), VECTOR, rule, tastes, recursion, state, workspace(block, rule, tastes))
    assert state.counts[online.PROJECTED] > 0 and np.abs(average - theta).min() > 1e-3
    np.testing.assert_allclose(average, state.average, atol=1e-9, rtol=0)
