"""Tables as LaTeX floats that fit a paper of two columns, and need no package but booktabs.

A table that no page holds is cut into several floats, since longtable refuses two columns.
"""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxorpd.report.content import Table
from jaxorpd.report.tables.formats import numeric_columns, text_rows
from jaxorpd.support.text import one_line

# In points. These are of the class `article`, whose pages are smaller than the journals'.
_COLUMN, _PAGE, _HEIGHT = 229, 469, 550
_CAPTION_EM, _CAPTION_LINE, _RULES = 10, 12, 40
_FLOATS_AT_ONCE = 12  # LaTeX stops when 52 floats are waiting, and the paper has some too.
_LONGEST_TEXT, _LONGEST_HEADING = 1400, 30  # characters
_LINE_LENGTHS = (48, 32, 18)  # characters in a cell; the first that leaves room is used
_GREEK = {
    char: unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
    for char in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
}
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}  # After a row's end, they would be arguments.
    | {char: f"$\\{name.title() if char.isupper() else name}$" for char, name in _GREEK.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "–": "--",
        "−": "$-$",
        "±": r"$\pm$",
        "×": r"$\times$",
    }
)
_POWER = re.compile(r"(-?[\d.]+)e([-+]\d+)")

Lines = list[str]  # of one cell


class _Format(NamedTuple):
    environment: str
    width: float  # in points, as all lengths here
    size: str  # the font's
    em: float  # twice a digit's width in Computer Modern, whose small sizes are broad
    line: float  # a line's height
    padding: int


_FORMATS = (  # the first that fits is used
    _Format("table", _COLUMN, r"\small", 9.3, 11, 6),
    _Format("table", _COLUMN, r"\footnotesize", 8.5, 10, 3),
    _Format("table*", _PAGE, r"\small", 9.3, 11, 6),
    _Format("table*", _PAGE, r"\footnotesize", 8.5, 10, 3),
    _Format("table*", _PAGE, r"\scriptsize", 8.0, 8.5, 3),
)


def as_latex(table: Table, label: str) -> str:
    """A table for ``\\input``. If it is cut, each further float keeps the same number."""
    for longest in _LINE_LENGTHS:
        cells = _Cells(table, longest)
        if all(cells.fit(group, _FORMATS[-1]) for group in cells.column_groups(_FORMATS[-1])):
            break
    every_column = range(len(table.header))
    form = next((s for s in _FORMATS if cells.fit(every_column, s)), _FORMATS[-1])
    parts = [(c, r) for c in cells.column_groups(form) for r in cells.row_groups(form)]
    lines = [r"% Needs \usepackage{booktabs}."]
    for number, (columns, rows) in enumerate(parts):
        caption = rf"\caption{{{latex_text(table.caption)}}}\label{{tab:{label}}}"
        if number:
            caption = r"\addtocounter{table}{-1}\caption[]{(continued)}"
            if number % _FLOATS_AT_ONCE == 0:
                lines.append(r"\clearpage")
        lines += [
            rf"\begin{{{form.environment}}}{'[tp]' if len(parts) > 1 else ''}",
            *(r"\centering", caption),
            rf"{form.size}\setlength{{\tabcolsep}}{{{form.padding}pt}}",
            *cells.tabular(columns, rows),
            rf"\end{{{form.environment}}}",
        ]
    return "\n".join(lines) + "\n"


def latex_text(text: str) -> str:
    return one_line(text, _LONGEST_TEXT).replace("--", "-\0-").translate(_LATEX).replace("\0", "{}")


