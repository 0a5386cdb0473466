"""From a block's cells to vectors in the study's units, and what the user must be told of them."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxorpd.problem.controls import Control
from jaxorpd.published.vectors import captions, ranges
from jaxorpd.published.vectors.captions import Caption
from jaxorpd.published.vectors.choices import choice_index
from jaxorpd.published.vectors.columns import Column, block_columns
from jaxorpd.published.vectors.layout import Block, Entry
from jaxorpd.published.vectors.names import Names
from jaxorpd.published.vectors.unit_lists import with_a_column_for_each_unit
from jaxorpd.support.errors import InputError, Notice, notify
from jaxorpd.support.text import listed, one_line
from jaxorpd.tables import cells
from jaxorpd.tables.units import factor, folded, split_multiplier

_NO_SOLUTION = re.compile(
    r"(?:bus|node|branch|line)(?: no\.?| number)?|(?:from|to)(?: bus)?|location"
    r"|s\.?t?d\.?(?: dev\.?)?|standard deviation|variance"
    r"|(?:% ?)?(?:change|diff(?:erence|\.)?|error|reduction|saving|improvement)s?(?: ?\(?%\)?)?"
)
_NO_METHOD = re.compile(
    r"%|[Δδ∆σ]|\bs\.?t?d\b|deviation|variance|spread|range|gap|gain|change|diff|error|reduc|sav|improv"
    r"|decrease|margin|tolerance|step|limit|rank"
)
_PLAIN_VALUE = re.compile(r"[+-]?[\d.,]+[^\d]*")
_HIGHEST_PU_VOLTAGE = 2
_FLAG = "--shunt-unit"


class Vector(NamedTuple):
    label: str
    x: Float[np.ndarray, " control"]
    claimed: dict[str, float]  # by objective
    highest_loss: float | None = None  # that rounds to the claimed one
    gives_controls: bool = True
    is_skipped: bool = False  # a claim alone, among vectors


class _Unit(NamedTuple):
    """The unit of a column's values in one vector, unless a cell has its own."""

    name: str = ""
    caption: str = ""  # where it stands, if not with the column's name
    multiplier: float = 1  # of each printed number


