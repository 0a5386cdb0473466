"""Turns a block's cells into vectors in the study's units, and tells the user what was assumed."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxorpd.problem.controls import Control
from jaxorpd.problem.names import ControlName
from jaxorpd.published.vectors import captions, ranges
from jaxorpd.published.vectors.captions import Caption
from jaxorpd.published.vectors.choices import choice_index
from jaxorpd.published.vectors.columns import Column, block_columns
from jaxorpd.published.vectors.device_lists import with_a_column_for_each_device
from jaxorpd.published.vectors.layout import Block, Entry
from jaxorpd.published.vectors.names import Names
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.text import listed, one_line
from jaxorpd.tables import cells
from jaxorpd.tables.units import conversion_factor, folded, split_multiplier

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
    highest_loss: float | None = None  # the highest that rounds to the claimed loss
    claim_only: bool = False  # it gives no control a value
    is_skipped: bool = False  # it is only a claim, in a table whose other entries have settings


class _Unit(NamedTuple):
    """The unit of a column's values in one vector, unless a cell has its own."""

    name: str = ""
    origin: str = ""  # the caption or the flag that gave it; empty if the heading did
    multiplier: float = 1  # of each printed number


class Notices:
    """Gathers what would be said of many cells or vectors, to say it once."""

    def __init__(self) -> None:
        # The inner dicts are ordered sets: of the columns' names, and of annotated cells.
        self.converted: dict[_Unit, dict[str, None]] = defaultdict(dict)
        self.multiplied: dict[float, dict[str, None]] = defaultdict(dict)
        self.annotated: dict[str, None] = {}
        # The vectors' places, by the controls that they lack and by the hint about their shunts.
        self.left_out: dict[tuple[str, ...], list[str]] = defaultdict(list)
        self.shunt_hints: dict[str, list[str]] = defaultdict(list)

    def announce(self, vector_count: int) -> None:
        def where(places: list[str]) -> str:
            return "" if len(places) == vector_count else f" in {listed(places)}"

        for unit, columns in self.converted.items():
            notify(f"{unit.origin!r} gives the unit {unit.name} to {listed(columns)}")
        for multiplier, columns in self.multiplied.items():
            notify(f"the table's factor of {multiplier:g} is applied to {listed(columns)}")
        if self.annotated:
            notify(f"what follows the number is ignored in {listed(map(repr, self.annotated))}")
        for names, places in self.left_out.items():
            subject = "controls keep their initial values"
            if len(names) == 1:
                subject = "control keeps its initial value"
            notify(f"{len(names)} {subject}, being left out{where(places)}: {listed(names, 20)}")
        for hint, places in self.shunt_hints.items():
            notify(f"the shunts{where(places)} {hint}")


