"""What `snfp run` and `snfp report` do, in this process."""

import json
import shutil

import polars as pl
import pytest

from snfp.flows.run.manifest import MANIFEST
from snfp.flows.stages import estimation
from snfp_core.data.store import DiskStore
from snfp_core.estimation.checkpoints import FolderCheckpoints
from tests.flows.support import (
    ROOT,
    TRUTH,
    add_week,
    edit,
    published,
    results_of,
    sales_table,
    same_within_tolerance,
    write_project,
)

STUDIES = """
[elasticities]
matrices = true
[scenarios.merger]
merge = ["North", "South"]
[subsamples]
fractions = [0.5]
replications = 4
[groups]
by = "store"
"""


def reused(output):
    return [line.split()[0] for line in output.splitlines() if line.endswith("  reused")]


@pytest.mark.slow
def test_a_run_recovers_the_truth_and_publishes_every_study(run_here, tmp_path):
    config = write_project(tmp_path, STUDIES, sales_table(stores=6, weeks=150))
    output, results, run = run_here("run", config), results_of(config), tmp_path / "run"
    assert (results["format"], results["converged"], results["markets"], results["rows"]) == (1, True, 900, 3600)
    for name, truth in TRUTH.items():
        entry = results["parameters"][name]
        assert entry["estimate"] == pytest.approx(truth, abs=0.1)
        assert f"{entry['estimate']:.4f}" in output
    assert {"clean", "markets", "shuffle", "pilot", "online", "refine", "report"} <= results["seconds"].keys()
    assert (len(results["groups"]), len(results["subsamples"]), list(results["scenarios"])) == (6, 1, ["merger"])
    assert pl.read_parquet(run / "elasticities").height == pl.read_parquet(run / "scenarios").height == 3600
    assert pl.read_parquet(run / "matrices").height == 4 * 3600
    assert str(run / "report.html") in output
    columns = [
        name for table in ("elasticities", "matrices", "scenarios") for name in pl.read_parquet(run / table).columns
    ]
    names = [*results, *columns, *(path.stem for path in (run / "summaries").iterdir())]
    manual = (ROOT / "docs" / "outputs.md").read_text(encoding="utf-8")
    assert [name for name in names if f"`{name}`" not in manual] == []

    report = (run / "report.html").read_bytes()
    (run / "report.html").unlink()
    shutil.rmtree(run / "stages")
    run_here("report", run)
    assert len((run / "report.html").read_bytes()) == pytest.approx(len(report), rel=0.01)
    assert "Nothing has changed" in run_here("run", config)


def test_a_change_of_model_reuses_the_data_and_leaves_no_old_stages(run_here, config, no_report):
    run_here("run", config)
    stages = config.parent / "run" / "stages"
    before = len(list(stages.iterdir()))
    edit(config, 'random = "0 + price"', "")
    assert reused(run_here("run", config)) == ["clean", "markets", "shuffle"]
    assert list(results_of(config)["parameters"]) == ["Intercept", "price"]
    assert len(list(stages.iterdir())) == before


def test_added_changed_and_removed_files_give_the_results_of_a_fresh_run(run_here, config, no_report, tmp_path_factory):
    def same_as_fresh():
        fresh = tmp_path_factory.mktemp("fresh") / "project"
        shutil.copytree(config.parent, fresh, ignore=shutil.ignore_patterns("run"))
        run_here("run", fresh / config.name)
        ours, theirs = results_of(config), results_of(fresh / config.name)
        if ours["method"]["from_last_estimate"]:
            return same_within_tolerance(ours, theirs) and ours["ledger"] == theirs["ledger"]
        return all(ours[key] == theirs[key] for key in ("parameters", "elasticities", "markets", "ledger"))

    run_here("run", config)
    add_week(config)
    assert "1 cleaned, 2 reused" in run_here("run", config) and same_as_fresh()
    week = config.parent / "sales" / "week31.csv"
    pl.read_csv(week).filter(pl.col("store") > 10).write_csv(week)
    assert "1 cleaned, 2 reused" in run_here("run", config) and same_as_fresh()
    week.unlink()
    run_here("run", config)
    history = results_of(config)["history"]
    assert [entry["markets"] for entry in history] == [1200, 1240, 1230, 1200]
    assert history[0]["parameters"] == history[-1]["parameters"] != history[1]["parameters"]


@pytest.mark.parametrize(
    "lose", [lambda run: (run / "report.html").unlink(), lambda run: (run / "results.json").write_text("{")]
)
def test_a_lost_result_is_written_again_without_estimating(run_here, config, no_report, lose):
    run_here("run", config)
    lose(config.parent / "run")
    assert len(reused(run_here("run", config))) == 8
    assert len(results_of(config)["history"]) == 1 and (config.parent / "run" / "report.html").exists()


