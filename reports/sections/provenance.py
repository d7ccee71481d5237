"""The settings and versions that reproduce the run."""

import json
from collections.abc import Iterator
from typing import Any

from snfp.reports.cells import number
from snfp.reports.elements import Row, Section, Table, section
from snfp.reports.stored_run import Run


def provenance(run: Run) -> Section:
    versions: list[Row] = [[name, str(version)] for name, version in (run.get("versions") or {}).items()]
    # The report's own time is stored only after it is built; leaving it out makes a rebuilt report the same.
    stages = {stage: taken for stage, taken in (run.get("seconds") or {}).items() if stage != "report"}
    seconds: list[Row] = [[stage, number(taken, 2)] for stage, taken in stages.items()]
    settings = list(_flatten(run.get("settings") or {}, ""))
    left_out = "Only those of the model and the method are here." if run.shareable else ""
    blocks = [
        Table(
            "settings", "Settings", ["Key", "Value"], settings, ["Keys that are unset or empty are left out.", left_out]
        ),
        Table("versions", "Versions", ["Package", "Version"], versions),
        Table("seconds", "Time taken", ["Stage", "Seconds"], seconds, ["Compilation is not counted."]),
    ]
    return section("settings", "Settings and versions", blocks)


def _flatten(table: dict[str, Any], prefix: str) -> Iterator[Row]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value not in (None, "", []) or prefix.startswith("variants."):  # A variant may empty a key.
            yield [prefix + key, json.dumps(value, ensure_ascii=False)]
