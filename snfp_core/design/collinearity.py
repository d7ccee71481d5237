"""Dropping, by name, the columns that the effects or other columns explain."""

from dataclasses import replace
from functools import partial

import numpy as np

from snfp_core.data.store import Arrays
from snfp_core.design.problem import Dropped, Problem
from snfp_core.kernel.records import Floats
from snfp_core.notices import Notice, notice
from snfp_core.runner import Runner

_COLLINEAR = 1e-12  # the share of a column's squares that earlier columns leave unexplained


def drop_collinear(problem: Problem, raw_squares: Floats, run: Runner) -> Problem:
    """`raw_squares` is the diagonal of the gram matrix from before any effects were absorbed."""
    terms, gram = problem.terms, problem.gram
    count = len(terms.instruments)
    wiped = (np.diag(gram) <= _COLLINEAR * raw_squares) & (raw_squares > 0)
    in_z = _independent(gram, [i for i in range(count) if not wiped[i]])
    # An exogenous term stays in or out together with its own instrument, so those are considered first.
    order = sorted(range(len(terms.linear)), key=lambda i: terms.linear[i] in terms.endogenous)
    in_x = sorted(i - count for i in _independent(gram, [count + i for i in order if not wiped[count + i]]))

    absorbed = [name for name, gone in zip(terms.instruments + terms.linear, wiped[:-1], strict=True) if gone]
    linear = [name for i, name in enumerate(terms.linear) if i not in in_x and not wiped[count + i]]
    excluded = [name for i, name in enumerate(terms.instruments) if not (i in in_z or wiped[i] or name in linear)]
    dropped = Dropped([name for name in dict.fromkeys(absorbed) if name != "Intercept"], linear, excluded)
    return keep_columns(replace(problem, dropped=dropped), in_z, in_x, run)


def redundant_instruments(gram: Floats, raw_squares: Floats) -> list[int]:
    """The instruments that the effects or earlier ones explain. `raw_squares` has one entry for each."""
    varying = [i for i, raw in enumerate(raw_squares) if gram[i, i] > _COLLINEAR * raw]
    return sorted(set(range(len(raw_squares))) - set(_independent(gram, varying)))


def keep_columns(problem: Problem, in_z: list[int], in_x: list[int], run: Runner) -> Problem:
    """The problem with only these instruments and linear terms."""
    terms = problem.terms
    if len(in_z) < len(terms.instruments) or len(in_x) < len(terms.linear):
        problem = problem.rewritten(problem.blocks.name + "-kept", partial(_select, in_z, in_x), run)
    linear = [terms.linear[i] for i in in_x]
    terms = replace(
        terms,
        linear=linear,
        instruments=[terms.instruments[i] for i in in_z],
        endogenous=[name for name in terms.endogenous if name in linear],
    )
    root_mean_squares = np.sqrt(np.diag(problem.gram)[len(in_z) : -1] / problem.moment_rows)
    return replace(problem, terms=terms, scales=replace(problem.scales, linear=root_mean_squares.tolist()))


def causes(dropped: Dropped) -> dict[str, str]:
    """A sentence for each cause that dropped something, by the code of its warning."""
    reasons = {
        "absorbed_terms": (dropped.absorbed, "no variation is left once the effects are absorbed"),
        "collinear_terms": (dropped.collinear_terms, "zero, or a combination of other linear terms"),
        "collinear_instruments": (
            dropped.collinear_instruments,
            "zero, or a combination of earlier instruments",
        ),
    }
    return {code: f"Dropped {', '.join(names)}: {reason}." for code, (names, reason) in reasons.items() if names}


def dropped_notices(dropped: Dropped) -> list[Notice]:
    return [notice(code, cause) for code, cause in causes(dropped).items()]


def _select(in_z: list[int], in_x: list[int], arrays: Arrays, index: int) -> Arrays:
    return {"z": arrays["z"].take(np.array(in_z, int), axis=1), "x1": arrays["x1"].take(np.array(in_x, int), axis=1)}


def _independent(gram: Floats, candidates: list[int]) -> list[int]:
    """The candidates that earlier ones don't explain, by Gaussian elimination in order."""
    left = gram.copy()
    kept = []
    for i in candidates:
        if left[i, i] > _COLLINEAR * gram[i, i] and gram[i, i] > 0:
            kept.append(i)
            left -= np.outer(left[:, i], left[i] / left[i, i])
    return kept
