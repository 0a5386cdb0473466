"""From a file to control vectors in the study's units, with what is claimed for each."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxorpd.problem.base import Problem
from jaxorpd.problem.controls import Control
from jaxorpd.published.vectors import cells
from jaxorpd.published.vectors.documents import json_blocks
from jaxorpd.published.vectors.layout import Block, Entry, sheet_blocks
from jaxorpd.published.vectors.names import Meaning, Names
from jaxorpd.published.vectors.sheets import LARGEST_TABLE, MOST_CELLS, csv_sheet, excel_sheets
from jaxorpd.published.vectors.units import factor, folded, split_unit
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.files import parse_json
from jaxorpd.support.text import one_line, read_text

MOST_VECTORS = 100_000
SHUNT_UNITS = ("Mvar", "kvar", "pu")
# Figures that tables hold beside the controls, and that cannot be a misspelt one.
_SIDE_FIGURE = re.compile(
    r"%|\b(time|cpu|seconds|iterations?|evaluations|population|seed|rank|year|ref(erence)?|"
    r"reduction|savings?|improvement|fitness|objectives?|cost|feasible|[pq] ?g ?\d+)\b"
    r"|^(grand )?(total|sum)s?:?$"
)


class Vector(NamedTuple):
    label: str
    x: Float[np.ndarray, " control"]
    claimed: dict[str, float]  # by objective


class _Column(NamedTuple):
    position: int
    meaning: Meaning
    control: Control | None  # None for an objective
    unit: str  # the study's
    small: bool  # it never runs to thousands, so 1,050 is 1.05


def read_vectors(path: Path, problem: Problem, shunt_unit: str | None = None) -> list[Vector]:
    """Controls that a vector leaves out keep their initial values. Each assumption is a notice."""
    if shunt_unit is not None and _unit_name(shunt_unit) not in map(str.lower, SHUNT_UNITS):
        raise unknown_name("shunt unit", shunt_unit, SHUNT_UNITS)
    names = Names(problem)
    blocks = _blocks(path, names)
    count = sum(len(block.entries) for block in blocks)
    most = min(MOST_VECTORS, MOST_CELLS // len(problem.controls))
    if count > most:
        raise InputError(f"{path}: {count:,} vectors are more than the limit of {most:,}")
    reader = _Reader(names, _unit_name(shunt_unit or ""))
    vectors = [vector for block in blocks for vector in reader.vectors(block)]
    if not vectors:
        raise InputError(f"{path} holds no vector")
    reader.announce(len(vectors))
    return vectors


def _unit_name(text: str) -> str:
    rest, unit = split_unit(folded(text))
    return rest or unit


def _blocks(path: Path, names: Names) -> list[Block]:
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"{path}: {suffix} files are not read. Save the table as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        sheets = excel_sheets(path)
    else:
        text = read_text(path, LARGEST_TABLE)
        if suffix == ".json" or (suffix != ".csv" and re.match(r"\s*[{\[]", text)):
            return json_blocks(parse_json(text, str(path)), names, str(path))
        sheets = [csv_sheet(text, path, lambda cell: names.meaning(cell).kind == "control")]
    found = {}
    for sheet in sheets:
        source = f"{path}, sheet {sheet.name!r}" if len(sheets) > 1 else str(path)
        if blocks := sheet_blocks(sheet, names, source):
            found[sheet.name] = blocks
    if len(found) > 1:
        notify(f"{path}: vectors are read from the sheets {_some(map(repr, found))}, in that order")
    if not found and any(sheet.rows for sheet in sheets):
        top = next(sheet.rows[0] for sheet in sheets if sheet.rows)
        first = next(cell for cell in top if not cells.is_blank(cell))
        raise names.unknown(str(first), f"{path} names no control of {names.problem.name}")
    return [block for blocks in found.values() for block in blocks]


class _Reader:
    """Turns blocks into vectors, and gathers what the user must be told about them."""

    def __init__(self, names: Names, shunt_unit: str) -> None:
        self.names, self.problem, self.shunt_unit = names, names.problem, shunt_unit
        dispatch = getattr(self.problem, "dispatch", None)
        self.base_mva: float | None = dispatch.network.base_mva if dispatch else None
        self.initial = self.problem.initial
        self.position = {name: k for k, name in enumerate(self.problem.names)}
        self.left_out: dict[tuple[str, ...], list[str]] = {}  # vectors' places, by what they lack
        self.like_pu: dict[bool, list[str]] = {}  # by whether the shunts are labelled

    def vectors(self, block: Block) -> list[Vector]:
        columns = self._columns(block)
        marks: set[str] = set()
        for column in columns:
            marks |= cells.decimal_marks(
                (e.cells[column.position] for e in block.entries), column.small
            )
        return [self._vector(block, entry, columns, marks) for entry in block.entries]

    def announce(self, count: int) -> None:
        def where(places: list[str]) -> str:
            return "" if len(places) == count else f" in {_some(places)}"

        for names, places in self.left_out.items():
            subject = (
                "control keeps its initial value"
                if len(names) == 1
                else "controls keep their initial values"
            )
            notify(f"{len(names)} {subject}, being left out{where(places)}: {_some(names, 20)}")
        for labelled, places in self.like_pu.items():
            cure = "label them (pu) instead" if labelled else "use --shunt-unit pu"
            notify(f"the shunts{where(places)} are read as Mvar but look like pu. If so, {cure}")

    def _columns(self, block: Block) -> list[_Column]:
        meanings = self.names.assign(block.headings, block.source)
        is_complete = sum(each.kind == "control" for each in meanings) == len(self.position)
        columns = []
        for position, meaning in enumerate(meanings):
            if meaning.kind == "control":
                control = self.problem.controls[self.position[meaning.names[0]]]
                small = (
                    max(abs(control.lower), abs(control.upper)) < 100 and meaning.unit[:1] != "k"
                )
                columns.append(_Column(position, meaning, control, control.unit, small))
            elif meaning.kind == "objective":
                unit = self.problem.units[meaning.names[0]]
                columns.append(_Column(position, meaning, None, unit, unit in ("", "pu")))
            else:
                self._pass_over(block, position, is_complete)
        return columns

    def _pass_over(self, block: Block, position: int, is_complete: bool) -> None:
        """Pass over remarks, and with a notice over figures that are surely no control."""
        heading = block.headings[position]
        values = [entry.cells[position] for entry in block.entries]
        if not any(cells.is_numeric(cell) or isinstance(cell, list | dict) for cell in values):
            return
        if not heading:
            raise InputError(
                f"{block.source}, {block.places[position]}: there are values but no name. "
                "With decimal commas, separate the cells by semicolons"
            )
        if not is_complete and not _SIDE_FIGURE.search(folded(heading).replace("_", " ")):
            raise self.names.unknown(heading, block.source)
        notify(f"{one_line(heading, 60)!r} is ignored: it is no control or objective of the study")

    def _vector(
        self, block: Block, entry: Entry, columns: list[_Column], marks: set[str]
    ) -> Vector:
        x, claimed, given = self.initial.copy(), {}, set()
        for column in columns:
            cell, [name] = entry.cells[column.position], column.meaning.names
            is_choice = column.control and cell in column.control.choices  # a bus may be called na
            if (cells.is_not_given(cell) and not is_choice) or (
                cell is None and not column.control
            ):
                continue
            try:
                value = self._value(cell, column, marks, block.exact)
            except ValueError as error:
                heading, place = block.headings[column.position], block.places[column.position]
                where = ", ".join(filter(None, [block.source, entry.place, place]))
                raise InputError(f"{where}: {heading}: {error}") from None
            if column.control:
                x[self.position[name]] = value
                given.add(name)
            else:
                claimed[name] = value
        if len(given) < len(x):
            lacking = tuple(name for name in self.position if name not in given)
            self.left_out.setdefault(lacking, []).append(entry.place)
        if not block.exact:
            self._note_pu(x, [c for c in columns if c.meaning.names[0] in given], entry)
        return Vector(one_line(entry.label), x, claimed)

    def _value(self, cell: Any, column: _Column, marks: set[str], exact: bool) -> float:
        if cell is None:
            raise ValueError("the line ends before this value")
        if column.control and column.control.choices:
            return cells.choice_index(self.problem, column.control, cell)
        value, unit = cells.number(cell, column.small, marks)
        if unit and column.meaning.unit not in ("", unit):
            raise ValueError(f"the value is in {unit}, but its heading says {column.meaning.unit}")
        unit = unit or column.meaning.unit
        if not unit and not exact and _is_shunt(column):
            unit = self.shunt_unit
        scale = factor(unit, column.unit, self.base_mva)
        if scale is None:
            raise ValueError(f"{unit} cannot be converted to the study's {column.unit or 'pu'}")
        return value if scale == 1 else float(f"{value * scale:.15g}")  # 0.07 pu is 7 Mvar exactly

    def _note_pu(self, x: np.ndarray, columns: Sequence[_Column], entry: Entry) -> None:
        """Shunts look like pu if all are below 1, and would be about in range if they were."""
        suspects = ("mvar",) if self.shunt_unit else ("mvar", "")
        shunts = [c for c in columns if _is_shunt(c) and folded(c.unit) == "mvar"]
        shunts = [c for c in shunts if c.meaning.unit in suspects]
        if not shunts or not self.base_mva:
            return
        rows = [self.position[column.meaning.names[0]] for column in shunts]
        controls = [self.problem.controls[row] for row in rows]
        reach = max(max(abs(control.lower), abs(control.upper)) for control in controls)
        if 0 < abs(x[rows]).max() < min(1.0, 4 * reach / self.base_mva):
            labelled = all(column.meaning.unit for column in shunts)
            self.like_pu.setdefault(labelled, []).append(entry.place)


def _is_shunt(column: _Column) -> bool:
    return column.control is not None and column.control.name.startswith("qc:")


def _some(items: Iterable[str], most: int = 5) -> str:
    listed = list(items)
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more
