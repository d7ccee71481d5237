"""`snfp.compare`: results side by side."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import pandas as pd

from snfp.reports.cells import Cell
from snfp.reports.elements import Table
from snfp.reports.latex import latex_table
from snfp.reports.sections.columns import comparison_table
from snfp_core.errors import InputError, suggest
from snfp_core.files import replacing
from snfp_core.notebook import display
from snfp_core.notebook.result import Result, as_path


@dataclass(frozen=True, repr=False)
class Comparison:
    """Several estimates side by side, as `compare` returns them. It prints as text, and Jupyter shows it as a table."""

    _table: Table

    def to_latex(
        self, path: str | os.PathLike[str] | None = None, *, caption: str = "Demand estimates", label: str = "estimates"
    ) -> str | None:
        """The table in LaTeX. It needs the packages array, booktabs, graphicx and longtable.

        Args:
            path: The file to write, such as `"estimates.tex"`.
            caption: Plain text. Any character that LaTeX would act on is escaped.
            label: The table is labelled `tab:` and this.

        Returns:
            The LaTeX if there is no `path`, and otherwise nothing.
        """
        if not (isinstance(label, str) and re.fullmatch(r"[\w:.-]+", label, re.ASCII)):
            raise InputError(f"to_latex(): label: {label!r} is not allowed. Use letters, digits and any of _ : . -")
        text = latex_table(replace(self._table, title=str(caption), name=label.removeprefix("tab:")))
        if path is None:
            return text
        try:
            with replacing(as_path(path)) as partial:
                partial.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"{path}: can't be written ({error.strerror}). Name a file in a writable folder."
            ) from None
        return None

    def __repr__(self) -> str:
        return "\n".join([self._texts().to_string(), *self._table.footnotes])

    def _repr_html_(self) -> str:
        table = self._table
        lines = ["<tr>" + "".join(f"<th>{escape(head)}</th>" for head in table.heads) + "</tr>"]
        for index, (title, *cells) in enumerate(table.rows):
            rule = "border-top: 1px solid grey; " * (index in table.rules)
            entries = ("<br>".join(filter(None, map(escape, _lines(cell)))) for cell in cells)
            numbers = "".join(f'<td style="{rule}vertical-align: top">{entry}</td>' for entry in entries)
            lines.append(f'<tr><th style="{rule}vertical-align: top">{escape(str(title))}</th>{numbers}</tr>')
        html = f"<table><thead>{lines[0]}</thead><tbody>{''.join(lines[1:])}</tbody></table>"
        return display.framed(table.title, table.footnotes, [html])

    def _texts(self) -> pd.DataFrame:
        titles, rows = [], []
        for title, *cells in self._table.rows:
            for name, line in zip((str(title), ""), zip(*map(_lines, cells), strict=True), strict=True):
                if any(line):
                    titles.append(name)
                    rows.append(line)
        return pd.DataFrame(rows, titles, self._table.heads[1:])


def _lines(cell: Cell | str) -> tuple[str, str]:
    """An entry, and the standard error that goes below it."""
    return str(cell), f"({cell.error})" if isinstance(cell, Cell) and cell.error else ""


def compare(results: Mapping[Any, Result] | Iterable[Result], *, rename: Mapping[str, str] | None = None) -> Comparison:
    """Put estimates side by side, for a notebook or a paper.

    The table has each estimate's parameters and standard errors, its mean elasticities and Lerner index, and its
    sample, effects, weights and clusters. Its notes name any grave warnings.

    Args:
        results: The columns by their headings, as in `{"Logit": logit, "Random": random}`. A list gets the headings
            (1), (2) and so on. An estimate by cells gives a column for each cell.
        rename: Other names for parameters, as in `{"prices": "Price"}`. Those that get one name share a row.

    Returns:
        The table. `to_latex(path)` writes it for a paper.

    Raises:
        InputError: A column is not a `Result`, or `rename` names a parameter that no column has.
    """
    fits = {head: result.to_dict() for head, result in _headed(results).items()}
    if not isinstance(rename, Mapping | None):
        raise InputError('compare(): rename: use a dict of names, as in {"prices": "Price"}.')
    new_names = dict(rename or {})
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit["parameters"]))
    for name in new_names.keys() - set(known):
        raise InputError(f"compare(): rename: there is no parameter {name!r}. {suggest(str(name), known)}")
    for head, fit in fits.items():
        names = [str(new_names.get(name, name)) for name in fit["parameters"]]
        _refuse_repeats(names, f"rename: {head} would have two parameters called")
        fit["parameters"] = dict(zip(names, fit["parameters"].values(), strict=True))
    table = comparison_table(fits)
    return Comparison(replace(table, most_rows=len(table.rows)))


def _headed(results: Any) -> dict[str, Result]:
    if isinstance(results, Mapping):
        heads = [", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in results]
        columns = list(results.values())
    else:
        columns = list(results) if isinstance(results, Iterable) and not isinstance(results, str) else [results]
        heads = [f"({number})" for number in range(1, len(columns) + 1)]
    if not columns:
        raise InputError("compare(): there are no results. Pass a list or a dict of them.")
    for head, column in zip(heads, columns, strict=True):
        if not isinstance(column, Result):
            raise InputError(
                f"compare(): column {head} is a {type(column).__name__}, and not a Result. Pass what snfp.estimate "
                "returns, or snfp.load(folder) for a run."
            )
    _refuse_repeats(heads, "two columns have the heading")
    return dict(zip(heads, columns, strict=True))


def _refuse_repeats(names: list[str], problem: str) -> None:
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"compare(): {problem} {name!r}. Give each a name of its own.")
