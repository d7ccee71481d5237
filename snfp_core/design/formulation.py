"""A model's formulas, checked against the data's columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from snfp_core.data.frames import Roles, require_columns
from snfp_core.design.clustering import Clustering
from snfp_core.design.micro_columns import micro_variables
from snfp_core.errors import InputError
from snfp_core.instruments.calls import HAUSMAN, Call, extract
from snfp_core.model.formulas import Formula
from snfp_core.settings import Spec

_LAGGED_PRICE = re.compile(r"lag\d*_prices?")
NUMBERED_INSTRUMENT = re.compile(r"demand_instruments(\d+)")


@dataclass(frozen=True)
class Formulation:
    roles: Roles
    linear: Formula
    random: Formula
    instruments: Formula
    calls: tuple[Call, ...]
    effects: dict[str, list[str]]  # each absorbed effect, and the columns that it interacts
    clustering: Clustering
    endogenous: tuple[str, ...]  # columns: price, shares, and those that the user names
    from_shares: tuple[str, ...]  # columns that move when shares do
    nests: str = ""  # a column
    table: str = "[model]"  # of the config
    micro_variables: tuple[str, ...] = ()

    @property
    def formulas(self) -> list[Formula]:
        return [self.linear, self.random, self.instruments]

    @property
    def utility_variables(self) -> list[str]:
        return self.linear.variables + self.random.variables

    @property
    def instrument_variables(self) -> list[str]:
        made = {name for call in self.calls for name in call.names}
        own = [name for name in self.instruments.variables if name not in made]
        return own + [name for call in self.calls for name in call.variables]

    @property
    def lags(self) -> list[str]:
        return [name for name in self.instrument_variables if _LAGGED_PRICE.fullmatch(name)]

    @property
    def variables(self) -> list[str]:
        """Every column of the data that a block is made from."""
        roles = self.roles
        names = ["_key", roles.market, roles.share, roles.price, *self.utility_variables, *self.instrument_variables]
        names += [name for columns in self.effects.values() for name in columns]
        names += [*self.clustering.variables, *self.micro_variables]
        if self.nests:
            names.append(self.nests)
        if self.calls and roles.firm:
            names.append(roles.firm)
        return list(dict.fromkeys(names))


def formulate(spec: Spec, columns: Sequence[str], from_shares: Sequence[str] = ()) -> Formulation:
    """`from_shares` are columns that were found to be made from the shares."""
    model, roles = spec.model, Roles.of(columns)
    instruments, calls = extract(_with_numbered(model.instruments, "demand_instruments", columns), roles, model.nests)
    formulation = Formulation(
        roles=roles,
        linear=Formula("[model] linear", model.linear),
        random=Formula("[model] random", model.random),
        instruments=Formula("[model] instruments", instruments, intercept=False),
        calls=tuple(calls),
        effects=_effects(model.absorb),
        clustering=Clustering.of(spec.estimation, columns),
        endogenous=(roles.price, roles.share, *from_shares, *model.endogenous),
        from_shares=(roles.share, *from_shares),
        nests=model.nests,
        micro_variables=tuple(micro_variables(spec.micro, columns)),
    )
    wanted = {
        "[model] linear": formulation.linear.variables,
        "[model] random": formulation.random.variables,
        "[model] nests": [model.nests] if model.nests else [],
        "[model] instruments": formulation.instrument_variables,
        "[model] absorb": [name for names in formulation.effects.values() for name in names],
        "[model] endogenous": list(model.endogenous),
    }
    for place, names in wanted.items():
        require_columns(names, columns, place)
    if roles.price not in formulation.utility_variables:
        raise InputError(f'[model] linear: no term involves {roles.price!r}. Add one, as in "1 + {roles.price}".')
    _refuse_endogenous_instruments(formulation)
    for name in model.endogenous:
        if name not in formulation.utility_variables:
            raise InputError(
                f"[model] endogenous: {name!r} is in no linear or random term. Add it there, or take it out."
            )
    return formulation


def formulate_costs(spec: Spec, columns: Sequence[str], from_shares: Sequence[str] = ()) -> Formulation:
    """The formulas of [supply], with the cost terms as the linear ones."""
    assert spec.supply is not None
    supply, roles, place = spec.supply, Roles.of(columns), "[supply] instruments"
    text = _with_numbered(supply.instruments, "supply_instruments", columns)
    instruments, calls = extract(text, roles, spec.model.nests, place)
    formulation = Formulation(
        roles=roles,
        linear=Formula("[supply] costs", supply.costs),
        random=Formula("", ""),
        instruments=Formula(place, instruments, intercept=False),
        calls=tuple(calls),
        effects=_effects(supply.absorb),
        clustering=Clustering.of(spec.estimation, columns),
        endogenous=(roles.price, roles.share, *from_shares),
        from_shares=(roles.share, *from_shares),
        table="[supply]",
    )
    require_columns(formulation.linear.variables, columns, "[supply] costs")
    require_columns(formulation.instrument_variables, columns, place)
    require_columns([name for names in formulation.effects.values() for name in names], columns, "[supply] absorb")
    if moving := sorted(formulation.linear.unvouched_variables.intersection(formulation.endogenous)):
        raise InputError(
            f"[supply] costs: {moving[0]!r} moves with the cost shock, and marginal costs must be constant. Take it "
            "out. If it cancels in the term, or to take it as given as PyBLP would, wrap the term in exogenous()."
        )
    _refuse_endogenous_instruments(formulation)
    if predicting := [call.text for call in calls if call.predicts(roles)]:
        raise InputError(f"{place}: {predicting[0]} is built from prices, which move with the cost shock. Take it out.")
    other_prices = {*formulation.lags, *(call.text for call in calls if call.column in formulation.endogenous)}
    for formula in (formulation.linear, formulation.instruments):
        if shared := sorted(other_prices & formula.unvouched_variables):
            raise InputError(
                f"{formula.place}: {shared[0]} serves demand because it shares this row's cost shock, and so can't "
                "serve supply. Take it out, or wrap it in exogenous() if you hold that it shares none."
            )
    return replace(formulation, endogenous=())  # what is left of those, the user has vouched for


def _effects(absorb: Sequence[str]) -> dict[str, list[str]]:
    return {effect: [_bare(part) for part in effect.split(":")] for effect in absorb}


def _with_numbered(text: str, stem: str, columns: Sequence[str]) -> str:
    """PyBLP's numbered instruments are used as PyBLP uses them: unasked, unless the user names others."""
    numbers = {name: int(match[1]) for name in columns if (match := re.fullmatch(rf"{stem}(\d+)", str(name)))}
    numbered = " + ".join(sorted(numbers, key=numbers.__getitem__))
    if numbered:
        text = re.sub(rf"\b{stem}\b", f"({numbered})", text)
    return text.strip() or numbered


def _refuse_endogenous_instruments(formulation: Formulation) -> None:
    place = formulation.instruments.place
    for name in formulation.endogenous:
        if name in formulation.instruments.unvouched_variables:
            why = " (it is made from the shares)" if name in formulation.from_shares[1:] else ""
            raise InputError(
                f"{place}: {name!r} is endogenous{why}, so it can't be an instrument. Take it out. If it "
                "cancels in the term, as when a cost is worked out from price and margin, wrap the term in exogenous()."
            )
    for call in formulation.calls:
        if call.kind != HAUSMAN and call.column in formulation.endogenous and not call.predicts(formulation.roles):
            raise InputError(f"{place}: {call.text} is built from an endogenous column. Take it out.")


def _bare(name: str) -> str:
    """A column's name, without the C() that PyBLP's users put around it."""
    name = name.strip()
    return name[2:-1].strip() if name.startswith("C(") and name.endswith(")") else name
