"""Conditions from a CSV or xlsx table, with a row for each hour or scenario."""

import functools
import math
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from jaxorpd.conditions import table_cells
from jaxorpd.conditions.headings import ColumnOf, Heading, is_heading, read_heading
from jaxorpd.conditions.table_cells import CellError, Cells, CellUnits, Values, in_hours, texts
from jaxorpd.conditions.table_layout import Table, find_table
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.text import listed, one_line
from jaxorpd.tables.cells import is_numeric
from jaxorpd.tables.units import conversion_factor, folded

_RATIOS = ("load_scale", "gen_scale", "vm_min", "vm_max")
_LARGEST_SCALE = 10  # more is a power or a percentage that lacks its unit
_LARGEST_UNNAMED_SCALE = 3  # under a heading such as "load", which may as well be in MW
_LARGEST_FRACTION = 2  # a column in % that stays below this holds fractions


class Row(NamedTuple):
    place: str  # for errors, such as "hours.csv, line 7"
    keys: dict[str, Any]  # always has `name`; an empty cell is left out
    powers: dict[str, float]  # in MW or Mvar, by the name that `column_of` gave the column


class _Column(NamedTuple):
    heading: Heading
    cells: Cells


def read_rows(
    path: Path, sheet: str | None, keys: Collection[str], column_of: ColumnOf
) -> list[Row]:
    """Read a table whose headings are a study's ``keys`` or powers. Ranges are not checked."""
    table = find_table(path, sheet, functools.cache(lambda cell: is_heading(cell, column_of)))
    columns = _columns(table, column_of)
    _check_headings(table, [column.heading for column in columns], keys)
    names = _names([c.cells for c in columns if c.heading.meaning == "name"], len(table.rows))
    values = _values(table, [c for c in columns if c.heading.meaning != "name"])

    def by_row(is_power: bool) -> list[dict[str, Any]]:
        chosen = {h.meaning: each for h, each in values.items() if h.is_power == is_power}
        return [
            {key: value for key, value in zip(chosen, row, strict=True) if value is not None}
            for _, *row in zip(names, *chosen.values(), strict=True)
        ]

    given, powers = by_row(is_power=False), by_row(is_power=True)
    named = [{"name": name} | each for name, each in zip(names, given, strict=True)]
    rows = [Row(table.place(row), named[row], powers[row]) for row in range(len(names))]
    empty = [repr(row.keys["name"]) for row in rows if len(row.keys) == 1 and not row.powers]
    if empty and not any(heading.meaning == "out" for heading in values):
        notify(f"{table.source}: no value is given for {listed(empty)}, so the defaults hold")
    return rows


def _error(place: str, heading: str, message: object) -> InputError:
    return InputError(f"{place}, column {one_line(heading, 60)!r}: {message}")


def _columns(table: Table, column_of: ColumnOf) -> list[_Column]:
    """The columns with their headings read. Notes and the row numbers of pandas are left out."""
    columns: list[_Column] = []
    index = None
    every = zip(texts(table.headings), table.units, zip(*table.rows, strict=True), strict=True)
    for position, (text, unit, cells) in enumerate(every, 1):
        try:
            heading = read_heading(text, column_of, unit)
        except ValueError as hint:
            raise _error(table.source, text, f"it matches no element or key. {hint}") from None
        if heading.meaning not in ("index", "note"):
            columns.append(_Column(heading, cells))
        elif heading.meaning == "note" or cells.count("") == len(cells):
            continue
        elif not columns:
            index = _Column(heading._replace(meaning="name"), cells)
        elif (row := next((r for r, c in enumerate(cells) if is_numeric(c)), None)) is not None:
            raise InputError(
                f"{table.place(row)}: column {position} has a number but no heading. If commas "
                "separate the columns, write decimals with a point"
            )
        else:
            notify(f"{table.source}: column {position} has no heading and is left out")
    if index and not any(column.heading.meaning == "name" for column in columns):
        is_count = texts(index.cells) == [str(row) for row in range(len(table.rows))]
        columns = columns if is_count else [index, *columns]
    meanings = {column.heading.meaning for column in columns}
    return [_hours(table, c, meanings) if c.heading.meaning == "hours" else c for c in columns]


def _hours(table: Table, column: _Column, meanings: set[str]) -> _Column:
    """Decide whether a column "hours" names the conditions or says how long each one lasts."""
    shown = texts(column.cells)
    counts = [int(text) for text in shown if text.isdecimal() and len(text) < 9]
    steps = [b - a for a, b in pairwise(counts)] if len(counts) == len(shown) else []
    is_run = len(steps) > 2 and steps.count(1) > len(steps) / 2
    is_rising = bool(steps) and min(steps) > 0 and (counts[-1] <= 24 or counts[0] == 0)
    is_clock = any(":" in text or text[:1].isalpha() for text in shown)
    is_name = "weight" in meanings or is_run
    if not is_name and "name" not in meanings:
        is_name = is_rising or is_clock
        taken = "names, not as weights" if is_name else "weights, not as names"
        notify(f"{table.source}: the column {column.heading.text!r} is taken as {taken}")
    return column._replace(heading=column.heading._replace(meaning="name" if is_name else "weight"))


def _check_headings(table: Table, headings: list[Heading], keys: Collection[str]) -> None:
    seen: dict[tuple[str, str], str] = {}
    for text, meaning, _, is_power in headings:
        if not is_power and meaning != "name" and meaning not in keys:
            raise _error(table.source, text, f"this kind of study takes no {meaning}")
        # Several columns make up a name, as a date and a time do.
        identity = meaning, folded(text) if meaning == "name" else ""
        if identity in seen:
            raise _error(table.source, text, f"the column {seen[identity]!r} gives {meaning} too")
        seen[identity] = text
    if all(heading.meaning == "name" for heading in headings):
        message = "it has only names. It needs a column such as load_scale or pd:5"
        raise InputError(f"{table.source}: {message}")


