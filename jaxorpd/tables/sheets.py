"""CSV and Excel files as rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxorpd.support.errors import InputError
from jaxorpd.support.files import unescape_cell
from jaxorpd.support.text import MEGABYTE, one_line, read_bytes

LARGEST_TABLE = 64 * MEGABYTE  # of a file, and of a workbook once unpacked
MOST_CELLS = 4_000_000  # rows times columns
SEPARATORS = "\t;|,"  # in order of preference, since a comma may be a decimal mark
Rows = Iterator[tuple[int, Sequence[Any]]]  # each row's line number, and its cells


class Sheet(NamedTuple):
    name: str  # empty in a CSV
    rows: list[list[Any]]  # text is stripped; None is a cell beyond the end of a CSV line
    lines: list[int]  # where each row is in the file; empty rows are left out
    comments: Sequence[str] = ()


def is_workbook(path: Path) -> bool:
    """Whether ``excel_sheets`` reads the file. Other kinds of spreadsheet are an error."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"{path}: {suffix} files are not read. Save the table as .xlsx or .csv")
    return suffix in (".xlsx", ".xlsm")


def declared_separator(text: str) -> str:
    """The separator that Excel's first line ``sep=;`` declares, or "" without such a line."""
    found = re.match(r'"?sep=(.)"?[,;\t]*$', text[:100].partition("\n")[0], re.IGNORECASE)
    return found[1] if found else ""


def check_cell_count(text: str, separator: str, path: Path, most: int = MOST_CELLS) -> None:
    if text.count(separator) + text.count("\n") > most:
        raise _too_many_cells(path, most)


def csv_rows(text: str, separator: str, path: Path) -> Rows:
    """Each row with its line number, except for comments and a first line ``sep=;``."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line, has_escapes = 1, "'" in text
    try:
        for row in reader:
            spans_lines = reader.line_num > line
            if spans_lines and any(cell.count("\n") > 1 and separator in cell for cell in row):
                raise csv.Error("a quotation mark is not closed")
            is_comment = row and row[0].startswith("# ") and not any(row[1:])
            if not is_comment and not (line == 1 and declared_separator(text)):
                yield line, [unescape_cell(cell) for cell in row] if has_escapes else row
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
            limit = LARGEST_TABLE // MEGABYTE
            raise InputError(f"{path}: it unpacks to more than the limit of {limit} MB")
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
                sheets.append(as_sheet(rows, path, padding="")._replace(name=page.title))
    return sheets


def _is_formula(cell: Any) -> bool:
    """Whether a cell holds a formula. openpyxl gives an array formula as an object with ``ref``."""
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")


def _fill_formulas(sheet: Sheet, saved: Sheet) -> None:
    saved_rows = dict(zip(saved.lines, saved.rows, strict=True))
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        for column, value in enumerate(saved_rows.get(line, ())):
            if _is_formula(row[column]) and value != "":
                row[column] = value


def as_sheet(rows: Rows, path: Path, padding: str | None, most: int = MOST_CELLS) -> Sheet:
    """Strip the cells, drop empty rows, and fill up short rows with ``padding``."""
    sheet, width = Sheet("", [], []), 1
    for line, row in rows:
        width = max(width, len(row))
        if max(line, (len(sheet.rows) + 1) * width) > most:
            raise _too_many_cells(path, most)
        try:
            cells: list[Any] = list(map(str.strip, row))  # quicker, where all cells are text
        except TypeError:
            cells = ["" if c is None else c.strip() if isinstance(c, str) else c for c in row]
        if any(cell != "" for cell in cells):
            sheet.rows.append(cells)
            sheet.lines.append(line)
    for cells in sheet.rows:
        cells += [padding] * (width - len(cells))
    return sheet


def _too_many_cells(path: Path, most: int) -> InputError:
    return InputError(f"{path}: the table has more than the limit of {most:,} cells")
