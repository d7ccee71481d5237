"""The sums that micro moments are made of, with their derivatives. Only a model that has them compiles this.

A piece is the sum over markets t, consumers i and products j of W_t w_i f_i P_ij h_j, for a trait f and a column h.
With u_i the sum over j of P_ij h_j, and C_ij her chances within a nest, whose entropy is E,

    du_i / dV_ij = P_ij [(h_j - rho (the sum over j's nest of C_ik h_k)) / (1 - rho) - u_i],
    du_i / d rho = the sum over the nest of P_ij [h_j ((log C_ij + E) / (1 - rho) - E) + u_i E].

Consumers are taken a tile at a time, so that the buffers stay in the cache whatever their number.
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
from snfp_core.kernel.simd import LANES, load, maximum, splat, store, total

_TILE = 128  # consumers


class Pieces(NamedTuple):
    """One block's N pieces, in order of their H columns."""

    columns: Floats  # rows x H
    weights: Floats  # markets x H: W_t, which is zero in markets that the column leaves out
    everyone: Flags  # by column: it is 1 for every choice, that of nothing too
    starts: Indices  # column b has the pieces from `starts[b]` up to `starts[b + 1]`
    traits: Indices  # by piece: its row of the workspace's traits


class Totals(NamedTuple):
    sums: Floats  # N
    squares: Floats  # N x N, lower triangle: the same sums of the product of two pieces' f h
    slopes: Floats  # N x theta2, at a fixed delta
    pulls: Floats  # rows x N: d sum / d delta


class Scratch(NamedTuple):
    """A row holds one value for each consumer of the tile."""

    # A row for each product
    chances: Floats  # P
    within: Floats  # C
    logs: Floats  # log C
    effects: Floats  # du / dV
    # A row for each nest
    best: Floats
    nest_sums: Floats
    inclusive: Floats
    entropies: Floats
    # Other rows
    moves: Floats  # du / d theta2
    spare: Floats  # two
    # Single numbers
    shared: Floats  # H x H: the market's weight for two columns, or zero if no choice has both
    rhos: Floats  # by nest
    nest_of: Indices  # by product
    places: Indices  # by nest: of its rho in theta2, or -1


def buffers_for(block: Block, pieces: Pieces, parameters: int) -> tuple[Scratch, Totals]:
    products, count = int(block.sizes.max(initial=1)), len(pieces.traits)
    row = _TILE + LANES  # rows a power of two apart would compete for the same cache lines
    shapes = {
        **dict.fromkeys(("chances", "within", "logs", "effects"), (products, row)),
        **dict.fromkeys(("best", "nest_sums", "inclusive", "entropies"), (products, row)),
        "moves": (parameters, row),
        "spare": (2, row),
        "shared": (len(pieces.everyone),) * 2,
        "rhos": (products,),
    }
    nest_of, places = np.zeros((2, products), np.int64)
    sizes = (count,), (count, count), (count, parameters), (len(block.shares), count)
    totals = Totals(*(np.zeros(size) for size in sizes))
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

        # A tile has the n consumers from `start` on.
        for start in range(0, width, _TILE):
            n = min(_TILE, width - start)
            _choose(delta[first:last], x2, nests, start, n, work.coefficients, scratch)
            for b in range(len(weights)):
                if weights[b] == 0.0:
                    continue
                _set_means(columns, b, -1, pieces.everyone[b], n, scratch)
                if not pieces.everyone[b]:
                    _set_effects(b, columns, nests, n, scratch)
                    _set_moves(x2, start, n, tastes, work.coefficients, work.traits, scratch)
                _add_column(b, weights[b], start, n, pieces, work.weights, work.traits, scratch, out, first, last)
                _add_squares(b, columns, start, n, pieces, work.weights, work.traits, scratch, out.squares)


@inlined
def _fill(row: Floats, value: float, n: int) -> None:
    for r in range(0, n, LANES):
        store(row, r, splat(value))


@inlined
def _add(row: Floats, multiple: float, other: Floats, n: int) -> None:
    """Dummies make most multiples zero."""
    for r in range(0, n if multiple else 0, LANES):
        store(row, r, load(row, r) + multiple * load(other, r))


