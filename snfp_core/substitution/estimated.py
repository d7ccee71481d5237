"""An estimate together with its data, from which every block's demand and measures can be had."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from snfp_core.data.blocks import take
from snfp_core.data.frames import Frames, Roles
from snfp_core.data.store import Arrays
from snfp_core.design.advice import followed
from snfp_core.design.making import Design
from snfp_core.estimation.fit import Estimate
from snfp_core.inference.logit import Logits
from snfp_core.model.choice import choice_model
from snfp_core.model.conduct import Ownership, conduct_columns, ownership_of
from snfp_core.model.integration import Scheme
from snfp_core.model.parameters import Parameters
from snfp_core.moments.registry import parameters_of
from snfp_core.settings import Spec
from snfp_core.substitution.fitted_demand import FittedDemand, Preferences
from snfp_core.substitution.measures import Piece, measure, moments_of
from snfp_core.substitution.pairs import PairSums


@dataclass(frozen=True)
class Substitution:
    frames: Frames
    design: Design
    logits: Logits
    spec: Spec
    estimate: Estimate
    price_cap: float | None

    @property
    def roles(self) -> Roles:
        return Roles.of(self.frames.columns)

    @property
    def indices(self) -> list[int]:
        return self.design.problem.blocks.indices

    @property
    def parameters(self) -> Parameters:
        return parameters_of(self.design.problem, self.spec)

    @property
    def preferences(self) -> Preferences:
        parameters = self.parameters
        choice = choice_model(parameters, self.estimate.scheme, self.spec.seed)
        return Preferences(self.design.utility, parameters, choice, self.estimate.theta, self.price_cap)

    @property
    def followed(self) -> set[str]:
        return followed(self.spec, self.design, self.price_cap)

    def under(self, scheme: Scheme) -> "Substitution":
        return replace(self, estimate=replace(self.estimate, scheme=scheme))

    def markets_with(self, rows: int) -> int:
        """How many markets make a draw of about this many rows."""
        problem = self.design.problem
        return max(rows * problem.blocks.markets // problem.rows, 1)

    def read(self, index: int, extra: Iterable[str] = (), markets: int | None = None) -> tuple[Arrays, pd.DataFrame]:
        """A block, or its first markets, and its rows of the data."""
        arrays = self.design.problem.blocks.arrays(index)
        columns = self.frames.columns
        of_firms = [*conduct_columns(self.spec.conduct, columns), *({"market_size"} & set(columns))]
        frame = self.frames.read(index, [*self.roles.names, *self.design.utility.variables, *of_firms, *extra])
        frame = frame if arrays["kept"].all() else frame[arrays["kept"]]
        if markets is not None and markets < len(arrays["keys"]):
            arrays = take(arrays, np.arange(markets))
        return arrays, frame.iloc[: len(arrays["shares"])]

    def demand(self, index: int, extra: Iterable[str] = ()) -> FittedDemand:
        return FittedDemand.observed(self.preferences, *self.read(index, extra))

    def ownership(self, demand: FittedDemand) -> Ownership:
        return ownership_of(self.spec.conduct, demand.frame, demand.block.offsets)

    @property
    def owners_matter(self) -> bool:
        """Whether a merger changes whose profits count. Where the data name no firms, it joins products."""
        model = self.spec.conduct.model
        return model != "monopoly" and not (model == "single_product" and self.roles.firm)

    def measure(self, demand: FittedDemand, pairs: PairSums | None = None) -> Piece:
        """With markups, and the plain logit's elasticities to compare."""
        piece = measure(demand, self.ownership(demand), pairs)
        by_firm = self.roles.firm and self.owners_matter and not self.spec.conduct.ownership
        without = demand.frame[self.roles.firm].isna().to_numpy() if by_firm else np.zeros(len(demand.prices))
        piece.sums["without_firm"] = moments_of(without * 1.0)
        for method in self.logits.estimates:
            self._add_logit(piece, method)
        return piece

    def _add_logit(self, piece: Piece, method: str) -> None:
        """With a_j = p_j d utility_j / d p_j, the own elasticity is a_j (1 - s_j), and the others' is -a_j s_j."""
        demand, utility = piece.demand, self.design.utility
        values = {name: entry["estimate"] for name, entry in self.logits.estimates[method]["parameters"].items()}
        if utility.from_shares or not values.keys() & utility.priced:
            values = dict.fromkeys(utility.priced, np.nan)
        beta = np.array([values.get(name, 0.0) for name in utility.priced], float)
        pull = demand.slopes @ beta * demand.prices
        shares, sizes = demand.block.shares, demand.block.sizes
        piece.columns[f"own_price_{method}"] = pull * (1 - shares)
        piece.sums[f"own_price_{method}"] = moments_of(pull * (1 - shares))
        piece.sums[f"cross_price_{method}"] = moments_of(-pull * shares, np.repeat(sizes - 1.0, sizes))