class Reader:
    """Turns blocks into vectors. Notices that would repeat wait for ``announce``."""

    def __init__(self, names: Names, shunt_unit: str) -> None:
        self.names, self.problem, self.shunt_unit = names, names.problem, shunt_unit
        dispatch = getattr(self.problem, "dispatch", None)
        self.network_mva: float | None = dispatch.network.base_mva if dispatch else None
        self.base_mva = self.network_mva  # of the block that is being read
        self.initial = self.problem.initial
        self.position = {each.name: k for k, each in enumerate(self.problem.shown_controls)}
        self.left_out: dict[tuple[str, ...], list[str]] = {}  # vectors' places, by what they lack
        self.doubts: dict[str, list[str]] = {}  # vectors' places, by the doubt about their shunts
        self.converted: dict[_Unit, dict[str, None]] = {}  # names, by the caption that did it
        self.multiplied: dict[float, dict[str, None]] = {}  # names, by the table's factor
        self.marked: dict[str, None] = {}  # cells that were read without their mark

    def vectors(self, block: Block) -> list[Vector]:
        block = with_a_column_for_each_unit(block, self.names)
        columns = block_columns(block, self.names)
        self.base_mva = self._base(block)
        marks: set[str] = set()
        for column in columns:
            in_column = (entry.cells[column.position] for entry in block.entries)
            marks |= cells.decimal_marks(in_column, _is_small(column, self._unit(block, column)))
        solutions, limits = [], []
        for entry in block.entries:
            if fields := _limit_fields(entry, columns):
                limits.append((entry, fields))
            elif _NO_SOLUTION.fullmatch(folded(entry.label)):
                notify(f"{block.source}, {entry.place} is skipped: {entry.label!r} is no solution")
            else:
                solutions.append(entry)
        if not solutions and all(len(fields) == 1 for _, fields in limits):
            solutions = [entry for entry, _ in limits]  # alone, they are the corners of the box
        elif limits:
            self._compare(block, limits, columns, marks)
        return [self._vector(block, entry, columns, marks) for entry in solutions]

    def skipped_claims(self, block: Block) -> list[Vector]:
        """The losses claimed beside the vectors, for methods whose settings are not given."""
        if not block.skipped:
            return []
        block, found = with_a_column_for_each_unit(block, self.names), []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)  # all has been said of this block
            columns = [each for each in block_columns(block, self.names) if each.name == "loss"]
            self.base_mva = self._base(block)
            for entry in block.skipped:
                if cells.is_numeric(columns and entry.cells[columns[0].position]):
                    with suppress(InputError):
                        found.append(self._vector(block, entry, columns, set()))
        of_methods = (each for each in found if not _NO_METHOD.search(folded(each.label)))
        return [each._replace(is_skipped=True) for each in of_methods if each.label]

    def announce(self, count: int) -> None:
        def where(places: list[str]) -> str:
            return "" if len(places) == count else f" in {listed(places)}"

        for unit, converted in self.converted.items():
            notify(f"{unit.caption!r} gives the unit {unit.name} to {listed(converted)}")
        for multiplier, names_of in self.multiplied.items():
            notify(f"the table's factor of {multiplier:g} is applied to {listed(names_of)}")
        if self.marked:
            notify(f"what follows the number is ignored in {listed(map(repr, self.marked))}")
        for names, places in self.left_out.items():
            subject = (
                "control keeps its initial value"
                if len(names) == 1
                else "controls keep their initial values"
            )
            notify(f"{len(names)} {subject}, being left out{where(places)}: {listed(names, 20)}")
        for doubt, places in self.doubts.items():
            notify(f"the shunts{where(places)} {doubt}")

    def _base(self, block: Block) -> float | None:
        """The base of the table's powers in pu: the one that it states, or else the network's."""
        stated = {each.base_mva: each.text for each in block.captions if each.base_mva}
        if len(stated) > 1:
            said = " and ".join(map(repr, stated.values()))
            raise InputError(f"{block.source}: {said} give different bases for pu. Keep one")
        for base, text in stated.items():
            if base != self.network_mva:
                notify(f"powers in pu are taken on {base:g} MVA, as {text!r} says")
        return next(iter(stated), self.network_mva)

    def _compare(
        self,
        block: Block,
        limits: Sequence[tuple[Entry, tuple[str, ...]]],
        columns: Sequence[Column],
        marks: set[str],
    ) -> None:
        printed: dict[Control, dict[str, float]] = defaultdict(dict)
        for entry, fields in limits:
            label = captions.read_captions(entry.label, of_everything=True)
            for column in columns:
                cell = entry.cells[column.position]
                ends = ranges.range_ends(cell) if len(fields) > 1 else [cell]
                if column.control is None or column.control.choices:
                    continue
                for field, end in zip(fields, ends, strict=False):
                    with suppress(ValueError):  # a limit that we cannot read spoils no vector
                        unit = self._unit(block, column, label)
                        printed[column.control][field] = self._value(end, column, unit, marks)
        shown = listed(repr(one_line(entry.label or entry.place, 60)) for entry, _ in limits)
        notify(f"{block.source}: limits, not solutions: {shown}. {ranges.comparison(printed)}")

    def _vector(self, block: Block, entry: Entry, columns: list[Column], marks: set[str]) -> Vector:
        x, claimed = self.initial.copy(), {}
        given: dict[str, _Unit] = {}
        highest_loss = None
        label = captions.read_captions(entry.label, of_everything=True)
        # A value for one condition refines the one for all, wherever it stands.
        for column in sorted(columns, key=lambda each: "@" in each.name):
            cell = entry.cells[column.position]
            is_choice = column.control and cell in column.control.choices  # a bus may be called na
            if (cells.is_not_given(cell) and not is_choice) or (
                cell is None and not column.control
            ):
                continue
            if not column.control and isinstance(cell, str) and _is_words(cell):
                notify(f"{_where(block, entry, column)}: {one_line(cell, 40)!r} claims no figure")
                continue
            try:
                unit = self._unit(block, column, label)
                value = self._value(cell, column, unit, marks)
            except ValueError as error:
                raise InputError(f"{_where(block, entry, column)}: {error}") from None
            if column.control:
                x[self.problem.columns_of(column.name)] = value
                given |= dict.fromkeys(self.names.set_by(column.name), unit)
            else:
                claimed[column.name] = value
            if column.name == "loss" and value:  # a zero only fills the cell
                highest_loss = value + abs(value) * cells.rounding(cell)
        for new in self.problem.sited:
            size, site = self.problem.controls[new.size], self.problem.controls[new.site]
            if x[new.size] and site.name not in given and len(site.choices) > 1:
                raise InputError(
                    f"{block.source}, {entry.place}: {size.name} is {x[new.size]:g}, but "
                    f"{site.name} is not given. In a list, a comma or a slash separates units"
                )
        if len(given) < len(self.position) and (given or not claimed):
            lacking = tuple(name for name in self.position if name not in given)
            self.left_out.setdefault(lacking, []).append(entry.place)
        if not block.exact and (doubt := self._doubt(x, given)):
            self.doubts.setdefault(doubt, []).append(entry.place)
        return Vector(one_line(entry.label), x, claimed, highest_loss, bool(given or not claimed))

    def _unit(self, block: Block, column: Column, label: Sequence[Caption] = ()) -> _Unit:
        if block.exact:
            return _Unit(column.printed_unit)
        unit = self._named_unit(block, column, label)
        heading = self.names.without_condition(block.headings[column.position])[0]
        return unit._replace(multiplier=_multiplier(block, column, heading, label))

    def _named_unit(self, block: Block, column: Column, label: Sequence[Caption]) -> _Unit:
        if column.printed_unit:
            return _Unit(column.printed_unit)
        if self.shunt_unit and _is_shunt(column.name):
            return _Unit(self.shunt_unit, _FLAG)
        for group in _captions_of(block, column, label):
            fitting = {each.unit: each.text for each in group if self._fits(each.unit, column)}
            if len(fitting) > 1:
                said = " and ".join(f"{unit} by {text!r}" for unit, text in fitting.items())
                raise InputError(
                    f"{block.source}: {column.name} is given in {said}. Put its unit after its name"
                )
            if fitting:
                return _Unit(*fitting.popitem())
        return _Unit()

    def _fits(self, unit: str, column: Column) -> bool:
        is_kilovolts = unit == "kv" and captions.family(column.name) == "vg"
        return is_kilovolts or bool(unit and factor(unit, column.unit, self.base_mva))

    def _value(self, cell: Any, column: Column, unit: _Unit, marks: set[str]) -> float:
        if cell is None:
            raise ValueError("the line ends before this value")
        if column.control and column.control.choices:
            return choice_index(self.problem, column.control, cell)
        plain, mark = cells.without_mark(cell)
        value, own = cells.number(plain, _is_small(column, unit), marks)
        if mark:
            self.marked[one_line(cell, 40)] = None
        if unit.multiplier != 1:
            self.multiplied.setdefault(unit.multiplier, {})[column.name] = None
            value = float(f"{value * unit.multiplier:.15g}")
        if own and column.printed_unit not in ("", own):
            raise ValueError(f"the value is in {own}, but its heading says {column.printed_unit}")
        if unit.caption and unit.name == "kv" and value < _HIGHEST_PU_VOLTAGE:
            unit = _Unit()  # the caption spoke of other voltages
        scale = factor(own or unit.name, column.unit, self.base_mva)
        if scale is None:
            wanted = column.unit or "pu"
            raise ValueError(f"{own or unit.name} cannot be converted to the study's {wanted}")
        if scale == 1:
            return value
        if not own and unit.caption not in ("", _FLAG):
            self.converted.setdefault(unit, {})[column.name] = None
        return float(f"{value * scale:.15g}")  # 0.07 pu is 7 Mvar exactly

    def _doubt(self, x: np.ndarray, units: dict[str, _Unit]) -> str:
        """Say if all the shunts in Mvar are tiny, or if those in pu are far out of range."""
        by_unit = defaultdict(list)
        for name, unit in units.items():
            control = self.problem.shown_controls[self.position[name]]
            if _is_shunt(name) and folded(control.unit) == "mvar" and unit.caption != _FLAG:
                by_unit[unit.name or "mvar"].append(control)
        for unit_name, shunts in by_unit.items():
            largest = max(abs(x[self.position[control.name]]) for control in shunts)
            reach = max(max(abs(control.lower), abs(control.upper)) for control in shunts)
            is_named = all(units[c.name].name and not units[c.name].caption for c in shunts)
            cure = "label them ({0}) instead" if is_named else "use --shunt-unit {0}"
            tiny = min(1.0, reach * max(4 / self.base_mva, 0.1)) if self.base_mva else 0
            if unit_name == "mvar" and 0 < largest < tiny:
                return f"are read as Mvar but look like pu. If so, {cure.format('pu')}"
            vanishes = unit_name in ("kvar", "var") and 0 < largest <= reach / 1000
            if vanishes or (unit_name == "pu" and largest > 10 * reach):
                return f"are read as {unit_name} but look like Mvar. If so, {cure.format('Mvar')}"
        return ""


