"""Chamberlain's (1987) optimal instruments, E[d xi / d theta | Z], in the approximation that sets xi to zero."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snfp_core.data import absorb
from snfp_core.data.blocks import as_block, offsets_of, take, take_rows
from snfp_core.data.store import Arrays, Store
from snfp_core.design.collinearity import redundant_instruments
from snfp_core.design.expectation import Expectation
from snfp_core.design.problem import Problem, gram_of
from snfp_core.errors import ConvergenceError
from snfp_core.estimation.search import MOST_FAILURES
from snfp_core.inference.linearisation import LIFT
from snfp_core.kernel.records import Block, Flags, Floats
from snfp_core.kernel.responses import PriceSlopes
from snfp_core.model.choice import ChoiceModel
from snfp_core.model.parameters import Parameters, Part
from snfp_core.moments.demand import Demand
from snfp_core.runner import Runner
from snfp_core.wording import counted

WAY_OUT = "Remove [estimation] optimal_instruments to have the first round's estimate."
_BLOCKS = "optimal"
_CELLS = 4_000_000  # entries of J x J matrices held at once


def with_optimal_instruments(
    expectation: Expectation, parameters: Parameters, choice: ChoiceModel, theta: Floats, store: Store, run: Runner
) -> Problem:
    """The problem with one instrument for each free parameter of demand. Its blocks are kept in `store`.

    For beta it is the expected X1. For theta2 it is d delta / d theta2 in the market that the expected X1 and X2
    would give at `theta`, with xi = 0. The effects of `expectation.problem` must have been fitted at `theta`.
    """
    problem, scratch = expectation.problem, expectation.store
    blocks = problem.blocks
    expectation.fit(run)
    market = _ExpectedMarkets(expectation, parameters, choice, theta)
    failures, squares = 0, np.zeros(())
    for failed, part in run.map(market.store_instruments, blocks.indices, "Optimal instruments"):
        failures, squares = failures + failed, squares + part
    if failures > MOST_FAILURES * blocks.markets:
        raise ConvergenceError(
            f"No optimal instruments: at the predicted prices, the shares of {counted(failures, 'market')} are too "
            f"extreme to invert. Look for outliers in the instruments. {WAY_OUT}"
        )

    # Like any instruments, they are residualised on the effects.
    if problem.level_count:
        effects = absorb.fit_effects(blocks, problem.level_count, lambda index: scratch.load("raw-z", index)["z"])
        scratch.save("z-effects", 0, {"effects": effects})
    gram = np.asarray(sum(run.map(partial(_store_block, problem, scratch, store), blocks.indices)))

    names = [parameters.names[position] for position in _instrumented(parameters)]
    if redundant := redundant_instruments(gram, squares):
        raise ConvergenceError(
            f"No optimal instruments: that of {', '.join(names[position] for position in redundant)} is a combination "
            f"of the others and the effects, so the predicted prices vary too little to identify it. {WAY_OUT}"
        )
    terms = replace(problem.terms, instruments=[f"optimal[{name}]" for name in names])
    return replace(problem, blocks=replace(blocks, store=store, name=_BLOCKS), terms=terms, gram=gram)


@dataclass(frozen=True)
class _ExpectedMarkets:
    expectation: Expectation
    parameters: Parameters
    choice: ChoiceModel
    theta: Floats

    def store_instruments(self, index: int) -> tuple[int, Floats]:
        """Returns the number of markets that got no slopes, and each instrument's sum of squares.

        A row without instruments has no predicted price, and its own is endogenous, so the expected market lacks it.
        """
        problem, parameters = self.expectation.problem, self.parameters
        arrays = problem.blocks.arrays(index)
        used = arrays["used"]
        x1, x2 = self.expectation.columns(index, arrays)
        delta = x1 @ self.theta[parameters.beta]
        if problem.level_count:
            delta += Demand(problem).effects_in(index)

        columns = np.zeros((len(used), len(self.theta)))
        columns[:, parameters.beta] = x1 * used[:, None]
        failed = np.zeros(0, bool)
        if len(self.theta[parameters.theta2]) and used.any():
            expected = take_rows({**arrays, "x2": x2, "rows/delta": delta}, used)
            block = as_block({**expected, "shares": self._shares(expected)})
            columns[used, parameters.theta2], failed = self._slopes(block)
        z = columns[:, _instrumented(parameters)]
        self.expectation.store.save("raw-z", index, {"z": z})
        return int(failed.sum()), np.einsum("ij,ij->j", z, z)

    def _shares(self, arrays: Arrays) -> Floats:
        parts = offsets_of(np.diff(arrays["offsets"]) ** 2)[:-1] // _CELLS
        shares = []
        for number in np.unique(parts):
            some = take(arrays, np.flatnonzero(parts == number))
            unused = PriceSlopes(np.full(len(some["x2"]), -1.0), np.zeros_like(some["x2"]))
            theta2 = self.theta[self.parameters.theta2]
            shares.append(self.choice.respond(as_block(some), theta2, some["rows/delta"], unused).shares)
        return np.concatenate(shares)

    def _slopes(self, block: Block) -> tuple[Floats, Flags]:
        """d delta / d theta2 vanishes with a sigma, so one near zero is lifted. That gives the slope in its variance.

        Draws that don't average to zero add a slope that doesn't vanish, and that is taken off.
        """
        parameters, theta2 = self.parameters, self.parameters.theta2
        small = (np.abs(self.theta) * parameters.scale < LIFT) & parameters.free
        lifted = parameters.diagonal & small & ((parameters.lower >= 0) | (self.theta == 0))
        vanished = np.zeros_like(lifted)
        for position in np.flatnonzero(lifted):
            column = parameters.column_of(int(position))
            vanished |= column & small[column].all()

        found = self.choice.invert(block, np.where(lifted, LIFT / parameters.scale, self.theta)[theta2], slopes=True)
        slopes, failed = found.slopes, found.failed
        if vanished.any():
            at_zero = self.choice.invert(block, np.where(vanished, 0.0, self.theta)[theta2], slopes=True)
            slopes, failed = slopes - at_zero.slopes * vanished[theta2], failed | at_zero.failed
        return np.where(np.repeat(failed, block.sizes)[:, None], 0.0, slopes), failed


def _instrumented(parameters: Parameters) -> np.ndarray:
    """The places of demand's free parameters. As in any Z, the exogenous linear terms come first."""
    places = np.flatnonzero(parameters.free & ~parameters.of(Part.GAMMA))
    return places[np.argsort(parameters.endogenous[places], kind="stable")]


def _store_block(problem: Problem, scratch: Store, store: Store, index: int) -> Floats:
    arrays = problem.blocks.arrays(index)
    arrays["z"] = scratch.load("raw-z", index)["z"]
    if problem.level_count:
        arrays["z"] = arrays["z"] - absorb.by_row(arrays["levels"], scratch.load("z-effects")["effects"])
    store.save(_BLOCKS, index, arrays)
    return gram_of(arrays)
