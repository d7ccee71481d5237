"""The [data] table of the config file. Each record is one table, and its fields are the keys."""

import codecs
import math
import re
from dataclasses import MISSING, dataclass, field, fields, replace
from datetime import date
from pathlib import Path
from typing import Any, Literal

from snfp_core.errors import InputError
from snfp_core.validation import require, tidy

Values = tuple[str | int, ...]
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]

_SCANNER = ("table", "iri", "nielsen", "dominicks")
_VENDORS = _SCANNER[1:]
_WEEK_FORMATS = ("counter", "year_week", "day_first", "month_first", "month", "quarter", "year")
# A key that a layout would ignore is refused, so that nobody believes it took effect.
_LAYOUTS_OF = {
    **dict.fromkeys(("category", "attributes"), _VENDORS),
    **dict.fromkeys(("product", "mapping"), _SCANNER),
    **dict.fromkeys(("unit_ounces", "stub_category"), ("iri",)),
    **dict.fromkeys(("size_column", "size_includes_multi"), ("nielsen",)),
    **dict.fromkeys(("columns", "week_format", "week_one", "week_starts", "long_years"), ("table",)),
    **dict.fromkeys(("sheet", "text"), ("table", "markets")),
    "size_unit": ("table", "nielsen", "dominicks"),
}


@dataclass(frozen=True)
class Columns:
    """Role = column. A role that is not given defaults to its own name."""

    store: str | None = None
    week: str | None = None
    product: str | None = None
    units: str | None = None
    price: str | None = None
    revenue: str | None = None
    size: str | None = None
    firm: str | None = None
    upc: str | None = None
    week_year: str | None = None

    def __post_init__(self) -> None:
        if self.price and self.revenue:
            raise InputError("[data.columns] revenue: price is given too. Name one of the two.")


@dataclass(frozen=True)
class Filter:
    start: date | None = None
    end: date | None = None
    weeks: tuple[int, int] | None = None
    channel: Values = ()
    region: Values = ()
    only: dict[str, Values] = field(default_factory=dict)
    exclude: dict[str, Values] = field(default_factory=dict)

    def __post_init__(self) -> None:
        tidy(self, "data.filter")
        if self.start and self.end:
            require(self.start <= self.end, "[data.filter] end", str(self.end), f"a date from {self.start} on")
        if self.weeks:
            require(self.weeks[0] <= self.weeks[1], "[data.filter] weeks", list(self.weeks), "[first, last]")

    @property
    def required(self) -> dict[str, Values]:
        """Column: the values that a row must have there."""
        named = {"channel": self.channel, "region": self.region}
        return {name: values for name, values in named.items() if values} | self.only


