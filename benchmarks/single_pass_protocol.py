"""How the single pass at T = 2,000 depends on details that the paper's text leaves open (see docs/montecarlo.md).

python -m benchmarks.single_pass_protocol
"""

from dataclasses import replace

import numpy as np

from benchmarks.measure import print_table
from snfp_core.online import run_online
from snfp_core.pilot import run_pilot
from snfp_core.runner import Serial
from snfp_core.settings import Integration, Spec
from snfp_core.simulation import DESIGNS
from snfp_core.store import MemoryStore

DESIGN, REPLICATIONS = DESIGNS["baseline"], 1000
TRUTH = np.array(list(DESIGN.truth.values()))


def errors(seed: int) -> dict[str, np.ndarray]:
    """The pilot is a sample of its own, the pass takes all T markets from near the truth, and t counts from 1."""
    spec, run = Spec(DESIGN.model, Integration("quadrature", 6), seed=seed), Serial()
    sample, extra = (DESIGN.problem(size, 2 * seed + n, MemoryStore(), run) for n, size in enumerate((2000, 1000)))
    start = TRUTH + np.random.default_rng(seed).uniform(-0.1, 0.1, len(TRUTH))
    pilot, found = replace(run_pilot(extra, spec, MemoryStore(), run)[1], markets=0, theta=start), {}
    for room in (2, 5, 10):
        boxed = replace(pilot, lower=np.r_[TRUTH[:3] - room, 1e-4, 1e-4], upper=np.r_[TRUTH[:3] + room, 2, 2])
        found[f"linear parameters within {room} of the truth"] = run_online(sample, spec, boxed, run).estimate - TRUTH
    return found


if __name__ == "__main__":
    outcomes = [errors(seed) for seed in range(REPLICATIONS)]
    gaps = {name: np.array([outcome[name] for outcome in outcomes]) for name in outcomes[0]}
    cells = {name: zip(gap.mean(axis=0), np.sqrt((gap**2).mean(axis=0)), strict=True) for name, gap in gaps.items()}
    print_table(
        ["Bias / RMSE", *DESIGN.truth], ([name, *(f"{b:.3f} / {r:.3f}" for b, r in row)] for name, row in cells.items())
    )
