"""Tables as text for people, and as CSV with every digit."""

import math

from jaxorpd.report.content import Cell, GivenNumber, MeanAndSd, Significance, Table
from jaxorpd.support.files import csv_text
from jaxorpd.support.text import one_line

MISSING = "–"
_DIGITS = 5
_LONGEST_CELL = 2000
_SIGNS = {Significance.BETTER: "+", Significance.SAME: "=", Significance.WORSE: "−"}


def cell_text(cell: Cell) -> str:
    """A cell for people, with five significant digits."""
    if isinstance(cell, Significance):
        return _SIGNS[cell]
    if isinstance(cell, MeanAndSd):
        return cell_text(cell.mean) + ("" if cell.sd is None else f" ± {cell.sd:#.3g}".rstrip("."))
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
    if isinstance(cell, GivenNumber):
        return f"{cell:.{_DIGITS}g}"
    return f"{cell:#.{_DIGITS}g}" if abs(cell) >= 1e-3 else f"{cell:.2e}"


def text_rows(table: Table) -> list[list[str]]:
    """The cells as text, in the format that the table asks for in a column."""
    formats = [table.formats.get(name) for name in table.header]
    return [[_formatted(*pair) for pair in zip(row, formats, strict=True)] for row in table.rows]


def numeric_columns(table: Table) -> list[bool]:
    numeric = Significance | MeanAndSd | int | float | None
    columns = range(len(table.header))
    return [any(isinstance(row[column], numeric) for row in table.rows) for column in columns]


def as_csv(table: Table) -> str:
    columns: dict[str, list[Cell]] = {}
    for k, name in enumerate(table.header):
        cells = [row[k] for row in table.rows]
        if pairs := [cell for cell in cells if isinstance(cell, MeanAndSd)]:
            columns |= {"Mean": [s.mean for s in pairs], "SD": [s.sd for s in pairs]}
            continue
        while name in columns:  # A user may call an algorithm "Max".
            name += " "
        columns[name] = cells
    return csv_text(columns)


def _formatted(cell: Cell, spec: str | None) -> str:
    if spec and isinstance(cell, float) and math.isfinite(cell):
        return f"{cell:z#,{spec}}".removesuffix(".")
    return cell_text(cell)
