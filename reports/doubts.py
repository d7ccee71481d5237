"""A run's warnings by severity, and what the grave ones put in doubt."""

from typing import Any, NamedTuple

from snfp.reports.reading import dig
from snfp_core.notices import REGISTRY, Notice, gravest_first
from snfp_core.notices.kinds import SEVERITIES, Reach

_OF_THE_SINGLE_PASS = ("pilot_unidentified", "projection_binds", "single_pass_far")


class Doubts(NamedTuple):
    """The codes of the grave warnings, by what they bear on."""

    estimate: list[str]
    errors: list[str]
    markups: list[str]
    scenarios: list[str]


def graded_warnings(fit: dict[str, Any]) -> list[Notice]:
    """Gravest first. The first release stored no severities, so its warnings take the registry's."""
    refined = dig(fit, "method", "refined") is not False
    graded = []
    for stored in fit.get("warnings") or []:
        code = stored.get("code") or ""
        severity = stored.get("severity")
        if severity not in SEVERITIES:
            severity = REGISTRY[code].severity if code in REGISTRY else "caution"
            if refined and code in _OF_THE_SINGLE_PASS:
                severity = "note"
        graded.append(Notice(code=code, severity=severity, message=stored.get("message") or ""))
    return gravest_first(graded)


def reach_of(code: str, fit: dict[str, Any]) -> Reach:
    """A warning that this release doesn't know may bear on anything. Supply moments put the markups in the estimate."""
    reach = REGISTRY[code].touches if code in REGISTRY else "estimate"
    return "estimate" if reach == "markups" and fit.get("supply") else reach


def remedies_in(found: Notice) -> list[str]:
    """The registry's sentences of advice that the message holds."""
    remedies = REGISTRY[found["code"]].remedies if found["code"] in REGISTRY else {}
    return [text for text in remedies.values() if text in found["message"]]


def doubts_of(fit: dict[str, Any]) -> Doubts:
    grave = list(dict.fromkeys(found["code"] for found in graded_warnings(fit) if found["severity"] == "grave"))
    return Doubts(*([code for code in grave if reach_of(code, fit) == reach] for reach in Doubts._fields))