def test_variants_share_stages_and_equal_runs_of_their_own(run_here, tmp_path, no_report):
    variants = """
[variants.larger.markets]
size = { file = "population.csv", column = "population", per_person = 2 }
[variants.one_step.estimation]
weighting = "2sls"
[variants.capped.elasticities]
price_cap = -0.001
[variants.effects]
model = { linear = "0 + price", absorb = ["product", "store"] }
estimation.cluster = "week"
[variants.logit]
unset = ["model.random"]
"""
    config = write_project(tmp_path / "all", variants)
    output = run_here("run", config)
    done = {
        name: [line.split()[1] for line in output.splitlines() if line.startswith(f"{name}: ")]
        for name in ("larger", "one_step", "capped", "effects", "logit")
    }
    assert [stages[0] for stages in done.values()] == ["markets", "pilot", "elasticities", "design", "design"]
    assert ["Variant", "(main)", *done] in [line.split() for line in output.splitlines()]

    alone = write_project(tmp_path / "alone")
    edit(alone, "per_person = 1", "per_person = 2")
    run_here("run", alone)
    together = results_of(config)
    assert together["variants"]["larger"]["parameters"] == results_of(alone)["parameters"] != together["parameters"]


@pytest.mark.parametrize("stage", ["online", "subsamples"])
def test_an_interrupted_stage_goes_on_from_its_checkpoint(run_here, tmp_path, no_report, monkeypatch, stage):
    study = "epochs = 4\n[subsamples]\nfractions = [0.2, 0.3, 0.4, 0.5]\nreplications = 3"
    unbroken, config = write_project(tmp_path / "unbroken", study), write_project(tmp_path / "broken", study)
    monkeypatch.setattr("snfp_core.estimation.online._STRETCH_MARKETS", 1)
    run_here("run", unbroken)
    owner, method = (FolderCheckpoints, "keep_unfinished") if stage == "online" else (DiskStore, "save")
    save = getattr(owner, method)
    checkpoints = []

    def interrupted_at_the_second(keeper, *arguments):
        save(keeper, *arguments)
        if stage == "online" or keeper.folder.suffix == ".keep":
            checkpoints.append(arguments)
            if len(checkpoints) == 2:
                raise KeyboardInterrupt

    monkeypatch.setattr(owner, method, interrupted_at_the_second)
    assert "Interrupted" in run_here("run", config, status=1)
    run_here("run", config)
    assert len(checkpoints) == 4  # none was computed twice
    for key in ("parameters", "subsamples"):
        assert results_of(config)[key] == results_of(unbroken)[key]


def test_no_convergence_is_status_3_without_a_table_and_spares_old_results(run_here, config, no_report):
    run_here("run", config)
    before = published(config.parent / "run")
    edit(config, "pilot_markets = 300", "pilot_markets = 300\nmax_passes = 1\ntolerance = 1e-12")
    output = run_here("run", config, status=3)
    assert "Estimate" not in output and "Error: " in output
    assert published(config.parent / "run") == before


def test_a_variant_without_an_estimate_is_a_warning(run_here, tmp_path, no_report):
    config = write_project(tmp_path, "[variants.hasty.estimation]\nmax_passes = 1\ntolerance = 1e-12")
    assert "Warning [variant_failed]" in run_here("run", config)
    assert list(results_of(config)["variants"]["hasty"]) == ["unavailable"]


def test_a_failing_report_spares_old_results(run_here, config, no_report, monkeypatch):
    def fail(run, out):
        (out / "report.html").write_text("half")
        raise OSError(28, "No space left on device")

    run_here("run", config)
    before = published(config.parent / "run")
    add_week(config)
    monkeypatch.setattr("snfp.reports.build_report", fail)
    assert "the disk is full" in run_here("run", config, status=1)
    assert published(config.parent / "run") == before


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("linear", "liner", ["study.toml: [model] liner", "Did you mean 'linear'?"]),
        ('path = "sales"', 'path = "sails"', ["study.toml: ", "sails"]),
        ("population.csv", "people.csv", ["study.toml: ", "people.csv"]),
        ('"1 + price"', '"1 + price + featur"', ["study.toml: [model]", "featur", "feature"]),
        ('"cost + I(cost**2) + I(cost**3)"', '"cost"', ["study.toml: [model]", "instrument"]),
        ("per_person = 1", "per_person = 0.1", ["study.toml: [markets] size", "per_person"]),
        ('output = "run"', 'output = "sales/run"', ["inside the data folder"]),
        ("[estimation]", '[agents]\npath = "agents.csv"\n[estimation]', ["agents.csv"]),
        ("[estimation]", '[variants.odd.model]\nlinear = "prize"\n[estimation]', ["variant 'odd'", "prize"]),
    ],
)
@pytest.mark.parametrize("command", ["run", "check"])
def test_bad_input_is_status_2_with_its_place_and_fix(run_here, config, command, old, new, words):
    edit(config, old, new)
    output = run_here(command, config, status=2)
    assert all(word in output for word in words), output
    assert not (config.parent / "run" / "results.json").exists()


