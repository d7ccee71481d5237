"""From the [micro] tables to pieces, and to the arrays that each block holds for them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from snfp_core.data.frames import Roles, as_text, require_columns, varies_within_market
from snfp_core.data.store import Arrays
from snfp_core.errors import InputError
from snfp_core.kernel.records import Floats, Indices
from snfp_core.model.agents import AgentTable
from snfp_core.model.expressions import ONE, Expression, Polynomial, column_named, reaches_outside, shown, times
from snfp_core.model.factors import named_values, product_of
from snfp_core.model.micro_statistics import COLUMNS, TRAITS, WEIGHTS, Statistics
from snfp_core.results import MicroFit
from snfp_core.settings import MicroMoment

SIZE = "market_size"
MATCHES = "block/micro-matches"  # for each of `MicroColumns.named`: the rows that have that value

Factors = tuple[str, ...]


class Column(NamedTuple):
    factors: Factors  # in the product's columns. With none, it is 1 for a consumer who buys nothing too
    markets: Factors  # conditions on the market
    by_size: bool


class Named(NamedTuple):
    """A value that some condition names. If no row has it, it is misspelt."""

    column: str
    value: str
    condition: str
    place: str
    of_agents: bool


@dataclass(frozen=True)
class MicroColumns:
    """The traits and columns of all pieces. Each has the place of the first moment that uses it."""

    traits: dict[Factors, str]
    columns: dict[Column, str]
    pieces: list[tuple[Column, Factors]]
    statistics: Statistics
    records: dict[str, MicroFit]  # what results say of each moment, before it has any numbers
    trait_names: list[str]

    @property
    def named(self) -> list[Named]:
        sides = [(factors, place, True) for factors, place in self.traits.items()]
        sides += [(column.factors + column.markets, place, False) for column, place in self.columns.items()]
        found = (
            Named(column_named(name), value, f"{name.id} == {value!r}", place, of_agents)
            for factors, place, of_agents in sides
            for factor in factors
            for name, value in named_values(factor)
        )
        return list(dict.fromkeys(found))

    def arrays(self, frame: pd.DataFrame, offsets: Indices, agents: pd.DataFrame) -> Arrays:
        """`agents` has a row for each column of the block's `agents`."""
        weights = np.column_stack([self._weights(column, frame, offsets) for column in self.columns])
        covered = np.repeat(weights > 0, np.diff(offsets), axis=0)
        columns = np.column_stack([product_of(one.factors, frame, place) for one, place in self.columns.items()])
        columns = np.where(covered, columns, 0.0)
        for (column, place), values in zip(self.columns.items(), columns.T, strict=True):
            _require_known(values, column.factors, frame, place)

        traits = np.array([product_of(factors, agents, place) for factors, place in self.traits.items()])
        for (factors, place), values in zip(self.traits.items(), traits, strict=True):
            if not np.isfinite(values).all():
                raise InputError(f"{place}: {spelt(factors)} is missing or infinite for some agents. Fill it in.")
        matches = [
            np.nansum(product_of([condition], agents if of_agents else frame, place))
            for _, _, condition, place, of_agents in self.named
        ]
        return {TRAITS: traits, COLUMNS: columns, WEIGHTS: weights, MATCHES: np.array(matches, float)}

    def _weights(self, column: Column, frame: pd.DataFrame, offsets: Indices) -> Floats:
        place = self.columns[column]
        chosen = product_of(column.markets, frame, place)
        _require_known(chosen, column.markets, frame, place)
        if (varying := varies_within_market(chosen, offsets)).any():
            raise InputError(
                f"{place} markets: {spelt(column.markets)} holds for only some products of market "
                f"{_market(frame, varying)}. Put a condition on products under `among`."
            )
        sizes = product_of([SIZE] * column.by_size, frame, place)
        if (bad := ~(np.isfinite(sizes) & (sizes > 0)) | varies_within_market(sizes, offsets)).any():
            raise InputError(
                f"{place} market_weights: {SIZE!r} is not one positive number in market {_market(frame, bad)}. "
                'Correct it, or set market_weights = "equal".'
            )
        return (chosen * sizes)[offsets[:-1]]


