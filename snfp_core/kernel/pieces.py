"""The sums that micro moments are made of, with their derivatives. Only a model that has them compiles this.

A piece is the sum over markets t, consumers i and products j of W_t w_i f_i P_ij h_j, for a trait f and a column h.
With u_i the sum over j of P_ij h_j, and C_ij her chances within a nest, whose entropy is E,

    du_i / dV_ij = P_ij [(h_j - rho (the sum over j's nest of C_ik h_k)) / (1 - rho) - u_i],
    du_i / d rho = the sum over the nest of P_ij [h_j ((log C_ij + E) / (1 - rho) - E) + u_i E].

Consumers are taken eight at a time, so the buffers are small whatever their number.
"""

from typing import NamedTuple

import numpy as np

from snfp_core.kernel.consumers import seat_consumers, set_coefficients
from snfp_core.kernel.elementary import exp, log
from snfp_core.kernel.jit import inlined, loop
from snfp_core.kernel.nested_records import RHOS, Rhos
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
    aligned,
)
from snfp_core.kernel.simd import LANES, Lanes, load, maximum, splat, store, total
from snfp_core.kernel.sweeps import combination


class Pieces(NamedTuple):
    """One block's N pieces, in order of their H columns."""

    columns: Floats  # rows x H
    weights: Floats  # markets x H: W_t, which is zero in markets that the column leaves out
    everyone: Flags  # by column: it is 1 for every choice, that of nothing too
    starts: Indices  # column b has the pieces from `starts[b]` up to `starts[b + 1]`
    traits: Indices  # by piece: its row of the workspace's traits


class Totals(NamedTuple):
    """The first three have eight partial sums for each entry."""

    sums: Floats  # N
    squares: Floats  # N x N, lower triangle: the same sums of the product of two pieces' f h
    slopes: Floats  # N x theta2, at a fixed delta
    pulls: Floats  # rows x N: d sum / d delta


class Scratch(NamedTuple):
    """Eight consumers' values, but for the last four."""

    # By product
    chances: Floats  # P
    within: Floats  # C
    logs: Floats  # log C
    effects: Floats  # du / dV
    # By nest
    best: Floats
    nest_sums: Floats
    inclusive: Floats
    entropies: Floats
    # Others
    moves: Floats  # du / d theta2
    pulls: Floats  # N x products
    shared: Floats  # H x H: the market's weight for two columns, or zero if no choice has both
    rhos: Floats  # by nest
    nest_of: Indices  # by product
    places: Indices  # by nest: of its rho in theta2, or -1


def buffers_for(block: Block, pieces: Pieces, parameters: int) -> tuple[Scratch, Totals]:
    products, count = int(block.sizes.max(initial=1)), len(pieces.traits)
    by_product = ("chances", "within", "logs", "effects", "best", "nest_sums", "inclusive", "entropies")
    shapes = {
        **dict.fromkeys(by_product, (LANES * products,)),
        "moves": (LANES * parameters,),
        "pulls": (count, LANES * products),
        "shared": (len(pieces.everyone),) * 2,
        "rhos": (products,),
    }
    sums = {"sums": (LANES * count,), "squares": (count, LANES * count), "slopes": (count, LANES * parameters)}
    nest_of, places = np.zeros((2, products), np.int64)
    totals = Totals(**aligned(sums), pulls=np.zeros((len(block.shares), count)))
    return Scratch(**aligned(shapes), nest_of=nest_of, places=places), totals


_PIECES = Pieces(MATRIX, MATRIX, FLAGS, INDICES, INDICES)


@loop(BLOCK, RULE, TASTES, RHOS, VECTOR, VECTOR, _PIECES, WORKSPACE, *buffers_for(BLOCK, _PIECES, 0))
def add_pieces(
    block: Block,
    rule: Rule,
    tastes: Tastes,
    rhos: Rhos,
    theta2: Floats,
    delta: Floats,
    pieces: Pieces,
    work: Workspace,
    scratch: Scratch,
    out: Totals,
) -> None:
    for t in range(len(block.keys)):
        first, last = block.offsets[t], block.offsets[t + 1]
        x2, columns, weights = block.x2[first:last], pieces.columns[first:last], pieces.weights[t]
        if not _set_shared(columns, weights, pieces.everyone, scratch.shared):
            continue
        width = seat_consumers(block, t, rule, work)
        set_coefficients(tastes, theta2, width, work)
        nests = _number_nests(block.nests[first:last], rhos, theta2, scratch)

        for r in range(0, width, LANES):
            _choose(delta[first:last], x2, nests, r, work, scratch)
            for b in range(len(weights)):
                if weights[b] > 0.0:
                    _add_column(b, weights[b], columns, x2, nests, r, tastes, pieces, work, scratch, out)
                    _add_squares(b, columns, r, pieces, work, scratch, out)

        for piece in range(len(pieces.traits)):
            for j in range(last - first):
                out.pulls[first + j, piece] = total(load(scratch.pulls[piece], LANES * j))
                store(scratch.pulls[piece], LANES * j, splat(0.0))


