"""The names of a model's columns."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Terms:
    linear: list[str]  # the columns of X1
    random: list[str]  # of X2
    instruments: list[str]  # of Z. The exogenous linear terms come first
    endogenous: list[str]
    demographics: list[str] = field(default_factory=list)
    interactions: dict[str, list[str]] = field(default_factory=dict)  # the demographics of each random term
    lognormal: dict[str, float] = field(default_factory=dict)  # the sign of each lognormal coefficient
    own_nodes: bool = False
    effects: list[str] = field(default_factory=list)
    rhos: list[str] = field(default_factory=list)  # the names of the nests' parameters
    # With supply moments
    costs: list[str] = field(default_factory=list)  # the columns of X3
    priced: list[str] = field(default_factory=list)  # the terms that markups depend on, which are never none
