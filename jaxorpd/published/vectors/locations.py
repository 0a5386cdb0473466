"""Tables that give each control's location, its bus or branch, apart from its name."""

import re

from jaxorpd.problem.names import ControlName
from jaxorpd.published.vectors.captions import control_kind
from jaxorpd.published.vectors.choices import as_text
from jaxorpd.published.vectors.names import Names
from jaxorpd.support.errors import InputError
from jaxorpd.tables.cells import is_blank, is_empty, is_numeric, text_of
from jaxorpd.tables.sheets import Sheet
from jaxorpd.tables.units import folded, split_unit

_HEADING = re.compile(
    r"(?:bus|node|branch|line|location|from|to)(?:[ /-]+(?:bus|branch|line|to|no\.?|number|#))*"
)
_HEADER_ROWS = 10
_SPELLINGS = {"vg": "VG at bus {}", "tap": "Tap {}", "qc": "QC at bus {}"}
_NOT_A_SETTING = re.compile(r"power|output|load|\b[pq] ?g|m?w\b")
_NOT_A_SECTION = re.compile(r"load|profile|angle|\b[pq] ?g|m?w\b|^(?!.*volt).*generator")
_LOCATION = re.compile(r"(?:(?:bus|node|branch|line) ?)?(\d+(?: ?- ?\d+)?)")


def with_locations_in_names(sheet: Sheet, names: Names) -> Sheet:
    """Move a column of locations into the names to its left: "VG" and 5 become "VG at bus 5"."""
    for top, header in enumerate(sheet.rows[:_HEADER_ROWS]):
        at = [c for c in range(1, len(header)) if _HEADING.fullmatch(folded(text_of(header[c])))]
        if at and at[-1] - at[0] < 2:  # one column, or "From" and "To" side by side
            return _merged(sheet, top, at[0], at[-1] + 1, names)
    return sheet


def with_sections_in_names(sheet: Sheet, names: Names) -> Sheet:
    """Under the section row "Shunts", "Bus 10" or "10" becomes "QC at bus 10".

    A kind that has names elsewhere is left alone: "Bus voltages" after VG1 lists results.
    """
    found = (name for row in sheet.rows for name in names.meaning(row[0]).names)
    named = {ControlName.parse(name).prefix for name in found}
    rows, kind = [], ""
    for first, *values in sheet.rows:
        name = "" if is_blank(first) else folded(as_text(first))
        if not any(map(is_numeric, values)):
            is_header = any(names.meaning(cell).kind == "control" for cell in values)
            kind = "" if is_header or _NOT_A_SECTION.search(name) else control_kind(name)
        elif kind and kind not in named and (location := _LOCATION.fullmatch(name)):
            is_branch = not location[1].isdigit()
            if is_branch == (kind == "tap"):
                first = _SPELLINGS[kind].format(location[1])
        elif names.meaning(first).kind != "control":
            kind = ""
        rows.append([first, *values])
    return sheet._replace(rows=rows)


def _merged(sheet: Sheet, top: int, start: int, stop: int, names: Names) -> Sheet:
    """The sheet with the columns ``start:stop`` moved into the names, if any name gains by it."""
    rows, name, is_changed = [list(row) for row in sheet.rows], "", False
    for line, row in zip(sheet.lines[top + 1 :], rows[top + 1 :], strict=True):
        name = name if is_blank(row[start - 1]) else as_text(row[start - 1])  # a merged cell
        ends = [as_text(c) for c in row[start:stop] if not is_empty(c)]
        if full := _full_name(name, folded("-".join(ends)), names, line):
            row[start - 1], is_changed = full, True
        if full or names.meaning(name).kind != "other":
            row[start:stop] = [""] * (stop - start)
    rows[top][start:stop] = [""] * (stop - start)
    return sheet._replace(rows=rows) if is_changed else sheet


def _full_name(name: str, at: str, names: Names, line: int) -> str:
    """The name with the location ``at`` in it, or "" if the two make no control's name."""
    words, unit = split_unit(folded(name))
    alone = names.meaning(name)
    kind, number, _ = ControlName.parse(alone.numbered)
    if not re.search(r"\d", words):
        kind = ControlName.parse(names.meaning(f"{words} 1").numbered).prefix
        kind = kind or ("" if _NOT_A_SETTING.search(words) else control_kind(words))
    if kind not in _SPELLINGS or not at or (kind == "tap" and at.isdigit()):
        return ""
    full = _SPELLINGS[kind].format(at) + (f" ({unit})" if unit else "")
    meaning = names.meaning(full)
    if alone.kind == "control" and alone.names[0] in meaning.names and kind == "tap":
        return name  # its row tells parallel branches apart
    if alone.names and alone.names != meaning.names and int(number) > names.grid.count(kind):
        raise InputError(f"line {line}: {name!r} stands beside bus {at}, which is another one")
    return full if meaning.kind != "other" else ""
