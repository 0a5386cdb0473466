"""Tables as LaTeX floats that fit a paper of two columns, and need no package but booktabs.

A table that no page holds is cut into several floats, since longtable refuses two columns.
"""

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxorpd.report.content import Table
from jaxorpd.report.tables.formats import numeric_columns, shown_rows
from jaxorpd.support.text import one_line

# In points. These are of the class `article`, whose pages are smaller than the journals'.
_COLUMN, _PAGE, _HEIGHT = 229, 469, 550
_CAPTION_EM, _CAPTION_LINE, _RULES = 10, 12, 40
_FLOATS_AT_ONCE = 12  # LaTeX stops when 52 are waiting, and the paper has its own
_LONGEST_TEXT, _LONGEST_HEADING = 1400, 30  # characters
_LINE_LENGTHS = (48, 32, 18)  # characters in a cell; the first that leaves room is used
_GREEK = {
    char: unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
    for char in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
}
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}  # after a row's end they would be arguments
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


class _Setting(NamedTuple):
    environment: str
    room: float  # this and the rest in points
    size: str
    em: float  # twice a digit's width in Computer Modern, whose small sizes are broad
    line: float
    padding: int


_SETTINGS = (  # the first that fits is used
    _Setting("table", _COLUMN, r"\small", 9.3, 11, 6),
    _Setting("table", _COLUMN, r"\footnotesize", 8.5, 10, 3),
    _Setting("table*", _PAGE, r"\small", 9.3, 11, 6),
    _Setting("table*", _PAGE, r"\footnotesize", 8.5, 10, 3),
    _Setting("table*", _PAGE, r"\scriptsize", 8.0, 8.5, 3),
)


def as_latex(table: Table, label: str) -> str:
    """For ``\\input``. Every further part continues the table under the same number."""
    for longest in _LINE_LENGTHS:
        cells = _Cells(table, longest)
        if all(cells.fit(group, _SETTINGS[-1]) for group in cells.column_groups(_SETTINGS[-1])):
            break
    every_column = range(len(table.header))
    setting = next((s for s in _SETTINGS if cells.fit(every_column, s)), _SETTINGS[-1])
    parts = [(c, r) for c in cells.column_groups(setting) for r in cells.row_groups(setting)]
    lines = [r"% Needs \usepackage{booktabs}."]
    for number, (columns, rows) in enumerate(parts):
        caption = rf"\caption{{{latex_text(table.caption)}}}\label{{tab:{label}}}"
        if number:
            caption = r"\addtocounter{table}{-1}\caption[]{(continued)}"
            lines += [r"\clearpage"] * (number % _FLOATS_AT_ONCE == 0)
        lines += [
            rf"\begin{{{setting.environment}}}{'[tp]' * (len(parts) > 1)}",
            *(r"\centering", caption),
            rf"{setting.size}\setlength{{\tabcolsep}}{{{setting.padding}pt}}",
            *cells.tabular(columns, rows),
            rf"\end{{{setting.environment}}}",
        ]
    return "\n".join(lines) + "\n"


def latex_text(text: str) -> str:
    return one_line(text, _LONGEST_TEXT).replace("--", "-\0-").translate(_LATEX).replace("\0", "{}")


class _Cells:
    """A table's text, broken into lines and measured."""

    def __init__(self, table: Table, longest: int) -> None:
        self.table, self.numeric = table, numeric_columns(table)
        self.body = [[_wrapped(cell, longest) for cell in row] for row in shown_rows(table)]
        self.head, self.ems = [], []
        for k, title in enumerate(table.header):
            lines = [(line, (r, k)) for r, row in enumerate(self.body) for line in row[k]]
            room = max((len(line) for line, _ in lines), default=0)
            self.head.append(_heading(title, room, min(longest, _LONGEST_HEADING)))
            widths = [_ems(line) * (1.16 if at in table.bold else 1) for line, at in lines]
            self.ems.append(max([*widths, *map(_ems, self.head[-1])]))

    def fit(self, columns: Sequence[int], setting: _Setting) -> bool:
        return sum(self.ems[k] * setting.em + 2 * setting.padding for k in columns) <= setting.room

    def column_groups(self, setting: _Setting) -> list[list[int]]:
        """Each repeats the columns that name a row."""
        keys = list(range(self.table.keys))
        groups = [keys.copy()]
        for k in range(len(keys), len(self.head)):
            if groups[-1] != keys and not self.fit([*groups[-1], k], setting):
                groups.append(keys.copy())
            groups[-1].append(k)
        return groups

    def row_groups(self, setting: _Setting) -> list[list[int]]:
        """Of about equal height."""
        caption_lines = 2 + _ems(self.table.caption) * _CAPTION_EM // setting.room
        free = (_HEIGHT - _RULES - caption_lines * _CAPTION_LINE) // setting.line
        most = max(1, free - max(map(len, self.head)))
        heights = [max(map(len, row)) for row in self.body]
        even = sum(heights) / max(1, -(-sum(heights) // most))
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
            return r"\textbf{" + r"\boldmath " * ("$" in text) + text + "}"
        return text


def _wrapped(text: str, longest: int) -> Lines:
    if len(text) <= longest:
        return [text]
    tied = one_line(text, _LONGEST_TEXT).replace(" = ", "\0=\0")
    lines = textwrap.wrap(tied, longest, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines] or [""]


def _heading(title: str, room: int, longest: int) -> Lines:
    """One that is much wider than its cells takes two lines, or more if it is very long."""
    words = title.split(" ")
    breaks = [[" ".join(words[:k]), " ".join(words[k:])] for k in range(1, len(words))]
    if len(title) <= max(room + 3, 12) or not breaks:
        breaks = [[title]]
    lines = min(breaks, key=lambda lines: max(map(len, lines)))
    return [part for line in lines for part in _wrapped(line, max(room, longest))]


def _ems(text: str) -> float:
    """No less than the text's width in Computer Modern or Times."""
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