@inlined
def _get(values: Floats, entry: int) -> Lanes:
    return load(values, LANES * entry)


@inlined
def _set(values: Floats, entry: int, value: Lanes) -> None:
    store(values, LANES * entry, value)


@inlined
def _add(values: Floats, entry: int, value: Lanes) -> None:
    store(values, LANES * entry, load(values, LANES * entry) + value)


@inlined
def _set_shared(columns: Floats, weights: Floats, everyone: Flags, shared: Floats) -> bool:
    """Returns whether the market has any weight."""
    wanted = False
    for b in range(len(weights)):
        wanted |= weights[b] > 0.0
        for other in range(b + 1):
            meet = everyone[b] and everyone[other]
            for j in range(len(columns)):
                meet |= columns[j, b] * columns[j, other] != 0.0
            shared[b, other] = min(weights[b], weights[other]) if meet else 0.0
    return wanted


@inlined
def _number_nests(codes: Indices, rhos: Rhos, theta2: Floats, scratch: Scratch) -> int:
    """Returns their number, which is zero in a model without nests."""
    nests = 0
    for j in range(len(codes)):
        twin = 0
        while codes[twin] != codes[j]:
            twin += 1
        if twin < j:
            scratch.nest_of[j] = scratch.nest_of[twin]
            continue
        place = -1 if codes[j] < 0 else rhos.first + (codes[j] if rhos.by_nest else 0)
        scratch.nest_of[j], scratch.places[nests] = nests, place
        scratch.rhos[nests] = 0.0 if place < 0 else theta2[place]
        nests += 1
    return nests


@inlined
def _choose(delta: Floats, x2: Floats, nests: int, r: int, work: Workspace, scratch: Scratch) -> None:
    """Fill `chances`, and with nests `within`, `logs` and `entropies`."""
    for j in range(len(delta)):
        _set(scratch.chances, j, combination(x2[j], work.coefficients, r) + delta[j])
    if nests:
        _choose_within_nests(len(delta), nests, scratch)

    # Each utility becomes the chance of choosing it, be it a product's or a nest's.
    utilities, count = (scratch.inclusive, nests) if nests else (scratch.chances, len(delta))
    best = splat(0.0)
    for j in range(count):
        best = maximum(best, _get(utilities, j))
    denominator = exp(0.0 - best)
    for j in range(count):
        _set(utilities, j, exp(_get(utilities, j) - best))
        denominator += _get(utilities, j)
    inverse = 1.0 / denominator
    for j in range(count):
        _set(utilities, j, _get(utilities, j) * inverse)

    for j in range(len(delta) if nests else 0):
        _set(scratch.chances, j, _get(scratch.within, j) * _get(scratch.inclusive, scratch.nest_of[j]))


@inlined
def _choose_within_nests(products: int, nests: int, scratch: Scratch) -> None:
    """From the utilities in `chances`. Each is taken from the nest's best, so that none overflows."""
    for h in range(nests):
        _set(scratch.best, h, splat(-np.inf))
        _set(scratch.nest_sums, h, splat(0.0))
        _set(scratch.entropies, h, splat(0.0))
    for j in range(products):
        h = scratch.nest_of[j]
        _set(scratch.best, h, maximum(_get(scratch.best, h), _get(scratch.chances, j)))
    for j in range(products):
        h = scratch.nest_of[j]
        _set(scratch.logs, j, (_get(scratch.chances, j) - _get(scratch.best, h)) * (1.0 / (1.0 - scratch.rhos[h])))
        _set(scratch.within, j, exp(_get(scratch.logs, j)))
        _add(scratch.nest_sums, h, _get(scratch.within, j))
    for h in range(nests):
        log_sum = log(_get(scratch.nest_sums, h))
        _set(scratch.inclusive, h, _get(scratch.best, h) + (1.0 - scratch.rhos[h]) * log_sum)
        _set(scratch.best, h, log_sum)
        _set(scratch.nest_sums, h, 1.0 / _get(scratch.nest_sums, h))
    for j in range(products):
        h = scratch.nest_of[j]
        _set(scratch.logs, j, _get(scratch.logs, j) - _get(scratch.best, h))
        _set(scratch.within, j, _get(scratch.within, j) * _get(scratch.nest_sums, h))
        _add(scratch.entropies, h, 0.0 - _get(scratch.within, j) * _get(scratch.logs, j))


