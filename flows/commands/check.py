"""`snfp check`: what a run would find, and every problem at once. It writes nothing."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from snfp.data_prep import checking
from snfp.data_prep.checking import Findings
from snfp.data_prep.market_settings import Markets
from snfp.data_prep.settings import Data
from snfp.flows.commands.rehearsal import Verdict, rehearse
from snfp.flows.config.loading import Config, Settings, load_config, located, require_separate_folders
from snfp.flows.run.folder import REPORT, RESULTS, RunFolder
from snfp.flows.stages.needs import needs
from snfp_core.errors import InputError
from snfp_core.notices import gravest_first, headed
from snfp_core.wording import counted


def check(path: Path) -> None:
    config = load_config(path)
    problems = _output_problems(config)
    findings = _findings(config.main)
    _describe(findings)
    if findings.cells:
        label, largest = next(iter(findings.cells.items()))
        print(f"\nThe model is tried on {len(findings.cells)} of them. In the largest, {label}:")
        _describe(largest)

    main, remarks = _rehearse_cells(config.main, findings) if findings.cells else (rehearse(config.main, findings), [])
    problems += [located(problem, config) for problem in main.problems]
    remarks += _remarks(main)
    for name, variant in config.variants.items():
        verdict = rehearse(variant, findings if _question(variant) == _question(config.main) else _findings(variant))
        problems += [located(problem, config, name) for problem in verdict.problems if problem not in main.problems]
        remarks += [f"Variant {name!r}: {remark}" for remark in _remarks(verdict) if remark not in _remarks(main)]
    if remarks:
        print("", *remarks, sep="\n")
    if problems:
        count = counted(len(problems), "problem")
        raise InputError("\n".join([f"{count}:", *(f"- {problem}" for problem in problems)]))
    print(f"\nNo problems found. The results will go to {config.main.output}")


def _describe(findings: Findings) -> None:
    print("\n".join(findings.lines))
    if findings.sample.height:
        with pl.Config(tbl_cols=-1, tbl_width_chars=200, tbl_hide_dataframe_shape=True, tbl_formatting="NOTHING"):
            print(f"\nA few rows, as they were understood:\n{findings.sample}")


def _rehearse_cells(settings: Settings, findings: Findings) -> tuple[Verdict, list[str]]:
    """A problem in some cells costs only those. If every cell that was tried has one, it counts as the config's."""
    estimate_alone = replace(settings, scenarios={}, subsamples=None, groups=None)
    verdict = Verdict(problems=list(findings.problems))
    remarks: dict[str, list[str]] = {}
    fatal = []
    for label, cell in findings.cells.items():
        own = rehearse(estimate_alone, cell)
        fatal.append(own.problems)
        found = [f"There will be no estimate: {problem}" for problem in own.problems]
        found += [f"There will be no estimate, unless the rest of the data settle it: {doubt}" for doubt in own.doubts]
        if not own.problems and estimate_alone != settings:
            found += [f"A study will be left out: {problem}" for problem in rehearse(settings, cell).problems]
        for remark in (*found, *_remarks(replace(own, doubts=[]))):
            remarks.setdefault(remark, []).append(label)
    if all(fatal):
        verdict.problems += [f"in {next(iter(findings.cells))}: {problem}" for problem in fatal[0]]
        return verdict, []
    return verdict, [f"In {'; '.join(labels)}: {remark}" for remark, labels in remarks.items()]


def _question(settings: Settings) -> tuple[Data, Markets, tuple[str, ...], bool, tuple[str, ...]]:
    unsold_rows = settings.estimation.zeros == "exponential"
    return (
        settings.data,
        settings.markets,
        needs(settings.spec),
        unsold_rows,
        settings.cells.by if settings.cells else (),
    )


def _findings(settings: Settings) -> Findings:
    try:
        return checking.check(*_question(settings))
    except InputError as error:
        return Findings([], pl.DataFrame(), [str(error)], [])


def _remarks(verdict: Verdict) -> list[str]:
    warnings = [headed(found) for found in gravest_first(verdict.warnings)]
    warnings += [headed(found, ", in the sample") for found in gravest_first(verdict.sample_warnings)]
    doubts = [f"The run will stop here, unless the rest of the data settle it: {doubt}" for doubt in verdict.doubts]
    return warnings + doubts


def _output_problems(config: Config) -> list[str]:
    try:
        require_separate_folders(config)
        RunFolder(config.main.output).require_ours([RESULTS, REPORT])
    except InputError as error:
        return [str(error)]
    return []
