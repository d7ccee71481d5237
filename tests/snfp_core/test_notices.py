"""The registry of warnings, and the manual's account of it."""

import re
from pathlib import Path

from snfp_core.notices import REGISTRY

DOCS = Path(__file__).parents[2] / "docs"


def test_every_warning_has_a_gist_to_stand_for_its_message():
    assert [code for code, kind in REGISTRY.items() if not kind.gist] == []


def test_the_manual_explains_exactly_the_warnings_that_exist():
    listed = set(re.findall(r"^\| `(\w+)` \|", (DOCS / "warnings.md").read_text(), re.MULTILINE))
    about_data = (DOCS / "markets.md").read_text() + (DOCS / "data.md").read_text()
    assert listed - REGISTRY.keys() == set()
    assert {code for code in REGISTRY.keys() - listed if f"`{code}`" not in about_data} == set()
