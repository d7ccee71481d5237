"""Estimates that were made apart, as the columns of one table for a paper."""

from collections.abc import Iterator, Mapping

from snfp.reports.cells import MISSING, Parameter, count, estimate, p_value
from snfp.reports.doubts import graded_warnings
from snfp.reports.elements import Row, Table
from snfp.reports.reading import dig
from snfp.reports.sections.estimates import WEIGHTINGS, Fit, side_by_side
from snfp_core.results import conduct_label


def comparison_table(fits: Mapping[str, Fit]) -> Table:
    columns = list(fits.values())
    rows, rules = side_by_side(columns, _in_order(columns))
    lerner = [estimate(dig(fit, "markups", "lerner_mean"), dig(fit, "markups", "lerner_std_error")) for fit in columns]
    if any(cell.value is not None for cell in lerner):
        rows.insert(rules[1], ["Lerner index, mean", *lerner])
        rules[1] += 1
    rows += _descriptions(columns)
    notes = ["Standard errors are in parentheses.", f"A dash ({MISSING}) marks a number that a column doesn't have."]
    for name, fit in fits.items():
        if grave := dict.fromkeys(found["code"] for found in graded_warnings(fit) if found["severity"] == "grave"):
            notes.append(f"Grave warnings for {name}: {', '.join(grave)}.")
    return Table("comparison", "Demand estimates", ["", *fits], rows, notes, rules=rules)


def _in_order(fits: list[Fit]) -> list[str]:
    """A parameter that only a later column has still comes where that column has it, and costs come last."""
    names: list[str] = []
    for fit in fits:
        place = len(names)
        for name in reversed(fit["parameters"]):
            if name not in names:
                names.insert(place, Parameter(name))
            place = names.index(name)
    return sorted(names, key=lambda name: name.startswith("gamma["))


def _descriptions(fits: list[Fit]) -> Iterator[Row]:
    yield ["Observations", *(count(fit.get("rows")) for fit in fits)]
    absorbed = [dig(fit, "settings", "model", "absorb") or [] for fit in fits]
    for effect in dict.fromkeys(name for names in absorbed for name in names):
        yield [f"Effects: {effect}", *("Yes" if effect in names else "No" for names in absorbed)]
    yield ["Weights", *(WEIGHTINGS.get(dig(fit, "method", "weighting"), "") for fit in fits)]
    features = {
        "Optimal instruments": [fit.get("first_round") for fit in fits],
        "Exponential moment": [dig(fit, "method", "zeros") == "exponential" for fit in fits],
        "Supply moments": [fit.get("supply") for fit in fits],
        "Covariance restriction": [dig(fit, "supply", "assumed_covariance") is not None for fit in fits],
        "Micro moments": [fit.get("micro") for fit in fits],
    }
    yield from ([title, *("Yes" if has else "No" for has in row)] for title, row in features.items() if any(row))
    conducts = list(map(conduct_label, fits))
    if set(conducts) != {"bertrand"}:
        yield ["Conduct", *conducts]
    yield ["Clustered by", *(dig(fit, "method", "cluster") or "" for fit in fits)]
    tests = [p_value(dig(fit, "diagnostics", "overidentification", "p_value")) for fit in fits]
    if any(cell.value is not None for cell in tests):
        yield ["Hansen's J, p-value", *tests]
