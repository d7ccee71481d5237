"""The values of an expression's factors in one table: the agents', the products' or the purchases'."""

import ast
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from snfp_core.data.frames import as_text
from snfp_core.errors import InputError
from snfp_core.kernel.records import Floats
from snfp_core.model.expressions import column_named, shown

_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "I": np.asarray,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_ORDERS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class _Unusable(Exception):
    """Why a factor has no value."""


def product_of(factors: Iterable[str], frame: pd.DataFrame, place: str) -> Floats:
    """By row, with NaN where it is unknown. A factor of zero settles it, so a condition shields the rows it rejects."""
    product, zero = np.ones(len(frame)), np.zeros(len(frame), bool)
    for factor in factors:
        try:
            with np.errstate(all="ignore"):
                values = _number(ast.parse(factor, mode="eval").body, frame)
                product, zero = product * values, zero | (values == 0)
        except _Unusable as cause:
            raise InputError(f"{place}: {shown(factor)!r} can't be worked out. {cause}") from None
    return np.where(zero, 0.0, product)


def named_values(factor: str) -> Iterator[tuple[ast.Name, str]]:
    """Each column that the factor compares with a text, and that text."""
    for node in ast.walk(ast.parse(factor, mode="eval")):
        match node:
            case ast.Compare(left=ast.Name() as name, ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()]):
                for item in ast.walk(node.comparators[0]):
                    if isinstance(item, ast.Constant) and isinstance(item.value, str):
                        yield name, item.value


def _number(node: ast.expr, frame: pd.DataFrame) -> Floats:
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.full(len(frame), float(value))
        case ast.Name():
            return _numbers_in(frame[column_named(node)])
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            return -_number(inner, frame)
        case ast.UnaryOp(op=ast.Not(), operand=inner):
            return 1 - _truth(inner, frame)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](_number(left, frame), _number(right, frame))
        case ast.BoolOp(op=op, values=parts):
            truths = np.array([_truth(part, frame) for part in parts])
            decisive = float(isinstance(op, ast.Or))  # one such part settles it, even if others are unknown
            return np.where((truths == decisive).any(axis=0), decisive, truths.mean(axis=0))
        case ast.Compare(left=left, ops=ops, comparators=rights):
            links = zip([left, *rights], ops, rights, strict=False)
            return np.prod([_compared(*link, frame) for link in links], axis=0)
        case ast.Call(args=[inner], keywords=[]) if ast.unparse(node.func).removeprefix("np.") in _FUNCTIONS:
            return _FUNCTIONS[ast.unparse(node.func).removeprefix("np.")](_number(inner, frame))
    raise _Unusable(f"Use + - * / **, comparisons, and, or, not, and the functions {', '.join(_FUNCTIONS)}.")


def _truth(node: ast.expr, frame: pd.DataFrame) -> Floats:
    return np.abs(np.sign(_number(node, frame)))


def _numbers_in(column: pd.Series) -> Floats:
    """The pipeline keeps ids as text, though they may be numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(column)
    try:
        return np.array([*(float(str(value)) for value in distinct), np.nan])[codes]
    except ValueError:
        raise _Unusable(
            f"{column.name!r} holds text. Compare it with a value, as in {column.name} == {str(distinct[0])!r}."
        ) from None


def _compared(left: ast.expr, op: ast.cmpop, right: ast.expr, frame: pd.DataFrame) -> Floats:
    """1, 0, or NaN where a side is missing."""
    if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set) and right.elts:
        found = np.max([_compared(left, ast.Eq(), item, frame) for item in right.elts], axis=0)
        return found if isinstance(op, ast.In) else 1 - found
    if type(op) not in _ORDERS:
        raise _Unusable("Compare by == != < <= > >=, or with a list, as in firm in ['Alder', 'Birch'].")
    holds = _ORDERS[type(op)]
    if isinstance(left, ast.Name) and isinstance(right, ast.Constant):
        column = frame[column_named(left)]
        is_label = isinstance(op, ast.Eq | ast.NotEq) and not pd.api.types.is_numeric_dtype(column)
        if isinstance(right.value, str) or is_label:
            return _compared_as_text(column, holds, as_text(right.value), isinstance(op, ast.Eq | ast.NotEq))
    first, second = _number(left, frame), _number(right, frame)
    return np.where(np.isnan(first) | np.isnan(second), np.nan, holds(first, second))


def _compared_as_text(column: pd.Series, holds: Callable[[Any, Any], Any], text: str, equality: bool) -> Floats:
    """Dates are ISO text, which sorts as they do."""
    if pd.api.types.is_numeric_dtype(column) and not equality:
        raise _Unusable(f"{column.name!r} holds numbers. Compare it with a number, without quotes.")
    codes, distinct = pd.factorize(column)
    answers = [holds(as_text(value).removesuffix(" 00:00:00"), text) for value in distinct]
    return np.array([*answers, np.nan], float)[codes]
