"""Text and Excel files as rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from jaxorpd.published.vectors.assignments import assigned_rows, assigned_vectors
from jaxorpd.published.vectors.cells import is_numeric
from jaxorpd.published.vectors.typeset import (
    KindOf,
    is_stacked,
    latex_rows,
    spaced_rows,
    stacked_rows,
)
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.files import unescape_cell
from jaxorpd.support.text import MEGABYTE, one_line, read_bytes

LARGEST_TABLE = 64 * MEGABYTE  # of a file, and of a workbook once unpacked
MOST_CELLS = 4_000_000  # rows times columns
_SEPARATORS = "\t;|,"  # the comma is last, because it may be a decimal mark
_RULE = re.compile(r"[ \t|+:]*(?:[-=_─━]{3}|:-|-:)[-=_─━ \t|+:]*")
_SAMPLE = 100_000  # characters that decide the separator


class Sheet(NamedTuple):
    name: str  # empty in a CSV
    rows: list[list[Any]]  # text is stripped; None is a cell beyond the end of a CSV line
    lines: list[int]  # where each row is in the file; empty rows are left out
    comments: Sequence[str] = ()


def text_sheet(text: str, path: Path, kind_of: KindOf) -> Sheet:
    declared = re.match(r'"?sep=(.)"?[,;\t]*$', text[:100].partition("\n")[0], re.IGNORECASE)
    separator = declared[1] if declared else _separator(text[:_SAMPLE], kind_of)
    if text.count(separator) + text.count("\n") > MOST_CELLS:
        raise _too_many_cells(path)
    lines = text.split("\n")
    comments = [line for line in lines if line.startswith("# ") and separator not in line[1:]]
    text = "\n".join("" if _RULE.fullmatch(line) else line for line in lines)
    rows: Iterator[tuple[int, list[Any]]]
    assigned, remarks = assigned_vectors(text, kind_of) if "=" in text[:_SAMPLE] else ([], {})
    if assigned:
        rows, comments = assigned_rows(assigned), list(remarks.values())
        for number, remark in remarks.items():
            if re.search(r"\d", remark) and not remark.endswith(":"):
                notify(f"{path}, line {number} is taken as a remark: it is no list of name = value")
    elif is_stacked(text[:_SAMPLE], kind_of):
        rows = stacked_rows(re.sub(r"(?m)^# .*", "", text), kind_of, str(path))
    elif separator == "&" and not declared:
        rows = latex_rows(text)
    elif separator == " " and not declared:
        comments = [line for line in lines if line.startswith("# ")]
        rows = spaced_rows(re.sub(r"(?m)^# .*", "", text), kind_of, str(path))
    else:
        rows = islice(_csv_rows(text, separator, path), bool(declared), None)
    return _sheet("", rows, path, beyond=None)._replace(comments=comments)


def _separator(sample: str, kind_of: KindOf) -> str:
    """The one that lays bare the most names, or else the first that occurs."""

    def kinds(separator: str) -> list[str]:
        cells = sample.replace("\n", separator).split(separator)
        return [kind_of(cell.strip(' "')) for cell in cells]

    def merit(separator: str) -> tuple[int, bool]:
        return kinds(separator).count("control"), separator in sample

    best = max(_SEPARATORS, key=merit)
    if not merit(best)[0]:
        if "&" in sample and "\\\\" in sample:
            return "&"
        if _is_spaced(sample, kinds(best).count("stray"), kind_of):
            return " "
    # A lone name above 1,05 is one column with a decimal comma.
    is_alone = merit(best)[0] == 1 and kind_of(sample.partition("\n")[0]) == "control"
    return _SEPARATORS[0] if best == "," and is_alone else best


def _is_spaced(sample: str, strays: int, kind_of: KindOf) -> bool:
    """Whether spaces lay bare more names than the ``strays`` of a separator, or only numbers."""
    words = sample.split()
    if all(is_numeric(word) and not set(word) & set(_SEPARATORS) for word in words):
        return " " in sample
    pairs = map(" ".join, pairwise(words))
    kinds = [kind_of(each) for each in (*words, *pairs)]
    return "control" in kinds or (not strays and "stray" in kinds)


def _csv_rows(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[Any]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cell.count("\n") > 1 and separator in cell for cell in row):
                raise csv.Error("a quotation mark is not closed")
            if not (row and row[0].startswith("# ") and not any(row[1:])):
                yield line, [unescape_cell(cell) for cell in row]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not valid CSV: {error}") from None


def excel_sheets(path: Path) -> list[Sheet]:
    """The visible sheets, with the saved value of each formula. No formula is ever run."""
    data = read_bytes(path, LARGEST_TABLE)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > LARGEST_TABLE:
            raise InputError(
                f"{path}: it unpacks to more than the limit of {LARGEST_TABLE // MEGABYTE} MB"
            )
        sheets = _workbook(data, path, values=False)
        if any(_is_formula(cell) for sheet in sheets for row in sheet.rows for cell in row):
            for sheet, saved in zip(sheets, _workbook(data, path, values=True), strict=True):
                _fill_formulas(sheet, saved)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise InputError(f"{path}: not a readable .xlsx workbook ({one_line(error)})") from None
    return sheets


def _workbook(data: bytes, path: Path, values: bool) -> list[Sheet]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
        sheets = []
        for page in book.worksheets:
            if page.sheet_state == "visible":
                page.reset_dimensions()  # the stored size is often wrong
                rows = enumerate(page.iter_rows(values_only=True), 1)
                sheets.append(_sheet(page.title, rows, path, beyond=""))
    return sheets


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")  # an array's


def _fill_formulas(sheet: Sheet, saved: Sheet) -> None:
    saved_rows = dict(zip(saved.lines, saved.rows, strict=True))
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        for column, value in enumerate(saved_rows.get(line, ())):
            if _is_formula(row[column]) and value != "":
                row[column] = value


def _sheet(name: str, rows: Iterable[tuple[int, Any]], path: Path, beyond: str | None) -> Sheet:
    sheet, width = Sheet(name, [], []), 1
    for line, row in rows:
        width = max(width, len(row))
        if max(line, (len(sheet.rows) + 1) * width) > MOST_CELLS:
            raise _too_many_cells(path)
        cells = ["" if c is None else c.strip() if isinstance(c, str) else c for c in row]
        if any(cell != "" for cell in cells):
            sheet.rows.append(cells)
            sheet.lines.append(line)
    for cells in sheet.rows:
        cells += [beyond] * (width - len(cells))
    return sheet


def _too_many_cells(path: Path) -> InputError:
    return InputError(f"{path}: the table has more than the limit of {MOST_CELLS:,} cells")
