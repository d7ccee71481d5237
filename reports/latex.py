"""Tables as booktabs LaTeX, ready to be read into a paper with \\input."""

import re
import textwrap
import unicodedata
from dataclasses import replace

from snfp.reports.cells import MINUS, MISSING, Cell, Parameter
from snfp.reports.elements import Row, Table
from snfp.reports.stored_run import TASTE_PARAMETER

_LINES_A_PAGE = 40
_LONGEST_UNWRAPPED = 40
_LONGEST_BESIDE = 24
_NARROWEST_LINE_EMS = 41  # The line of a plain article, in \footnotesize.

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # After \\ or a rule, a bracket or a star would be read as an argument; hyphens would join into dashes.
    **{character: "{" + character + "}" for character in "[]*"},
    "-": "-{}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    MINUS: "$-$",
    MISSING: "---",
}
# Characters that pdflatex takes as they are, and those that it has only in the T1 font encoding.
_SYMBOLS = "\u2013\u2018\u2019\u201c\u201d\u2026\u2022\u20ac\u2122"
_T1_ONLY = '"«»ÐÞðþĄąĐđĘęĮįŊŋŲų\u201a\u201e\u2039\u203a'
_LATIN_LACKING = "ĦħĸĿŀŉŦŧ\u017f"


def latex_table(table: Table) -> str:
    if table.numbered:
        ranks = [f"[{rank}]" for rank in range(1, len(table.rows) + 1)]
        rows = [[f"{rank} {name}", *cells] for rank, (name, *cells) in zip(ranks, table.rows, strict=True)]
        table = replace(table, heads=[table.heads[0], *ranks], rows=rows)
    lines = [line for index, row in enumerate(table.shown) for line in _body(row, index in table.rules)]
    caption = rf"\caption{{{escape(table.title)}}}\label{{tab:{table.name}}}"
    wrapped = sum(max(len(str(cell)) for cell in row) // 25 for row in table.shown)
    layout = _float if table.heat_map or len(lines) + wrapped <= _LINES_A_PAGE else _longtable
    return "\n".join([r"% Needs \usepackage{array,booktabs,graphicx,longtable}", *layout(table, caption, lines), ""])


def escape(text: str) -> str:
    escaped = " ".join(map(_word, unicodedata.normalize("NFC", text).split()))
    return re.sub(r"-\{\}(?!-)", "-", escaped)


def _word(word: str) -> str:
    """A long path or code may break after its punctuation, or it would run out of its column."""
    parts = re.split(r"(?<=[/\\_.,:;>)])(?=.)", word) if len(word) > 15 else [word]
    return r"\allowbreak{}".join("".join(map(_character, part)) for part in parts)


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character in _T1_ONLY:
        return rf"{{\fontencoding{{T1}}\selectfont {character}}}"
    if character in _SYMBOLS or (character.isprintable() and character <= "ž" and character not in _LATIN_LACKING):
        return character
    code = rf"{{[}}U+{ord(character):04X}{{]}}\allowbreak{{}}"
    # XeLaTeX and LuaLaTeX can set any script. pdflatex would stop, so it gets the code point.
    return rf"{{\ifdefined\Umathcode {character}\else{code}\fi}}" if character.isprintable() else code


def _float(table: Table, caption: str, lines: list[str]) -> list[str]:
    wraps = _wraps(table, _LONGEST_UNWRAPPED)
    width = rf"{0.6 / max(1, sum(wraps)):.2f}\linewidth"
    return [
        r"\begin{table}[!htbp]",
        r"\centering\small",
        caption,
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{_columns(table, wraps, width)}}}",
        *_header(table),
        *lines,
        r"\bottomrule",
        r"\end{tabular}}",
        *_notes(table),
        r"\end{table}",
    ]