@dataclass(frozen=True)
class Data:
    path: Path
    layout: Literal["table", "markets", "iri", "nielsen", "dominicks"] = "table"
    category: str | int | Values | None = None
    product: Literal["brand", "upc", "firm"] | None = None
    mapping: Path | None = None
    attributes: tuple[str, ...] = ()
    label: str | None = None
    columns: Columns = field(default_factory=Columns)
    filter: Filter = field(default_factory=Filter)
    on_return: Literal["drop", "error"] = "drop"
    settle_seconds: float = 2.0
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    text: tuple[str, ...] = ()
    week_format: str | None = None
    week_one: date | None = None
    week_starts: Weekday | None = None
    long_years: tuple[int, ...] | None = None
    unit_ounces: float | None = None
    stub_category: tuple[str, ...] | dict[str, tuple[str, ...]] = ()
    size_unit: Literal["ounces", "count", "grams", "milliliters"] = "ounces"
    size_column: str = "TOTAL_SIZE"
    size_includes_multi: bool = True

    def __post_init__(self) -> None:
        tidy(self, "data")
        for key in changed_keys(self):
            if self.layout not in (layouts := _LAYOUTS_OF.get(key, (self.layout,))):
                raise InputError(
                    f"[data] {key}: layout {self.layout!r} has no use for it. It is for {', '.join(layouts)}."
                )
        if self.layout in _VENDORS and not (self.categories and all(self.categories)):
            example = {"iri": "yogurt", "nielsen": "3603", "dominicks": "cer"}[self.layout]
            raise InputError(
                f'[data] category: layout {self.layout!r} needs it. Add one, as in category = "{example}".'
            )
        self._check_categories()
        if self.layout == "markets" and (self.filter.start or self.filter.end or self.filter.weeks):
            raise InputError('[data.filter]: layout "markets" has no weeks. Filter on a column with only or exclude.')
        for name in self.attributes:
            made_here = is_reserved(name, "year", "code", "cell", "key")
            require(not made_here, "[data] attributes", name, "the vendor's own name of a column, in capitals")
        require_positive("[data] unit_ounces", self.unit_ounces)
        require(0 <= self.settle_seconds <= 3600, "[data] settle_seconds", self.settle_seconds, "0 to 3600")
        if self.week_format is not None:
            known = self.week_format in _WEEK_FORMATS or _is_whole_pattern(self.week_format)
            wanted = f'{", ".join(_WEEK_FORMATS)}, or a pattern with the year and the month, such as "%y%m%d"'
            require(known, "[data] week_format", self.week_format, wanted)
        require(_is_encoding(self.encoding or "utf-8"), "[data] encoding", self.encoding, 'a name such as "cp1252"')

    @property
    def categories(self) -> tuple[str, ...]:
        listed = self.category if isinstance(self.category, tuple) else (self.category,) if self.category else ()
        return tuple(str(name).strip() for name in listed)

    def stub_categories(self, category: str) -> tuple[str, ...]:
        given = self.stub_category
        return given.get(category, ()) if isinstance(given, dict) else given

    def of_category(self, category: str) -> "Data":
        return replace(self, category=category, stub_category=self.stub_categories(category))

    def _check_categories(self) -> None:
        names = self.categories
        spellings = {name.lower().lstrip("0").removesuffix("s") for name in names}
        require(len(spellings) == len(names), "[data] category", list(names), "each category once")
        if isinstance(self.stub_category, dict):
            for name in self.stub_category:
                require(name in names, "[data] stub_category", name, f"one of the categories, {', '.join(names)}")
        elif self.stub_category and len(names) > 1:
            raise InputError(
                "[data] stub_category: with several categories, say whose stubs these are, as in "
                f'stub_category = {{ {names[0]} = "{self.stub_category[0]}" }}.'
            )
        if isinstance(self.category, tuple) and "category" in map(str.lower, self.attributes):
            raise InputError(
                "[data] attributes: a list of categories makes the column category itself. Remove it here."
            )


def is_reserved(name: str, *others: str) -> bool:
    """Whether the markets make a column of this name, or the estimator would take it for an id in PyBLP's spelling."""
    made = r"_.*|market(_size)?|share|price|quantity|lag\d*_price|(market|product|firm)_ids"
    return name in others or re.fullmatch(made, name) is not None


def changed_keys(record: Any) -> list[str]:
    """The keys that differ from their defaults."""
    defaults = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in fields(record)}
    return [name for name, default in defaults.items() if getattr(record, name) != default]


def require_positive(place: str, value: float | None) -> None:
    require(value is None or 0 < value < math.inf, place, value, "a positive number")


def _is_whole_pattern(pattern: str) -> bool:
    """Python passes over a week's number that comes without a weekday, which would put a whole year on one date."""
    codes = set(re.findall(r"%(.)", pattern))
    by_week = codes & set("UWV") and codes & set("aAwu")
    return bool(codes & set("cx") or (codes & set("YyG") and (codes & set("mbBj") or by_week)))


def _is_encoding(name: str) -> bool:
    try:
        return isinstance(codecs.decode(b"", name), str)
    except (LookupError, TypeError):
        return False
