"""Finds the table of conditions in a file: its sheet, its heading and the rows that count."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.text import listed, one_line, read_text
from jaxorpd.tables import sheets
from jaxorpd.tables.cells import is_blank, is_numeric
from jaxorpd.tables.sheets import Sheet
from jaxorpd.tables.totals import is_statistic, row_label, statistic_named
from jaxorpd.tables.units import folded, unit_alone, units_in_text

MOST_CELLS = 10_000_000  # of a CSV file: a year of hours for over a thousand elements
_TOP = 40  # the headings are looked for in this many lines
_RULE = re.compile(r"```|[-=_:+ ]{3,}$")  # as in Markdown
_REMARK = re.compile(r"\*|(?:sources?|notes?)\b|.*: |(?:\S+ ){4}")
_OTHER_UNIT = re.compile(r"[(\[].*[)\]]|-|h|hrs?|hours|hh:mm(?::ss)?|units?:?|utc|[gk]?wh?|mva")

IsHeading = Callable[[Any], bool]


class Table(NamedTuple):
    source: str  # the file, with the sheet
    row_word: str  # "line" or "row"
    headings: list[Any]
    units: list[str]  # from a second row of headings
    title_units: set[str]  # those that the text above the table mentions
    rows: list[list[Any]]
    lines: list[int]

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.lines[row]}"


def find_table(path: Path, sheet_name: str | None, is_heading: IsHeading) -> Table:
    if sheets.is_workbook(path):
        sheet = _chosen_sheet(path, sheet_name, is_heading)
        source, word = f"{path}, sheet {sheet.name!r}", "row"
    elif sheet_name is not None:
        raise InputError(f"{path}: only an .xlsx workbook has sheets, so leave out `sheet`")
    else:
        sheet, source, word = _text_sheet(path, is_heading), str(path), "line"
    top = _heading_row(sheet.rows, is_heading, source)
    headings, start = sheet.rows[top], top + 1
    units = [""] * len(headings)
    if start < len(sheet.rows) and _is_unit_row(sheet.rows[start]):
        units = [unit_alone(c) or folded(str(c)).strip("()[]- ") for c in sheet.rows[start]]
        start += 1
    above = [sheet.name, *sheet.comments, *(cell for row in sheet.rows[:top] for cell in row)]
    mentioned = {unit for text in above for _, unit in units_in_text(folded(str(text)))}
    table = Table(source, word, headings, units, mentioned, sheet.rows[start:], sheet.lines[start:])
    table = _without_summaries(_without_remarks(table))
    if not table.rows:
        raise InputError(f"{source}: there is no row below the headings")
    return table


def _chosen_sheet(path: Path, name: str | None, is_heading: IsHeading) -> Sheet:
    """The sheet of that name, or else the only one that has known headings."""
    every = sheets.excel_sheets(path)
    if name is not None:
        for sheet in every:
            if folded(sheet.name) == folded(name):
                return sheet
        raise InputError(f"{path}: {unknown_name('sheet', name, (each.name for each in every))}")
    filled = [sheet for sheet in every if sheet.rows]
    if not filled:
        raise InputError(f"{path}: it is empty")
    if len(filled) == 1:
        return filled[0]
    likely = [each for each in filled if any(any(map(is_heading, row)) for row in each.rows[:_TOP])]
    if len(likely) != 1:
        raise InputError(
            f"{path} has the sheets {listed(repr(each.name) for each in filled)}. Name one with "
            "`sheet`, beside `file` in [[conditions]]"
        )
    notify(f"{path}: the conditions are read from the sheet {likely[0].name!r}")
    return likely[0]


def _text_sheet(path: Path, is_heading: IsHeading) -> Sheet:
    text = read_text(path)
    top = text[:1_000_000].split("\n", _TOP)[:_TOP]
    separator = sheets.declared_separator(text) or _separator(top, is_heading)
    sheets.check_cell_count(text, separator, path, MOST_CELLS)
    sheet = sheets.as_sheet(sheets.csv_rows(text, separator, path), path, "", MOST_CELLS)
    return sheet._replace(comments=[line for line in top if line.startswith("#")])


def _separator(lines: Sequence[str], is_heading: IsHeading) -> str:
    """The separator that gives the most known headings in a line, or else the commonest one."""
    worded = [line for line in lines if re.search(r"[^\W\d]{2}", line)]

    def headings(separator: str) -> int:
        try:
            rows = [next(csv.reader([line], delimiter=separator)) for line in worded]
        except csv.Error:
            return 0
        return max((sum(is_heading(cell.strip(' "')) for cell in row) for row in rows), default=0)

    if headings(best := max(sheets.SEPARATORS, key=headings)):
        return best
    if any(all(map(is_heading, line.split())) for line in worded):
        return " "
    return max(sheets.SEPARATORS, key="".join(lines).count)


def _heading_row(rows: list[list[Any]], is_heading: IsHeading, source: str) -> int:
    if not rows:
        raise InputError(f"{source}: it is empty")
    filled = [[cell for cell in row if not is_blank(cell)] for row in rows[:_TOP]]
    known = [sum(map(is_heading, row)) for row in filled]
    top = max(range(len(filled)), key=lambda row: (known[row], len(filled[row]) > 1))
    if not known[top]:
        top = max(range(len(filled)), key=lambda row: len(filled[row]))
        # pandas writes the names of elements, which may be numbers, after an empty cell.
        has_index = is_blank(rows[top][0]) and not all(is_blank(row[0]) for row in rows)
        if is_numeric(filled[top][-1]) and not has_index:
            raise InputError(
                f"{source}: it needs a first row of headings, such as name, weight, load_scale "
                "or pd:5"
            )
    elif known[top] == 1 and len(filled[top]) > 1:
        is_lone_row = top == len(filled) - 1 and is_numeric(filled[top][1])
        below = [is_heading(row[0]) for row in filled[top + 1 :]]
        if is_heading(filled[top][0]) and (is_lone_row or sum(below) > len(below) / 2):
            raise InputError(
                f"{source}: its headings run down the first column. Transpose it, so that each "
                "condition has a row"
            )
    return top


def _is_unit_row(row: list[Any]) -> bool:
    filled = [cell for cell in row if not is_blank(cell)]
    is_unit = [unit_alone(cell) or _OTHER_UNIT.fullmatch(folded(str(cell))) for cell in filled]
    return all(is_unit) or (all(is_unit[1:]) and any(map(unit_alone, filled[1:])))


def _without_remarks(table: Table) -> Table:
    """Drop comments, rules and repeated headings in silence, and totals and prose with a notice."""
    kept, dropped = [], []
    for index, row in enumerate(table.rows):
        label, is_alone = row_label(row), row.count("") == len(row) - 1
        # Excel's errors, such as #N/A and #REF!, are no comments.
        is_comment = re.match(r"#(?!n/a|\w+[!?])" if is_alone else r"#(?: |$)", label)
        if is_comment or row == table.headings or _RULE.match(label):
            continue
        is_remark = is_alone and not label[:1].isdigit() and _REMARK.match(label)
        if is_remark or statistic_named(label) == "sum":
            dropped.append(index)
        else:
            kept.append(index)
    return _only(table, kept, dropped)


def _without_summaries(table: Table) -> Table:
    """Drop statistics at the end. A row named "max" may be a scenario, so its numbers decide."""
    end = len(table.rows)
    while end and statistic_named(row_label(table.rows[end - 1])):
        end -= 1
    body, dropped = table.rows[:end], []
    for index in range(end, len(table.rows)):
        row = table.rows[index]
        kind = statistic_named(row_label(row))
        # Below rows that are numbered or timed, a mean is a footer even if its figures are stale.
        is_series = all(not row_label(each)[:1].isalpha() for each in body)
        if end > 1 and ((is_series and kind == "mean") or is_statistic(row, body, kind)):
            if end > 2 or is_series:
                dropped.append(index)
            else:
                notify(f"{table.place(index)} is taken as a condition, not as a summary")
    if end == len(table.rows) > 3:
        *body, last = table.rows
        lacks_name = any(
            is_blank(cell) and not any(is_blank(row[column]) for row in body)
            for column, cell in enumerate(last[:2])
        )
        kinds = ("sum", "mean") if lacks_name else ("sum",)
        if not row_label(last)[:1].isalpha() and any(is_statistic(last, body, k) for k in kinds):
            place = table.place(end - 1)
            notify(f"{place} looks like a total or a mean, but has no such label, so it counts")
    return _only(table, [row for row in range(len(table.rows)) if row not in dropped], dropped)


def _only(table: Table, kept: list[int], dropped: list[int]) -> Table:
    """The table with only the ``kept`` rows. A notice names the ``dropped`` ones."""
    if dropped:
        where = listed(
            f"{table.row_word} {table.lines[row]} ({one_line(row_label(table.rows[row]), 30)!r})"
            for row in dropped
        )
        notify(f"{table.source}: left out as a summary or a remark: {where}")
    rows = [table.rows[row] for row in kept]
    return table._replace(rows=rows, lines=[table.lines[row] for row in kept])