def _longtable(table: Table, caption: str, lines: list[str]) -> list[str]:
    """A table that breaks across pages. It can't be scaled, so its long text wraps in what the rest leave."""
    wraps = _wraps(table, 10)
    letters = [max(table.longest(index), *map(len, _head_lines(head))) for index, head in enumerate(table.heads)]
    ems = 0.55 * sum(width for width, wrapped in zip(letters, wraps, strict=True) if not wrapped) + 0.7 * len(wraps)
    if wraps[0] and table.longest(0) > _LONGEST_BESIDE and ems > _NARROWEST_LINE_EMS - 8:
        # The numbers leave no room for long names, so each takes a line of its own.
        table, lines = _names_above(table)
        return _longtable(table, caption, lines)
    size = "footnotesize" if ems + 11 * sum(wraps) <= _NARROWEST_LINE_EMS else "scriptsize"
    width = rf"\dimexpr(\linewidth-{min(ems, _NARROWEST_LINE_EMS - 4):.2f}em)/{sum(wraps)}\relax"
    return [
        rf"\begingroup\{size}\setlength{{\tabcolsep}}{{0.35em}}",
        rf"\begin{{longtable}}{{{_columns(table, wraps, width)}}}",
        caption + r"\\",
        *_header(table),
        r"\endfirsthead",
        *_header(table),
        r"\endhead",
        r"\bottomrule",
        r"\endfoot",
        *lines,
        r"\end{longtable}",
        *_notes(table),
        r"\endgroup",
    ]


def _names_above(table: Table) -> tuple[Table, list[str]]:
    """The table without its first column's entries, and its lines with each of those above its row."""
    blank = replace(table, rows=[["", *row[1:]] for row in table.rows])
    lines = []
    for index, (row, rest) in enumerate(zip(table.shown, blank.shown, strict=True)):
        lines += [r"\midrule"] if index in table.rules else []
        lines.append(rf"\multicolumn{{{len(row)}}}{{l}}{{{_entry(row[0])}}} \\*")
        lines += _body(rest, ruled=False)
    return blank, lines


def _wraps(table: Table, longest: int) -> list[bool]:
    return [not is_number and table.longest(index) > longest for index, is_number in enumerate(table.numeric)]


def _columns(table: Table, wraps: list[bool], width: str) -> str:
    paragraph = rf">{{\raggedright\arraybackslash}}p{{{width}}}"
    kinds = zip(table.numeric, wraps, strict=True)
    return "".join("r" if is_number else paragraph if wrapped else "l" for is_number, wrapped in kinds)


def _head_lines(head: str) -> list[str]:
    return textwrap.wrap(head, 10, break_long_words=False) or [""]


def _header(table: Table) -> list[str]:
    lines = [r"\toprule"]
    if table.groups:
        spans, rules, start = [], [], 1
        for group, width in table.spans:
            spans.append(rf"\multicolumn{{{width}}}{{c}}{{{escape(group)}}}")
            rules += [rf"\cmidrule(lr){{{start}-{start + width - 1}}}"] if group else []
            start += width
        lines += [_line(spans), " ".join(rules)]
    heads = [_head(head, is_number, table) for head, is_number in zip(table.heads, table.numeric, strict=True)]
    return [*lines, _line(heads), r"\midrule"]


def _head(head: str, is_number: bool, table: Table) -> str:
    if table.heat_map and is_number and not table.numbered:
        return rf"\rotatebox{{90}}{{{escape(head)}}}"
    parts = _head_lines(head)
    if len(parts) < 2 or not is_number or isinstance(head, Parameter):
        return _entry(head)
    return r"\begin{tabular}[b]{@{}r@{}}" + r"\\".join(map(escape, parts)) + r"\end{tabular}"


def _body(row: Row, ruled: bool) -> list[str]:
    lines = [r"\midrule"] if ruled else []
    lines.append(_line([_entry(cell) for cell in row]))
    errors = [f"({_entry(cell.error)})" if isinstance(cell, Cell) and cell.error else "" for cell in row]
    return [*lines, _line(errors)] if any(errors) else lines


def _entry(cell: Cell | str) -> str:
    if isinstance(cell, Parameter) and (taste := TASTE_PARAMETER.fullmatch(cell)):
        return rf"$\{taste[1]}$\textsubscript{{{escape(taste[2])}}}"
    if isinstance(cell, Cell):
        return cell.text.replace(MINUS, "$-$").replace(MISSING, "---").replace("<", "$<$")
    # The braces keep a leading parenthesis from being read as a rule's trimming.
    return ("{}" if cell.startswith("(") else "") + escape(cell)


def _line(entries: list[str]) -> str:
    return " & ".join(entries) + r" \\"


def _notes(table: Table) -> list[str]:
    text = escape(" ".join(table.footnotes))
    return (
        [rf"\par\smallskip\noindent\parbox{{\linewidth}}{{\footnotesize\textit{{Notes:}} {text}}}\par"] if text else []
    )
