"""The arrays of the loop over markups, and how a market's products are grouped by owner and by nest."""

from typing import NamedTuple

import numpy as np

from snfp_core.kernel.jit import inlined
from snfp_core.kernel.nested_records import Rhos
from snfp_core.kernel.records import (
    BLOCK,
    INDICES,
    MATRIX,
    VECTOR,
    WORKSPACE,
    Block,
    Floats,
    Indices,
    Workspace,
    aligned,
    padded,
)
from snfp_core.kernel.simd import LANES


class Pricing(NamedTuple):
    """By row. A consumer's alpha = d utility / d price is `mean`, plus `x2` times her random coefficients."""

    mean: Floats
    x2: Floats
    columns: Floats  # d mean / d (the priced betas)
    owners: Indices
    weights: Floats  # H_jk is `weights[j, owners[k]]`. Without columns, it is whether the owners are the same


class Firms(NamedTuple):
    """Buffers for one market, in the notation of markup_loops.py. A cell is one owner's products in one nest."""

    # By product and consumer
    chosen: Floats  # P
    within: Floats  # C
    pulls: Floats  # weight x alpha x P
    gains: Floats  # u
    gaps: Floats  # H_jj m_j - N_j
    moves: Floats  # y
    # By group and consumer, with a spare last row
    by_owner: Floats
    by_nest: Floats
    by_cell: Floats
    # By consumer
    change: Floats  # in her coefficient, with one parameter
    weighted_change: Floats
    mean_move: Floats
    # By product
    markups: Floats
    loadings: Floats  # with one parameter, dV is this times `change`, plus the shift
    shifts: Floats
    sides: Floats  # the right sides of M x = b, and then x
    factor: Floats  # the rows of each system's LU factors, in `order`
    kappa: Floats  # by nest
    # The grouping
    counts: Indices  # of owners, nests, cells, and systems of equations
    owner: Indices
    nest: Indices
    cell: Indices
    first_of_owner: Indices
    first_of_cell: Indices
    places: Indices  # of each nest's rho in theta2, or -1
    order: Indices  # system i has the products `order[starts[i] : starts[i + 1]]`
    starts: Indices


def firm_buffers(block: Block, work: Workspace, columns: int) -> Firms:
    products, row = int(block.sizes.max(initial=1)), len(work.weights)
    shapes = {
        **dict.fromkeys(("chosen", "within", "pulls", "gains", "gaps", "moves"), (products, row)),
        **dict.fromkeys(("by_owner", "by_nest", "by_cell"), (products + 1, row)),
        **dict.fromkeys(("change", "weighted_change", "mean_move"), (row,)),
        **dict.fromkeys(("markups", "loadings", "shifts", "kappa"), (products,)),
        "sides": (products, padded(max(columns, 1))),
        "factor": (products, padded(products) + LANES),
    }
    arrays: dict[str, np.ndarray] = aligned(shapes)
    arrays |= {name: np.zeros(products + 4, np.int64) for name in Firms._fields if name not in shapes}
    return Firms(**arrays)


@inlined
def sort_into_firms(block: Block, t: int, rhos: Rhos, theta2: Floats, pricing: Pricing, firms: Firms) -> None:
    """Fill the grouping for market t. Each firm's conditions are a system of their own, unless weights link them."""
    first, last = block.offsets[t], block.offsets[t + 1]
    products, owners = last - first, pricing.owners[first:last]
    firms.counts[0] = _number(owners, owners, firms.owner, firms.first_of_owner)
    firms.counts[1] = firms.counts[2] = 0
    if len(block.nests):
        codes, first_of_nest = block.nests[first:last], firms.places
        firms.counts[1] = _number(codes, codes, firms.nest, first_of_nest)
        firms.counts[2] = _number(owners, codes, firms.cell, firms.first_of_cell)
        for h in range(firms.counts[1]):
            code = codes[first_of_nest[h]]
            firms.places[h] = -1 if code < 0 else rhos.first + (code if rhos.by_nest else 0)
            firms.kappa[h] = 0.0 if code < 0 else 1.0 / (1.0 - theta2[firms.places[h]]) - 1.0

    # A counting sort, which fills each system from its end.
    linked, starts = pricing.weights.shape[1] > 0, firms.starts
    systems = firms.counts[3] = 1 if linked else firms.counts[0]
    for system in range(systems + 1):
        starts[system] = 0
    for j in range(products):
        starts[0 if linked else firms.owner[j]] += 1
    for system in range(systems):
        starts[system + 1] += starts[system]
    for j in range(products):
        system = 0 if linked else firms.owner[j]
        starts[system] -= 1
        firms.order[starts[system]] = j


@inlined
def _number(one: Indices, other: Indices, numbers: Indices, firsts: Indices) -> int:
    """Number the distinct pairs of codes from 0, note where each comes first, and return how many there are."""
    count = 0
    for j in range(len(one)):
        number = 0
        while number < count and (one[firsts[number]] != one[j] or other[firsts[number]] != other[j]):
            number += 1
        if number == count:
            firsts[count] = j
            count += 1
        numbers[j] = number
    return count


PRICING = Pricing(VECTOR, MATRIX, MATRIX, INDICES, MATRIX)
FIRMS = firm_buffers(BLOCK, WORKSPACE, 1)