def micro_variables(moments: dict[str, MicroMoment], columns: Sequence[str]) -> list[str]:
    """Those of the data's columns that the moments may use."""
    names = {name for entry in moments.items() for one in _expressions(*entry) for name in one.variables}
    if any(moment.market_weights != "equal" for moment in moments.values()):
        names.add(SIZE)
    return [name for name in columns if name in names]


def micro_columns(moments: dict[str, MicroMoment], agents: AgentTable | None, data: Sequence[str]) -> MicroColumns:
    if agents is None:
        raise InputError(
            f"[micro.{next(iter(moments))}]: micro moments are about consumers' traits, and there is no table of "
            "agents. Name one under [agents], and use its traits in [model] demographics."
        )
    traits = [str(name) for name in agents.columns if name not in agents.by]
    used = sorted({name for entry in moments.items() for name in _traits_of(*entry, traits, data)})

    # Every part of every moment, as multiples of pieces.
    parts: dict[tuple[Column, Factors], Floats] = {}
    places: dict[tuple[Column, Factors], str] = {}
    records = {}
    for number, (name, moment) in enumerate(moments.items()):
        place, survey = (
            f"[micro.{name}]",
            [other for other in moments if _survey(other, moments) == _survey(name, moments)],
        )
        by_size = _by_size(name, moments, survey, data)
        sampled, sampled_markets = _sampled(name, moments, survey, traits)
        polynomials = [
            *_polynomials(name, moment, traits),
            Expression(f"{place} sampled", sampled).as_condition(traits),
        ]
        for part, polynomial in enumerate(polynomials):
            markets = _market_factors(place, sampled_markets if part == 4 else moment.markets)
            for term, coefficient in polynomial.items():
                piece = Column(term.columns, markets, by_size), term.traits
                parts.setdefault(piece, np.zeros((5, len(moments))))[part, number] += coefficient
                places.setdefault(piece, place)
        records[name] = _record(moment, sampled, by_size)

    pieces = sorted(parts)
    columns = {column: places[column, factors] for column, factors in pieces}
    of_traits = {factors: places[column, factors] for column, factors in pieces}
    surveys = [_survey(name, moments) for name in moments]
    statistics = Statistics(
        trait_of=np.array([list(of_traits).index(factors) for _, factors in pieces]),
        column_of=np.array([list(columns).index(column) for column, _ in pieces]),
        everyone=np.array([not column.factors for column in columns]),
        parts=np.stack([parts[piece] for piece in pieces], axis=2),
        sizes=np.array([moment.observations or 1 for moment in moments.values()], float),
        surveys=np.array([surveys.index(survey) for survey in surveys]),
    )
    return MicroColumns(of_traits, columns, pieces, statistics, records, used)


def spelt(factors: Iterable[str]) -> str:
    return repr(" * ".join(map(shown, factors)))


def _expressions(name: str, moment: MicroMoment) -> list[Expression]:
    texts = [(key, getattr(moment, key)) for key in ("mean", "among", "sampled", "markets")]
    texts += [("covariance", text) for text in moment.covariance]
    return [Expression(f"[micro.{name}] {key}", text) for key, text in texts if text.strip()]


def _traits_of(name: str, moment: MicroMoment, traits: list[str], data: Sequence[str]) -> set[str]:
    """The moment's variables that are the agents'. Any other must be a column of the data."""
    found = set()
    for expression in _expressions(name, moment):
        of_markets = expression.place.endswith(" markets")
        require_columns(expression.variables, data if of_markets else [*traits, *data], expression.place)
        own = set() if of_markets else set(expression.variables) & set(traits)
        if both := sorted(own & set(data)):
            raise InputError(
                f"{expression.place}: {both[0]!r} is a column of both the agents and the data. Rename one of the two."
            )
        found |= own
    if not found:
        raise InputError(
            f"[micro.{name}]: it names none of the agents' traits, so the shares already settle it and it says nothing "
            f"about tastes. Use one of {', '.join(traits)}."
        )
    return found


