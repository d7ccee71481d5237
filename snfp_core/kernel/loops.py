"""Loops over a block at one value of the parameters: mean utilities, their derivatives, and moments."""

from snfp_core.kernel.consumers import seat_consumers, set_coefficients
from snfp_core.kernel.derivatives import add_influence, differentiate
from snfp_core.kernel.inversion import FAILED, SOLVED, invert
from snfp_core.kernel.jit import inlined, loop
from snfp_core.kernel.linear import factorise
from snfp_core.kernel.records import (
    BLOCK,
    FLAGS,
    INDICES,
    MATRIX,
    RULE,
    TASTES,
    VECTOR,
    WORKSPACE,
    Block,
    Flags,
    Floats,
    Indices,
    Rule,
    Tastes,
    Workspace,
)
from snfp_core.kernel.sweeps import sweep_jacobian


@inlined
def prepare_market(block: Block, t: int, rule: Rule, tastes: Tastes, theta2: Floats, work: Workspace) -> int:
    """Consumers and coefficients for market t, when the markets are visited from the first on. Returns the width."""
    width = seat_consumers(block, t, rule, work)
    if t == 0 or rule.fresh or len(block.agent_ranges):
        set_coefficients(tastes, theta2, width, work)
    return width


@loop(BLOCK, RULE, TASTES, VECTOR, WORKSPACE, VECTOR, MATRIX, MATRIX, FLAGS)
def invert_block(
    block: Block,
    rule: Rule,
    tastes: Tastes,
    theta2: Floats,
    work: Workspace,
    delta: Floats,
    slopes: Floats,
    influence: Floats,
    failed: Flags,
) -> None:
    """Fill `delta` and `failed`; and, unless they are empty, `slopes` (d delta / d theta2) and `influence`.

    The rows of a failed market are left as they were.
    """
    for t in range(len(block.keys)):
        first, last = block.offsets[t], block.offsets[t + 1]
        x2, products = block.x2[first:last], last - first
        width = prepare_market(block, t, rule, tastes, theta2, work)
        status = invert(block.shares[first:last], x2, width, True, work)
        if status == SOLVED and (slopes.size or influence.size):
            sweep_jacobian(products, width, work)
            status = SOLVED if factorise(work.factor, products) else FAILED
        failed[t] = status == FAILED
        if status == FAILED:
            continue
        for j in range(products):
            delta[first + j] = work.delta[j]
        if slopes.size:
            differentiate(x2, tastes, width, work, slopes[first:last])
        if influence.size:
            add_influence(block.z[first:last], width, work, influence)


@loop(INDICES, MATRIX, VECTOR, MATRIX)
def add_market_moments(offsets: Indices, z: Floats, xi: Floats, out: Floats) -> None:
    """out[t] += Z_t' xi_t."""
    for t in range(len(out)):
        for row in range(offsets[t], offsets[t + 1]):
            for column in range(z.shape[1]):
                out[t, column] += z[row, column] * xi[row]
