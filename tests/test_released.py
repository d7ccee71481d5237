"""What has been released keeps working. A release may add to these lists, and nothing ever leaves them."""

import inspect
import json
import shutil
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import snfp
from snfp.flows.commands.arguments import make_parser
from snfp.flows.config.loading import Settings, load_config
from snfp_core.validation import all_keys
from tests.installs import ROOT

REQUIRED = inspect.Parameter.empty
ERRORS = {"SnfpError": 1, "InputError": 2, "ConvergenceError": 3}  # with the command's exit status
NAMES = {
    "snfp_core": ["estimate", "Result", *ERRORS],
    "snfp.reports": ["build_report", "read_results"],  # test_packaging holds these under `import reports`
    "snfp": ["estimate", "Result", *ERRORS, "run", "build_report", "read_results", "load", "compare", "GraveWarning"],
}
# A function's positional parameters in order, and then its keywords, each with its default.
SIGNATURES = {
    "snfp_core:estimate": (
        [("data", REQUIRED), ("linear", REQUIRED), ("random", ""), ("instruments", "")],
        {"agents": None, "agents_by": None, "integration": "auto", "nodes": None, "price_cap": None, "seed": 0},
    ),
    "snfp_core:Result.summary": ([], {}),
    "snfp_core:Result.tidy": ([], {}),
    "snfp_core:Result.to_dict": ([], {}),
    "snfp_core:Result.elasticities": ([], {}),
    "snfp_core:Result.elasticity_matrix": ([("market", REQUIRED)], {}),
    "snfp_core:Result.diversion_matrix": ([("market", REQUIRED)], {}),
    "snfp_core:Result.scenario": ([], {"price_change": None, "merge": ()}),
    "snfp.reports:build_report": ([("run_folder", REQUIRED), ("out", REQUIRED)], {}),
    "snfp.reports:read_results": ([("run_folder", REQUIRED)], {}),
    "snfp:build_report": ([("run_folder", REQUIRED), ("out", None)], {}),
    "snfp:run": ([("config", REQUIRED), ("direct", False), ("workers", None), ("scheduler", None)], {}),
}
RESULT_ATTRIBUTES = ["covariance", "warnings", "data", "subsamples", "groups"]

CLUSTER_FLAGS = {"--workers 2": None, "--scheduler tcp://node1:8786": None}
DESIGN_FLAGS = {"--design baseline|small-sample": "baseline", "--markets 500": 2000, "--seed 1": 0}
# By the shortest command line: each flag with values that it takes, and its default.
FLAGS = {
    "demo": {"--direct": False, **CLUSTER_FLAGS},
    "check study.toml": {},
    "run study.toml": {"--direct": False, **CLUSTER_FLAGS},
    "report run": {},
    "schedule study.toml --cron @daily": {"--timezone America/Chicago": "UTC", "--port 4300": None, **CLUSTER_FLAGS},
    "simulate": {**DESIGN_FLAGS, **CLUSTER_FLAGS},
    "montecarlo": {
        **DESIGN_FLAGS,
        **CLUSTER_FLAGS,
        "--replications 10": 100,
        "--estimators single_pass|refined|nfp": ("single_pass", "refined", "nfp"),
        "--integration auto|quadrature|fresh|shared|sobol|halton": "auto",
        "--nodes 8": None,
        "--weighting two_step|2sls": "two_step",
        "--pilot-markets 100": 1000,
        "--pilot-weighting 2sls|identity": "2sls",
        "--epochs 2": 1,
        "--batch 2": 1,
        "--gamma-0 0.5": 1.0,
        "--a 0.75": 2 / 3,
        "--output study.json": None,
    },
}

KEYS = {
    "": "output seed variants",
    "data": """path layout category product mapping attributes on_return settle_seconds encoding decimal sheet text
        week_format week_one week_starts long_years unit_ounces stub_category size_unit size_column
        size_includes_multi""",
    "data.columns": "store week product units price revenue size firm upc week_year",
    "data.filter": "start end weeks channel region only exclude",
    "markets": """serving top_products top_by lags deflate_to price_range outlier_ratio on_repeat on_overflow
        on_missing""",
    "markets.size": "peak_multiple file column per_person by keys",
    "markets.index": "file column",
    "markets.join": "file by keys columns only",
    "model": "linear random instruments absorb endogenous correlated lognormal demographics fixed",
    "agents": "path by",
    "integration": "method nodes",
    "estimation": """method weighting cluster refine pilot_markets pilot_weighting epochs batch gamma_0 a ridge bounds
        start tolerance max_passes""",
    "elasticities": "price_cap matrices",
    "scenarios.NAME": "price_change merge",
    "subsamples": "fractions replications unit refine",
    "groups": "by",
}
SHORTEST_CONFIG = """
data.path = "sales.csv"
markets.size.peak_multiple = 2
markets.index.file = "index.csv"
markets.deflate_to = 2012
model.linear = "price"
agents.path = "agents.csv"
subsamples = {}
"""
# Those that are not simply empty.
DEFAULTS = {
    "data": {
        "layout": "table",
        "on_return": "drop",
        "settle_seconds": 2.0,
        "size_unit": "ounces",
        "size_column": "TOTAL_SIZE",
        "size_includes_multi": True,
    },
    "markets": {"serving": 1.0, "top_by": "week", "lags": 1, "on_overflow": "error", "on_missing": "error"},
    "markets.size": {"per_person": 1.0, "by": ("store",)},
    "markets.index": {"column": "index"},
    "model": {"correlated": False},
    "agents": {"by": "market"},
    "integration": {"method": "auto"},
    "estimation": {
        "method": "snfp",
        "weighting": "two_step",
        "refine": True,
        "pilot_markets": 1000,
        "pilot_weighting": "2sls",
        "epochs": 1,
        "batch": 1,
        "gamma_0": 1.0,
        "a": 2 / 3,
        "ridge": 1e-8,
        "tolerance": 0.01,
        "max_passes": 100,
    },
    "elasticities": {"matrices": False},
    "subsamples": {"fractions": (0.01, 0.05, 0.25), "replications": 1000, "unit": "market"},
}


