"""Rows that hold a total or another statistic of the rows above them."""

import math
import re
from collections.abc import Callable, Sequence
from statistics import fmean, median
from typing import Any

from jaxorpd.tables.cells import is_blank, read_number, text_of
from jaxorpd.tables.units import folded

_TOTAL = re.compile(r"(?:grand )?(?:total|sum)s?:?")
_SUMMARY = re.compile(
    r"(?:(?:grand|daily|annual|yearly) )?(?:(?P<sum>(?:sub)?totals?|sum|summe|gesamt|σ|count|std)"
    r"|(?P<mean>mean|average|avg|mittelwert)|(?P<median>median)"
    r"|(?P<min>min(?:imum)?)|(?P<max>max(?:imum)?))[.:]?(?: ?[(\[].*)?"
)
_STATISTICS: dict[str, Callable[[list[float]], float]] = {
    "sum": sum,
    "mean": fmean,
    "median": median,
    "min": min,
    "max": max,
}


def row_label(row: Sequence[Any]) -> str:
    """A row's first filled cell as folded text, or "" if that cell is no text."""
    return folded(text_of(next(cell for cell in row if not is_blank(cell))))


def is_total(row: Sequence[Any]) -> bool:
    """Whether a row's label is plainly "Total" or "Sum". ``statistic_named`` knows more words."""
    return bool(_TOTAL.fullmatch(row_label(row)))


def statistic_named(label: str) -> str:
    """The statistic that a folded label names: sum, mean, median, min or max, or else ""."""
    found = _SUMMARY.fullmatch(label)
    return str(found.lastgroup) if found else ""


def is_statistic(row: Sequence[Any], body: Sequence[Sequence[Any]], statistic: str) -> bool:
    """Whether each cell of the row, but for its label, is that statistic of its column, to 1 %."""
    varies = False  # a constant column is no evidence, since any of its rows equals its mean
    for column, cell in enumerate(row):
        if is_blank(cell) or statistic_named(folded(str(cell))):
            continue
        above = [value for each in body if not math.isnan(value := _number_or_nan(each[column]))]
        stated = _number_or_nan(cell)
        if not above or not math.isclose(stated, _STATISTICS[statistic](above), rel_tol=0.01):
            return False
        varies = varies or (any(above) and (statistic == "sum" or len(set(above)) > 1))
    return varies


def _number_or_nan(cell: Any) -> float:
    try:
        return read_number(cell, is_small=True, marks=set())[0]
    except ValueError:
        return math.nan
