"""The one validator of settings, for the config and the notebook alike.

It is guided by the records' annotations, and names every mistake at once.
"""

import datetime
import math
import os
import re
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from snfp_core.errors import InputError, suggest

Record = TypeVar("Record")
Place = tuple[str, ...]

BACKSLASH_ADVICE = "In double quotes a backslash starts an escape: write paths with / or in 'single quotes'."
_WANTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    Path: "a path in quotes",
    datetime.date: "a date such as 2012-01-31",
}
# PyBLP's names for the weightings. By spelling alone, its two-step "2s" would be led to our one-step "2sls".
_MEANT = {"1s": "2sls", "2s": "two_step"}
_LONGEST_LIST_SHOWN = 10


def build_record(kind: type[Record], table: dict[str, Any], folder: Path = Path()) -> Record:
    """A record from plain tables. Paths are taken relative to `folder`. The error has one line for each mistake."""
    return _Builder(folder, kind).convert(kind, table, ())


def tidy(record: Any, table: str) -> None:
    """Hold a record that was made in Python to its annotations, as `build_record` holds a file's tables."""
    place = tuple(filter(None, table.split(".")))
    given = {name: (kind, getattr(record, name), (*place, name)) for name, kind in _annotations(type(record)).items()}
    for name, value in _Builder(Path(), type(record)).convert_each(given).items():
        object.__setattr__(record, name, value)


def require(holds: bool, place: str, value: object, wanted: str) -> None:
    if not holds:
        raise InputError(f"{place}: {value!r} is not allowed. Use {wanted}.")


def all_keys(kind: Any, place: Place = ()) -> Iterator[Place]:
    """The place of every key and table below a record. Tables that the user names appear as NAME."""
    if is_dataclass(kind):
        for name, annotation in _annotations(kind).items():
            yield (*place, name)
            yield from all_keys(annotation, (*place, name))
    elif get_origin(kind) is not Literal:
        for argument in get_args(kind):
            yield from all_keys(argument, (*place, "NAME") if get_origin(kind) is dict else place)


class _Builder:
    def __init__(self, folder: Path, root: type) -> None:
        self._folder, self._root = folder, root

    def convert(self, kind: Any, value: Any, place: Place) -> Any:
        options = _options(kind)
        if _is_ready(kind, value):
            return value
        fitting = [option for option in options if _fits(option, value)]
        if not fitting:
            raise InputError(f"{_spell(place)}: {_show(value)} is not allowed. {_advice(options, value)}")
        kind = fitting[0]
        if is_dataclass(kind):
            return self._record(kind, value, place)
        if get_origin(kind) is dict:
            return self.convert_each({key: (get_args(kind)[1], item, (*place, key)) for key, item in value.items()})
        if get_origin(kind) is tuple:
            return self._tuple(get_args(kind), list(value) if isinstance(value, list | tuple) else [value], place)
        if isinstance(value, str) and re.search(r"[\x00-\x1f]" if kind is Path else r"[\x00-\x08]", value):
            raise InputError(f"{_spell(place)}: {value!r} holds a control character. {BACKSLASH_ADVICE}")
        if kind is Path:
            return Path(os.path.normpath(self._folder / os.path.expanduser(value.replace("\\", "/"))))
        if kind is datetime.date:
            return _as_date(value)
        return kind(value) if kind in (int, float) else value

    def _record(self, kind: Any, table: dict[str, Any], place: Place) -> Any:
        known = _annotations(kind)
        problems = [self._unknown(key, known, place) for key in table if key not in known]
        for entry in fields(kind):
            absent = entry.init and entry.name not in table and entry.default is entry.default_factory is MISSING
            # A misspelt key is one mistake, not two.
            if absent and not any(f"Did you mean {entry.name!r}" in problem for problem in problems):
                name = (*place, entry.name)
                shown = f"[{'.'.join(name)}]" if is_dataclass(known[entry.name]) else _spell(name)
                problems.append(f"{shown}: this is missing. Add it; it has no default.")
        given = {key: (known[key], item, (*place, key)) for key, item in table.items() if key in known}
        return kind(**self.convert_each(given, problems))

    def _tuple(self, kinds: tuple[Any, ...], items: list[Any], place: Place) -> tuple[Any, ...]:
        if kinds[-1] is Ellipsis:
            kinds = kinds[:1] * len(items)
        if len(kinds) != len(items):
            raise InputError(f"{_spell(place)}: {_show(items)} is not allowed. Use a list of {len(kinds)} values.")
        return tuple(
            self.convert_each({index: (kinds[index], item, place) for index, item in enumerate(items)}).values()
        )

    def convert_each(
        self, entries: dict[Any, tuple[Any, Any, Place]], earlier: list[str] | None = None
    ) -> dict[Any, Any]:
        converted, problems = {}, list(earlier or [])
        for key, entry in entries.items():
            try:
                converted[key] = self.convert(*entry)
            except InputError as error:
                problems.append(str(error))
        if problems:
            raise InputError("\n".join(problems))
        return converted

    def _unknown(self, key: str, known: dict[str, Any], place: Place) -> str:
        hint = suggest(key.strip().lower().replace("-", "_"), known)
        homes = [found[:-1] for found in all_keys(self._root) if found[-1] == key]
        if homes and (not hint.startswith("Did") or len(homes) == 1):
            tables = [f"in [{'.'.join(home)}]" if home else "at the top, above the first table" for home in homes]
            hint = f"It belongs {' or '.join(tables)}." + (f" {hint}" if hint.startswith("Did") else "")
        return f"{_spell((*place, key))}: there is no such key. {hint}"