class BlockReader:
    """Reads the vectors of one block."""

    def __init__(self, block: Block, names: Names, shunt_unit: str, notices: Notices) -> None:
        self.names, self.problem = names, names.problem
        self.shunt_unit, self.notices = shunt_unit, notices
        self.block = with_a_column_for_each_device(block, names)
        self.columns = block_columns(self.block, names)
        self.base_mva = _base_mva(self.block, names.grid.base_mva)
        self.initial = self.problem.initial
        self.decimal_marks: set[str] = set()
        for column in self.columns:
            is_small = _is_small(column, self._unit(column))
            self.decimal_marks |= cells.decimal_marks(self.block.column(column.position), is_small)

    def vectors(self) -> list[Vector]:
        """A vector for each solution. Entries that print limits are compared with the study's."""
        source, solutions, limits = self.block.source, [], []
        for entry in self.block.entries:
            if fields := _limit_fields(entry, self.columns):
                limits.append((entry, fields))
            elif _NO_SOLUTION.fullmatch(folded(entry.label)):
                notify(f"{source}, {entry.place} is skipped: {entry.label!r} is no solution")
            else:
                solutions.append(entry)
        if not solutions and all(len(fields) == 1 for _, fields in limits):
            solutions = [entry for entry, _ in limits]  # "Min" and "Max" alone are two vectors
        elif limits:
            self._compare_limits(limits)
        # A value for one condition is set last, so that it overrides the value for all.
        columns = sorted(self.columns, key=lambda c: bool(ControlName.parse(c.name).condition))
        return [self._vector(entry, columns) for entry in solutions]

    def skipped_claims(self) -> list[Vector]:
        """The losses that are claimed for methods whose settings are not given. Call it last."""
        # These entries cause no notice, and do not go by the decimal marks of the vectors.
        self.notices, self.decimal_marks = Notices(), set()
        found, losses = [], [column for column in self.columns if column.name == "loss"]
        for entry in self.block.skipped:
            if losses and cells.is_numeric(entry.cells[losses[0].position]):
                with suppress(InputError):
                    found.append(self._vector(entry, losses)._replace(is_skipped=True))
        return [each for each in found if each.label and not _NO_METHOD.search(folded(each.label))]

    def _compare_limits(self, limits: Sequence[tuple[Entry, tuple[str, ...]]]) -> None:
        printed: dict[Control, dict[str, float]] = defaultdict(dict)
        for entry, fields in limits:
            label = captions.read_captions(entry.label, applies_to_all=True)
            for column in self.columns:
                if column.control is None or column.control.choices:
                    continue
                cell = entry.cells[column.position]
                ends = ranges.range_ends(cell) if len(fields) > 1 else [cell]
                for field, end in zip(fields, ends, strict=False):
                    with suppress(ValueError):  # a limit that we cannot read spoils no vector
                        value = self._value(end, column, self._unit(column, label))
                        printed[column.control][field] = value
        shown = listed(repr(one_line(entry.label or entry.place, 60)) for entry, _ in limits)
        notify(f"{self.block.source}: limits, not solutions: {shown}. {ranges.comparison(printed)}")

    def _vector(self, entry: Entry, columns: list[Column]) -> Vector:
        x, claimed, highest_loss = self.initial.copy(), {}, None
        given: dict[str, _Unit] = {}  # by the name of each control that has a value
        label = captions.read_captions(entry.label, applies_to_all=True)
        for column in columns:
            cell, control = entry.cells[column.position], column.control
            is_choice = control and cell in control.choices  # a bus may be called "na"
            if (cells.is_not_given(cell) and not is_choice) or (cell is None and not control):
                continue
            is_words = not control and isinstance(cell, str) and not re.search(r"\d", cell)
            if is_words and not cells.is_numeric(cell):
                notify(f"{self._where(entry, column)}: {one_line(cell, 40)!r} claims no figure")
                continue
            try:
                unit = self._unit(column, label)
                value = self._value(cell, column, unit)
            except ValueError as error:
                raise InputError(f"{self._where(entry, column)}: {error}") from None
            if control:
                x[self.problem.columns_of(column.name)] = value
                given |= dict.fromkeys(self.names.set_by(column.name), unit)
            else:
                claimed[column.name] = value
            if column.name == "loss" and value:  # a zero is a placeholder, and no claim
                highest_loss = value + abs(value) * cells.relative_rounding(cell)
        for new in self.problem.sited:
            size, site = self.problem.controls[new.size], self.problem.controls[new.site]
            if x[new.size] and site.name not in given and len(site.choices) > 1:
                raise InputError(
                    f"{self.block.source}, {entry.place}: {size.name} is {x[new.size]:g}, but "
                    f"{site.name} is not given. In a list, a comma or a slash separates units"
                )
        claim_only = bool(claimed) and not given
        if not claim_only and len(given) < len(self.names.position):
            lacking = tuple(name for name in self.names.position if name not in given)
            self.notices.left_out[lacking].append(entry.place)
        if not self.block.is_our_output and (hint := self._shunt_hint(x, given)):
            self.notices.shunt_hints[hint].append(entry.place)
        return Vector(one_line(entry.label), x, claimed, highest_loss, claim_only)

    def _where(self, entry: Entry, column: Column) -> str:
        places = filter(None, [self.block.source, entry.place, self.block.places[column.position]])
        return f"{', '.join(places)}: {self.block.headings[column.position]}"

    def _unit(self, column: Column, label: Sequence[Caption] = ()) -> _Unit:
        """A column's unit and multiplier. ``label`` holds the captions in a vector's label."""
        block = self.block
        if block.is_our_output:
            return _Unit(column.printed_unit)
        section = block.sections[column.position] if block.sections else ()
        groups = captions.ranked(column.name, bool(column.control), section, label, block.captions)
        name, origin = self._unit_and_origin(column, groups)
        heading = self.names.without_condition(block.headings[column.position])[0]
        multipliers = [split_multiplier(heading)[2], *(c.multiplier for g in groups for c in g)]
        multiplier = next((each for each in multipliers if each != 1), 1)
        if multiplier > 1 and column.control:
            raise InputError(
                f"{block.source}: {column.name} has a factor of {multiplier:g}, which may have "
                "been applied already or not. Write its values without it"
            )
        return _Unit(name, origin, multiplier)

    def _unit_and_origin(self, column: Column, groups: list[list[Caption]]) -> tuple[str, str]:
        """The heading's unit goes before that of the flag, and that before those of captions."""
        if column.printed_unit:
            return column.printed_unit, ""
        if self.shunt_unit and column.name in self.names.shunts:
            return self.shunt_unit, _FLAG
        for group in groups:
            fitting = {each.unit: each.text for each in group if self._fits(each.unit, column)}
            if len(fitting) > 1:
                said = " and ".join(f"{unit} by {text!r}" for unit, text in fitting.items())
                message = f"{column.name} is given in {said}. Put its unit after its name"
                raise InputError(f"{self.block.source}: {message}")
            if fitting:
                return fitting.popitem()
        return "", ""

    def _fits(self, unit: str, column: Column) -> bool:
        is_kilovolts = unit == "kv" and ControlName.parse(column.name).kind == "vg"
        return is_kilovolts or bool(unit and conversion_factor(unit, column.unit, self.base_mva))

    def _value(self, cell: Any, column: Column, unit: _Unit) -> float:
        """A cell's value in the study's unit. Raises ValueError with the reason if it has none."""
        if cell is None:
            raise ValueError("the line ends before this value")
        if column.control and column.control.choices:
            return choice_index(self.problem, column.control, cell)
        plain, note = cells.split_note(cell)
        value, in_cell = cells.read_number(plain, _is_small(column, unit), self.decimal_marks)
        if note:
            self.notices.annotated[one_line(cell, 40)] = None
        if unit.multiplier != 1:
            self.notices.multiplied[unit.multiplier][column.name] = None
            value = float(f"{value * unit.multiplier:.15g}")
        in_heading = column.printed_unit
        if in_cell and in_heading not in ("", in_cell):
            raise ValueError(f"the value is in {in_cell}, but its heading says {in_heading}")
        if unit.origin and unit.name == "kv" and value < _HIGHEST_PU_VOLTAGE:
            unit = _Unit()  # the caption's kV are those of other voltages
        scale = conversion_factor(in_cell or unit.name, column.unit, self.base_mva)
        if scale is None:
            wanted = column.unit or "pu"
            raise ValueError(f"{in_cell or unit.name} cannot be converted to the study's {wanted}")
        if scale == 1:
            return value
        if not in_cell and unit.origin not in ("", _FLAG):
            self.notices.converted[unit][column.name] = None
        return float(f"{value * scale:.15g}")  # rounded, so that 0.07 pu is 7 Mvar exactly

    def _shunt_hint(self, x: Float[np.ndarray, " control"], units: dict[str, _Unit]) -> str:
        """A hint if the shunts are so small or so large that their unit is likely wrong, or ""."""
        by_unit = defaultdict(list)
        for name, unit in units.items():
            control = self.names.controls[name]
            is_shunt = name in self.names.shunts
            if is_shunt and folded(control.unit) == "mvar" and unit.origin != _FLAG:
                by_unit[unit.name or "mvar"].append(control)
        for unit_name, shunts in by_unit.items():
            largest = max(abs(x[self.names.position[control.name]]) for control in shunts)
            limit = max(map(_largest_magnitude, shunts))
            in_headings = all(units[c.name].name and not units[c.name].origin for c in shunts)
            cure = "label them ({0}) instead" if in_headings else "use --shunt-unit {0}"
            tiny = min(1.0, limit * max(4 / self.base_mva, 0.1)) if self.base_mva else 0
            if unit_name == "mvar" and 0 < largest < tiny:
                return f"are read as Mvar but look like pu. If so, {cure.format('pu')}"
            vanishes = unit_name in ("kvar", "var") and 0 < largest <= limit / 1000
            if vanishes or (unit_name == "pu" and largest > 10 * limit):
                return f"are read as {unit_name} but look like Mvar. If so, {cure.format('Mvar')}"
        return ""


