"""What optimal instruments did to the estimate and its precision."""

from snfp.reports.cells import Parameter, exists, number
from snfp.reports.elements import Block, Row, Section, Table, section
from snfp.reports.reading import dig
from snfp.reports.sections.estimates import stored_estimate
from snfp.reports.stored_run import Run
from snfp_core.results import about_rounds


def rounds(run: Run) -> Section:
    blocks: list[Block] = [*about_rounds(run.results), _compared(run)] if run.get("first_round") else []
    return section("optimal", "Optimal instruments", blocks)


def _compared(run: Run) -> Table:
    rows: list[Row] = []
    for name, final in run.get("parameters").items():
        first = run.get("first_round", "parameters", name)
        before, after = dig(first, "estimate"), dig(final, "estimate")
        first_error, final_error = dig(first, "std_error"), dig(final, "std_error")
        move = (after - before) / first_error if exists(before) and exists(after) and first_error else None
        ratio = final_error / first_error if exists(final_error) and first_error else None
        rows.append(
            [Parameter(name), stored_estimate(first), stored_estimate(final), number(move, 1), number(ratio, 2)]
        )
    heads = ["Parameter", "First round", "Optimal instruments", "Move", "Ratio of errors"]
    notes = [
        "Standard errors are in parentheses. The move is in the first round's standard errors, and is seldom over 2 "
        "if the model holds. A ratio under 1 is a gain in precision."
    ]
    return Table("rounds", "The two rounds", heads, rows, notes)
