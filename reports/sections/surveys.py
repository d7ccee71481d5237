"""Micro moments: each survey's value beside the model's."""

from typing import Any

from snfp.reports.cells import Cell, count, estimate, exists, number
from snfp.reports.elements import Section, Table, by_columns, section
from snfp.reports.reading import dig
from snfp.reports.stored_run import Run

_WHO = {"inside": "buyers", "outside": "those who buy nothing", "all": "everyone"}


def surveys(run: Run) -> Section:
    moments = run.get("micro") or {}
    fits = list(moments.values())
    heads, rows = by_columns(
        {
            "Moment": list(moments),
            "Statistic": [_described(fit) for fit in fits],
            "Survey": [estimate(dig(fit, "value"), dig(fit, "std_error")) for fit in fits],
            "Model": [_fitted(fit) for fit in fits],
            "Gap (standard errors)": [number(_gap(fit), 1) for fit in fits],
            "Observations": [count(dig(fit, "observations")) for fit in fits],
            "Observations of": [_sampled(fit) for fit in fits],
            "Households": [count(dig(fit, "households")) for fit in fits],
        }
    )
    notes = [
        "The survey's standard errors are in parentheses. The model was fitted to these values, which narrows the gaps."
    ]
    if any(dig(fit, "households") for fit in fits):
        notes.append(
            "A value with a count of households comes from their purchases, and its error is clustered by them."
        )
    if len(weights := {dig(fit, "market_weights") for fit in fits}) == 1 and None not in weights:
        notes.append(f"In the model's values, markets count {'by their size' if 'size' in weights else 'equally'}.")
    return section("surveys", "Micro moments", [Table("micro_moments", "Surveys and the model", heads, rows, notes)])


def _described(fit: Any) -> str:
    among, markets = dig(fit, "among"), dig(fit, "markets")
    who = among and (f"among {_WHO[among]}" if among in _WHO else f"where {among}")
    return ", ".join(filter(None, [dig(fit, "statistic"), who, markets and f"in markets with {markets}"]))


def _fitted(fit: Any) -> Cell:
    """To the decimals of the survey's value."""
    shown = estimate(dig(fit, "fitted"), dig(fit, "std_error"))
    return Cell(shown.value, shown.text)


def _gap(fit: Any) -> float | None:
    fitted, value, error = (dig(fit, key) for key in ("fitted", "value", "std_error"))
    return (fitted - value) / error if exists(fitted) and exists(value) and error else None


def _sampled(fit: Any) -> str:
    """Only where they are not those whom the moment is among."""
    sampled = dig(fit, "sampled")
    return "" if sampled in (None, dig(fit, "among")) else _WHO.get(sampled, sampled)
