"""The registry of warnings: each one's stable code, its severity, and what to do about it."""

from collections.abc import Collection, Iterable, Sequence
from typing import TypedDict

from snfp_core.notices.about_data import ABOUT_INPUTS
from snfp_core.notices.about_estimates import ABOUT_ESTIMATES
from snfp_core.notices.about_markets import ABOUT_MARKETS
from snfp_core.notices.kinds import SEVERITIES, Severity
from snfp_core.wording import agreeing

REGISTRY = ABOUT_INPUTS | ABOUT_MARKETS | ABOUT_ESTIMATES


class Notice(TypedDict):
    """A warning. Its code is stable, and its message gives the cause and what to try."""

    code: str
    severity: Severity
    message: str


def notice(code: str, cause: str, followed: Collection[str] = (), severity: Severity | None = None) -> Notice:
    """A warning with the registry's advice, less the remedies that are already `followed`."""
    kind = REGISTRY[code]
    return Notice(code=code, severity=severity or kind.severity, message=f"{cause} {advice(code, followed)}".strip())


def advice(code: str, followed: Collection[str] = ()) -> str:
    return " ".join(text for name, text in REGISTRY[code].remedies.items() if name not in followed)


def headed(found: Notice, where: str = "") -> str:
    """As one line of text. A stored run of the first release has no severities."""
    title = {"grave": "Grave warning", "note": "Note"}.get(found.get("severity", ""), "Warning")
    return f"{title}{where} [{found['code']}]: {found['message']}"


def gathered(estimates: Sequence[tuple[str, list[Notice]]], plural: str) -> list[Notice]:
    """One warning for each code that some of these named estimates raised, in the words of its gravest case."""
    cases: dict[str, dict[str, Notice]] = {}
    for name, notices in estimates:
        for found in gravest_first(notices):
            cases.setdefault(found["code"], {}).setdefault(name, found)
    whole = []
    for code, by_name in cases.items():
        name, worst = min(by_name.items(), key=lambda case: SEVERITIES.index(case[1]["severity"]))
        where = f"{len(by_name):,} of {len(estimates):,} {plural}, {agreeing(len(by_name), 'namely', 'such as')} {name}"
        message = f"In {where if len(estimates) > 1 else name}: {worst['message']}"
        whole.append(Notice(code=code, severity=worst["severity"], message=message))
    return whole


def gravest_first(notices: Iterable[Notice]) -> list[Notice]:
    return sorted(notices, key=lambda entry: SEVERITIES.index(entry["severity"]))
