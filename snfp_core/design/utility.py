"""How the terms of utility move with price."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from snfp_core.design.formulation import Formulation
from snfp_core.kernel.records import Floats
from snfp_core.model.formulas import Columns, Formula
from snfp_core.wording import agreeing


@dataclass(frozen=True)
class Utility:
    price: str
    linear: Formula
    random: Formula
    names: list[str]  # of both formulas' columns, side by side
    priced: list[str]  # the distinct ones that involve price
    from_shares: list[str]  # the distinct ones that move when shares do
    instrumented: list[str]  # the distinct ones that involve an endogenous column other than price

    @classmethod
    def of(cls, formulation: Formulation, linear: Columns, random: Columns) -> "Utility":
        columns = [*linear.items(), *random.items()]

        def involving(wanted: Sequence[str]) -> list[str]:
            return list(dict.fromkeys(name for name, variables in columns if variables.intersection(wanted)))

        price = formulation.roles.price
        return cls(
            price=price,
            linear=formulation.linear,
            random=formulation.random,
            names=[name for name, _ in columns],
            priced=involving([price]),
            from_shares=involving(formulation.from_shares),
            instrumented=involving([name for name in formulation.endogenous if name != price]),
        )

    @property
    def plain(self) -> bool:
        """Whether price enters as itself and in no other way."""
        return self.priced == [self.price]

    @cached_property
    def proportional(self) -> bool:
        """Whether every priced column is price times something else, so that its slope is the same at all prices."""
        return self.plain or (self.linear.is_linear_in(self.price) and self.random.is_linear_in(self.price))

    @property
    def why_withheld(self) -> str:
        terms = len(self.from_shares)
        return (
            f"{', '.join(self.from_shares)} {agreeing(terms, 'moves', 'move')} with the shares when a price changes. "
            f"Elasticities, markups, surplus and scenarios would hold {agreeing(terms, 'it', 'them')} still, so they "
            "are withheld."
        )

    @property
    def variables(self) -> list[str]:
        return [self.price] if self.plain else [*self.linear.variables, *self.random.variables]

    def values(self, frame: pd.DataFrame, prices: Floats) -> Floats:
        """The priced columns at these prices, as rows x priced."""
        if self.plain:
            return prices[:, None]
        frame = frame.assign(**{self.price: prices})
        columns = np.hstack([self.linear.matrix(frame), self.random.matrix(frame)])
        return columns[:, [self.names.index(name) for name in self.priced]]

    def slopes(self, frame: pd.DataFrame, prices: Floats) -> Floats:
        """The priced columns' derivatives in price: central differences, good to ten digits for any smooth term."""
        if self.proportional:
            return self.values(frame, np.ones(len(prices)))
        step = 1e-5 * np.where(prices == 0, 1.0, np.abs(prices))
        below, here, above = (self.values(frame, prices + sign * step) for sign in (-1, 0, 1))
        left, right = (here - below) / step[:, None], (above - here) / step[:, None]
        # A term such as I(price > 3) jumps at 3. Take the side without the jump.
        jumps = np.abs(right - left) > 0.5 * (np.abs(right) + np.abs(left))
        return np.where(jumps, np.where(np.abs(left) < np.abs(right), left, right), (left + right) / 2)

    def selection(self, terms: list[str]) -> Floats:
        """The matrix that puts priced columns where they are among `terms`."""
        return np.array([[name == term for term in terms] for name in self.priced], float).reshape(len(self.priced), -1)

    def downward_sign(self, name: str, sample: pd.DataFrame) -> float:
        """The sign of a lognormal coefficient: such that utility falls with price, and positive for other terms."""
        if name not in self.priced:
            return 1.0
        slopes = self.slopes(sample, sample[self.price].to_numpy(float))[:, self.priced.index(name)]
        return 1.0 if np.nanmean(slopes) < 0 else -1.0
