"""Micro moments: g = the model's value of a statistic of consumers, less a survey's.

They are ratios of sums over markets, so no row or market has a part in them of its own. Their noise is the survey's,
which is independent of the other moments'. They stack after those.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snfp_core.design.problem import MicroTargets, inverse_cholesky
from snfp_core.kernel.records import Floats
from snfp_core.model.choice import ChoiceModel
from snfp_core.model.inverted import Inversion
from snfp_core.model.micro_statistics import PieceSums
from snfp_core.moments.family import Solved


class Surveyed(NamedTuple):
    g: Floats
    G: Floats
    covariance: Floats


@dataclass(frozen=True)
class Micro:
    targets: MicroTargets
    theta2: slice

    @property
    def first_root(self) -> Floats:
        return inverse_cholesky(self.targets.first_covariance)

    def contribute(self, choice: ChoiceModel, solved: Solved) -> PieceSums:
        inversion = Inversion(solved.delta, solved.failed, solved.slopes, solved.influence)
        return choice.piece_sums(self.targets.statistics, solved.arrays, inversion, solved.theta[self.theta2])

    def finish(self, found: PieceSums, markets: int, columns: int) -> Surveyed:
        """From the sums over this many markets, for a G with this many columns.

        A draw of the markets shrinks the other moments and their covariance in proportion, so it does these too. A
        moment that is among nobody in the draw is left at zero.
        """
        targets, statistics = self.targets, self.targets.statistics
        share = markets / targets.markets
        fitted, gradient = statistics.at(found.sums)
        reached = statistics.counts(found.sums)[0] > 0
        G = np.zeros((len(fitted), max(columns, self.theta2.stop)))
        G[:, self.theta2] = gradient @ found.slopes
        covariance = targets.covariance(found) + np.diag(np.diag(targets.first_covariance) * ~reached)
        return Surveyed(share * (fitted - targets.values) * reached, share * G[:, :columns], share * covariance)
