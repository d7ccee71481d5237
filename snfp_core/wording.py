"""Counts and shares as a sentence says them."""

import math

_SMALLEST_PERCENT = 0.01


def counted(count: float, noun: str, plural: str = "") -> str:
    """As in "1 row" and "2,000 rows". The noun may bring its verb: `counted(n, "row has", "rows have")`."""
    return f"{count:,.0f} {agreeing(count, noun, plural)}"


def agreeing(count: float, singular: str, plural: str = "") -> str:
    """The words that go with this count. The plural adds an s, unless it is given."""
    return singular if round(count) == 1 else plural or f"{singular}s"


def percent(fraction: float) -> str:
    """To two digits. Rounding never turns some into none, or most into all."""
    size = 100 * fraction
    if 0 < size < _SMALLEST_PERCENT:
        return f"under {_SMALLEST_PERCENT}%"
    if -_SMALLEST_PERCENT < size < 0:
        return "about 0%"
    if 99.5 <= size < 100:
        return "over 99%"
    if not size or not math.isfinite(size):
        return f"{size:z.0f}%"
    rounded = float(f"{size:.2g}")
    return f"{size:,.{max(0, 1 - math.floor(math.log10(abs(rounded))))}f}%"
