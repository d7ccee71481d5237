"""Calls such as `blp(x)` in the instruments' formula: finding them, and naming the columns that they become."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from snfp_core.data.frames import Roles
from snfp_core.errors import InputError
from snfp_core.kernel.records import Floats

_OF_DEMAND = "[model] instruments"
HAUSMAN = "hausman"
NEST_SUM = "nest_sum"
WITHIN_MARKET = ("blp", "local", "quadratic", NEST_SUM)

_OPENING = rf"(?<![\w.`])({'|'.join((HAUSMAN, *WITHIN_MARKET))})\("
_ARGUMENTS = re.compile(r"\s*(\w+)\s*(?:,\s*(\w+)\s*)?((?:,\s*(?:time|within)\s*=\s*\w+\s*)*)")
_KEYWORD = re.compile(r"(\w+)\s*=\s*(\w+)")


@dataclass(frozen=True)
class Call:
    kind: str
    text: str
    column: str
    cell: tuple[str, ...] = ()  # of hausman() and nest_sum(): the columns that a row shares with the rows summed
    own: tuple[str, ...] = ()  # and the columns that mark the rows left out
    sides: tuple[str, ...] = ()  # of a within-market instrument: the firm's own products, and its rivals'
    radius: float = 0.0  # of local(): how near a neighbour is
    place: str = _OF_DEMAND  # in the config

    @property
    def names(self) -> list[str]:
        return [f"{self.text}[{side}]" for side in self.sides] or [self.text]

    @property
    def variables(self) -> list[str]:
        return [name for name in (self.column, *self.cell, *self.own) if name != "1"]

    def predicts(self, roles: Roles) -> bool:
        """Rivals' prices are endogenous too, so within a market their prediction stands in."""
        return self.kind in WITHIN_MARKET and self.column == roles.price

    def values(self, frame: pd.DataFrame) -> Floats:
        if self.column == "1":
            return np.ones(len(frame))
        if not pd.api.types.is_numeric_dtype(frame[self.column]):
            raise InputError(
                f"{self.place}: {self.text} needs numbers, and {self.column!r} holds text. Name another column."
            )
        return frame[self.column].to_numpy(float, na_value=np.nan)


def kinds_in(text: str) -> set[str]:
    return set(re.findall(_OPENING, text))


def extract(text: str, roles: Roles, nests: str = "", place: str = _OF_DEMAND) -> tuple[str, list[Call]]:
    """The formula with each call replaced by its columns, and the calls."""
    found: dict[str, Call] = {}

    def substitute(match: re.Match[str]) -> str:
        call = replace(_parse(match[1], match[2], roles, nests, place), place=place)
        found[call.text] = call
        return "(" + " + ".join(f"`{name}`" for name in call.names) + ")"

    text = re.sub(_OPENING + r"([^()]*)\)", substitute, text)
    if unparsed := re.search(_OPENING, text):
        raise InputError(
            f"{place}: {unparsed[1]}() takes a column's name, not an expression. Add the column to the data."
        )
    if nested := re.search(r"\w\([^()`]*\(`([^`]*)\[own\]` \+", text):
        raise InputError(f"{place}: {nested[1]} gives two columns, so it can't go inside a function. Use it as a term.")
    return text, list(found.values())


def _parse(kind: str, arguments: str, roles: Roles, nests: str, place: str) -> Call:
    match = _ARGUMENTS.fullmatch(arguments)
    text = f"{kind}({', '.join(part.replace(' ', '') for part in arguments.split(','))})"
    named = dict(_KEYWORD.findall(arguments))
    if not match or (kind != HAUSMAN and (match[2] or named)) or len(named) < arguments.count("="):
        example = "hausman(price) or hausman(price, region, within=division)" if kind == HAUSMAN else f"{kind}(x)"
        raise InputError(f"{place}: {text} has the wrong arguments. Write it like {example}.")
    column, own = match[1], match[2]
    if kind == NEST_SUM:
        if not nests:
            raise InputError(
                f"{place}: {text} needs nests, and the model has none. Name their column in [model] nests."
            )
        return Call(kind, text, column, cell=(nests,))
    if kind != HAUSMAN:
        return Call(kind, text, column, sides=("own", "rival") if roles.firm else ("rival",))
    time = named.get("time", roles.week)
    if roles.product is None or time is None:
        raise InputError(
            f"{place}: {text} needs to know the product and the period. Add product_ids to the data, and name the "
            "period's column, as in hausman(prices, time=quarter)."
        )
    within = (named["within"],) if "within" in named else ()
    if own in within:
        raise InputError(f"{place}: {text} leaves nothing to average over. Name a wider region in `within`.")
    return Call(kind, text, column, cell=(roles.product, time, *within), own=(own,) if own else ())
