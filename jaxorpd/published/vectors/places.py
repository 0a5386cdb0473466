"""Tables that give each control's bus or branch apart from the word for its kind."""

import re
from typing import Any

from jaxorpd.published.vectors.captions import control_family
from jaxorpd.published.vectors.choices import as_text
from jaxorpd.published.vectors.names import Names
from jaxorpd.published.vectors.strays import count_of
from jaxorpd.support.errors import InputError
from jaxorpd.tables.cells import is_blank, is_not_given, is_numeric
from jaxorpd.tables.sheets import Sheet
from jaxorpd.tables.units import folded, split_unit

_HEADING = re.compile(
    r"(?:bus|node|branch|line|location|from|to)(?:[ /-]+(?:bus|branch|line|to|no\.?|number|#))*"
)
_HEADER_ROWS = 10
_SPELLINGS = {"vg": "VG at bus {}", "tap": "Tap {}", "qc": "QC at bus {}"}
_NOT_A_SETTING = re.compile(r"power|output|load|\b[pq] ?g|m?w\b")
_NOT_A_SECTION = re.compile(r"load|profile|angle|\b[pq] ?g|m?w\b|^(?!.*volt).*generator")
_PLACE = re.compile(r"(?:(?:bus|node|branch|line) ?)?(\d+(?: ?- ?\d+)?)")


def with_places_in_names(sheet: Sheet, names: Names) -> Sheet:
    """Move the column of places into the names to its left: "VG" and 5 become "VG at bus 5"."""
    for top, header in enumerate(sheet.rows[:_HEADER_ROWS]):
        at = [c for c, cell in enumerate(header) if c and _is_heading(cell)]
        if at and at[-1] - at[0] == len(at) - 1 < 2:
            rows = _merged(sheet, top, at[0], at[-1] + 1, names)
            return sheet._replace(rows=rows) if rows else sheet
    return sheet


def with_sections_in_names(sheet: Sheet, names: Names) -> Sheet:
    """Under the section row "Shunts", "Bus 10" or "10" becomes "QC at bus 10".

    A kind that has names elsewhere is left alone: "Bus voltages" after VG1 lists results.
    """
    named = {each.partition(":")[0] for row in sheet.rows for each in names.meaning(row[0]).names}
    rows, family = [], ""
    for first, *values in sheet.rows:
        name = "" if is_blank(first) else folded(as_text(first))
        if not any(map(is_numeric, values)):
            is_header = any(names.meaning(cell).kind == "control" for cell in values)
            family = "" if is_header or _NOT_A_SECTION.search(name) else control_family(name)
        elif family and family not in named and (place := _PLACE.fullmatch(name)):
            is_branch = not place[1].isdigit()
            if is_branch == (family == "tap"):
                first = _SPELLINGS[family].format(place[1])
        elif names.meaning(first).kind != "control":
            family = ""
        rows.append([first, *values])
    return sheet._replace(rows=rows)


def _is_heading(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_HEADING.fullmatch(folded(cell)))


def _merged(sheet: Sheet, top: int, start: int, stop: int, names: Names) -> list[list[Any]]:
    """The rows with their places in their names. Empty if no name gains one."""
    rows, name, is_changed = [list(row) for row in sheet.rows], "", False
    for line, row in zip(sheet.lines[top + 1 :], rows[top + 1 :], strict=True):
        name = name if is_blank(row[start - 1]) else as_text(row[start - 1])  # a merged cell
        ends = [as_text(c) for c in row[start:stop] if not (is_blank(c) or is_not_given(c))]
        if full := _full_name(name, folded("-".join(ends)), names, line):
            row[start - 1], is_changed = full, True
        if full or names.meaning(name).kind != "other":
            row[start:stop] = [""] * (stop - start)
    rows[top][start:stop] = [""] * (stop - start)
    return rows if is_changed else []


def _full_name(name: str, place: str, names: Names, line: int) -> str:
    words, unit = split_unit(folded(name))
    own = names.meaning(name)
    if re.search(r"\d", words):
        family = own.numbered.partition(":")[0]
    else:
        family = names.meaning(f"{words} 1").numbered.partition(":")[0]
        family = family or ("" if _NOT_A_SETTING.search(words) else control_family(words))
    if family not in _SPELLINGS or not place or (family == "tap" and place.isdigit()):
        return ""
    full = _SPELLINGS[family].format(place) + (f" ({unit})" if unit else "")
    meaning = names.meaning(full)
    count = count_of(names.problem, family)
    if own.kind == "control" and own.names[0] in meaning.names and family == "tap":
        return name  # its row tells parallel branches apart
    if own.names and own.names != meaning.names and int(own.numbered.partition(":")[2]) > count:
        raise InputError(f"line {line}: {name!r} stands beside bus {place}, which is another one")
    return full if meaning.kind != "other" else ""
