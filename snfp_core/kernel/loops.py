"""Loops over a block at one value of the parameters: mean utilities, their derivatives, and moments."""

from snfp_core.kernel.consumers import seat_consumers, set_coefficients
from snfp_core.kernel.inversion import FAILED, SOLVED, invert
from snfp_core.kernel.jit import called, inlined, loop
from snfp_core.kernel.linear import factorise, solve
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
from snfp_core.kernel.simd import LANES, load, store, total
from snfp_core.kernel.sweeps import clear_lane_sums, sweep_jacobian, weighted_row_sum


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
            _differentiate(x2, tastes, width, work, slopes[first:last])
        if influence.size:
            _add_influence(block.z[first:last], width, work, influence)


@inlined
def _differentiate(x2: Floats, tastes: Tastes, width: int, work: Workspace, slopes: Floats) -> None:
    """By the implicit function theorem, d delta / d theta = -(d s / d delta)^-1 d s / d theta, where

    d s_j / d theta = E[P_j (x_jk - the sum over i of P_i x_ik) d coefficient_k / d theta].
    """
    products, scaled_x, x = len(x2), work.residual, work.accepted
    for k in range(x2.shape[1]):
        for j in range(products):
            x[j], scaled_x[j] = x2[j, k], work.scale[j] * x2[j, k]
        for position in range(tastes.starts[k], tastes.starts[k + 1]):
            p = tastes.by_term[position]
            trait, sums = work.traits[tastes.trait[p]], work.lane_sums
            clear_lane_sums(products, work)
            for r in range(0, width, LANES):
                inverse = load(work.inverse, r)
                chosen_x = inverse * weighted_row_sum(scaled_x, work.table, products, r)
                weight = load(work.weights, r) * inverse * load(trait, r)
                if tastes.sign[k] != 0.0:
                    weight *= load(work.coefficients[k], r)
                for j in range(products):
                    term = weight * load(work.table, r * products + LANES * j)
                    store(sums, LANES * j, load(sums, LANES * j) + term * (chosen_x - x[j]))
            for j in range(products):
                work.step[j] = work.scale[j] * total(load(sums, LANES * j))
            solve(work.factor, products, work.step)
            for j in range(products):
                slopes[j, p] = work.step[j]


@called
def _add_influence(z: Floats, width: int, work: Workspace, influence: Floats) -> None:
    """Each draw's pull on the moments, -w_r Z' (d s / d delta)^-1 (P_r - s): the paper's psi, times its weight."""
    products = len(z)
    for column in range(z.shape[1]):
        for j in range(products):
            work.step[j] = z[j, column]
        solve(work.factor, products, work.step)
        centre = 0.0
        for j in range(products):
            centre += work.step[j] * work.fitted[j]
            work.step[j] *= work.scale[j]
        for r in range(0, width, LANES):
            pull = centre - load(work.inverse, r) * weighted_row_sum(work.step, work.table, products, r)
            store(influence[column], r, load(influence[column], r) + load(work.weights, r) * pull)


@loop(INDICES, MATRIX, VECTOR, MATRIX)
def add_market_moments(offsets: Indices, z: Floats, xi: Floats, out: Floats) -> None:
    """out[t] += Z_t' xi_t."""
    for t in range(len(out)):
        for row in range(offsets[t], offsets[t + 1]):
            for column in range(z.shape[1]):
                out[t, column] += z[row, column] * xi[row]
