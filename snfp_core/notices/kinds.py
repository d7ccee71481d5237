"""What the registry knows about one kind of warning."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

# grave: the headline numbers may be wrong. caution: read this before you publish. note: for the record.
Severity = Literal["grave", "caution", "note"]
SEVERITIES: tuple[Severity, ...] = ("grave", "caution", "note")

# What a grave warning puts in doubt. The estimate takes every other number with it, and markups take the scenarios.
Reach = Literal["estimate", "errors", "markups", "scenarios"]


@dataclass(frozen=True)
class Kind:
    """`remedies` are sentences by name. A caller names those that the config already follows, and they are left out.

    `gist` heads the warning in the report. In a report to pass on, it stands for the message, which may quote the data.
    """

    severity: Severity
    remedies: dict[str, str] = field(default_factory=dict)
    _: KW_ONLY
    gist: str = ""
    touches: Reach = "estimate"
