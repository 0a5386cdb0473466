"""Papers list new units in one cell: buses as "14, 24, 30", or sizes as "754 (14), 1099 (24)"."""

import re
from typing import Any

from jaxorpd.published.vectors.layout import Block
from jaxorpd.published.vectors.names import Meaning, Names
from jaxorpd.support.errors import InputError
from jaxorpd.support.tables.cells import is_blank, is_not_given

_AT_BUS = re.compile(r"([\d.]+)\s*(?:\(\s*(?:bus\s*)?(\d+)\s*\)|@\s*(\d+))", re.IGNORECASE)
_BETWEEN = re.compile(r"(?:[,;/]|\s(?![km](?:w|var)\b)|\band\b)+", re.IGNORECASE)
_ABSENT = "-"


def with_a_column_for_each_unit(block: Block, names: Names) -> Block:
    meanings = list(map(names.meaning, block.headings))
    if not any(each.lists_units for each in meanings):
        return block
    origins, headings, columns = list[int](), list[str](), list[list[Any]]()
    for k, meaning in enumerate(meanings):
        own = {block.headings[k]: [entry.cells[k] for entry in block.entries]}
        if meaning.lists_units:
            own = _spread(own[block.headings[k]], meaning, f"{block.source}: {block.headings[k]}")
        origins += [k] * len(own)
        headings += own
        columns += own.values()
    rows = zip(block.entries, zip(*columns, strict=True), strict=True)
    return block._replace(
        headings=headings,
        places=[block.places[k] for k in origins],
        sections=[block.sections[k] for k in origins] if block.sections else (),
        entries=[entry._replace(cells=cells) for entry, cells in rows],
        skipped=[e._replace(cells=[e.cells[k] for k in origins]) for e in block.skipped],
    )


def _spread(cells: list[Any], meaning: Meaning, where: str) -> dict[str, list[Any]]:
    """By heading. Sizes that name their buses give columns for those too."""
    count, unit = len(meaning.names), f" ({meaning.unit})" * bool(meaning.unit)
    listed = [_items(cell, has_buses=not meaning.names[0].endswith(":bus")) for cell in cells]
    if meaning.names[0].endswith(":pf"):  # one power factor holds for all the units
        listed = [items * count if len(items) == 1 else items for items in listed]
    for cell, items in zip(cells, listed, strict=True):
        if len(items) > count:
            raise InputError(
                f"{where}: {cell!r} lists {len(items)} units, and the study has {count}"
            )
    has_buses = any(bus != _ABSENT for items in listed for _, bus in items)
    columns = {}
    for k, name in enumerate(meaning.names):
        own = [items[k] if k < len(items) else (_ABSENT, _ABSENT) for items in listed]
        columns[name + unit] = [value for value, _ in own]
        if has_buses:
            columns[name.partition(":")[0] + ":bus"] = [bus for _, bus in own]
    return columns


def _items(cell: Any, has_buses: bool) -> list[tuple[Any, str]]:
    """Each unit's value, and its bus if that is given too."""
    if is_blank(cell) or is_not_given(cell):
        return []
    if isinstance(cell, list):
        return [(each, _ABSENT) for each in cell]
    if not isinstance(cell, str):
        return [(cell, _ABSENT)]
    if has_buses and not _BETWEEN.sub("", _AT_BUS.sub("", cell)):
        return [(size, bracketed or at) for size, bracketed, at in _AT_BUS.findall(cell)]
    return [(each, _ABSENT) for each in _BETWEEN.split(cell.strip("[] ")) if each]