def _names(columns: list[Cells], count: int) -> list[str]:
    """Join the columns of names. A row without one gets its number, and a repeat gets "(2)"."""
    parts = [texts(cells) for cells in columns]
    for part in parts[:-1]:  # a date may stand only beside the first hour of its day
        for row in range(1, len(part)):
            part[row] = part[row] or (part[row - 1] if parts[-1][row] else "")
    joined = (" ".join(filter(None, (part[row] for part in parts))) for row in range(count))
    names = [name or str(number) for number, name in enumerate(joined, 1)]
    given, times = set(names), Counter[str]()
    for row, name in enumerate(names):
        times[name] += 1
        if times[name] > 1:
            while f"{name} ({times[name]})" in given:
                times[name] += 1
            names[row] = f"{name} ({times[name]})"
    return names


def _values(table: Table, columns: list[_Column]) -> dict[Heading, list[Any]]:
    marks: set[str] = set()
    numeric = {}
    for heading, cells in columns:
        if heading.meaning == "weight":
            cells = [in_hours(cell) for cell in cells]
        elif heading.meaning == "gen_scale":
            cells = ["" if _is_balance(cell) else cell for cell in cells]
        if heading.meaning not in ("out", "follows"):
            numeric[heading] = cells, (text := table_cells.joined(cells))
            marks |= table_cells.marks_in(cells, text, heading.meaning in _RATIOS, marks)
    prefix = _title_prefix(table, [column.heading for column in columns])

    def read(heading: Heading, cells: Cells) -> list[Any]:
        if heading.meaning == "out":
            return table_cells.outages(cells)
        if heading.meaning == "follows":
            return [text if text.strip("-") else None for text in texts(cells)]
        values, units = table_cells.numbers(*numeric[heading], heading.meaning in _RATIOS, marks)
        if heading.is_power:
            kind = "var" if heading.meaning.startswith("q") else "w"
            return _converted(values, units, heading.unit or prefix + kind, f"m{kind}")
        ratios = _ratios(table, heading, values, units)
        return ["balance" if _is_balance(c) else r for c, r in zip(cells, ratios, strict=True)]

    found = {}
    for heading, cells in columns:
        try:
            found[heading] = read(heading, cells)
        except CellError as error:
            raise _error(table.place(error.row), heading.text, error) from None
        except ValueError as error:
            raise _error(table.source, heading.text, error) from None
    return found


def _is_balance(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in ("balance", "balanced")


def _title_prefix(table: Table, headings: list[Heading]) -> str:
    """The prefix of powers without a unit: "m", or "k" if the text above the table says kW."""
    bare = next((each for each in headings if each.is_power and not each.unit), None)
    mentioned = table.title_units - {"kv", "%"}
    if not bare or mentioned <= {"mw", "mvar"}:
        return "m"
    if not mentioned <= {"kw", "kvar"}:
        units = " and ".join(sorted(mentioned))
        message = f"the text above the table mentions {units}. Give the unit in the heading"
        raise _error(table.source, bare.text, message)
    notify(f"{table.source}: powers without a unit are taken in kW and kvar, as the title says")
    return "k"


def _converted(values: Values, cell_units: CellUnits, unit: str, wanted: str) -> Values:
    """The values in the ``wanted`` unit. They are in ``unit``, or in their cell's if it has one."""

    def divisor(given: str) -> float:
        size = conversion_factor(given, wanted, None)
        if size is None:
            multiple = "a multiple such as 0.85 or 85%. Powers need a column for each element"
            takes = {"mw": "MW or kW", "mvar": "Mvar or kvar"}.get(wanted, multiple)
            raise ValueError(f"it cannot be in {given!r}. It takes {takes}")
        return round(1 / size)  # 85 / 100 is exactly 0.85, which a product may miss

    usual, others = divisor(unit), {each: divisor(each) for each in set(cell_units.values())}
    if usual == 1 and not others:
        return values
    return [
        value / (others[cell_units[row]] if row in cell_units else usual) if value else value
        for row, value in enumerate(values)
    ]


def _ratios(table: Table, heading: Heading, values: Values, cell_units: CellUnits) -> Values:
    """Weights, scales or voltage limits as plain ratios. An implausible scale is refused."""
    is_weight = heading.meaning == "weight"
    unit = "" if is_weight and heading.unit != "%" else heading.unit
    bare = [value for row, value in enumerate(values) if value and row not in cell_units]
    if unit == "%" and bare:
        # Excel stores a cell that shows 85% as 0.85.
        if math.isclose(sum(bare), 1) if is_weight else max(bare) <= _LARGEST_FRACTION:
            notify(f"{table.source}: in the column {heading.text!r}, 1 is taken as 100 %")
            unit = ""
    elif is_weight and cell_units and max(bare, default=0) > 1:
        raise ValueError("some of its cells have a unit and some have none")
    ratios = _converted(values, cell_units, unit, "pu")
    is_named = unit or "scal" in heading.text.lower()
    largest = _LARGEST_SCALE if is_named else _LARGEST_UNNAMED_SCALE
    for row, ratio in enumerate(ratios):
        if heading.meaning.endswith("_scale") and ratio and ratio > largest:
            remedy = f"If it is a multiple, head the column {heading.meaning}"
            raise CellError(
                row,
                f"{ratio:g} is too large for a multiple of the network's own values. If it is a "
                "percentage, add (%) to the heading. "
                + (remedy if ratio <= _LARGEST_SCALE else "Powers need a column for each element"),
            )
    return ratios
