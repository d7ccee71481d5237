"""The warnings as the page shows them. The grave ones open it, under the headline numbers that they touch."""

from collections.abc import Iterator
from typing import NamedTuple

from snfp.reports.cells import exists, figure, percent, reach_95
from snfp.reports.doubts import Doubts, doubts_of, graded_warnings, reach_of, remedies_in
from snfp.reports.reading import dig
from snfp.reports.stored_run import Run
from snfp_core.notices import REGISTRY, Notice
from snfp_core.wording import agreeing

_SCENARIOS = 3
_IN_DOUBT = {
    "estimate": "the estimate in doubt, and with it every headline number",
    "errors": "the standard errors and intervals in doubt, but not the estimates themselves",
    "markups": "the markups, costs and scenarios in doubt, but not the elasticities",
    "scenarios": "the scenarios in doubt, but not the elasticities or markups",
}


class Shown(NamedTuple):
    code: str
    severity: str
    gist: str
    cause: str
    advice: str


class Alarm(NamedTuple):
    """Grave warnings that touch the same numbers."""

    lead: str
    numbers: list[tuple[str, str]]  # each one's name and value
    warnings: list[Shown]


def shown_warnings(run: Run, severity: str) -> list[Shown]:
    return [_shown(found) for found in graded_warnings(run.results) if found["severity"] == severity]


def alarms(run: Run) -> list[Alarm]:
    grave = shown_warnings(run, "grave")
    found = []
    for reach in Doubts._fields:
        if warnings := [warning for warning in grave if reach_of(warning.code, run.results) == reach]:
            subject = agreeing(len(warnings), "This warning puts", f"These {len(warnings)} warnings put")
            lead = f"{subject} {_IN_DOUBT[reach]}."
            lead = f"In the cells concerned, {lead[0].lower()}{lead[1:]}" if run.get("cells") else lead
            found.append(Alarm(lead, list(_touched(run, reach)), warnings))
    return found


def _shown(found: Notice) -> Shown:
    code, message = found["code"], found["message"]
    advice = " ".join(remedies_in(found))
    advice = advice if message.endswith(advice) else ""
    gist = REGISTRY[code].gist if code in REGISTRY else ""
    return Shown(code, found["severity"], gist, message.removesuffix(advice).strip(), advice)


def _touched(run: Run, reach: str) -> Iterator[tuple[str, str]]:
    if cells := run.get("cells"):
        concerned = sum(bool(getattr(doubts_of(cell), reach)) for cell in cells)
        yield from [("Cells concerned", f"{concerned:,} of {len(cells):,}")] if concerned else []
        return
    if reach == "errors":
        yield from _intervals(run)
        return
    if reach == "estimate":
        for kind, name in (("own_price", "Own-price"), ("cross_price", "Cross-price"), ("category", "Category")):
            if exists(mean := run.get("elasticities", f"{kind}_mean")):
                yield f"{name} elasticity", figure(mean).text
        if exists(outside := run.get("elasticities", "diversion_outside_mean")) and not run.single_products:
            yield "Diversion to rivals", percent(1 - outside)
    if reach != "scenarios" and exists(margin := run.get("markups", "lerner_mean")):
        yield "Margin", percent(margin)
    for name, scenario in list((run.get("scenarios") or {}).items())[:_SCENARIOS]:
        if exists(change := dig(scenario, "price_change_mean")):
            yield f"Price change in \u201c{name}\u201d", percent(change)


def _intervals(run: Run) -> Iterator[tuple[str, str]]:
    mean, error = run.get("elasticities", "own_price_mean"), run.get("elasticities", "own_price_std_error")
    if exists(mean) and exists(error):
        reach = reach_95(error, run.degrees_of_freedom)
        yield "Own-price elasticity", f"{figure(mean - reach)} to {figure(mean + reach)}"
    lower, upper = run.get("markups", "lerner_lower"), run.get("markups", "lerner_upper")
    if exists(lower) and exists(upper):
        yield "Margin", f"{figure(100 * lower)}% to {figure(100 * upper)}%"
