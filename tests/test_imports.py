"""Who may import whom. This is the one test that reads the source."""

import ast
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from importlib.util import resolve_name

import pytest

from tests.installs import ROOT

FOLDERS = {"snfp_core": "snfp_core", "snfp.data_prep": "data_prep", "snfp.reports": "reports", "snfp.flows": "flows"}
ORCHESTRATION = {"dask", "distributed", "prefect"}
FORBIDDEN = {
    "snfp_core": ORCHESTRATION | {"snfp", "matplotlib"},
    "snfp.data_prep": ORCHESTRATION | {"snfp.reports", "snfp.flows"},
    "snfp.reports": ORCHESTRATION | {"snfp.data_prep", "snfp.flows", "numba", "formulaic"},
    "snfp.flows": set(),
}
# The bare names of our folders work in a clone alone. Once installed, they are the user's.
FORBIDDEN_EVERYWHERE = {"data_prep", "flows", "reports", "tests", "benchmarks", "pyblp"}

# Lowest first: a part imports only from its own layer and those before it. BASICS stands for the modules at the top of
# a package that no layer names, and FRONT for its __init__.py. A new folder must be given its place here.
BASICS = "*"
FRONT = "__init__"
LAYERS = {
    "snfp_core": [
        {BASICS, "notices"},
        {"kernel"},
        {"data"},
        {"model"},
        {"instruments"},
        {"design"},
        {"moments"},
        {"inference"},
        {"estimation"},
        {"substitution"},
        {"studies"},
        {"notebook"},
        {FRONT},
    ],
    "snfp.data_prep": [{BASICS}, {"tables"}, {"readers"}, {"markets"}, {"checking", "demo"}, {FRONT}],
    "snfp.reports": [{BASICS, "sharing"}, {"sections"}, {"page"}, {"cell_index"}, {FRONT}],
    "snfp.flows": [
        {BASICS},
        {"config"},
        {"cluster"},
        {"stages"},
        {"run"},
        {"notebook"},
        {"scheduling"},
        {"commands"},
        {FRONT},
    ],
}
SAME_IDEA = {
    "settings": "the records of a package's own tables of the config",
    "online": "the single pass, and its compiled loop",
    "coverage": "what the data cover over time, and its figure in the report",
    "pricing": "markups and mergers, and their section of the report",
    "subsamples": "the study, and its section of the report",
    "substitution": "the stages that measure it, and their section of the report",
}


def find_modules():
    found = {"snfp": ROOT / "snfp" / "__init__.py"}
    for package, folder in FOLDERS.items():
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT / folder).with_suffix("").parts
            found[".".join([package, *parts]).removesuffix(".__init__")] = path
    return found


MODULES = find_modules()


def imported_by(module):
    """Inside functions too. `from a import b` gives a.b if that is a module of ours, and otherwise a."""
    path = MODULES[module]
    home = module if path.stem == FRONT else module.rpartition(".")[0]
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), home)
            for alias in node.names:
                names.add(f"{source}.{alias.name}" if f"{source}.{alias.name}" in MODULES else source)
    return names


# `snfp` itself imports its parts only when a user asks for them.
IMPORTS = {module: imported_by(module) for module in MODULES if module != "snfp"}


def within(module, package):
    return module == package or module.startswith(f"{package}.")


def imports_of(package):
    found = [(module, name) for module, names in IMPORTS.items() if within(module, package) for name in sorted(names)]
    assert found
    return found


def layer(module, package):
    part = module.removeprefix(package).lstrip(".").partition(".")[0] or FRONT
    ranks = {name: rank for rank, names in enumerate(LAYERS[package]) for name in names}
    if part in ranks:
        return ranks[part]
    assert MODULES[f"{package}.{part}"].stem != FRONT, f"give the folder {package}.{part} a place in LAYERS"
    return ranks[BASICS]


@pytest.mark.parametrize("package", FOLDERS)
def test_packages_import_only_downwards(package):
    banned = FORBIDDEN[package] | FORBIDDEN_EVERYWHERE
    assert [(module, name) for module, name in imports_of(package) if any(within(name, ban) for ban in banned)] == []


@pytest.mark.parametrize("package", FOLDERS)
def test_folders_import_only_downwards(package):
    inside = [(module, name) for module, name in imports_of(package) if within(name, package)]
    assert [(module, name) for module, name in inside if layer(name, package) > layer(module, package)] == []


@pytest.mark.parametrize("package", ["snfp.data_prep", "snfp.reports"])
def test_data_and_reports_estimate_nothing(package):
    from_core = [(module, name) for module, name in imports_of(package) if within(name, "snfp_core")]
    assert [(module, name) for module, name in from_core if layer(name, "snfp_core") > 0] == []
    assert [module for module, name in imports_of(package) if name == "snfp"] == []


def test_no_modules_import_each_other_in_a_circle():
    order = list(TopologicalSorter(IMPORTS).static_order())  # raises an error that lists the circle
    assert order.index("snfp_core.errors") < order.index("snfp.flows.commands.cli")


def test_modules_share_a_name_only_if_they_are_the_same_idea():
    by_name = defaultdict(list)
    for module, path in MODULES.items():
        if path.stem != FRONT:
            by_name[path.stem].append(module)
    assert {name: modules for name, modules in by_name.items() if len(modules) > 1 and name not in SAME_IDEA} == {}


def test_every_imported_library_is_pinned():
    def normal(name):
        return name.lower().replace("_", "-")

    pinned = {normal(line.split("==")[0]) for line in (ROOT / "constraints.txt").read_text().splitlines()}
    tops = {name.partition(".")[0] for names in IMPORTS.values() for name in names}
    providers = packages_distributions()
    for top in tops - {"snfp", "snfp_core"} - sys.stdlib_module_names:
        assert pinned & set(map(normal, providers[top])), top


def test_only_the_front_doors_declare_public_names():
    exporting = {module for module, path in MODULES.items() if "__all__" in path.read_text(encoding="utf-8")}
    assert exporting == {"snfp", "snfp_core", "snfp.reports"}
