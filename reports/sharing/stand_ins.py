"""Letters in place of values that may name a store, such as #A."""

import re
from string import ascii_uppercase

_PERIODS = ("date", "week", "month", "quarter", "year")
# Columns whose values say nothing of a store. Those of any other might, as a chain's or a region's do.
OPEN_COLUMNS = ("product", "product_ids", "upc", "brand", "firm", "firm_ids", "category", *_PERIODS)

_OPEN = "|".join(OPEN_COLUMNS)
# A level may hold brackets of its own. Where they don't pair up, it is taken to run to the end.
_LEVEL = r"\[(?:[^][]|\[[^][]*\])*\](?=$|[:,\]]| [-+*] )|\[.*"
_QUOTED = r"'[^']*'|\"[^\"]*\""
_TOKEN = re.compile(
    rf"""
    (?P<kept>
        \b(?:sigma|pi|mu|gamma|cov)\[                           # the start of a parameter's name
      | \b(?:C\((?:{_OPEN})\)|{_OPEN})\[[^\]]*\]                # a level of an open column
      | \b(?:{_OPEN})\ *[<>=!]=?\ *(?:[\d.]+|{_QUOTED})         # a comparison with its value
      | \b(?:lag\d+_price|(?:demand|supply)_instruments\d+)\b   # our own numbered columns
      | \*\*\ ?\d\b | (?<=[a-z])\(1\)                           # a power, or a count as in blp(1)
      | (?:^|(?<=[-+]\ ))[01](?=\ ?[-+]|$)                      # a formula's constant
    )
    | (?P<level>{_LEVEL})
    | {_QUOTED} | [^\W_]*\d[^\W_]*(?:\.\d+)?                   # anything quoted, or with a digit
    """,
    re.VERBOSE | re.DOTALL,
)


class StandIns:
    """A value has one stand-in throughout a report."""

    def __init__(self) -> None:
        self._given: dict[str, str] = {}

    def of(self, value: object) -> str:
        return self._given.setdefault(str(value), f"#{_letters(len(self._given))}")

    def within(self, name: str) -> str:
        """A term, a formula or a name of the user's, less its levels, its quoted text and its numbers."""

        def replaced(token: re.Match[str]) -> str:
            if token["level"]:
                return f"[{self.of(token[0][1:-1].removeprefix('T.'))}]"
            return token["kept"] or self.of(token[0].strip("'\""))

        return _TOKEN.sub(replaced, name)


def needs_stand_in(name: str) -> bool:
    return StandIns().within(name) != name


def _letters(number: int) -> str:
    """A to Z, then AA, as in a spreadsheet."""
    earlier, last = divmod(number, len(ascii_uppercase))
    return (_letters(earlier - 1) if earlier else "") + ascii_uppercase[last]