@pytest.mark.parametrize("package", NAMES)
def test_names(package):
    module = import_module(package)
    assert set(NAMES[package]) <= set(module.__all__)
    assert all(callable(getattr(module, name)) for name in module.__all__)


def test_both_packages_give_the_same_objects():
    core = import_module("snfp_core")
    assert all(inspect.unwrap(getattr(snfp, name)) is getattr(core, name) for name in NAMES["snfp_core"])


@pytest.mark.parametrize("name", ERRORS)
def test_errors(name):
    assert issubclass(getattr(snfp, name), snfp.SnfpError)
    assert getattr(snfp, name).exit_status == ERRORS[name]


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    package, dotted = name.split(":")
    parameters = dict(inspect.signature(attrgetter(dotted)(import_module(package))).parameters)
    parameters.pop("self", None)
    positional, keywords = SIGNATURES[name]
    in_order = [entry.name for entry in parameters.values() if entry.kind is entry.POSITIONAL_OR_KEYWORD]
    assert in_order[: len(positional)] == [key for key, _ in positional]
    released = dict(positional) | keywords
    for key, default in released.items():
        assert default is REQUIRED or parameters[key].default == default, key
    added = [entry for key, entry in parameters.items() if key not in released]
    assert all(entry.default is not REQUIRED or entry.kind is entry.VAR_KEYWORD for entry in added)


def test_estimate_takes_the_keys_of_model_and_estimation():
    keywords = dict.fromkeys(KEYS["model"].split() + KEYS["estimation"].split())
    assert inspect.signature(snfp.estimate).bind(data=None, **keywords)


@pytest.mark.parametrize("name", RESULT_ATTRIBUTES)
def test_a_results_attributes_are_not_methods(name):
    assert not callable(getattr(snfp.Result, name))


@pytest.mark.parametrize("command", FLAGS)
def test_flags_and_their_defaults(command):
    parser = make_parser()
    defaults = vars(parser.parse_args(command.split()))
    for usage, default in FLAGS[command].items():
        flag, _, values = usage.partition(" ")
        assert defaults[flag.removeprefix("--").replace("-", "_")] == default, flag
        for value in values.split("|"):
            parser.parse_args([*command.split(), flag, *value.split()])  # exits if it is refused


@pytest.mark.parametrize(("command", "default"), [("demo", "snfp-demo"), ("simulate", "snfp-simulation")])
def test_folders_that_may_be_left_out(command, default):
    assert make_parser().parse_args([command]).folder == Path(default)
    assert make_parser().parse_args([command, "mine"]).folder == Path("mine")


def test_the_version_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        make_parser().parse_args(["--version"])
    assert capsys.readouterr().out.startswith("snfp ")


def test_config_keys():
    released = {f"{table}.{key}".lstrip(".") for table, keys in KEYS.items() for key in keys.split()}
    assert released - {".".join(place) for place in all_keys(Settings)} == set()


def test_config_defaults(tmp_path):
    (tmp_path / "study.toml").write_text(SHORTEST_CONFIG)
    settings = load_config(tmp_path / "study.toml").main
    assert (settings.output, settings.seed) == (tmp_path / "runs" / "study", 0)
    for table, defaults in DEFAULTS.items():
        record = attrgetter(table)(settings)
        assert {key: getattr(record, key) for key in defaults} == defaults


@pytest.mark.slow
def test_a_stored_run_of_format_1_still_opens(tmp_path):
    run = shutil.copytree(ROOT / "tests" / "flows" / "stored_run", tmp_path / "run")
    stored = json.loads((run / "results.json").read_text())
    assert stored["format"] == 1
    assert snfp.read_results(run)["parameters"] == stored["parameters"]
    snfp.build_report(run)
    assert f"{abs(stored['parameters']['price']['estimate']):.3f}" in (run / "report.html").read_text(encoding="utf-8")
