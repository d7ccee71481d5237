"""Numbers as they are shown. A cell keeps the full value, for CSV, beside its rounded text."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import median
from typing import TypeGuard

from scipy.special import stdtrit

from snfp_core import wording

MISSING = "\N{EM DASH}"
MINUS = "\N{MINUS SIGN}"


@dataclass(frozen=True)
class Cell:
    value: float | None
    text: str
    error: "Cell | None" = None
    fill: str = ""

    def __str__(self) -> str:
        return self.text


class Parameter(str):
    """A parameter's name, which may be typeset with a Greek letter where a product's name never is."""


def exists(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def number(value: float | None, decimals: int | None = None) -> Cell:
    """Three decimals unless told, and more where a small number needs them."""
    if not exists(value):
        return Cell(None, MISSING)
    if decimals is None:
        decimals = 0 if abs(value) >= 1e4 else max(3, _decimals(value, 2))
    if value and (decimals > 7 or abs(value) >= 1e13):
        text = f"{value:.{min(max(decimals + math.floor(math.log10(abs(value))), 1), 5)}e}"
    else:
        text = f"{value:z,.{min(decimals, 7)}f}"
    return Cell(value, text.replace("-", MINUS))


def count(value: float | None) -> Cell:
    return number(value, 0)


def figure(value: float | None, digits: int = 3) -> Cell:
    """So many significant digits."""
    return number(value, _decimals(value, digits) if exists(value) else None)


def hundredfold(fraction: float | None) -> float | None:
    return None if fraction is None else 100 * fraction


def estimate(value: float | None, error: float | None) -> Cell:
    """An estimate with its standard error, both to the decimals that show two digits of the error."""
    if not exists(value) or not exists(error):
        return number(value)
    decimals = max(3, _decimals(error, 2), _decimals(value, 1))
    return replace(number(value, decimals), error=number(error, decimals))


def interval(lower: float | None, upper: float | None) -> list[Cell]:
    """Both ends, to the decimals that show two digits of their distance."""
    decimals = max(3, _decimals(upper - lower, 2)) if exists(lower) and exists(upper) else None
    return [number(lower, decimals), number(upper, decimals)]


def p_value(value: float | None) -> Cell:
    return Cell(value, "<0.001") if exists(value) and value < 0.001 else number(value, 3)


def reach_95(error: float, degrees: float | None) -> float:
    """Half the length of a 95% interval: by a t law, or without degrees of freedom by the normal."""
    return abs(error) * float(stdtrit(degrees or math.inf, 0.975))


def aligned(values: Iterable[float | None], digits: int = 3) -> list[Cell]:
    """A column with the same decimals throughout: those that give its typical entry so many digits."""
    entries = list(values)
    sizes = [abs(value) for value in entries if exists(value) and value]
    decimals = _decimals(median(sizes), digits) if sizes else 0
    return [number(value, decimals) for value in entries]


def percentages(fractions: Iterable[float | None], decimals: int = 1) -> list[Cell]:
    return [number(hundredfold(fraction), decimals) for fraction in fractions]


def percent(fraction: float | None) -> str:
    """For sentences."""
    return wording.percent(fraction).replace("-", MINUS) if exists(fraction) else MISSING


def plural(total: float | None, noun: str) -> str:
    return wording.counted(total, noun) if exists(total) else f"{MISSING} {noun}s"


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(value)))) if value else 0