def _polynomials(name: str, moment: MicroMoment, traits: Collection[str]) -> list[Polynomial]:
    """What is summed for n, sum(a), sum(b) and sum(ab)."""
    among = _among(name, moment, traits)
    if moment.mean:
        return [among, {}, {}, times(among, Expression(f"[micro.{name}] mean", moment.mean).as_number(traits))]
    a, b = (Expression(f"[micro.{name}] covariance", text).as_number(traits) for text in moment.covariance)
    return [among, times(among, a), times(among, b), times(among, a, b)]


def _among(name: str, moment: MicroMoment, traits: Collection[str]) -> Polynomial:
    return Expression(f"[micro.{name}] among", moment.among).as_condition(traits)


def _market_factors(place: str, text: str) -> Factors:
    terms = Expression(f"{place} markets", text).as_condition(()) if text.strip() else ONE
    if len(terms) != 1 or (terms != ONE and text.strip() == "inside"):
        raise InputError(f'{place} markets: {text!r} is not about markets. Write a condition such as "year == 2019".')
    (term,) = terms
    return term.traits + term.columns


def _survey(name: str, moments: dict[str, MicroMoment]) -> tuple[str, str]:
    """Moments that are worked out from one table are of one survey. So are those that name one."""
    moment = moments[name]
    if moment.purchases:
        return "purchases", str(moment.purchases)
    return ("survey", moment.survey) if moment.survey else ("alone", name)


def _by_size(name: str, moments: dict[str, MicroMoment], survey: list[str], data: Sequence[str]) -> bool:
    """By default markets count by their size, where the data have one."""
    chosen = {moments[other].market_weights for other in survey} - {None}
    if len(chosen) > 1:
        raise InputError(
            f"[micro.{name}] market_weights: {' and '.join(survey)} are of one survey, which sampled markets in one "
            "way. Give them the same market_weights."
        )
    if "size" in chosen and SIZE not in data:
        raise InputError(f'[micro.{name}] market_weights: "size" needs a column {SIZE!r}. Add it, or use "equal".')
    return SIZE in data and "equal" not in chosen


def _sampled(name: str, moments: dict[str, MicroMoment], survey: list[str], traits: list[str]) -> tuple[str, str]:
    """The consumers whom `observations` counts, and their markets.

    One number for several moments of a survey is the whole survey's size. Otherwise it is the moment's own.
    """
    own, members = moments[name], [moments[other] for other in survey]
    if own.purchases or len({member.observations for member in members}) > 1:
        return own.sampled or own.among, own.markets
    amongs = [_among(other, moments[other], traits) for other in survey]
    widest = "all" if any(map(reaches_outside, amongs)) else "inside"
    stated = own.sampled or next((member.sampled for member in members if member.sampled), "")
    markets = dict.fromkeys(member.markets.strip() for member in members)
    anywhere = "" if "" in markets else " or ".join(f"({text})" for text in markets)
    return stated or (own.among if all(one == amongs[0] for one in amongs) else widest), anywhere


def _record(moment: MicroMoment, sampled: str, by_size: bool) -> MicroFit:
    return {
        "statistic": f"mean of {moment.mean}" if moment.mean else f"covariance of {' and '.join(moment.covariance)}",
        "among": moment.among,
        "markets": moment.markets or None,
        "market_weights": "size" if by_size else "equal",
        "survey": moment.survey or None,
        "sampled": sampled,
        "observations": moment.observations,
    }


def _require_known(values: Floats, factors: Factors, frame: pd.DataFrame, place: str) -> None:
    if (unknown := ~np.isfinite(values)).any():
        raise InputError(
            f"{place}: {spelt(factors)} is missing or infinite in market {_market(frame, unknown)}. Correct the data, "
            "or leave such markets out under `markets`."
        )


def _market(frame: pd.DataFrame, rows: np.ndarray) -> str:
    return as_text(frame[Roles.of(list(frame)).market].iloc[rows.argmax()])
