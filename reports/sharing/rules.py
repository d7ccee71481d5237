"""The ways in which a stored value may pass. Each rule gives what is left of its value, which may be nothing."""

import re
from collections.abc import Callable
from typing import Any, get_type_hints

from snfp.reports.doubts import graded_warnings, remedies_in
from snfp.reports.sharing.stand_ins import OPEN_COLUMNS, StandIns, needs_stand_in
from snfp_core.cell_results import key_order
from snfp_core.notices import REGISTRY

Rule = Callable[[Any, StandIns], Any]

FEWEST_ROWS = 10  # a mean or a total over fewer would come close to giving a row

_TIME = re.compile(r"[\d:T.+-]+")


def number(value: Any, _: StandIns) -> Any:
    return value if isinstance(value, int | float) else None


def time(value: Any, _: StandIns) -> Any:
    """A date, a moment or the number of a period."""
    return value if _TIME.fullmatch(str(value)) else None


def our_words(value: Any, _: StandIns) -> Any:
    """Text that snfp chooses, and in which it quotes nothing but products, firms and units."""
    return value if isinstance(value, str) else None


def users_words(value: Any, stand_ins: StandIns) -> Any:
    """A formula or a column's name, or a list or table of them."""
    if isinstance(value, list):
        return each(users_words)(value, stand_ins)
    if isinstance(value, dict):
        return by_name(users_words)(value, stand_ins)
    return stand_ins.within(value) if isinstance(value, str) else None


def reason(value: Any, _: StandIns) -> Any:
    """Why something doesn't exist. That is often an error's message, which may quote anything."""
    return "The full report says why." if value else None


def all_of(rule: Rule, keys: str) -> dict[str, Rule]:
    return dict.fromkeys(keys.split(), rule)


def record(kind: Any = None, /, **rules: Rule) -> Rule:
    """Only these keys, and those that `kind` declares as floats or flags. An id is never one of those."""
    hints = get_type_hints(kind) if kind else {}
    measures = [key for key, hint in hints.items() if hint in (float, float | None, bool)]
    rules = dict.fromkeys(measures, number) | rules

    def screened(value: Any, stand_ins: StandIns) -> Any:
        if not isinstance(value, dict):
            return None
        return {key: rule(value[key], stand_ins) for key, rule in rules.items() if key in value}

    return screened


def each(rule: Rule) -> Rule:
    return lambda value, stand_ins: [rule(item, stand_ins) for item in value] if isinstance(value, list) else None


def by_name(rule: Rule) -> Rule:
    """A table whose keys are terms, or names that the user chose."""

    def screened(value: Any, stand_ins: StandIns) -> Any:
        if not isinstance(value, dict):
            return None
        entries = {name: rule(entry, stand_ins) for name, entry in value.items()}
        # Stored entries are in the order of their ids, so that order must not survive, nor choose the letters.
        hidden = sorted(filter(needs_stand_in, entries), key=lambda name: repr(entries[name]))
        renamed = {stand_ins.within(name): entries.pop(name) for name in hidden}
        return entries | dict(sorted(renamed.items()))

    return screened


def by_our_words(rule: Rule) -> Rule:
    """A table whose keys are snfp's own, or are products or firms."""

    def screened(value: Any, stand_ins: StandIns) -> Any:
        return {key: rule(entry, stand_ins) for key, entry in value.items()} if isinstance(value, dict) else None

    return screened


def of_enough_rows(rule: Rule) -> Rule:
    """Those entries of a table that rest on enough rows."""

    def screened(value: Any, stand_ins: StandIns) -> Any:
        entries = rule(value, stand_ins) or {}
        return {key: entry for key, entry in entries.items() if entry and (entry.get("rows") or 0) >= FEWEST_ROWS}

    return screened


def estimate(kind: Any, /, **rules: Rule) -> Rule:
    """A record with warnings. Each is made anew from the registry, since its message may quote anything."""
    rest = record(kind, **rules)

    def screened(value: Any, stand_ins: StandIns) -> Any:
        if not isinstance(value, dict):
            return None
        warnings = []
        for found in graded_warnings(value):
            code = found["code"] if found["code"] in REGISTRY else "unknown"
            made = {"code": code, "severity": found["severity"], "message": " ".join(remedies_in(found))}
            warnings += [] if made in warnings else [made]
        return rest(value, stand_ins) | {"warnings": warnings}

    return screened


def cell_keys(value: Any, stand_ins: StandIns) -> Any:
    """Values by their column."""
    if not isinstance(value, dict):
        return None
    return {
        stand_ins.within(column): key if column.lower() in OPEN_COLUMNS else stand_ins.of(key)
        for column, key in value.items()
    }


def keyed_cells(rule: Rule) -> Rule:
    def screened(value: Any, stand_ins: StandIns) -> Any:
        cells = [rest | {"keys": cell_keys(cell["keys"], stand_ins)} for cell, rest in _mixed(value, rule, stand_ins)]
        return sorted(cells, key=lambda cell: key_order(cell["keys"]))

    return screened


def keyed_groups(rule: Rule) -> Rule:
    def screened(value: Any, stand_ins: StandIns) -> Any:
        columns = list(dict.fromkeys(str(group.get("by")) for group in value or []))
        placed = []
        for group, rest in _mixed(value, rule, stand_ins):
            keys = cell_keys({str(group.get("by")): group.get("group")}, stand_ins)
            ((by, label),) = keys.items()
            place = columns.index(str(group.get("by"))), key_order({by: "" if label is None else label})
            placed.append((place, rest | {"by": by, "group": label}))
        return [group for _, group in sorted(placed, key=lambda pair: pair[0])]

    return screened


def _mixed(entries: Any, rule: Rule, stand_ins: StandIns) -> list[tuple[Any, Any]]:
    """Each entry with what passes of it, in an order that owes nothing to the ids."""
    return sorted(((entry, rule(entry, stand_ins)) for entry in entries or []), key=lambda pair: repr(pair[1]))
