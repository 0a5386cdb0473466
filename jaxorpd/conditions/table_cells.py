"""The cells of one column of conditions, as names, outages or numbers."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

from jaxorpd.support.text import plain_punctuation
from jaxorpd.tables.cells import ambiguous_mark, decimal_marks, is_not_given, read_number
from jaxorpd.tables.units import folded

Cells = Sequence[Any]
Values = list[float | None]  # None for an empty cell or a dash
CellUnits = dict[int, str]  # by row, for the cells that carry a unit

_NO_OUTAGE = ("none", "no", "nan", "intact", "base", "base case", "n-0")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d))?")


class CellError(ValueError):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def texts(cells: Cells) -> list[str]:
    """Excel's dates, times and whole numbers as a person would type them."""
    has_clock = any(isinstance(cell, datetime) and cell.time() != time() for cell in cells)

    def text(cell: Any) -> str:
        if isinstance(cell, datetime):
            rounded = cell + timedelta(seconds=0.5)  # a series that Excel filled in drifts
            shown = rounded.isoformat(" ", "seconds").removesuffix(":00")
            return shown if has_clock else shown[:10]
        if isinstance(cell, time | timedelta):
            minutes, seconds = divmod(round(_seconds(cell)), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}".removesuffix(":00")
        return " ".join(re.sub(r"^(\d+)\.0$", r"\1", str(cell)).split())

    return [text(cell) for cell in cells]


def outages(cells: Cells) -> list[list[str] | None]:
    """The elements that each cell takes out of service, or None where it names none."""
    lists = []
    for row, (cell, text) in enumerate(zip(cells, texts(cells), strict=True)):
        if isinstance(cell, date | time):
            message = "Excel has made a date of it. Format the column as text and type it again"
            raise CellError(row, message)
        text = plain_punctuation(cell.replace("\n", ";") if isinstance(cell, str) else text)
        if is_not_given(text) or folded(text) in _NO_OUTAGE:
            text = ""
        text = re.sub(r"^\[(.*)\]$", r"\1", text)  # a list, as pandas writes it
        text = re.sub(r"(?<=\d) ?- ?(?=\d)", "-", text)
        text = re.sub(r"(\d-\d+) +(?:and |& )?(?=\d+-\d)", r"\1;", text)
        names = [name.strip(" '\"") for name in re.split(r"[;,|]| \+ |(?<=\d)\+(?=\d)", text)]
        lists.append([name for name in names if name] or None)
    return lists


def in_hours(cell: Any) -> Any:
    """A duration such as ``1:30`` or ``6 h`` as a number. Other cells stay as they are."""
    if isinstance(cell, time | timedelta):
        return _seconds(cell) / 3600
    if not isinstance(cell, str):
        return cell
    if clock := _CLOCK.fullmatch(cell):
        return sum(int(part or 0) / 60**place for place, part in enumerate(clock.groups()))
    return re.sub(r"(?<=\d) ?(?:h|hrs?|hours?)$", "", cell)


def _seconds(cell: time | timedelta) -> float:
    if isinstance(cell, time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    return cell.total_seconds()


def joined(cells: Cells) -> str:
    """All the text of a column, to search at once."""
    try:
        return "\n".join(cells)
    except TypeError:
        return "\n".join(cell for cell in cells if isinstance(cell, str))


def marks_in(cells: Cells, text: str, is_small: bool, known: set[str]) -> set[str]:
    """The decimal marks, beyond those ``known``, that a column uses beyond doubt."""
    possible = [mark for mark in {".", ","} - known if mark in text]
    return {mark for mark in possible if any(mark in decimal_marks([c], is_small) for c in cells)}


def numbers(cells: Cells, text: str, is_small: bool, marks: set[str]) -> tuple[Values, CellUnits]:
    """A column's values and its cells' own units. ``text`` is the column, ``joined``."""
    # Beside 850, and with no sure decimal mark in the table, 1.500 may well be 1500.
    if not marks and re.search(r"(?m)^\d{1,3}\.\d{3}$", text) and re.search(r"(?m)^\d{3}$", text):
        row = next(row for row, cell in enumerate(cells) if "." in str(cell))
        raise CellError(row, ambiguous_mark(cells[row], "."))
    if (plain := _plain_numbers(cells, text, marks)) is not None:
        return plain, {}
    values: Values = []
    units = {}
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and not plain_punctuation(cell).strip("- "):
            values.append(None)
            continue
        try:
            value, unit = read_number(cell, is_small, marks)
        except ValueError as error:
            raise CellError(row, str(error)) from None
        values.append(value)
        if unit:
            units[row] = unit
    return values, units


def _plain_numbers(cells: Cells, text: str, marks: set[str]) -> Values | None:
    """Read a column quickly if it has only bare numbers as text and empty cells, or give None."""
    if text.count("\n") != len(cells) - 1 or not text or "_" in text:
        return None
    if "," in marks:
        if "." in text or ("." in marks and "," in text):
            return None
        cells = text.replace(",", ".").split("\n")
    with contextlib.suppress(ValueError):
        values = [float(cell) if cell else None for cell in cells]
        if math.isfinite(sum(filter(None, values))):
            return values
    return None