@inlined
def _multiply(row: Floats, first: Floats, second: Floats, n: int) -> None:
    for r in range(0, n, LANES):
        store(row, r, load(first, r) * load(second, r))


@inlined
def _dot(first: Floats, second: Floats, n: int) -> float:
    sums = splat(0.0)
    for r in range(0, n, LANES):
        sums += load(first, r) * load(second, r)
    return total(sums)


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
def _choose(delta: Floats, x2: Floats, nests: int, start: int, n: int, coefficients: Floats, scratch: Scratch) -> None:
    """Fill `chances`, and with nests `within`, `logs` and `entropies`."""
    for j in range(len(delta)):
        _fill(scratch.chances[j], delta[j], n)
        for k in range(x2.shape[1]):
            _add(scratch.chances[j], x2[j, k], coefficients[k][start:], n)
    if nests:
        _choose_within_nests(len(delta), nests, n, scratch)

    # Each utility becomes the chance of choosing it, be it a product's or a nest's.
    utilities, count = (scratch.inclusive, nests) if nests else (scratch.chances, len(delta))
    best, denominator = scratch.spare[0], scratch.spare[1]
    _fill(best, 0.0, n)
    for j in range(count):
        for r in range(0, n, LANES):
            store(best, r, maximum(load(best, r), load(utilities[j], r)))
    for r in range(0, n, LANES):
        store(denominator, r, exp(0.0 - load(best, r)))
    for j in range(count):
        for r in range(0, n, LANES):
            store(utilities[j], r, exp(load(utilities[j], r) - load(best, r)))
        _add(denominator, 1.0, utilities[j], n)
    for r in range(0, n, LANES):
        store(denominator, r, 1.0 / load(denominator, r))
    for j in range(count):
        _multiply(utilities[j], utilities[j], denominator, n)

    for j in range(len(delta) if nests else 0):
        _multiply(scratch.chances[j], scratch.within[j], scratch.inclusive[scratch.nest_of[j]], n)


@inlined
def _choose_within_nests(products: int, nests: int, n: int, scratch: Scratch) -> None:
    """From the utilities in `chances`. Each is taken from the nest's best, so that none overflows."""
    for h in range(nests):
        _fill(scratch.best[h], -np.inf, n)
        _fill(scratch.nest_sums[h], 0.0, n)
        _fill(scratch.entropies[h], 0.0, n)
    for j in range(products):
        best = scratch.best[scratch.nest_of[j]]
        for r in range(0, n, LANES):
            store(best, r, maximum(load(best, r), load(scratch.chances[j], r)))
    for j in range(products):
        h = scratch.nest_of[j]
        best, steepness = scratch.best[h], 1.0 / (1.0 - scratch.rhos[h])
        for r in range(0, n, LANES):
            gap = (load(scratch.chances[j], r) - load(best, r)) * steepness
            store(scratch.logs[j], r, gap)
            store(scratch.within[j], r, exp(gap))
        _add(scratch.nest_sums[h], 1.0, scratch.within[j], n)

    # `best` goes on to hold the logarithm of the nest's sum, and `nest_sums` its inverse.
    for h in range(nests):
        best, sums = scratch.best[h], scratch.nest_sums[h]
        for r in range(0, n, LANES):
            log_sum = log(load(sums, r))
            store(scratch.inclusive[h], r, load(best, r) + (1.0 - scratch.rhos[h]) * log_sum)
            store(best, r, log_sum)
            store(sums, r, 1.0 / load(sums, r))
    for j in range(products):
        h, within, logs = scratch.nest_of[j], scratch.within[j], scratch.logs[j]
        _add(logs, -1.0, scratch.best[h], n)
        _multiply(within, within, scratch.nest_sums[h], n)
        for r in range(0, n, LANES):
            store(scratch.entropies[h], r, load(scratch.entropies[h], r) - load(within, r) * load(logs, r))


@inlined
def _set_means(columns: Floats, b: int, other: int, everyone: bool, n: int, scratch: Scratch) -> None:
    """The first spare row gets u, of column b times the `other`, or alone if that is -1."""
    _fill(scratch.spare[0], 1.0 if everyone else 0.0, n)
    for j in range(0 if everyone else len(columns)):
        _add(scratch.spare[0], columns[j, b] * (columns[j, other] if other >= 0 else 1.0), scratch.chances[j], n)


