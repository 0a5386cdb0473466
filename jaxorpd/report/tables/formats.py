"""Tables as text for the page, as CSV with every digit, and as LaTeX for booktabs."""

import math
import re

from jaxorpd.report.content import Cell, Table
from jaxorpd.support.files import csv_text
from jaxorpd.support.text import one_line

MISSING = "–"
_DIGITS = 5
_LONGEST_CELL = 2000
_WIDEST_IN_A_COLUMN, _WIDEST_ON_A_PAGE = 52, 112  # characters of small type
_LONGEST_FLOAT = 45  # rows
_LONGEST_UNWRAPPED = 50  # characters
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}  # after a row's end they would be arguments
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "–": "--",
        "×": r"$\times$",
    }
)


def shown(cell: Cell) -> str:
    """A cell for people, with five significant digits."""
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, int):
        return f"{cell:,}" if abs(cell) >= 10_000 else str(cell)
    if isinstance(cell, str):
        return one_line(cell, _LONGEST_CELL)
    if cell is None or not math.isfinite(cell):
        return MISSING
    if cell == 0:
        return "0"
    if abs(cell) >= 9999.95:
        return f"{cell:,.0f}"
    return f"{cell:#.{_DIGITS}g}" if abs(cell) >= 1e-3 else f"{cell:.2e}"


def shown_rows(table: Table) -> list[list[str]]:
    """The cells as text, in the format that the table asks for in a column."""
    formats = [table.formats.get(name) for name in table.header]
    return [
        [
            f"{cell:z#,{spec}}".removesuffix(".") if spec and _is_real(cell) else shown(cell)
            for cell, spec in zip(row, formats, strict=True)
        ]
        for row in table.rows
    ]


def numeric_columns(table: Table) -> list[bool]:
    return [
        any(isinstance(row[column], int | float | None) for row in table.rows)
        for column in range(len(table.header))
    ]


def as_csv(table: Table) -> str:
    return csv_text({name: [row[k] for row in table.rows] for k, name in enumerate(table.header)})


def as_latex(table: Table, label: str) -> str:
    """A float for ``\\input``, as wide as it needs to be, or a longtable if no page holds it."""
    rows, numeric = shown_rows(table), numeric_columns(table)
    longest = [max((len(row[k]) for row in rows), default=0) for k in range(len(numeric))]
    alignment = "".join(map(_latex_column, numeric, longest))
    titles = [_title_lines(title, room) for title, room in zip(table.header, longest, strict=True)]
    caption = rf"\caption{{{latex_text(table.caption)}}}\label{{tab:{label}}}"
    head = [r"\toprule", " & ".join(map(_latex_title, titles, numeric)) + r" \\", r"\midrule"]
    body = [" & ".join(map(_latex_cell, row, numeric)) + r" \\" for row in rows]
    width = sum(3 + max(room, *map(len, each)) for each, room in zip(titles, longest, strict=True))
    if len(rows) > _LONGEST_FLOAT:
        lines = [
            r"% Needs \usepackage{booktabs,longtable}, and a page of one column.",
            r"\begingroup\scriptsize\setlength{\tabcolsep}{3pt}",
            *(rf"\begin{{longtable}}{{{alignment}}}", caption + r"\\"),
            *(*head, r"\endfirsthead", *head, r"\endhead", *body),
            *(r"\bottomrule", r"\end{longtable}", r"\endgroup"),
        ]
        return "\n".join(lines) + "\n"
    environment = "table" if width <= _WIDEST_IN_A_COLUMN else "table*"
    size = r"\small" if width <= _WIDEST_ON_A_PAGE else r"\scriptsize\setlength{\tabcolsep}{3pt}"
    lines = [
        r"% Needs \usepackage{booktabs}.",
        *(rf"\begin{{{environment}}}", r"\centering", caption, size),
        *(rf"\begin{{tabular}}{{{alignment}}}", *head, *body, r"\bottomrule", r"\end{tabular}"),
        rf"\end{{{environment}}}",
    ]
    return "\n".join(lines) + "\n"


def latex_text(text: str) -> str:
    return one_line(text, _LONGEST_CELL).translate(_LATEX)


def _latex_column(numeric: bool, longest: int) -> str:
    return "r" if numeric else "l" if longest <= _LONGEST_UNWRAPPED else r"p{0.4\linewidth}"


def _title_lines(title: str, room: int) -> list[str]:
    """A heading that is much wider than its cells takes two lines."""
    words = title.split(" ")
    if len(title) <= max(room + 3, 12) or len(words) < 2:
        return [title]
    breaks = [[" ".join(words[:k]), " ".join(words[k:])] for k in range(1, len(words))]
    return min(breaks, key=lambda lines: max(map(len, lines)))


def _latex_title(lines: list[str], numeric: bool) -> str:
    text = r"\\".join(map(latex_text, lines))
    side = "r" if numeric else "l"
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}" if lines[1:] else text


def _latex_cell(text: str, numeric: bool) -> str:
    if numeric and (power := re.fullmatch(r"(-?[\d.]+)e([-+]\d+)", text)):
        return rf"${power[1]}\times10^{{{int(power[2])}}}$"
    return "$-$" + text[1:] if numeric and re.fullmatch(r"-[\d.,]+", text) else latex_text(text)


def _is_real(cell: Cell) -> bool:
    return isinstance(cell, float) and math.isfinite(cell)