def test_output_in_a_folder_of_the_users_deletes_nothing(run_here, config, no_report):
    edit(config, 'output = "run"', 'output = "."')
    for name in ("stages/plan.txt", "elasticities/mine.txt"):
        (config.parent / name).parent.mkdir()
        (config.parent / name).write_text("mine")
    theirs = [path for path in config.parent.rglob("*") if path.is_file()]
    run_here("run", config)
    add_week(config)
    run_here("run", config)
    assert all(path.exists() for path in theirs)


def test_compilation_is_announced_once(run_here, config, no_report, monkeypatch):
    compilations = []
    monkeypatch.setattr("snfp_core.kernel.compiled", lambda nests: bool(compilations))
    monkeypatch.setattr("snfp_core.kernel.compile_all", lambda nests: compilations.append(1))
    assert run_here("run", config).count("Compiling") == 1 and compilations
    add_week(config)
    assert "Compiling" not in run_here("run", config)


@pytest.mark.parametrize("name", ["results.json", MANIFEST])
def test_a_newer_format_is_refused_and_left_alone(run_here, config, name):
    run = shutil.copytree(ROOT / "tests" / "flows" / "stored_run", config.parent / "run")
    (run / name).write_text(json.dumps(json.loads((run / name).read_text()) | {"format": 2}))
    before = published(run)
    assert "newer" in run_here("run", config, status=2) and "newer" in run_here("report", run, status=2)
    assert published(run) == before


def test_report_on_a_folder_without_results_writes_nothing(run_here, tmp_path):
    assert "results.json" in run_here("report", tmp_path, status=2)
    assert not list(tmp_path.iterdir())


def test_a_glob_that_would_match_the_output_is_refused(run_here, config):
    edit(config, 'path = "sales"', 'path = "sales*"')
    edit(config, 'output = "run"', 'output = "sales_run"')
    assert "inside the data folder" in run_here("run", config, status=2)


def test_variants_use_the_same_data_when_a_file_arrives_midway(run_here, config, no_report, monkeypatch):
    edit(config, "[estimation]", '[variants.logit.model]\nrandom = ""\n\n[estimation]')
    refine = estimation.refine

    def refine_as_a_week_arrives(settings, job):
        if not (config.parent / "sales" / "week31.csv").exists():
            add_week(config)
        return refine(settings, job)

    monkeypatch.setattr(estimation, "refine", refine_as_a_week_arrives)
    run_here("run", config)
    assert results_of(config)["markets"] == results_of(config)["variants"]["logit"]["markets"] == 1240


def test_the_space_that_a_stage_asks_for_is_near_what_it_writes(run_here, config, no_report, monkeypatch):
    asked = {}
    monkeypatch.setattr("snfp.flows.run.reuse._SPARE_BYTES", 0)
    monkeypatch.setattr(
        "snfp.flows.run.reuse.require_space", lambda folder, needed, stage: asked.update({stage: needed})
    )
    edit(config, "[estimation]", "[elasticities]\nmatrices = true\n[estimation]")
    run_here("run", config)
    for stage in ("shuffle", "design", "elasticities"):
        files = (config.parent / "run" / "stages").glob(f"{stage}-*/**/*")
        assert 0.3 < asked[stage] / sum(path.stat().st_size for path in files if path.is_file()) < 1.05, stage


def test_a_longer_wait_for_files_repeats_no_stage(run_here, config, no_report):
    run_here("run", config)
    edit(config, "settle_seconds = 0", "settle_seconds = 0.01")
    assert "Nothing has changed" in run_here("run", config)


def test_a_run_continues_the_history_of_a_stored_run_of_format_1(run_here, config, no_report):
    shutil.copytree(ROOT / "tests" / "flows" / "stored_run", config.parent / "run")
    price = results_of(config)["parameters"]["price"]["estimate"]
    run_here("run", config)
    assert results_of(config)["history"][0]["parameters"]["price"]["estimate"] == price
