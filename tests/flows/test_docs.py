"""The manual is kept true: its keys are the config's, its links lead somewhere, and its examples run."""

import os
import re
import shlex
import sysconfig
import tomllib
from types import SimpleNamespace

import polars as pl
import psutil
import pytest

from snfp.flows.commands.arguments import make_parser
from snfp.flows.config.loading import Settings, load_config
from snfp_core.validation import all_keys, build_record
from tests.flows.strangers import listening_ports, refuses_strangers
from tests.flows.support import ROOT, sales_table
from tests.manual.tutorials import TUTORIALS

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
BASE = {"output": "run", "data": {"path": "sales.csv"}, "model": {"linear": "1 + price"}}
FAKE_SBATCH = '#!/bin/sh\ncp "$1" job.sh\nbash job.sh >/dev/null 2>&1 &\necho "Submitted batch job $!"\n'


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


def first_column(text):
    cells = re.findall(r"^\|([^|]*)\|", text, re.MULTILINE)
    return {name for cell in cells for name in re.findall(r"`([^`]+)`", cell)}


@pytest.fixture
def study(tmp_path, monkeypatch):
    """The guide's table and config, in the current folder."""
    monkeypatch.chdir(tmp_path)
    sales_table().rename({"units": "packs"}).write_csv("sales.csv")
    os.utime("sales.csv", (0, 0))
    (tmp_path / "study.toml").write_text(blocks("guide.md", "toml")[0])
    return tmp_path / "study.toml"


def test_config_md_has_exactly_the_keys_of_each_table():
    sections = dict(re.findall(r"^## (.*)\n((?:(?!^## ).*\n)*)", text_of("config.md"), re.MULTILINE))
    documented = {(key,) for key in first_column(sections["At the top"])}
    for title, text in sections.items():
        for table in re.findall(r"`\[([\w.]+)\]`", title):
            place = tuple(table.split("."))
            documented |= {place[:1], *((*place, key) for key in first_column(text))}
    real = {place for place in all_keys(Settings) if len(place) == 1 or place[0] not in ("data", "markets")}
    assert documented | {("variants",)} == real


def test_data_md_has_every_key_of_data_and_markets():
    keys = [place for place in all_keys(Settings) if len(place) > 1 and place[0] in ("data", "markets")]
    tables = {place[:-1] for place in keys}
    documented = {
        name.strip("[]").rpartition(".")[2] for name in first_column(text_of("data.md") + text_of("markets.md"))
    }
    assert [place for place in keys if place[-1] not in documented and place not in tables] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_command_shown_is_accepted():
    shown = [line for page in PAGES for block in blocks(page, "(?:sh|bash)") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in shown if re.match(r"(\S*/)?snfp ", line)]
    assert len(commands) >= 5
    for words in commands:
        assert make_parser().parse_args(words[1:]).command


@pytest.mark.parametrize("page", pages_with("toml"))
def test_every_toml_example_is_a_valid_config(page, tmp_path):
    for block in blocks(page, "toml"):
        tables = tomllib.loads(block)
        filled = {key: BASE[key] | tables.get(key, {}) for key in ("data", "model")}
        assert isinstance(build_record(Settings, BASE | tables | filled, tmp_path), Settings)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_every_example_config_loads(path):
    assert load_config(path).main.model.linear


@pytest.mark.slow
def test_the_guide_works_as_written(study, run_here):
    assert "No problems found" in run_here("check", "study.toml")
    study.write_text("\n".join(blocks("guide.md", "toml")))
    assert "larger_market" in run_here("run", "study.toml")
    for example in blocks("outputs.md", "python"):
        exec(example, {})
    report = (study.parent / "runs" / "study" / "report.html").read_text(encoding="utf-8")
    assert "larger_market" in report and "merger" in report


def test_the_readmes_config_runs(study, run_here, no_report):
    sales_table().write_csv("sales.csv")
    os.utime("sales.csv", (0, 0))
    study.write_text(blocks("README.md", "toml")[0])
    assert "sigma[price]" in run_here("run", study)


@pytest.mark.parametrize("example", blocks("models.md", "toml"), ids=["effects", "demographics"])
@pytest.mark.slow
def test_the_examples_of_models_md_run(example, study, run_here, no_report):
    agents = "".join(f"{store},{side * store / 40}\n" for store in range(1, 41) for side in (0.5, 1.5))
    (study.parent / "agents.csv").write_text(f"store,income\n{agents}")
    instruments = 'instruments = "cost + I(cost**2) + I(cost**3) + cost:store_size"'
    sales_table().rename({"units": "packs"}).with_columns(store_size=pl.col("store")).write_csv("sales.csv")
    os.utime("sales.csv", (0, 0))
    study.write_text(study.read_text().partition("[model]")[0] + example.replace("[model]", f"[model]\n{instruments}"))
    assert "Mean elasticities" in run_here("run", study)


def test_the_examples_of_config_md_run(study, run_here, no_report):
    study.write_text("\n".join([study.read_text(), *blocks("config.md", "toml")]))
    output = run_here("run", study)
    assert "variant_failed" not in output and all(name in output for name in load_config(study).variants)


@pytest.mark.parametrize("page", sorted(set(pages_with("python")) - {*TUTORIALS, "outputs.md", "operations.md"}))
def test_python_examples_run(page, study):
    names = {}
    for example in blocks(page, "python"):
        exec(example, names)
    assert len(names) > 1


def test_the_script_of_operations_md_runs(study, run_here, no_report, capsys):
    run_here("run", study)  # in this process, which is quicker: the script then has only to fetch the results
    (example,) = [block for block in blocks("operations.md", "python") if "results = snfp.run(" in block]
    exec(example, {})
    assert "'estimate': -" in capsys.readouterr().out


@pytest.mark.slow
def test_the_slurm_example_runs_against_a_stand_in_for_sbatch(study, tmp_path, monkeypatch):
    for name, script in {"sbatch": FAKE_SBATCH, "scancel": "#!/bin/sh\nexit 0\n"}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), sysconfig.get_path("scripts"), os.environ["PATH"]]))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    (example,) = [block for block in blocks("operations.md", "python") if "SLURMCluster" in block]
    for large, small in {'"ib0"': '"lo"', "=8": "=1", "jobs=4": "jobs=1"}.items():
        assert large in example
        example = example.replace(large, small)
    earlier_ports = listening_ports([psutil.Process()])

    def inspect(cluster):
        with cluster.get_client() as client:
            worker = psutil.Process(*client.run(os.getpid).values())
        ports = listening_ports([worker, worker.parent(), psutil.Process()]) - earlier_ports
        assert [refuses_strangers(port) for port in ports] == [True] * 3  # the scheduler, a worker and its nanny
        assert [path.stat().st_mode & 0o777 for path in tmp_path.glob(".dask-jobqueue.*")] == [0o600] * 3

    exec(f"{example}    inspect(cluster)\n", {"inspect": inspect})
    assert "PRIVATE KEY" not in (tmp_path / "job.sh").read_text()
    assert "PRIVATE KEY" not in (tmp_path / "runs" / "study" / "results.json").read_text()


def test_the_petrin_example_is_the_benchmarks_model():
    """It takes too long to run here, and `python -m benchmarks.petrin` runs it."""
    import pandas as pd
    import pyblp

    from benchmarks import petrin

    names = {"pd": pd, "pyblp": pyblp, "snfp": SimpleNamespace(estimate=dict)}
    exec(*blocks("pyblp.md", "py"), names)
    shown, run = names["petrin"], petrin.keywords()
    assert all(shown.pop(table).equals(run.pop(table)) for table in ("data", "agents"))
    assert shown == run
