"""The stages of a run, in order. Prefect and --direct both follow this one description.

Each stage imports its own libraries, so that a run with nothing to do loads none of them.
"""

from dataclasses import replace
from functools import partial
from importlib import import_module

from snfp.data_prep.inputs import input_files, side_files
from snfp.flows.config.loading import Settings
from snfp.flows.run.reuse import Fragment, Stage
from snfp.flows.stages.job import Job
from snfp.flows.stages.needs import needs
from snfp_core.results import Results
from snfp_core.settings import Cells, Conduct, purchase_files


def plan(settings: Settings) -> list[Stage]:
    """Under [cells] the list ends with the split, and each cell then goes through `after_cleaning` by itself."""
    if settings.cells:
        return [_clean_stage(settings), _split_stage(settings, settings.cells)]
    return [_clean_stage(settings), *after_cleaning(settings)]


def after_cleaning(settings: Settings) -> list[Stage]:
    return [*_market_stages(settings), *_estimation_stages(settings), *_analysis_stages(settings)]


def _clean_stage(settings: Settings) -> Stage:
    data = replace(settings.data, settle_seconds=0)  # how long we wait for a file doesn't change what it holds
    return Stage(
        "clean",
        partial(_clean, settings),
        after=(),
        settings=(data, bool(settings.cells)),
        files=partial(input_files, data),
        growth=0.05,
        uses_kernel=False,
        cache_settings=settings.cells and "cells",  # with no variants to share it, it may outlast any change
    )


def _split_stage(settings: Settings, cells: Cells) -> Stage:
    return Stage(
        "split",
        partial(_split, settings, cells),
        after=("clean",),
        settings=(cells.by, settings.markets.join),
        files=partial(side_files, settings.data, settings.markets),
        uses_kernel=False,
        cache_settings=cells.by,
    )


def _market_stages(settings: Settings) -> list[Stage]:
    markets = Stage(
        "markets",
        partial(_markets, settings),
        after=("clean",),
        settings=(settings.markets, _needs(settings), settings.estimation.zeros),
        files=partial(side_files, settings.data, settings.markets),
        growth=0.25,
        uses_kernel=False,
    )
    shuffle = Stage(
        "shuffle",
        partial(_shuffle, settings),
        after=("markets",),
        settings=settings.seed,
        growth=1.0,
        uses_kernel=False,
    )
    return [markets, shuffle]


def _estimation_stages(settings: Settings) -> list[Stage]:
    model = settings.model
    estimation = settings.estimation
    terms = (model.linear + model.random + model.instruments).count("+")  # about one double each, in every row
    clusters = (estimation.cluster, estimation.weights_by, estimation.small_sample)
    supply = settings.supply
    conduct = settings.conduct if supply else Conduct()  # demand alone is the same under any conduct
    design = Stage(
        "design",
        partial(_work, "estimation", "design", settings),
        after=("clean", "shuffle"),  # the clean stage knows how periods are numbered, which agents may need
        settings=(model, *clusters, settings.agents, settings.micro, supply, conduct, settings.conduct.ownership),
        files=lambda: [
            *([settings.agents.path] if settings.agents else []),
            *purchase_files(settings.micro),
            *conduct.files,
        ],
        row_bytes=8 * (2 + terms),
    )
    spec = replace(settings.spec, conduct=conduct)
    return [
        design,
        Stage("pilot", partial(_work, "estimation", "pilot", settings), after=("shuffle", "design"), settings=spec),
        Stage(
            "online",
            partial(_work, "estimation", "online", settings),
            after=("shuffle", "design", "pilot"),
            settings=spec,
        ),
        Stage(
            "refine",
            partial(_work, "estimation", "refine", settings),
            after=("shuffle", "design", "pilot", "online"),
            settings=spec,
        ),
    ]


def _analysis_stages(settings: Settings) -> list[Stage]:
    estimated = ("shuffle", "design", "refine", "clean")
    measured = (settings.spec, settings.elasticities)
    elasticities = Stage(
        "elasticities",
        partial(_work, "substitution", "elasticities", settings),
        after=estimated,
        settings=measured,
        files=lambda: settings.conduct.files,
        row_bytes=40,
        pair_bytes=8 if settings.elasticities.matrices else 0,
    )
    stages = [elasticities]
    if settings.scenarios:
        work = partial(_work, "substitution", "scenarios", settings)
        played = (measured, settings.scenarios)
        stages.append(Stage("scenarios", work, estimated, settings=played, files=elasticities.files, growth=0.25))
    if settings.subsamples:
        work = partial(_work, "robustness", "subsamples", settings)
        after = (*estimated, "pilot", "elasticities")
        stages.append(Stage("subsamples", work, after, settings=(measured, settings.subsamples)))
    if settings.groups:
        work = partial(_work, "robustness", "groups", settings)
        stages.append(Stage("groups", work, estimated, settings=(measured, settings.groups)))
    return stages


def _needs(settings: Settings) -> tuple[str, ...]:
    """The model's columns, less those that every market has, so that models which differ only in those share them."""
    always = ["C", "I"]  # functions of the formulas
    if settings.data.layout != "markets":
        always += ["market", "store", "week", "product", "price"]
    return tuple(name for name in needs(settings.spec) if name not in always)


def _clean(settings: Settings, job: Job) -> Fragment:
    from snfp.data_prep.readers.cleaning import clean

    job.cache.mkdir(exist_ok=True)
    return clean(settings.data, job.out, job.cache, job.run, for_cells=bool(settings.cells))


def _split(settings: Settings, cells: Cells, job: Job) -> Fragment:
    from snfp.data_prep.markets.splitting import split

    return split(job.folders["clean"], settings.data, settings.markets, cells.by, job.out, job.cache, job.run)


def _markets(settings: Settings, job: Job) -> Fragment:
    from snfp.data_prep.markets.building import build_markets

    clean, names = job.folders["clean"], _needs(settings)
    unsold_rows = settings.estimation.zeros == "exponential"
    return build_markets(clean, settings.data, settings.markets, names, job.out, job.run, unsold_rows=unsold_rows)


def _shuffle(settings: Settings, job: Job) -> Fragment:
    from snfp.data_prep.markets.shuffling import shuffle

    return shuffle(job.folders["markets"], settings.seed, job.out, job.run)


def _work(module: str, stage: str, settings: Settings, job: Job) -> Results:
    """Call the function of the stage's name in a module of `stages`."""
    return getattr(import_module(f"snfp.flows.stages.{module}"), stage)(settings, job)
