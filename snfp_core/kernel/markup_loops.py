"""Bertrand markups m and their derivatives in the parameters, with or without nests.

Consumer r has probabilities P_j and, within j's nest, C_j. With kappa = rho / (1 - rho) and ownership weights H,
the first-order condition of product j is

    F_j = s_j + E[alpha_j P_j u_j] = 0,        u_j = H_jj m_j + kappa (H_jj m_j - N_j) - A_j,

where A_j is the sum over k of H_jk m_k P_k, and N_j the sum over the nest of H_jk m_k C_k. That is s + M m = 0, so
dm = -M^-1 dF at fixed m. Each dF costs J R, and no J x J x P array is built.
"""

import math

from snfp_core.kernel.elementary import exp, log
from snfp_core.kernel.jit import called, inlined, loop
from snfp_core.kernel.linear import dot, subtract
from snfp_core.kernel.loops import prepare_market
from snfp_core.kernel.markup_records import FIRMS, PRICING, Firms, Pricing, sort_into_firms
from snfp_core.kernel.nested_records import RHOS, Rhos
from snfp_core.kernel.records import (
    BLOCK,
    FLAGS,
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
from snfp_core.kernel.simd import LANES, load, maximum, splat, store, total
from snfp_core.kernel.sweeps import combination


@loop(BLOCK, RULE, TASTES, RHOS, VECTOR, VECTOR, MATRIX, PRICING, WORKSPACE, FIRMS, MATRIX, FLAGS)
def markups_block(
    block: Block,
    rule: Rule,
    tastes: Tastes,
    rhos: Rhos,
    theta2: Floats,
    delta: Floats,
    slopes: Floats,
    pricing: Pricing,
    work: Workspace,
    firms: Firms,
    out: Floats,
    failed: Flags,
) -> None:
    """Fill `out` with m, dm / d (the priced betas) and dm / d theta2, side by side. `slopes` is d delta / d theta2.

    A market where some demand slopes upward joins the `failed` ones, whose rows are left as they were.
    """
    priced = pricing.columns.shape[1]
    for t in range(len(block.keys)):
        first, last = block.offsets[t], block.offsets[t + 1]
        width = prepare_market(block, t, rule, tastes, theta2, work)
        if failed[t]:
            continue
        x2, products = block.x2[first:last], last - first
        sort_into_firms(block, t, rhos, theta2, pricing, firms)
        if len(block.nests):
            _choose_in_nests(delta[first:last], x2, width, work, firms)
        else:
            _choose(delta[first:last], x2, width, work, firms)
        if not _factorise_conditions(first, products, width, pricing, work, firms):
            failed[t] = True
            continue

        sides = firms.sides
        for j in range(products):
            sides[j, 0] = block.shares[first + j]
        _solve(1, firms)
        for j in range(products):
            firms.markups[j] = out[first + j, 0] = -sides[j, 0]

        _set_gains(first, products, width, pricing, work, firms)
        for p in range(slopes.shape[1]):
            term = _set_moves(p, x2, slopes[first:last], width, tastes, work, firms)
            _differentiate(p, term, first, products, width, pricing, firms)
        _solve(priced + slopes.shape[1], firms)
        for j in range(products):
            for column in range(priced + slopes.shape[1]):
                out[first + j, 1 + column] = -sides[j, column]


@inlined
def _fill(row: Floats, value: float, width: int) -> None:
    for r in range(0, width, LANES):
        store(row, r, splat(value))


@inlined
def _choose(delta: Floats, x2: Floats, width: int, work: Workspace, firms: Firms) -> None:
    """Fill P."""
    chosen, coefficients = firms.chosen, work.coefficients
    for r in range(0, width, LANES):
        best = splat(0.0)
        for j in range(len(delta)):
            utility = combination(x2[j], coefficients, r) + delta[j]
            store(chosen[j], r, utility)
            best = maximum(best, utility)
        store(work.shift, r, best)
        store(work.inverse, r, exp(0.0 - best))
    _normalise(chosen, len(delta), width, work)


@called
def _normalise(utilities: Floats, count: int, width: int, work: Workspace) -> None:
    """Rows of utilities become logit probabilities. `work` holds the highest of them, and the outside good's term."""
    shift, denominator = work.shift, work.inverse
    for j in range(count):
        row = utilities[j]
        for r in range(0, width, LANES):
            term = exp(load(row, r) - load(shift, r))
            store(row, r, term)
            store(denominator, r, load(denominator, r) + term)
    for r in range(0, width, LANES):
        inverse = 1.0 / load(denominator, r)
        for j in range(count):
            store(utilities[j], r, load(utilities[j], r) * inverse)


@called
def _choose_in_nests(delta: Floats, x2: Floats, width: int, work: Workspace, firms: Firms) -> None:
    """Fill C and P."""
    nests, within, inclusive, sums = firms.counts[1], firms.within, firms.by_nest, firms.by_cell
    for h in range(nests):
        _fill(inclusive[h], -math.inf, width)
        _fill(sums[h], 0.0, width)
    for j in range(len(delta)):
        best = inclusive[firms.nest[j]]
        for r in range(0, width, LANES):
            utility = combination(x2[j], work.coefficients, r) + delta[j]
            store(within[j], r, utility)
            store(best, r, maximum(load(best, r), utility))
    for j in range(len(delta)):
        h = firms.nest[j]
        for r in range(0, width, LANES):
            term = exp((load(within[j], r) - load(inclusive[h], r)) * (1.0 + firms.kappa[h]))
            store(within[j], r, term)
            store(sums[h], r, load(sums[h], r) + term)

    for r in range(0, width, LANES):
        highest = splat(0.0)
        for h in range(nests):
            value = load(inclusive[h], r) + log(load(sums[h], r)) * (1.0 / (1.0 + firms.kappa[h]))
            store(inclusive[h], r, value)
            store(sums[h], r, 1.0 / load(sums[h], r))
            highest = maximum(highest, value)
        store(work.shift, r, highest)
        store(work.inverse, r, exp(0.0 - highest))
    _normalise(inclusive, nests, width, work)
    for j in range(len(delta)):
        h = firms.nest[j]
        for r in range(0, width, LANES):
            conditional = load(within[j], r) * load(sums[h], r)
            store(within[j], r, conditional)
            store(firms.chosen[j], r, conditional * load(inclusive[h], r))


@inlined
def _weight(row: int, k: int, first: int, pricing: Pricing) -> float:
    """H between a row of the block and product k of its market, if they are in one system of equations."""
    return pricing.weights[row, pricing.owners[first + k]] if pricing.weights.shape[1] else 1.0


@inlined
def _factorise_conditions(
    first: int, products: int, width: int, pricing: Pricing, work: Workspace, firms: Firms
) -> bool:
    """Fill `pulls` and the LU factors of M, whose entry jk is H_jk d s_k / d p_j. False if demand slopes upward.

    Where it slopes downward M is diagonally dominant, so no pivoting is needed.
    """
    chosen, order, nested = firms.chosen, firms.order, firms.counts[1] > 0
    for system in range(firms.counts[3]):
        start, size = firms.starts[system], firms.starts[system + 1] - firms.starts[system]
        members, matrix = order[start : start + size], firms.factor[start : start + size]
        for a in range(size):
            j = members[a]
            pulls, direct, row = firms.pulls[j], splat(0.0), matrix[a]
            for r in range(0, width, LANES):
                alpha = combination(pricing.x2[first + j], work.coefficients, r) + pricing.mean[first + j]
                pull = alpha * load(work.weights, r) * load(chosen[j], r)
                store(pulls, r, pull)
                direct += pull
            _negated_products(pulls, chosen, members, width, row)
            kappa = firms.kappa[firms.nest[j]] if nested else 0.0
            for b in range(size if nested else 0):
                if firms.nest[members[b]] == firms.nest[j]:
                    row[b] -= kappa * dot(pulls, firms.within[members[b]], width)
            row[a] += total(direct) * (1.0 + kappa)
            if not row[a] < 0.0:
                return False
            for b in range(size if pricing.weights.shape[1] else 0):
                row[b] *= _weight(first + j, members[b], first, pricing)

            # Eliminate the earlier rows from this one. The diagonal keeps the pivot's reciprocal.
            for b in range(a):
                row[b] *= matrix[b, b]
                subtract(row[b + 1 :], row[b], matrix[b, b + 1 :], size - b - 1)
            row[a] = 1.0 / row[a]
    return True


@inlined
def _negated_products(left: Floats, table: Floats, members: Indices, width: int, out: Floats) -> None:
    """out[b] = -left . table[members[b]], four at a time so that no sum waits for its last step."""
    last = len(members) - 1
    if not last:
        out[0] = -dot(left, table[members[0]], width)
        return
    for b in range(0, len(members), 4):
        t0, t1 = table[members[b]], table[members[min(b + 1, last)]]
        t2, t3 = table[members[min(b + 2, last)]], table[members[min(b + 3, last)]]
        s0 = s1 = s2 = s3 = splat(0.0)
        for r in range(0, width, LANES):
            x = load(left, r)
            s0, s1, s2, s3 = s0 - x * load(t0, r), s1 - x * load(t1, r), s2 - x * load(t2, r), s3 - x * load(t3, r)
        out[b], out[b + 1], out[b + 2], out[b + 3] = total(s0), total(s1), total(s2), total(s3)


@inlined
def _solve(columns: int, firms: Firms) -> None:
    """Replace the first columns of `sides` by M^-1 times them."""
    sides, order, factor = firms.sides, firms.order, firms.factor
    for system in range(firms.counts[3]):
        start, stop = firms.starts[system], firms.starts[system + 1]
        for column in range(0, columns, LANES):
            for a in range(start, stop):
                value = load(sides[order[a]], column)
                for b in range(start, a):
                    value -= factor[a, b - start] * load(sides[order[b]], column)
                store(sides[order[a]], column, value)
            for a in range(stop - 1, start - 1, -1):
                value = load(sides[order[a]], column)
                for b in range(stop - 1, a, -1):
                    value -= factor[a, b - start] * load(sides[order[b]], column)
                store(sides[order[a]], column, value * factor[a, a - start])


@inlined
def _valued(j: int, first: int, in_nest: bool, sums: Floats, width: int, pricing: Pricing, firms: Firms) -> int:
    """The row of `sums`, which are by owner or by owner `in_nest`, that holds what j's firm makes of them."""
    if not pricing.weights.shape[1]:
        return firms.cell[j] if in_nest else firms.owner[j]
    spare = len(sums) - 1
    _fill(sums[spare], 0.0, width)
    for group in range(firms.counts[2] if in_nest else firms.counts[0]):
        k = firms.first_of_cell[group] if in_nest else firms.first_of_owner[group]
        weight = pricing.weights[first + j, pricing.owners[first + k]]
        if weight != 0.0 and (not in_nest or firms.nest[k] == firms.nest[j]):
            subtract(sums[spare], -weight, sums[group], width)
    return spare


@inlined
def _set_gains(first: int, products: int, width: int, pricing: Pricing, work: Workspace, firms: Firms) -> None:
    """Fill u, and dF in the priced betas, which move alpha alone."""
    by_owner, by_cell, nested = firms.by_owner, firms.by_cell, firms.counts[1] > 0
    for f in range(firms.counts[0]):
        _fill(by_owner[f], 0.0, width)
    for cell in range(firms.counts[2]):
        _fill(by_cell[cell], 0.0, width)
    for j in range(products):
        subtract(by_owner[firms.owner[j]], -firms.markups[j], firms.chosen[j], width)
        if nested:
            subtract(by_cell[firms.cell[j]], -firms.markups[j], firms.within[j], width)

    for j in range(products):
        own = _weight(first + j, j, first, pricing) * firms.markups[j]
        gains, chosen, mean = firms.gains[j], firms.chosen[j], splat(0.0)
        lost = by_owner[_valued(j, first, False, by_owner, width, pricing, firms)]
        in_nest = by_cell[_valued(j, first, True, by_cell, width, pricing, firms) if nested else 0]
        for r in range(0, width, LANES):
            gain = own - load(lost, r)
            if nested:
                gap = own - load(in_nest, r)
                store(firms.gaps[j], r, gap)
                gain += firms.kappa[firms.nest[j]] * gap
            store(gains, r, gain)
            mean += gain * load(chosen, r) * load(work.weights, r)
        for column in range(pricing.columns.shape[1]):
            firms.sides[j, column] = pricing.columns[first + j, column] * total(mean)


@inlined
def _set_moves(p: int, x2: Floats, slopes: Floats, width: int, tastes: Tastes, work: Workspace, firms: Firms) -> int:
    """Fill `moves` with y, where d log P_j = y_j - the sum of P_k y_k. Returns parameter p's random term, or -1."""
    term, change = -1, firms.change
    for k in range(len(tastes.sign)):
        for position in range(tastes.starts[k], tastes.starts[k + 1]):
            term = k if tastes.by_term[position] == p else term
    for r in range(0, width, LANES):
        moved = load(work.traits[tastes.trait[p]], r) if term >= 0 else splat(0.0)
        if term >= 0 and tastes.sign[term] != 0.0:
            moved *= load(work.coefficients[term], r)
        store(change, r, moved)
        store(firms.weighted_change, r, moved * load(work.weights, r))
    for j in range(len(x2)):
        firms.loadings[j], firms.shifts[j] = x2[j, term] if term >= 0 else 0.0, slopes[j, p]
    if firms.counts[1]:
        _move_in_nests(p, len(x2), width, firms)
    return term


@called
def _move_in_nests(p: int, products: int, width: int, firms: Firms) -> None:
    """y = dV + kappa (dV - dI), where dI is the nest's sum of C dV. A change in rho acts as a dV of log C."""
    moves, inclusive = firms.moves, firms.by_nest
    for h in range(firms.counts[1]):
        _fill(inclusive[h], 0.0, width)
    for cell in range(firms.counts[2]):
        _fill(firms.by_cell[cell], 0.0, width)
    for j in range(products):
        h = firms.nest[j]
        for r in range(0, width, LANES):
            move, within = firms.loadings[j] * load(firms.change, r) + firms.shifts[j], load(firms.within[j], r)
            if firms.places[h] == p:
                move += log(within)
            store(moves[j], r, move)
            store(inclusive[h], r, load(inclusive[h], r) + within * move)
    for j in range(products):
        h, sums = firms.nest[j], firms.by_cell[firms.cell[j]]
        for r in range(0, width, LANES):
            move = load(moves[j], r) + firms.kappa[h] * (load(moves[j], r) - load(inclusive[h], r))
            store(moves[j], r, move)
            store(sums, r, load(sums, r) + firms.markups[j] * load(firms.within[j], r) * move)


@inlined
def _differentiate(p: int, term: int, first: int, products: int, width: int, pricing: Pricing, firms: Firms) -> None:
    """Fill parameter p's column of dF. Without nests, y is cheaper to work out again than to store."""
    mean_move, change, by_owner, nested = firms.mean_move, firms.change, firms.by_owner, firms.counts[1] > 0
    for j in range(products):
        chosen, sums, moves = firms.chosen[j], by_owner[firms.owner[j]], firms.moves[j]
        loading, shift, markup = firms.loadings[j], firms.shifts[j], firms.markups[j]
        opens = firms.first_of_owner[firms.owner[j]] == j
        for r in range(0, width, LANES):
            part = load(chosen, r) * (load(moves, r) if nested else loading * load(change, r) + shift)
            store(mean_move, r, load(mean_move, r) + part if j else part)
            store(sums, r, markup * part if opens else load(sums, r) + markup * part)

    for j in range(products):
        pulls, gains, moves, value = firms.pulls[j], firms.gains[j], firms.moves[j], splat(0.0)
        loading, shift = firms.loadings[j], firms.shifts[j]
        own = _weight(first + j, j, first, pricing) * firms.markups[j]
        lost = by_owner[_valued(j, first, False, by_owner, width, pricing, firms)]
        for r in range(0, width, LANES):
            move, mean = load(moves, r) if nested else loading * load(change, r) + shift, load(mean_move, r)
            value += load(pulls, r) * (load(gains, r) * (move - mean - mean) + own * mean - load(lost, r))
        if term >= 0 and pricing.x2[first + j, term] != 0.0:  # the parameter moves alpha too
            slope, chosen = pricing.x2[first + j, term], firms.chosen[j]
            for r in range(0, width, LANES):
                value += slope * load(firms.weighted_change, r) * load(chosen, r) * load(gains, r)
        extra = _nest_part(p, j, first, own, width, pricing, firms) if nested else 0.0
        firms.sides[j, pricing.columns.shape[1] + p] = total(value) + extra


@inlined
def _nest_part(p: int, j: int, first: int, own: float, width: int, pricing: Pricing, firms: Firms) -> float:
    """What nests add to dF_j."""
    h, value = firms.nest[j], splat(0.0)
    kappa, gaps, pulls, inclusive = firms.kappa[h], firms.gaps[j], firms.pulls[j], firms.by_nest[h]
    kappa_slope = (1.0 + kappa) ** 2 if firms.places[h] == p else 0.0
    lost = firms.by_cell[_valued(j, first, True, firms.by_cell, width, pricing, firms)]
    for r in range(0, width, LANES):
        gap = load(gaps, r)
        inner = gap * load(firms.mean_move, r) + (own - gap) * load(inclusive, r) - load(lost, r)
        value += load(pulls, r) * (kappa * inner + kappa_slope * gap)
    return total(value)