class _Cells:
    """A table's text, broken into lines and measured."""

    def __init__(self, table: Table, longest: int) -> None:
        self.table, self.numeric = table, numeric_columns(table)
        self.body = [[_wrapped(cell, longest) for cell in row] for row in text_rows(table)]
        self.head, self.ems = [], []
        for k, title in enumerate(table.header):
            lines = [(line, (r, k)) for r, row in enumerate(self.body) for line in row[k]]
            characters = max((len(line) for line, _ in lines), default=0)
            self.head.append(_heading(title, characters, min(longest, _LONGEST_HEADING)))
            widths = [_ems(line) * (1.16 if at in table.bold else 1) for line, at in lines]
            self.ems.append(max([*widths, *map(_ems, self.head[-1])]))

    def fit(self, columns: Sequence[int], form: _Format) -> bool:
        return sum(self.ems[k] * form.em + 2 * form.padding for k in columns) <= form.width

    def column_groups(self, form: _Format) -> list[list[int]]:
        """Split the columns into groups that fit. Each repeats the columns that name a row."""
        keys = list(range(self.table.keys))
        groups = [keys.copy()]
        for k in range(len(keys), len(self.head)):
            if groups[-1] != keys and not self.fit([*groups[-1], k], form):
                groups.append(keys.copy())
            groups[-1].append(k)
        return groups

    def row_groups(self, form: _Format) -> list[list[int]]:
        """Split the rows into groups of about equal height that each fit a page."""
        caption_lines = 2 + _ems(self.table.caption) * _CAPTION_EM // form.width
        free = (_HEIGHT - _RULES - caption_lines * _CAPTION_LINE) // form.line
        most = max(1, free - max(map(len, self.head)))
        heights = [max(map(len, row)) for row in self.body]
        even = sum(heights) / max(1, math.ceil(sum(heights) / most))
        groups: list[list[int]] = [[]]
        filled = 0
        for row, height in enumerate(heights):
            if filled and (filled >= even or filled + height > most):
                groups.append([])
                filled = 0
            groups[-1].append(row)
            filled += height
        return groups

    def tabular(self, columns: Sequence[int], rows: Sequence[int]) -> Iterator[str]:
        sides = ["r" if numeric else "l" for numeric in self.numeric]
        yield rf"\begin{{tabular}}{{{''.join(sides[k] for k in columns)}}}"
        yield r"\toprule"
        titles = [_stacked(list(map(latex_text, self.head[k])), "b", sides[k]) for k in columns]
        yield " & ".join(titles) + r" \\"
        yield r"\midrule"
        for row in rows:
            if row == len(self.body) - self.table.foot and row != rows[0]:
                yield r"\midrule"
            yield " & ".join(self._cell(row, k, sides[k]) for k in columns) + r" \\"
        yield r"\bottomrule"
        yield r"\end{tabular}"

    def _cell(self, row: int, column: int, side: str) -> str:
        is_text = isinstance(self.table.rows[row][column], str)
        lines = [latex_text(line) if is_text else _numbers(line) for line in self.body[row][column]]
        text = _stacked(lines, "t", side)
        if (row, column) in self.table.bold:
            return rf"\textbf{{\boldmath {text}}}" if "$" in text else rf"\textbf{{{text}}}"
        return text


def _wrapped(text: str, longest: int) -> Lines:
    if len(text) <= longest:
        return [text]
    tied = one_line(text, _LONGEST_TEXT).replace(" = ", "\0=\0")
    lines = textwrap.wrap(tied, longest, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines] or [""]


def _heading(title: str, cell_length: int, longest: int) -> Lines:
    """Break a heading that is much wider than its cells into two lines, or more if very long."""
    words = title.split(" ")
    breaks = [[" ".join(words[:k]), " ".join(words[k:])] for k in range(1, len(words))]
    if len(title) <= max(cell_length + 3, 12) or not breaks:
        breaks = [[title]]
    lines = min(breaks, key=lambda lines: max(map(len, lines)))
    return [part for line in lines for part in _wrapped(line, max(cell_length, longest))]


def _ems(text: str) -> float:
    """An upper bound on a text's width, in ems of Computer Modern or Times."""
    return sum(map(_em, text)) + 1.2 * len(_POWER.findall(text))


def _em(char: str) -> float:
    for chars, width in ((" .,:;!'iljft()[]", 0.36), ("0123456789aceogrsz/_", 0.5), ("MW", 1.05)):
        if char in chars:
            return width
    return 0.57 if char.isascii() and char.islower() and char not in "mw" else 0.85


def _stacked(lines: Lines, edge: str, side: str) -> str:
    text = r"\\".join(lines)
    if len(lines) == 1:
        return text
    return rf"\begin{{tabular}}[{edge}]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"


def _numbers(text: str) -> str:
    def number(word: str) -> str:
        if power := _POWER.fullmatch(word):
            return rf"${power[1]}\times10^{{{int(power[2])}}}$"
        return latex_text(word.replace("-", "−"))

    return " ".join(map(number, text.split(" ")))