@inlined
def _set_effects(b: int, columns: Floats, nests: int, n: int, scratch: Scratch) -> None:
    """Fill `effects`, and the rhos' `moves`."""
    u, means = scratch.spare[0], scratch.nest_sums
    if not nests:
        for j in range(len(columns)):
            value, chances, effects = columns[j, b], scratch.chances[j], scratch.effects[j]
            for r in range(0, n, LANES):
                store(effects, r, load(chances, r) * (value - load(u, r)))
        return
    for p in range(len(scratch.moves)):
        _fill(scratch.moves[p], 0.0, n)
    for h in range(nests):
        _fill(means[h], 0.0, n)
    for j in range(len(columns)):
        _add(means[scratch.nest_of[j]], columns[j, b], scratch.within[j], n)
    for j in range(len(columns)):
        h, value, chances = scratch.nest_of[j], columns[j, b], scratch.chances[j]
        rho, steepness = scratch.rhos[h], 1.0 / (1.0 - scratch.rhos[h])
        for r in range(0, n, LANES):
            store(
                scratch.effects[j], r, load(chances, r) * ((value - rho * load(means[h], r)) * steepness - load(u, r))
            )
        for r in range(0, n if scratch.places[h] >= 0 else 0, LANES):
            entropy, move = load(scratch.entropies[h], r), scratch.moves[scratch.places[h]]
            own = (load(scratch.logs[j], r) + entropy) * steepness - entropy
            store(move, r, load(move, r) + load(chances, r) * (value * own + load(u, r) * entropy))


@inlined
def _set_moves(
    x2: Floats, start: int, n: int, tastes: Tastes, coefficients: Floats, traits: Floats, scratch: Scratch
) -> None:
    """Those of the tastes: the sum over j of du / dV_j x_jk, times d coefficient_k / d theta."""
    move = scratch.spare[1]
    for k in range(x2.shape[1]):
        _fill(move, 0.0, n)
        for j in range(len(x2)):
            _add(move, x2[j, k], scratch.effects[j], n)
        if tastes.sign[k] != 0.0:
            _multiply(move, move, coefficients[k][start:], n)
        for position in range(tastes.starts[k], tastes.starts[k + 1]):
            p = tastes.by_term[position]
            _multiply(scratch.moves[p], move, traits[tastes.trait[p]][start:], n)


@inlined
def _add_column(
    b: int,
    market_weight: float,
    start: int,
    n: int,
    pieces: Pieces,
    weights: Floats,
    traits: Floats,
    scratch: Scratch,
    out: Totals,
    first: int,
    last: int,
) -> None:
    """Add to the sums and derivatives of column b's pieces, in the market of the rows from `first` up to `last`."""
    u, weighted = scratch.spare[0], scratch.spare[1]
    for piece in range(pieces.starts[b], pieces.starts[b + 1]):
        _multiply(weighted, weights[start:], traits[pieces.traits[piece]][start:], n)
        out.sums[piece] += market_weight * _dot(weighted, u, n)
        if pieces.everyone[b]:
            continue
        for j in range(last - first):
            out.pulls[first + j, piece] += market_weight * _dot(weighted, scratch.effects[j], n)
        for p in range(len(scratch.moves)):
            out.slopes[piece, p] += market_weight * _dot(weighted, scratch.moves[p], n)


@inlined
def _add_squares(
    b: int,
    columns: Floats,
    start: int,
    n: int,
    pieces: Pieces,
    weights: Floats,
    traits: Floats,
    scratch: Scratch,
    squares: Floats,
) -> None:
    both, weighted = scratch.spare[0], scratch.spare[1]
    for other in range(b + 1):
        market_weight = scratch.shared[b, other]
        if market_weight == 0.0:
            continue
        _set_means(columns, b, other, pieces.everyone[b] and pieces.everyone[other], n, scratch)
        _multiply(both, both, weights[start:], n)
        for piece in range(pieces.starts[b], pieces.starts[b + 1]):
            _multiply(weighted, both, traits[pieces.traits[piece]][start:], n)
            for second in range(pieces.starts[other], min(pieces.starts[other + 1], piece + 1)):
                squares[piece, second] += market_weight * _dot(weighted, traits[pieces.traits[second]][start:], n)
