"""The tutorials run on the real panels, and print what they show."""

import re
from pathlib import Path

import pytest

from tests.flows.conftest import run_here  # noqa: F401
from tests.manual.tutorials import DOCS, follow, prepare, shows


@pytest.mark.slow
@pytest.mark.parametrize("pages", [("juice.md", "merger.md"), ("store.md",)], ids=["juice and merger", "store"])
def test_a_tutorial_prints_and_draws_what_it_shows(pages, shared_data, tmp_path, monkeypatch, run_here):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    prepare(tmp_path, shared_data)
    names = {}
    for page in pages:
        steps = [(step["shown"], printed) for step, printed in follow(page, names, run_here)]
        assert any(shown for shown, _ in steps)
        for shown, printed in steps:
            assert shows(shown, printed) if shown is not None else not printed, f"{page} now prints:\n{printed}"
        figures = re.findall(r"\(figures/(.*?)\)", (DOCS / page).read_text(encoding="utf-8"))
        assert figures and all(Path(name).exists() for name in figures)


def test_a_changed_number_or_word_is_noticed():
    printed = "Estimates\nprice  -1.6110 (0.033) in 9,649\nmarkets"
    assert shows("price -1.611 (0.034)\n in 9,649 markets", printed)
    for wrong in ("price -1.63", "price 1.611", "(0.036)", "in 9,648", "cost -1.611", "price (0.033)", ""):
        assert not shows(wrong, printed)
