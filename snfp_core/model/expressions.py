"""Arithmetic and conditions on a consumer's traits and the columns of what she buys.

Sums over consumers and products are quick when they separate. So an expression is multiplied out into a polynomial,
each of whose terms is some factors in her traits times some factors in the product's columns.
"""

import ast
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from snfp_core.errors import InputError

_QUOTED = re.compile(r"""('[^']*'|"[^"]*"|`[^`]*`)""")
_AS_PYTHON = {":": "*", "&": " and ", "|": " or ", "~": " not "}  # as in formulas, and in pandas' queries
_BACKTICKED = "_backticked_"
_HIGHEST_POWER = 4
BOUGHT = "1"  # a factor in the columns: like any, it is zero for a consumer who buys nothing


class Monomial(NamedTuple):
    """Each factor is the text of an expression."""

    traits: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()


Polynomial = dict[Monomial, float]
ONE: Polynomial = {Monomial(): 1.0}
_WORDS: dict[str, Polynomial] = {
    "all": ONE,
    "inside": {Monomial(columns=(BOUGHT,)): 1.0},
    "outside": {Monomial(): 1.0, Monomial(columns=(BOUGHT,)): -1.0},
}


@dataclass(frozen=True)
class Expression:
    place: str
    text: str

    @property
    def tree(self) -> ast.expr:
        try:
            return ast.parse(_as_python(self.text), mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            raise InputError(
                f'{self.place}: {self.text!r} can\'t be read. Write it like "log(income) * price", or a condition '
                "like \"firm == 'Alder' and age < 40\"."
            ) from None

    @property
    def variables(self) -> list[str]:
        return sorted(set(names_in(self.tree)) - set(_WORDS))

    def as_number(self, traits: Collection[str]) -> Polynomial:
        return self._number(self.tree, traits)

    def as_condition(self, traits: Collection[str]) -> Polynomial:
        """1 where it holds, and 0 elsewhere."""
        return self._condition(self.tree, traits)

    def _number(self, node: ast.expr, traits: Collection[str]) -> Polynomial:
        names = set(names_in(node))
        if names and names <= set(traits) - set(_WORDS):
            return self._factor(node, traits)
        match node:
            case ast.Constant(value=int() | float() as value):
                return plus({}, ONE, value)
            case ast.Name(id=word) if word in _WORDS:
                return _WORDS[word]
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self._number(inner, traits)
            case ast.UnaryOp(op=ast.USub(), operand=inner):
                return plus({}, self._number(inner, traits), -1.0)
            case ast.BinOp(op=ast.Add() | ast.Sub() as op, left=left, right=right):
                sign = 1.0 if isinstance(op, ast.Add) else -1.0
                return plus(self._number(left, traits), self._number(right, traits), sign)
            case ast.BinOp(op=ast.Mult(), left=left, right=right):
                return times(self._number(left, traits), self._number(right, traits))
            case ast.BinOp(op=ast.Div(), left=left, right=right):
                reciprocal = ast.BinOp(ast.Constant(1), ast.Div(), right)
                return times(self._number(left, traits), self._factor(reciprocal, traits))
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() as power)) if 0 < power <= _HIGHEST_POWER:
                return times(*[self._number(node.left, traits)] * power)
            case ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return self._condition(node, traits)
        return self._factor(node, traits)

    def _condition(self, node: ast.expr, traits: Collection[str]) -> Polynomial:
        if isinstance(node, ast.Name) and node.id in _WORDS:
            return _WORDS[node.id]
        match node:
            case ast.BoolOp(op=ast.And(), values=parts) if _is_mixed(node, traits):
                return times(*(self._condition(part, traits) for part in parts))
            case ast.BoolOp(op=ast.Or(), values=parts) if _is_mixed(node, traits):
                return _negated(times(*(_negated(self._condition(part, traits)) for part in parts)))
            case ast.UnaryOp(op=ast.Not(), operand=inner) if _is_mixed(node, traits):
                return _negated(self._condition(inner, traits))
            case ast.BoolOp() | ast.UnaryOp(op=ast.Not()) | ast.Compare():
                return self._factor(node, traits)
        return self._factor(ast.Compare(node, [ast.NotEq()], [ast.Constant(0)]), traits)

    def _factor(self, node: ast.expr, traits: Collection[str]) -> Polynomial:
        text = ast.unparse(node)
        if _is_mixed(node, traits):
            raise InputError(
                f"{self.place}: {shown(text)!r} mixes the consumer with her choice in a way that doesn't multiply out. "
                "Keep traits and products' columns in separate functions and comparisons, as in "
                '"log(income) * (price > 2)".'
            )
        of_traits = all(name in traits for name in names_in(node))  # so is a constant, which holds for everyone
        return {Monomial(traits=(text,)) if of_traits else Monomial(columns=(text,)): 1.0}


def plus(first: Polynomial, second: Polynomial, multiple: float = 1.0) -> Polynomial:
    total = dict(first)
    for term, coefficient in second.items():
        total[term] = total.get(term, 0.0) + multiple * coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def times(*polynomials: Polynomial) -> Polynomial:
    return reduce(_product, polynomials, ONE)


def reaches_outside(polynomial: Polynomial) -> bool:
    """Whether it may be other than zero for a consumer who buys nothing."""
    return any(not term.columns for term in polynomial)


def names_in(node: ast.AST) -> Iterator[str]:
    """Its variables. The names of functions are not among them."""
    if isinstance(node, ast.Name):
        yield column_named(node)
    for child in node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node):
        yield from names_in(child)


def variables_of(factors: Iterable[str]) -> list[str]:
    return sorted({name for factor in factors for name in names_in(ast.parse(factor, mode="eval"))})


def column_named(node: ast.Name) -> str:
    return shown(node.id).strip("`")


def shown(factor: str) -> str:
    """With backticks, as the user wrote it."""
    return re.sub(rf"{_BACKTICKED}([0-9a-f]*)", lambda found: f"`{bytes.fromhex(found[1]).decode()}`", factor)


def _as_python(text: str) -> str:
    parts = _QUOTED.split(text)
    parts[::2] = (part.translate(str.maketrans(_AS_PYTHON | {"\n": " "})) for part in parts[::2])
    parts[1::2] = (_BACKTICKED + part[1:-1].encode().hex() if part[0] == "`" else part for part in parts[1::2])
    return "".join(parts).strip()


def _is_mixed(node: ast.expr, traits: Collection[str]) -> bool:
    names = set(names_in(node))
    return not names.isdisjoint(_WORDS) or len({name in traits for name in names}) > 1


def _negated(condition: Polynomial) -> Polynomial:
    return plus(ONE, condition, -1.0)


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for left, coefficient in first.items():
        for right, other in second.items():
            columns = left.columns + right.columns
            columns = tuple(factor for factor in columns if factor != BOUGHT) or columns[:1]
            term = Monomial(tuple(sorted(left.traits + right.traits)), tuple(sorted(columns)))
            total = plus(total, {term: coefficient * other})
    return total
