"""`snfp check`: what a run would find, and every problem at once. It writes nothing."""

from collections.abc import Callable
from pathlib import Path

import polars as pl

import data_prep
from data_prep.checking import Findings
from data_prep.settings import Data, Markets
from flows.analysis.estimate import check_model
from flows.analysis.needs import needs
from flows.arrivals import state_of
from flows.config import Agents, Config, Settings, load_config, located
from flows.pipeline import require_separate_folders
from flows.run_folder import REPORT, RESULTS, RunFolder
from snfp_core.errors import InputError
from snfp_core.layout import lay_out
from snfp_core.settings import Spec


def check(path: Path) -> None:
    config = load_config(path)
    problems = _caught(lambda: _check_output(config))
    findings = _findings(config.main)
    print("\n".join(findings.lines))
    if findings.sample.height:
        with pl.Config(tbl_cols=-1, tbl_width_chars=200, tbl_hide_dataframe_shape=True, tbl_formatting="NOTHING"):
            print(f"\nA few rows, as they were understood:\n{findings.sample}")
    main = _problems(config.main, findings)
    problems += [located(problem, config) for problem in main]
    for name, variant in config.variants.items():
        found = _problems(variant, findings if _question(variant) == _question(config.main) else _findings(variant))
        problems += [located(problem, config, name) for problem in found if problem not in main]
    if problems:
        count = "1 problem" if len(problems) == 1 else f"{len(problems)} problems"
        raise InputError("\n".join([f"{count}:", *(f"- {problem}" for problem in problems)]))
    print(f"\nNo problems found. The results will go to {config.main.output}")


def _question(settings: Settings) -> tuple[Data, Markets, tuple[str, ...]]:
    return settings.data, settings.markets, needs(settings.spec)


def _findings(settings: Settings) -> Findings:
    try:
        return data_prep.check(*_question(settings))
    except InputError as error:
        return Findings([], pl.DataFrame(), [str(error)], [])


def _problems(settings: Settings, findings: Findings) -> list[str]:
    problems = list(findings.problems)
    if findings.columns:
        problems += check_model(settings.spec, findings.columns) or _too_few_instruments(settings.spec, findings)
    if agents := settings.agents:
        problems += _caught(lambda: _check_agents(agents))
    return problems


def _too_few_instruments(spec: Spec, findings: Findings) -> list[str]:
    """Only where a few rows can tell: categories and built instruments take their number from all the data."""
    layout, sample = lay_out(spec, findings.columns), findings.sample
    numbers = {name for name, kind in sample.schema.items() if kind.is_numeric()}
    if layout.built or spec.model.fixed or "C(" in spec.model.instruments:
        return []
    if not numbers or not numbers.issuperset(layout.instruments.variables):
        return []
    try:
        given = layout.instruments.matrix(sample.to_pandas()).shape[1]
    except InputError as error:
        return [str(error)]
    least = (layout.roles.price in layout.linear.variables) + len(layout.random.terms)
    if given >= least:
        return []
    return [
        f"[model] instruments: too few instruments: {given}, where price and the random coefficients need at least "
        f"{least}. Add more, such as powers of the ones you have, or use fewer random coefficients."
    ]


def _check_agents(agents: Agents) -> None:
    state_of([agents.path])
    data_prep.read_side_table(agents.path)


def _check_output(config: Config) -> None:
    require_separate_folders(config)
    RunFolder(config.main.output).require_ours([RESULTS, REPORT])


def _caught(attempt: Callable[[], object]) -> list[str]:
    try:
        attempt()
    except InputError as error:
        return [str(error)]
    return []