def _base_mva(block: Block, of_network: float | None) -> float | None:
    """The base of the table's powers in pu: the one that it states, or else the network's."""
    stated = {each.base_mva: each.text for each in block.captions if each.base_mva}
    if not stated:
        return of_network
    if len(stated) > 1:
        said = " and ".join(map(repr, stated.values()))
        raise InputError(f"{block.source}: {said} give different bases for pu. Keep one")
    base, text = stated.popitem()
    if base != of_network:
        notify(f"powers in pu are taken on {base:g} MVA, as {text!r} says")
    return base


def _limit_fields(entry: Entry, columns: Sequence[Column]) -> tuple[str, ...]:
    """The fields of a ``Control`` that an entry prints, such as "lower"; none for a solution."""
    fields = ranges.limit_fields(entry.label) if entry.label else ()
    if len(fields) == 1:
        # A "Min" that claims a figure other than 0 is the best of several runs, and so a solution.
        claims = (entry.cells[column.position] for column in columns if not column.control)
        return () if any(cells.is_numeric(c) and str(c).strip("0.,") for c in claims) else fields
    numbers = (entry.cells[c.position] for c in columns if c.control and not c.control.choices)
    given = (cell for cell in numbers if not cells.is_empty(cell))
    first = next(given, None)
    if fields:  # "Limits" may be written in any way, but plain values make it a solution
        return () if _PLAIN_VALUE.fullmatch(folded(str(first))) else fields
    is_range = ranges.range_ends(first) and all(map(ranges.range_ends, given))
    return ("lower", "upper") if is_range else ()


def _is_small(column: Column, unit: _Unit) -> bool:
    """Whether a column's values never run to thousands, so that 1,050 is 1.05."""
    if unit.name == "pu":
        return True
    if column.control is None:
        return column.unit in ("", "pu")
    return _largest_magnitude(column.control) < 100 and not unit.name.startswith("k")


def _largest_magnitude(control: Control) -> float:
    return max(abs(control.lower), abs(control.upper))