def _annotations(kind: Any) -> dict[str, Any]:
    return _cached_annotations(kind)


@cache
def _cached_annotations(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {entry.name: hints[entry.name] for entry in fields(kind) if entry.init}


def _options(kind: Any) -> list[Any]:
    options = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    return [option for option in options if option is not NoneType]


def _is_ready(kind: Any, value: Any) -> bool:
    """Whether the value needs no converting: a record, a path, or None where that is allowed."""
    if value is None:
        return NoneType in get_args(kind)
    made: list[Any] = [option for option in _options(kind) if option is Path or is_dataclass(option)]
    return isinstance(value, tuple(made))


def _fits(kind: Any, value: Any) -> bool:
    origin = get_origin(kind)
    if kind is Any or kind is object:
        return True
    if is_dataclass(kind) or origin is dict:
        return isinstance(value, dict)
    if origin is Literal:
        return any(type(value) is type(choice) and value == choice for choice in get_args(kind))
    if origin is tuple:  # one bare value stands for a list of one
        return isinstance(value, list | tuple) or any(_fits(option, value) for option in _options(get_args(kind)[0]))
    if kind is float:
        return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)
    if kind is int:
        return type(value) is int or (type(value) is float and value.is_integer())
    if kind is Path:
        return isinstance(value, str) and bool(value.strip())
    return _as_date(value) is not None if kind is datetime.date else type(value) is kind


def _as_date(value: Any) -> datetime.date | None:
    """TOML's own dates have no quotes, which few people know."""
    try:
        return datetime.date.fromisoformat(str(value)) if "-" in str(value) else None
    except ValueError:
        return None


def _advice(options: list[Any], value: Any) -> str:
    if len(options) == 1 and get_origin(options[0]) is Literal:
        typed = str(value).strip().lower()
        return suggest(_MEANT.get(typed, typed), map(str, get_args(options[0])))
    unquote = isinstance(value, str) and any(option in (int, float, bool) for option in options)
    return f"Use {' or '.join(map(_describe, options))}{', without quotes' if unquote else ''}."


def _describe(kind: Any) -> str:
    if is_dataclass(kind):
        return f"a table with keys such as {', '.join(list(_annotations(kind))[:3])}"
    if get_origin(kind) is Literal:
        return " or ".join(map(_show, get_args(kind)))
    if get_origin(kind) is tuple:
        return f"a list, each entry {' or '.join(map(_describe, _options(get_args(kind)[0])))}"
    return _WANTED.get(kind, "a table, as in { name = value }")


def _show(value: Any) -> str:
    if isinstance(value, list) and len(value) > _LONGEST_LIST_SHOWN:
        return f"a list of {len(value):,} values"
    return str(value).lower() if isinstance(value, bool) else f'"{value}"' if isinstance(value, str) else str(value)


def _spell(place: Place) -> str:
    return f"[{'.'.join(place[:-1])}] {place[-1]}" if len(place) > 1 else place[0]
