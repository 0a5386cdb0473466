"""Cells whose value is a choice and no quantity: a bus, or the open switches."""

import re
from typing import Any

from jaxorpd.problem.base import Problem
from jaxorpd.problem.controls import Control
from jaxorpd.runs.folder import NO_SWITCHES
from jaxorpd.tables.units import folded


def choice_index(problem: Problem, control: Control, cell: Any) -> Any:
    """The numbers that stand in a candidate for a bus name, or for a list of open switches."""
    if isinstance(cell, str) and cell not in control.choices:
        cell = () if folded(cell) == NO_SWITCHES else re.sub(r"^(?:bus|node) ", "", folded(cell))
    return problem.vector({control.name: cell})[problem.columns_of(control.name)]


def as_text(cell: Any) -> str:
    """A cell or a choice as people write it: 14.0 is "14", and a list has spaces."""
    if isinstance(cell, list | tuple):
        return " ".join(map(str, cell)) or NO_SWITCHES
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
