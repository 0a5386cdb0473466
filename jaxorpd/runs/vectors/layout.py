"""Where a sheet's names and vectors are: in rows or columns, under titles, in several blocks."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from jaxorpd.errors import InputError, notify
from jaxorpd.runs.vectors.cells import as_text, is_blank, is_not_given, is_numeric
from jaxorpd.runs.vectors.names import Names
from jaxorpd.runs.vectors.sheets import Sheet
from jaxorpd.runs.vectors.units import folded, split_unit

_LABEL = re.compile(
    r"#|no\.?|id|index|name|label|point|vector|solution|case|run|trial|algorithm|method|unnamed.*"
)
_TOTAL = re.compile(r"(?:grand )?(?:total|sum)s?:?")


class Entry(NamedTuple):
    label: str
    place: str
    cells: Sequence[Any]  # one per heading


class Block(NamedTuple):
    """Vectors that share their headings."""

    source: str
    headings: list[str]
    places: list[str]  # of the headings
    entries: list[Entry]
    exact: bool = False  # written by jaxorpd, so its units are the study's


class _Lines(NamedTuple):
    """A sheet turned so that each vector is a line."""

    cells: Sequence[Sequence[Any]]
    places: list[str]
    cross_places: list[str]


def sheet_blocks(sheet: Sheet, names: Names, source: str) -> list[Block]:
    """No blocks if the sheet names no control."""
    if not sheet.rows:
        return []
    row_places = [f"{'row' if sheet.name else 'line'} {line}" for line in sheet.lines]
    column_places = [f"column {k}" for k in range(1, len(sheet.rows[0]) + 1)]
    as_rows = _Lines(sheet.rows, row_places, column_places)
    as_columns = _Lines(list(zip(*sheet.rows, strict=True)), column_places, row_places)
    lines = max(as_rows, as_columns, key=lambda each: _merit(each, names))
    starts = _heading_lines(lines, names)
    if not starts:
        return _unnamed(as_rows, as_columns, names, source)
    blocks: list[Block] = []
    for start, stop in pairwise([*starts, len(lines.cells)]):
        block = _block(lines, start, stop, names, source)
        if blocks and _continues(blocks[-1], block, names):
            block = _joined(blocks.pop(), block)
        blocks.append(block)
    return blocks


def _count(line: Sequence[Any], names: Names, kinds: tuple[str, ...]) -> int:
    texts = (cell for cell in line if isinstance(cell, str) and cell and not cell[0].isdigit())
    return sum(names.meaning(cell).kind in kinds for cell in texts)


def _merit(lines: _Lines, names: Names) -> tuple[int, ...]:
    """The most controls in one line; with a single one, whether values follow it."""
    counts = [_count(line, names, ("control", "stray")) for line in lines.cells]
    best = counts.index(max(counts))
    named = [k for k, cell in enumerate(lines.cells[best]) if _count([cell], names, ("control",))]
    following = [line[k] for line in lines.cells[best + 1 : best + 4] for k in named[:1]]
    numeric_headings = sum(map(is_numeric, lines.cells[best]))
    return counts[best], any(map(is_numeric, following)), -numeric_headings


def _heading_lines(lines: _Lines, names: Names) -> list[int]:
    controls = [_count(line, names, ("control", "stray")) for line in lines.cells]
    if not any(controls):
        return []
    best = controls.index(max(controls))
    return [
        k
        for k, line in enumerate(lines.cells)
        if k == best
        or ((controls[k] or k > best) and _is_heading(line, names, 1 if controls[k] else 2))
    ]


def _is_heading(line: Sequence[Any], names: Names, fewest: int) -> bool:
    named = _count(line, names, ("control", "objective"))
    filled = sum(not is_blank(cell) for cell in line)
    return named >= fewest and 2 * named > filled and not any(map(is_numeric, line))


def _block(lines: _Lines, start: int, stop: int, names: Names, source: str) -> Block:
    headings = ["" if is_blank(cell) else as_text(cell) for cell in lines.cells[start]]
    kinds = [names.meaning(heading).kind for heading in headings]
    controls = [k for k, kind in enumerate(kinds) if kind in ("control", "stray")]
    named = [k for k, kind in enumerate(kinds) if kind != "other"]
    choices = {control.name for control in names.problem.controls if control.choices}
    has_numbers = any(not choices & set(names.meaning(headings[k]).names) for k in controls)

    kept = []
    for k in range(max(start - 1, 0), stop):
        line, place = lines.cells[k], lines.places[k]
        given = [line[c] for c in controls or named if not is_blank(line[c])]
        if k == start:
            continue
        if _is_units([line[c] for c in named]):
            headings = [_with_unit(*pair) for pair in zip(headings, line, strict=True)]
        elif k < start or all(map(is_blank, line)):
            continue
        elif _is_total(line):
            notify(f"{source}, {place} is skipped as a total")
        elif any(map(is_numeric, given)) or (given and not has_numbers):
            kept.append(k)
        elif not all(is_blank(cell) or is_not_given(cell) for cell in line):
            notify(f"{source}, {place} is skipped: it gives no control a value")

    labelling = [
        c
        for c, heading in enumerate(headings)
        if kinds[c] == "other"
        and _is_label(heading, [lines.cells[k][c] for k in kept], c < named[0])
    ]
    labels = _labels(lines, kept, labelling, source)
    used = sorted(set(range(len(headings))) - set(labelling))
    entries = [
        Entry(label, lines.places[k], [lines.cells[k][c] for c in used])
        for k, label in zip(kept, labels, strict=True)
    ]
    return Block(
        source, [headings[c] for c in used], [lines.cross_places[c] for c in used], entries
    )


def _unit_of(cell: Any) -> str:
    rest, unit = split_unit(folded(cell)) if isinstance(cell, str) else ("", "")
    return "" if rest else unit


def _is_units(cells: Sequence[Any]) -> bool:
    return not any(map(is_numeric, cells)) and any(map(_unit_of, cells))


def _with_unit(heading: str, cell: Any) -> str:
    unit = _unit_of(cell)
    return f"{heading} ({unit})" if unit and not split_unit(folded(heading))[1] else heading


def _is_total(line: Sequence[Any]) -> bool:
    first = next(cell for cell in line if not is_blank(cell))
    return isinstance(first, str) and bool(_TOTAL.fullmatch(folded(first)))


def _is_label(heading: str, cells: Sequence[Any], leads: bool) -> bool:
    """What comes before the first name labels the vectors, unless it may be a misspelt control."""
    if _LABEL.fullmatch(folded(heading)):
        return True
    return leads and not (re.search(r"\d", heading) and any(map(_is_figure, cells)))


def _is_figure(cell: Any) -> bool:
    return is_numeric(cell) and not re.search(r"[a-df-z]", str(cell), re.IGNORECASE)


def _labels(lines: _Lines, kept: list[int], labelling: list[int], source: str) -> list[str]:
    levels = [[lines.cells[k][c] for k in kept] for c in labelling]
    levels = [level for level in levels if not all(map(is_blank, level))]
    if levels and None in levels[-1] and lines.cross_places[0].startswith("line"):
        place = lines.places[kept[levels[-1].index(None)]]
        raise InputError(
            f"{source}: {place} has values but no heading. "
            "With decimal commas, separate the cells by semicolons"
        )
    for level in levels[:-1]:  # a merged cell above several vectors holds its text in the first
        for k in range(1, len(level)):
            level[k] = level[k - 1] if is_blank(level[k]) else level[k]
    parts = [[as_text(lv[k]) for lv in levels if not is_blank(lv[k])] for k in range(len(kept))]
    return [" / ".join(dict.fromkeys(each)) for each in parts]


def _continues(first: Block, second: Block, names: Names) -> bool:
    """Whether a long table goes on in a second block, with mostly other names."""
    ours, theirs = ({names.meaning(h).names for h in b.headings} - {()} for b in (first, second))
    return 2 * len(ours & theirs) < len(theirs)


def _joined(first: Block, second: Block) -> Block:
    if len(first.entries) != len(second.entries):
        raise InputError(
            f"{first.source}: the table's first part has {len(first.entries)} vectors, and the "
            f"part that goes on with other controls has {len(second.entries)}"
        )
    entries = []
    for ours, theirs in zip(first.entries, second.entries, strict=True):
        if ours.label and theirs.label and theirs.label not in ours.label:
            raise InputError(
                f"{first.source}: {theirs.place} seems to go on from {ours.place}, but one is "
                f"labelled {theirs.label!r} and the other {ours.label!r}"
            )
        place = f"{ours.place} or {theirs.place}"
        entries.append(Entry(ours.label or theirs.label, place, [*ours.cells, *theirs.cells]))
    headings, places = first.headings + second.headings, first.places + second.places
    return Block(first.source, headings, places, entries)


def _unnamed(as_rows: _Lines, as_columns: _Lines, names: Names, source: str) -> list[Block]:
    """A table of numbers alone has the controls in the study's order."""
    if not all(is_blank(cell) or _is_figure(cell) for row in as_rows.cells for cell in row):
        return []
    count = len(names.problem.controls)
    lines = as_columns if len(as_rows.cells) == count != len(as_columns.cells) else as_rows
    entries = [Entry("", *pair) for pair in zip(lines.places, lines.cells, strict=True)]
    return [unnamed_block(entries, names, source)]


def unnamed_block(entries: list[Entry], names: Names, source: str) -> Block:
    problem = names.problem
    for entry in entries:
        if len(entry.cells) != len(problem.controls):
            raise InputError(
                f"{source}, {entry.place}: {len(entry.cells)} values without names, "
                f"but {problem.name} has {len(problem.controls)} controls"
            )
    order = ", ".join(problem.names[:3])
    notify(f"{source} names no control, so its values are taken in the study's order ({order}...)")
    return Block(source, problem.names, [""] * len(problem.controls), entries)
