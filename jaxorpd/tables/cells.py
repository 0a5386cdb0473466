"""Reads one cell: whether it is empty, and its number, unit and footnote."""

import math
import re
from collections.abc import Iterable
from typing import Any

from jaxorpd.support.text import one_line
from jaxorpd.tables.units import folded, split_unit

_NOT_GIVEN = re.compile(r"(?:-*|\.{3}|n[./]?[ar]\.?|not (?:reported|given|available))[*†‡]*")
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉᶠᵍʰ"
_POWER_OF_TEN = re.compile(r" ?(?:[×x·*]|\\times) ?10(?:\^[{(]?([+-]?\d+)[})]?|([+-]\d+))")
# What may follow a number: a footnote's mark, a citation, a rank, a saving or a spread.
# The footnote letters leave out those that could be a unit or a prefix, such as k.
_NOTE = re.compile(
    r"(?: ?(?:[*†‡§#]|\^\{?[\w*†‡]{1,2}\}?|\((?:[a-h*]|\d\d?|[+-]?[\d.,]+ ?%)\)"
    r"|\[[\d ,-]{1,12}\]|\[[a-h]\]|(?:±|\+/-|\\pm) ?[\d.,]+(?:e[+-]?\d+)?)"
    r"|(?<=\d) ?[a-d](?:, ?[a-d])*)+$"
)
_STARTS_AS_NUMBER = re.compile(r"[(+-]? ?(?:[.,]?\d|nan$|inf(?:inity)?$)|[#=]\S|[*$]+-?\d")
_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ ,.'])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_LONGEST_NUMBER = 100


def text_of(cell: Any) -> str:
    return cell if isinstance(cell, str) else ""


def is_blank(cell: Any) -> bool:
    return cell is None or cell == ""


def is_not_given(cell: Any) -> bool:
    """Whether a cell is "", or what papers print for a figure that they lack: a dash, NA, NR."""
    return isinstance(cell, str) and bool(_NOT_GIVEN.fullmatch(folded(cell)))


def is_empty(cell: Any) -> bool:
    """Whether a cell is not given, or lies beyond the end of its line."""
    return cell is None or is_not_given(cell)


def is_numeric(cell: Any) -> bool:
    """Whether a cell is meant as a number, though perhaps not a valid one."""
    if isinstance(cell, str):
        return cell[:1].isdigit() or bool(_STARTS_AS_NUMBER.match(folded(cell)))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def split_note(cell: Any) -> tuple[Any, str]:
    """Strip a number of its typesetting, and split off what follows it, as in ``4.53*``."""
    if not isinstance(cell, str) or len(cell) >= _LONGEST_NUMBER or _PLAIN.fullmatch(cell):
        return cell, ""
    # A superscript gets a caret first, because folding would turn it into one more decimal.
    text = re.sub(f"[⁺⁻]?[{SUPERSCRIPTS}]+", r"^\g<0>", cell.replace("$", ""))
    text = re.sub(r"^\*\*(.+)\*\*", r"\1", folded(text))  # Markdown's bold
    text = _POWER_OF_TEN.sub(lambda power: f"e{power[1] or power[2]}", text)
    text = re.sub(r"^([+-]?\d+)·(?=\d)", r"\1.", text)  # the raised point of older journals
    if not is_numeric(text):
        return cell, ""
    note = _NOTE.search(text)
    if note and "^" in note[0] and text[: note.start()] == "10":
        return text, ""  # a power, not a footnote
    if note:
        return text[: note.start()], note[0].strip(" ^")
    return (cell if text == folded(cell) else text), ""


def decimal_marks(cells: Iterable[Any], is_small: bool) -> set[str]:
    """Which of "." and "," these cells surely use as a decimal mark."""
    marks = set()
    for cell in cells:
        cell = split_note(cell)[0]
        is_plain = isinstance(cell, str) and len(cell) < _LONGEST_NUMBER and _PLAIN.fullmatch(cell)
        if is_plain and (is_small or not _GROUPED.fullmatch(cell)):
            marks |= {".", ","} & set(cell)
    return marks


def read_number(cell: Any, is_small: bool, marks: set[str]) -> tuple[float, str]:
    """A cell's value, and its unit or "". Raises ValueError if it is no finite number.

    ``is_small`` says that the quantity never runs to thousands, so that 1,050 is 1.05. Otherwise
    ``marks``, the decimal marks that the table's other cells use, decide.
    """
    value, unit = math.nan, ""
    if isinstance(cell, str) and len(cell) < _LONGEST_NUMBER:
        text, unit = (cell, "") if _PLAIN.fullmatch(cell) else split_unit(folded(cell))
        value = _parse(re.sub(r"^([+-]) ", r"\1", text), is_small, marks)
    elif isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < 1e300:
        value = float(cell)
    if not math.isfinite(value):
        is_formula = isinstance(cell, str) and cell.startswith("=")
        hint = " (a formula needs its value saved with it)" if is_formula else ""
        raise ValueError(f"{one_line(repr(cell), 40)} is not a finite number{hint}")
    return value, unit


def relative_rounding(cell: Any) -> float:
    """Half a unit of the last printed digit, as a share of the number. It is NaN for a zero."""
    text = split_note(cell)[0] if isinstance(cell, str) else repr(float(cell)).removesuffix(".0")
    number = re.search(r"\d[\d.,' ]*", folded(text))
    printed = number[0].strip() if number else ""
    # The zeros at the end of 4500 or 4,500 may be placeholders. Those of 4.500 are significant.
    may_fill = "." not in printed and not re.search(r",\d{1,2}$|,\d{4}", printed)
    digits = re.sub(r"\D", "", printed)
    whole = int("0" + (digits.rstrip("0") if may_fill else digits))
    return 0.5 / whole if whole else math.nan


def ambiguous_mark(text: str, mark: str) -> str:
    """The message for a number such as 1,500, which may be 1.5 or 1500."""
    return (
        f"in {text!r} the {mark!r} may mark decimals or thousands. "
        "Write it without a thousands mark, or with a fourth decimal"
    )


def _parse(text: str, is_small: bool, marks: set[str]) -> float:
    grouped = _GROUPED.fullmatch(text)
    if _PLAIN.fullmatch(text):
        if is_small or not grouped or marks == {grouped[2]} or "," not in {*marks, grouped[2]}:
            return float(text.replace(",", "."))
        if (grouped[2], marks) != (",", {"."}):
            raise ValueError(ambiguous_mark(text, grouped[2]))
    if not grouped:
        return math.nan
    return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