def _captions_of(block: Block, column: Column, label: Sequence[Caption]) -> list[list[Caption]]:
    section = block.sections[column.position] if block.sections else ()
    if not (section or label or block.captions):
        return []
    return captions.ranked(column.name, column.control is not None, section, label, block.captions)


def _multiplier(block: Block, column: Column, heading: str, label: Sequence[Caption]) -> float:
    own = split_multiplier(heading)[2]
    others = (each.multiplier for group in _captions_of(block, column, label) for each in group)
    multiplier = next((each for each in (own, *others) if each != 1), 1)
    if multiplier > 1 and column.control:
        raise InputError(
            f"{block.source}: {column.name} has a factor of {multiplier:g}, which may have been "
            "applied already or not. Write its values without it"
        )
    return multiplier


def _limit_fields(entry: Entry, columns: Sequence[Column]) -> tuple[str, ...]:
    """A "Min" that claims a loss is the best of several runs, and so a solution."""
    fields = ranges.limit_fields(entry.label) if entry.label else ()
    if len(fields) == 1:
        claims = (entry.cells[column.position] for column in columns if not column.control)
        return () if any(map(_is_claim, claims)) else fields
    numbers = (entry.cells[c.position] for c in columns if c.control and not c.control.choices)
    given = (cell for cell in numbers if not cells.is_blank(cell) and not cells.is_not_given(cell))
    first = next(given, None)
    if fields:  # however its ranges are written, unless it has plain values as a solution does
        return () if _PLAIN_VALUE.fullmatch(folded(str(first))) else fields
    is_range = ranges.range_ends(first) and all(map(ranges.range_ends, given))
    return ("lower", "upper") if is_range else ()


def _is_claim(cell: Any) -> bool:
    """A zero only fills the cell."""
    return cells.is_numeric(cell) and bool(str(cell).strip("0.,"))


def _where(block: Block, entry: Entry, column: Column) -> str:
    places = filter(None, [block.source, entry.place, block.places[column.position]])
    return f"{', '.join(places)}: {block.headings[column.position]}"


def _is_words(cell: str) -> bool:
    return not cells.is_numeric(cell) and not re.search(r"\d", cell)


def _is_small(column: Column, unit: _Unit) -> bool:
    """Whether it never runs to thousands, so that 1,050 is 1.05."""
    if column.control is None:
        return column.unit in ("", "pu") or unit.name == "pu"
    reach = max(abs(column.control.lower), abs(column.control.upper))
    return unit.name == "pu" or (reach < 100 and not unit.name.startswith("k"))


def _is_shunt(name: str) -> bool:
    return name.startswith("qc:")
