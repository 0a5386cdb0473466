"""New generators or capacitors in one cell, as in "754 (14), 1099 (24)", or on a line each."""

import re
from typing import Any

from jaxorpd.problem.names import ControlName
from jaxorpd.published.vectors.layout import Block, Entry
from jaxorpd.published.vectors.names import Meaning, Names
from jaxorpd.support.errors import InputError, notify
from jaxorpd.tables.cells import is_empty

_AT_BUS = re.compile(r"([\d.]+)\s*(?:\(\s*(?:bus\s*)?(\d+)\s*\)|@\s*(\d+))", re.IGNORECASE)
_WITH_SIZE = re.compile(r"(\d+)\s*\(\s*([\d.]+)\s*\)")
_DASH = re.compile(r"(?<=[\d)])[-\N{EN DASH}](?=\d)")
_BETWEEN = re.compile(r"(?:[,;/]|\s(?![km](?:w|var)\b)|\band\b)+", re.IGNORECASE)
_ABSENT = "-"


def with_a_column_for_each_device(block: Block, names: Names) -> Block:
    """Replace each heading such as "DG sizes" by a heading for each device."""
    meanings = list(map(names.meaning, block.headings))
    if not any(each.lists_devices for each in meanings):
        return block
    entries = []
    for entry in block.entries:
        pairs = zip(entry.cells, meanings, strict=True)
        entries.append(entry._replace(cells=[_normalised(*pair, names) for pair in pairs]))
    block = block._replace(entries=_joined_lines(block.source, entries, meanings))
    origins, headings, columns = list[int](), list[str](), list[list[Any]]()
    for k, meaning in enumerate(meanings):
        heading = block.headings[k]
        by_heading = {heading: block.column(k)}
        if meaning.lists_devices:
            by_heading = _spread(by_heading[heading], meaning, f"{block.source}: {heading}")
        origins += [k] * len(by_heading)
        headings += by_heading
        columns += by_heading.values()
    rows = zip(block.entries, zip(*columns, strict=True), strict=True)
    return block._replace(
        headings=headings,
        places=[block.places[k] for k in origins],
        sections=[block.sections[k] for k in origins] if block.sections else (),
        entries=[entry._replace(cells=cells) for entry, cells in rows],
        skipped=[e._replace(cells=[e.cells[k] for k in origins]) for e in block.skipped],
    )


def _joined_lines(source: str, entries: list[Entry], meanings: list[Meaning]) -> list[Entry]:
    """Join a line to the one above if it has one device, no new label and no other new figure."""
    listing = [k for k, each in enumerate(meanings) if each.lists_devices]
    buses = [k for k in listing if _quantity(meanings[k]) == "bus"]
    rest = [k for k in range(len(meanings)) if k not in listing]
    others = [k for k in rest if meanings[k].kind != "other"]

    def has_claim(entry: Entry) -> bool:
        return any(not is_empty(entry.cells[k]) for k in others)

    def continues(entry: Entry, group: list[Entry]) -> bool:
        lines, label = [*group, entry], group[0].label

        def distinct(k: int) -> int:
            return len({str(line.cells[k]) for line in lines if not is_empty(line.cells[k])})

        if entry.label and entry.label == label:
            # The same bus again, or any other figure that differs, starts another solution.
            has_new_buses = all(distinct(k) == len(lines) for k in buses)
            is_same = has_new_buses and all(distinct(k) < 2 for k in rest)
        else:
            is_same = not entry.label or label.startswith(f"{entry.label} /")
        return (
            bool(label or has_claim(group[0]))
            and is_same
            and all(len(group) < len(meanings[k].names) for k in listing)
            and all(len(_items(line.cells[k], True)) <= 1 for line in lines for k in listing)
            and all(distinct(k) < 2 for k in others)
        )

    def joined(group: list[Entry]) -> Entry:
        cells = []
        for k, column in enumerate(zip(*(line.cells for line in group), strict=True)):
            if k in listing and not all(map(is_empty, column[1:])):
                cells.append("; ".join(_ABSENT if is_empty(c) else str(c) for c in column))
            else:
                cells.append(next((cell for cell in column if not is_empty(cell)), column[0]))
        return group[0]._replace(cells=cells)

    groups: list[list[Entry]] = []
    for entry in entries:
        if groups and continues(entry, groups[-1]):
            groups[-1].append(entry)
        else:
            groups.append([entry])
    if len(groups) < len(entries):
        if not (entries[0].label or has_claim(entries[0])):
            raise InputError(
                f"{source}, {entries[0].place}: it is unclear which plan this unit belongs to. "
                "Put each plan's label on its first line"
            )
        notify(f"{source}: lines with one unit each are read as one plan, up to the next label")
    return list(map(joined, groups))


def _quantity(meaning: Meaning) -> str:
    """What a heading lists of each device: mw, mvar, pf or bus."""
    return ControlName.parse(meaning.names[0]).target


def _normalised(cell: Any, meaning: Meaning, names: Names) -> Any:
    """Rewrite "14-24" as "14;24", and "14 (754)" as "754 (14)" if the bus comes first."""
    is_list = meaning.lists_devices and isinstance(cell, str)
    if not is_list or cell in names.controls[meaning.names[0]].choices:
        return cell
    return _DASH.sub(";", _WITH_SIZE.sub(r"\2 (\1)", cell) if meaning.bus_first else cell)


def _spread(cells: list[Any], meaning: Meaning, where: str) -> dict[str, list[Any]]:
    """A column for each device, by its heading. Sizes that name their buses give those too."""
    count, unit = len(meaning.names), f" ({meaning.unit})" if meaning.unit else ""
    listed = [_items(cell, has_buses=_quantity(meaning) != "bus") for cell in cells]
    if _quantity(meaning) == "pf":  # one power factor holds for all the devices
        listed = [items * count if len(items) == 1 else items for items in listed]
    for cell, items in zip(cells, listed, strict=True):
        if len(items) > count:
            message = f"{cell!r} lists {len(items)} units, and the study has {count}"
            raise InputError(f"{where}: {message}")
    has_buses = any(bus != _ABSENT for items in listed for _, bus in items)
    columns = {}
    for k, name in enumerate(meaning.names):
        device = [items[k] if k < len(items) else (_ABSENT, _ABSENT) for items in listed]
        columns[name + unit] = [value for value, _ in device]
        if has_buses:
            columns[f"{ControlName.parse(name).prefix}:bus"] = [bus for _, bus in device]
    return columns


def _items(cell: Any, has_buses: bool) -> list[tuple[Any, str]]:
    """Each device's value, and its bus if that is given too."""
    if is_empty(cell):
        return []
    if isinstance(cell, list):
        return [(each, _ABSENT) for each in cell]
    if not isinstance(cell, str):
        return [(cell, _ABSENT)]
    if has_buses and not _BETWEEN.sub("", _AT_BUS.sub("", cell)):
        return [(size, bracketed or at) for size, bracketed, at in _AT_BUS.findall(cell)]
    return [(each, _ABSENT) for each in _BETWEEN.split(cell.strip("[] ")) if each]
