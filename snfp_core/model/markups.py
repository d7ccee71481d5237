"""Markups at the observed prices, and how they move with the parameters while shares stay as observed."""

from typing import NamedTuple

import numpy as np

from snfp_core.data.blocks import by_size, market_sums, offsets_of
from snfp_core.kernel.markup_loops import markups_block
from snfp_core.kernel.markup_records import Pricing, firm_buffers
from snfp_core.kernel.records import Block, Flags, Floats, workspace
from snfp_core.kernel.responses import PriceSlopes
from snfp_core.model.choice import ChoiceModel
from snfp_core.model.conduct import Ownership
from snfp_core.model.inverted import Inversion
from snfp_core.model.terms import Terms

_STEP = 1e-5  # of a central difference, relative to the size of what it moves


class PricedTerms(NamedTuple):
    """The derivatives in price of one block's terms, by row."""

    linear: Floats  # of the linear terms that involve price
    beta: Floats  # their coefficients
    random: Floats  # of every random term

    @classmethod
    def of(cls, terms: Terms, priced: list[str], slopes: Floats, beta: Floats) -> "PricedTerms":
        """`slopes` has a column for each of the `priced` terms, and `beta` starts with all the linear coefficients."""
        in_x1 = [position for position, name in enumerate(terms.linear) if name in priced]
        in_x2 = np.array([[name == term for term in terms.random] for name in priced], float)
        linear = slopes[:, [priced.index(terms.linear[position]) for position in in_x1]]
        return cls(linear, beta[in_x1], slopes @ in_x2.reshape(len(priced), -1))


class Markups(NamedTuple):
    """Rows of failed markets are zero. Those include markets where some demand slopes upward."""

    values: Floats
    slopes: Floats  # rows x parameters: in the priced betas, and then in theta2 if the inversion has slopes
    failed: Flags


def markups_of(
    choice: ChoiceModel, block: Block, theta2: Floats, inversion: Inversion, priced: PricedTerms, ownership: Ownership
) -> Markups:
    out = np.zeros((len(block.shares), 1 + len(priced.beta) + inversion.slopes.shape[1]))
    failed = inversion.failed.copy()
    fill = _fill_cournot if ownership.cournot else _fill_bertrand
    fill(choice, block, np.array(theta2, float), inversion, priced, ownership, out, failed)
    if not np.isfinite(out.sum()) or ownership.cournot:
        failed |= ~np.isfinite(market_sums(block.offsets, out.sum(axis=1)))
        out[np.repeat(failed, block.sizes)] = 0.0
    return Markups(out[:, 0], out[:, 1:], failed)


def _fill_bertrand(
    choice: ChoiceModel,
    block: Block,
    theta2: Floats,
    inversion: Inversion,
    priced: PricedTerms,
    ownership: Ownership,
    out: Floats,
    failed: Flags,
) -> None:
    rule, tastes, rhos = choice.for_kernel(theta2)
    by_row: list[np.ndarray] = [
        priced.linear @ priced.beta,
        priced.random,
        priced.linear,
    ]
    by_row += [ownership.owners, ownership.weights]
    pricing = Pricing(*(np.require(array, requirements=["C", "W"]) for array in by_row))
    work = workspace(block, rule, tastes)
    firms = firm_buffers(block, work, out.shape[1] - 1)
    slopes = np.ascontiguousarray(inversion.slopes)
    markups_block(block, rule, tastes, rhos, theta2, inversion.delta, slopes, pricing, work, firms, out, failed)


def _fill_cournot(
    choice: ChoiceModel,
    block: Block,
    theta2: Floats,
    inversion: Inversion,
    priced: PricedTerms,
    ownership: Ownership,
    out: Floats,
    failed: Flags,
) -> None:
    """These markups need the whole inverse of d s / d p, so their derivatives are central differences."""
    choice = choice.under(choice.for_kernel(theta2)[0])  # no step may change the rule
    count, point = len(priced.beta), np.concatenate([priced.beta, theta2])
    starts = offsets_of(block.sizes**2)

    def at(step: Floats) -> Floats:
        beta, tastes = np.split(point + step, [count])
        delta = inversion.delta + inversion.slopes @ step[count : out.shape[1] - 1]
        jacobians = choice.respond(block, tastes, delta, PriceSlopes(priced.linear @ beta, priced.random)).jacobians
        markups = np.full(len(delta), np.nan)
        for markets, rows in by_size(block.offsets):
            size = rows.shape[1]
            D = jacobians[starts[markets, None] + np.arange(size**2)].reshape(-1, size, size)
            downward = (np.diagonal(D, axis1=1, axis2=2) < 0).all(axis=1)
            weighted = ownership.matrices(rows[downward]) * np.linalg.inv(D[downward]).transpose(0, 2, 1)
            markups[rows[downward]] = -np.einsum("tjk,tk->tj", weighted, block.shares[rows[downward]])
        return markups

    out[:, 0] = at(np.zeros(len(point)))
    # A parameter at zero has no size of its own, and takes one from what it moves: alpha, or delta.
    alpha = np.abs(priced.linear @ priced.beta).max(initial=1e-6)
    betas = alpha / np.abs(priced.linear).max(axis=0, initial=1e-6)
    sizes = np.concatenate([betas, 1 / np.abs(inversion.slopes).max(axis=0, initial=1.0)])
    for position, size in enumerate(_STEP * np.maximum(sizes, np.abs(point[: len(sizes)]))):
        step = size * np.eye(len(point))[position]
        out[:, 1 + position] = (at(step) - at(-step)) / (2 * size)
