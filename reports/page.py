"""Putting the sections in order, and writing the page with every table and figure beside it."""

import re
from dataclasses import replace
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from snfp.reports.canvas import save_chart
from snfp.reports.cells import Cell, Parameter, plural
from snfp.reports.elements import Chart, Remarks, Section, Table
from snfp.reports.findings import Finding, findings
from snfp.reports.latex import latex_table
from snfp.reports.opening import alarms, shown_warnings
from snfp.reports.plots import GREEK
from snfp.reports.product_names import Product
from snfp.reports.sections.comparisons import comparisons, history
from snfp.reports.sections.conduct_verdict import conduct_verdict
from snfp.reports.sections.convergence import convergence
from snfp.reports.sections.costs import costs
from snfp.reports.sections.data import data
from snfp.reports.sections.elasticities import elasticities
from snfp.reports.sections.estimates import estimates
from snfp.reports.sections.nesting import nests
from snfp.reports.sections.precision import precision
from snfp.reports.sections.pricing import pricing
from snfp.reports.sections.provenance import provenance
from snfp.reports.sections.subsamples import subsamples
from snfp.reports.sections.substitution import substitution
from snfp.reports.sections.surveys import surveys
from snfp.reports.sections.two_rounds import rounds
from snfp.reports.sections.zeros import zeros
from snfp.reports.sharing.rules import FEWEST_ROWS
from snfp.reports.spreadsheet import write_csv
from snfp.reports.stored_run import TASTE_PARAMETER, Run, moment
from snfp_core.cell_results import cell_label
from snfp_core.files import replacing

_ORDER = (
    data,
    zeros,
    estimates,
    nests,
    costs,
    rounds,
    surveys,
    precision,
    convergence,
    elasticities,
    substitution,
    conduct_verdict,
    pricing,
    subsamples,
    comparisons,
    history,
    provenance,
)


def write_report(run: Run, out: Path) -> None:
    sections = [section for build in _ORDER if (section := build(run)).blocks]
    write_page(run, "Demand report", _scope(run), findings(run), sections, out)


def write_page(
    run: Run, title: str, scope: list[str], found: list[Finding], sections: list[Section], out: Path
) -> None:
    sections = [_with_labels(section, run) for section in sections]
    blocks = [block for section in sections for block in section.blocks]
    tables = [block for block in blocks if isinstance(block, Table)]
    for table in tables:
        write_csv(table, out / "tables" / f"{table.name}.csv")
        _write(out / "tables" / f"{table.name}.tex", latex_table(table))
        if table.heat_map:
            save_chart(table.heat_map, out / "figures")
    tiles = {block.name: save_chart(block, out / "figures") for block in blocks if isinstance(block, Chart)}
    page = _environment().get_template("report.html")
    # The page goes last, so that it never links to a file that isn't there yet.
    _write(
        out / "report.html",
        page.render(
            title=title,
            model=_model(run),
            scope=scope,
            shareable=run.shareable,
            fewest_rows=FEWEST_ROWS,
            findings=found,
            created=moment(run.get("created")),
            alarms=alarms(run),
            cautions=shown_warnings(run, "caution"),
            notes=shown_warnings(run, "note"),
            sections=sections,
            tiles=tiles,
        ),
    )


def _with_labels(section: Section, run: Run) -> Section:
    blocks = [run.names.within(block) if isinstance(block, Table) else block for block in section.blocks]
    return replace(section, blocks=blocks)


def _model(run: Run) -> str:
    logit = "nested logit" if run.nests else "logit"
    return f"Random-coefficients {logit}" if run.random_tastes else logit.capitalize()


def _scope(run: Run) -> list[str]:
    counts = {"market": run.get("markets"), "product": run.get("data", "products")}
    counts |= {run.place: run.get("data", "stores"), run.period: run.get("data", "weeks")}
    scope = [plural(total, noun) for noun, total in counts.items() if total]
    if run.get("data", "weeks") and run.get("data", "first_week") and run.get("data", "last_week"):
        scope[-1] += f" ({run.get('data', 'first_week')} to {run.get('data', 'last_week')})"
    return [cell_label(keys), *scope] if (keys := run.get("cell")) else scope


def _greek(text: str) -> tuple[str, str] | None:
    taste = TASTE_PARAMETER.fullmatch(text) if isinstance(text, Parameter) else None
    return (GREEK[taste[1]], taste[2]) if taste else None


def _pieces(text: str) -> list[str]:
    """A long key or term may break after its punctuation, which is better than in the middle of a word."""
    return re.split(r"(?<=[._:(])(?=[^\W\d])", text) if len(text) > 16 and " " not in text else [text]


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("snfp.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"greek": _greek, "plural": plural, "pieces": _pieces}
    for kind in (Cell, Chart, Product, Remarks, Table):
        environment.tests[kind.__name__] = lambda value, kind=kind: isinstance(value, kind)
    return environment


def _write(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