@inlined
def _add_column(
    b: int,
    market_weight: float,
    columns: Floats,
    x2: Floats,
    nests: int,
    r: int,
    tastes: Tastes,
    pieces: Pieces,
    work: Workspace,
    scratch: Scratch,
    out: Totals,
) -> None:
    """Add to the sums and derivatives of column b's pieces."""
    u, varies = splat(1.0), not pieces.everyone[b]
    if varies:
        u = splat(0.0)
        for j in range(len(columns)):
            u += columns[j, b] * _get(scratch.chances, j)
        _set_effects(b, columns, u, nests, scratch)
        _set_moves(x2, r, tastes, work, scratch)
    for piece in range(pieces.starts[b], pieces.starts[b + 1]):
        weight = market_weight * load(work.weights, r) * load(work.traits[pieces.traits[piece]], r)
        _add(out.sums, piece, weight * u)
        for j in range(len(columns) if varies else 0):
            _add(scratch.pulls[piece], j, weight * _get(scratch.effects, j))
        for p in range(len(scratch.moves) // LANES if varies else 0):
            _add(out.slopes[piece], p, weight * _get(scratch.moves, p))


@inlined
def _set_effects(b: int, columns: Floats, u: Lanes, nests: int, scratch: Scratch) -> None:
    """Fill `effects`, and the rhos' `moves`."""
    if not nests:
        for j in range(len(columns)):
            _set(scratch.effects, j, _get(scratch.chances, j) * (columns[j, b] - u))
        return
    means = scratch.nest_sums
    for p in range(len(scratch.moves) // LANES):
        _set(scratch.moves, p, splat(0.0))
    for h in range(nests):
        _set(means, h, splat(0.0))
    for j in range(len(columns)):
        _add(means, scratch.nest_of[j], columns[j, b] * _get(scratch.within, j))
    for j in range(len(columns)):
        h, chance = scratch.nest_of[j], _get(scratch.chances, j)
        steepness, entropy = 1.0 / (1.0 - scratch.rhos[h]), _get(scratch.entropies, h)
        _set(scratch.effects, j, chance * ((columns[j, b] - scratch.rhos[h] * _get(means, h)) * steepness - u))
        if scratch.places[h] >= 0:
            own = (_get(scratch.logs, j) + entropy) * steepness - entropy
            _add(scratch.moves, scratch.places[h], chance * (columns[j, b] * own + u * entropy))


@inlined
def _set_moves(x2: Floats, r: int, tastes: Tastes, work: Workspace, scratch: Scratch) -> None:
    """Those of the tastes: the sum over j of du / dV_j x_jk, times d coefficient_k / d theta."""
    for k in range(x2.shape[1]):
        move = splat(0.0)
        for j in range(len(x2)):
            move += x2[j, k] * _get(scratch.effects, j)
        if tastes.sign[k] != 0.0:
            move *= load(work.coefficients[k], r)
        for position in range(tastes.starts[k], tastes.starts[k + 1]):
            p = tastes.by_term[position]
            _set(scratch.moves, p, move * load(work.traits[tastes.trait[p]], r))


@inlined
def _add_squares(
    b: int, columns: Floats, r: int, pieces: Pieces, work: Workspace, scratch: Scratch, out: Totals
) -> None:
    for other in range(b + 1):
        if scratch.shared[b, other] == 0.0:
            continue
        both = splat(1.0)
        if not (pieces.everyone[b] and pieces.everyone[other]):
            both = splat(0.0)
            for j in range(len(columns)):
                both += columns[j, b] * columns[j, other] * _get(scratch.chances, j)
        both *= scratch.shared[b, other] * load(work.weights, r)
        for piece in range(pieces.starts[b], pieces.starts[b + 1]):
            weight = both * load(work.traits[pieces.traits[piece]], r)
            for second in range(pieces.starts[other], min(pieces.starts[other + 1], piece + 1)):
                _add(out.squares[piece], second, weight * load(work.traits[pieces.traits[second]], r))
