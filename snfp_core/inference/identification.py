"""How well the instruments identify each parameter given the others, and how many clusters its estimate rests on.

The columns of D = de / d theta are the regressors of the linearised model, so tastes are tested as prices are.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from snfp_core.design.clustering import with_overlap
from snfp_core.inference.sandwich import clustered
from snfp_core.kernel.records import Flags, Floats
from snfp_core.moments.family import Contribution
from snfp_core.moments.passes import Passes, Sums
from snfp_core.moments.scatter import BlockScatters, Score, add_scatters, block_scatters
from snfp_core.runner import Runner

MOST_BIAS = 0.45  # standard errors. A 95% interval then still covers in 92.6%
_ABSORBED = 1e-16  # the share of a column of D that the instruments explain, when that is only rounding error


@dataclass(frozen=True)
class Strength:
    """By parameter, with NaN for those that were not tested."""

    conditional_f: Floats
    bias: Floats  # that many instruments cause, in standard errors
    effective_clusters: Floats


@dataclass(frozen=True)
class _Direction:
    """D c is what the other regressors leave of one, in a 2SLS regression."""

    c: Floats  # P
    first_stage: Floats  # its coefficients on Z, L
    basis: Floats  # (q + 1) x L: the standardised moments that the others don't use up. The first is its own
    signal: float  # |R G c|^2


def absorbed(sums: Sums, first_root: Floats) -> Flags:
    """The parameters that move the residuals in a way that no instrument sees, because the effects take it up."""
    explained = ((first_root @ sums.G) ** 2).sum(axis=0)
    return (explained <= _ABSORBED * sums.derivative_squares) & (sums.derivative_squares > 0)


def strength(passes: Passes, sums: Sums, estimated: Flags, tested: Flags, A: Floats, run: Runner) -> Strength:
    """One pass at `sums.theta`. The derivatives of `passes` must be net of the effects.

    With v = D c - Z pi the first stage's residual, and variances clustered and taken over `basis`:
    - F = signal / trace Var(Z'v): Sanderson and Windmeijer's (2016) conditional F, in its effective form;
    - bias = -trace Cov(Z'v, Z'e) / signal, over the q surplus moments: Nagar's approximation.
    With gamma_c the sum over a cluster's rows of (A z_j)^2, which is its share of the variance if shocks are alike,
    the effective clusters are (sum of gamma_c)^2 / sum of gamma_c^2 (Carter, Schnepel and Steigerwald 2017).
    """
    root, ways = passes.balanced_root(sums), passes.clustering.ways
    positions = np.flatnonzero(tested & estimated)
    directions = _directions(root, passes.first_root, sums.G, estimated, positions)
    task = partial(_block_scores, passes, sums.theta, root, directions, A)
    scatters = add_scatters(run.map(task, passes.blocks.indices, "Identification"))

    # The scores lie side by side: gamma (P), the standardised moments (L), and each direction's (q + 1).
    count = len(estimated)
    moments = slice(count, count + len(root))
    covariances = [clustered(scatters, some, centred=True) for some in {ways, ways[:1], ways[-1:]}]
    of_surveys = root @ sums.scatters.of_surveys @ root.T
    conditional_f, bias = np.full((2, count), np.nan)
    start = moments.stop
    for position, direction in zip(positions, directions, strict=True):
        own = slice(start, start + len(direction.basis))
        start = own.stop
        S = max(covariances, key=lambda candidate: np.trace(candidate[own, own]))  # two ways may come out too small
        conditional_f[position] = direction.signal / max(np.trace(S[own, own]), 1e-300)
        with_shock = np.trace((S[own, moments] @ direction.basis.T)[1:, 1:])
        variance = direction.basis[0] @ (S[moments, moments] + of_surveys) @ direction.basis[0]
        bias[position] = -with_shock / np.sqrt(max(variance * direction.signal, 1e-300)) if variance > 0 else 0.0

    squares = np.max([np.diag(scatters.by[way].squares)[:count] for way in ways], axis=0)
    effective = np.divide(scatters.total[:count] ** 2, squares, out=np.full(count, np.nan), where=squares > 0)
    if sums.scatters.surveyed:  # only the rest of the variance rests on clusters
        whole, known = (np.diag(A @ S @ A.T) for S in (clustered(sums.scatters, ways), sums.scatters.of_surveys))
        effective *= np.divide(whole, whole - known, out=np.ones(count), where=whole > known).clip(1) ** 2
        effective = np.minimum(effective, max(scatters.by[way].groups for way in ways))
    return Strength(conditional_f, bias, effective)


def _directions(
    root: Floats, first_root: Floats, G: Floats, estimated: Flags, positions: np.ndarray
) -> list[_Direction]:
    standardised = root @ G
    norms = np.linalg.norm(standardised, axis=0)
    columns = standardised[:, estimated] / norms[estimated]
    surplus = np.linalg.svd(columns)[0][:, estimated.sum() :].T
    directions = []
    for position in positions:
        others = estimated & (np.arange(len(estimated)) != position)
        c = np.zeros(len(estimated))
        c[position] = 1.0
        c[others] = (
            -np.linalg.lstsq(standardised[:, others] / norms[others], standardised[:, position])[0] / norms[others]
        )
        left = standardised @ c
        signal = float(left @ left)
        first_stage = first_root.T @ first_root @ G @ c
        directions.append(_Direction(c, first_stage, np.vstack([left / np.sqrt(signal), surplus]), signal))
    return directions


def _block_scores(
    passes: Passes, theta: Floats, root: Floats, directions: list[_Direction], A: Floats, index: int
) -> BlockScatters:
    solved = passes.solve(theta, index)
    parts = [family.contribute(solved) for family in passes.families]
    *edges, summed = np.cumsum([part.instruments.shape[1] for part in parts])
    root = root[:, :summed]  # no row has a part in the micro moments

    pulls = sum(_scaled(part) @ rows for part, rows in zip(parts, np.split(A.T[:summed], edges), strict=True))
    scores = [Score(np.square(pulls), np.ones(len(parts[0].residuals)))]
    scores.append(_stacked(parts, [part.residuals for part in parts], root))
    for direction in directions:
        coefficients = np.split(direction.first_stage[:summed], edges)
        v = [p.derivatives @ direction.c - _scaled(p) @ pi for p, pi in zip(parts, coefficients, strict=True)]
        scores.append(_stacked(parts, v, direction.basis @ root))
    return block_scatters(parts[0].arrays, scores, passes.clustering, with_overlap(passes.clustering.ways))


def _scaled(part: Contribution) -> Floats:
    return part.instruments if part.scale is None else part.instruments * part.scale[:, None]


def _stacked(parts: list[Contribution], residuals: list[Floats], transform: Floats) -> Score:
    """Every family's instruments times its residual, as one score."""
    if len(parts) == 1:
        return Score(parts[0].instruments, residuals[0], transform)
    products = [part.instruments * values[:, None] for part, values in zip(parts, residuals, strict=True)]
    return Score(np.hstack(products), np.ones(len(residuals[0])), transform)
