"""The lists that are kept by hand leave nothing out."""

import re
import tomllib

import snfp
from tests.flows.support import ROOT


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_api_reference_has_every_public_name():
    assert sorted(re.findall(r":: snfp\.(\w+)", read("docs/api.md"))) == sorted(snfp.__all__)


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", read("README.md")))
    assert {path.name for path in (ROOT / "docs").glob("*.md")} - linked == set()


def test_the_citation_has_the_projects_version():
    assert f"\nversion: {tomllib.loads(read('pyproject.toml'))['project']['version']}\n" in read("CITATION.cff")
