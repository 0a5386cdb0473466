"""Papers list units in one cell, as "14, 24, 30" or "754 (14), 1099 (24)", or on a line each."""

import re
from typing import Any

from jaxorpd.published.vectors.layout import Block, Entry
from jaxorpd.published.vectors.names import Meaning, Names
from jaxorpd.support.errors import InputError, notify
from jaxorpd.tables.cells import is_blank, is_not_given

_AT_BUS = re.compile(r"([\d.]+)\s*(?:\(\s*(?:bus\s*)?(\d+)\s*\)|@\s*(\d+))", re.IGNORECASE)
_WITH_SIZE = re.compile(r"(\d+)\s*\(\s*([\d.]+)\s*\)")
_DASH = re.compile(r"(?<=[\d)])[-\N{EN DASH}](?=\d)")
_BETWEEN = re.compile(r"(?:[,;/]|\s(?![km](?:w|var)\b)|\band\b)+", re.IGNORECASE)
_ABSENT = "-"


def with_a_column_for_each_unit(block: Block, names: Names) -> Block:
    meanings = list(map(names.meaning, block.headings))
    if not any(each.lists_units for each in meanings):
        return block
    usual = [
        entry._replace(
            cells=[_as_usual(*each, names) for each in zip(entry.cells, meanings, strict=True)]
        )
        for entry in block.entries
    ]
    block = block._replace(entries=_whole_plans(block.source, usual, meanings))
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


def _whole_plans(source: str, entries: list[Entry], meanings: list[Meaning]) -> list[Entry]:
    """A line with one unit, no label of its own and no other new figure continues the one above."""
    listing = [k for k, each in enumerate(meanings) if each.lists_units]
    others = [k for k, each in enumerate(meanings) if each.kind != "other" and k not in listing]

    def has_claim(entry: Entry) -> bool:
        return any(not _is_empty(entry.cells[k]) for k in others)

    def continues(entry: Entry, plan: list[Entry]) -> bool:
        lines, label = [*plan, entry], plan[0].label

        def distinct(k: int) -> int:
            return len({str(line.cells[k]) for line in lines if not _is_empty(line.cells[k])})

        # Under a repeated label, the same bus or any other figure that differs makes another plan.
        buses = [k for k in listing if meanings[k].names[0].endswith(":bus")]
        rest = [k for k in range(len(meanings)) if k not in listing]
        is_alike = all(distinct(k) < 2 for k in rest) and all(
            distinct(k) == len(lines) for k in buses
        )
        is_inherited = not entry.label or label.startswith(f"{entry.label} /")
        return (
            bool(label or has_claim(plan[0]))
            and (is_alike if entry.label and entry.label == label else is_inherited)
            and all(len(plan) < len(meanings[k].names) for k in listing)
            and all(len(_items(line.cells[k], True)) <= 1 for line in lines for k in listing)
            and all(distinct(k) < 2 for k in others)
        )

    def joined(plan: list[Entry]) -> Entry:
        cells = []
        for k, column in enumerate(zip(*(line.cells for line in plan), strict=True)):
            if k in listing and not all(map(_is_empty, column[1:])):
                cells.append(
                    "; ".join(_ABSENT if _is_empty(cell) else str(cell) for cell in column)
                )
            else:
                cells.append(next((cell for cell in column if not _is_empty(cell)), column[0]))
        return plan[0]._replace(cells=cells)

    plans: list[list[Entry]] = []
    for entry in entries:
        if plans and continues(entry, plans[-1]):
            plans[-1].append(entry)
        else:
            plans.append([entry])
    if len(plans) < len(entries):
        if not (entries[0].label or has_claim(entries[0])):
            raise InputError(
                f"{source}, {entries[0].place}: it is unclear which plan this unit belongs to. "
                "Put each plan's label on its first line"
            )
        notify(f"{source}: lines with one unit each are read as one plan, up to the next label")
    return list(map(joined, plans))


def _as_usual(cell: Any, meaning: Meaning, names: Names) -> Any:
    """Of "14-24-30", and of "14 (754)" under a heading that puts the bus first."""
    is_list = meaning.lists_units and isinstance(cell, str)
    if not is_list or cell in names.controls[meaning.names[0]].choices:
        return cell
    return _DASH.sub(";", _WITH_SIZE.sub(r"\2 (\1)", cell) if meaning.bus_first else cell)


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
    if _is_empty(cell):
        return []
    if isinstance(cell, list):
        return [(each, _ABSENT) for each in cell]
    if not isinstance(cell, str):
        return [(cell, _ABSENT)]
    if has_buses and not _BETWEEN.sub("", _AT_BUS.sub("", cell)):
        return [(size, bracketed or at) for size, bracketed, at in _AT_BUS.findall(cell)]
    return [(each, _ABSENT) for each in _BETWEEN.split(cell.strip("[] ")) if each]


def _is_empty(cell: Any) -> bool:
    return is_blank(cell) or is_not_given(cell)
