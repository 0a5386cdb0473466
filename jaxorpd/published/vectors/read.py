"""From a file to control vectors in the study's units, with what is claimed for each."""

import re
from collections.abc import Sequence
from pathlib import Path

from jaxorpd.problem.base import Problem
from jaxorpd.published.vectors.json_files import json_blocks
from jaxorpd.published.vectors.layout import Block, sheet_blocks
from jaxorpd.published.vectors.names import Names
from jaxorpd.published.vectors.text_files import text_sheet
from jaxorpd.published.vectors.values import BlockReader, Notices, Vector
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.files import parse_json
from jaxorpd.support.text import listed, read_text
from jaxorpd.tables.cells import is_blank
from jaxorpd.tables.sheets import LARGEST_TABLE, MOST_CELLS, Sheet, excel_sheets, is_workbook
from jaxorpd.tables.units import folded, split_unit

MOST_VECTORS = 100_000
SHUNT_UNITS = ("Mvar", "kvar", "pu")
_CONDITIONS_CSV = {"condition", "weight", "load_scale", "converged"}  # headings in a run's file


def read_vectors(
    path: Path,
    problem: Problem,
    shunt_unit: str | None = None,
    skipped_claims: bool = False,
    asked: Sequence[str] = (),
) -> list[Vector]:
    """Read a file's vectors. Controls that one leaves out keep their initial values.

    Each assumption is a notice. ``skipped_claims`` appends the losses that come without settings.
    ``asked`` are the objectives that the user named.
    """
    rest, unit = split_unit(folded(shunt_unit or ""))
    unit = rest or unit
    if shunt_unit is not None and unit not in map(str.lower, SHUNT_UNITS):
        raise unknown_name("shunt unit", shunt_unit, SHUNT_UNITS)
    names = Names(problem, asked)
    blocks = _blocks(path, names)
    count = sum(len(block.entries) for block in blocks)
    most = min(MOST_VECTORS, MOST_CELLS // len(problem.controls))
    if count > most:
        raise InputError(f"{path}: {count:,} vectors are more than the limit of {most:,}")
    vectors, claims, notices = [], [], Notices()
    for block in blocks:
        reader = BlockReader(block, names, unit, notices)
        vectors += reader.vectors()
        if skipped_claims:
            claims += reader.skipped_claims()
    if not vectors:
        raise InputError(f"{path} holds no vector")
    notices.announce(len(vectors))
    return vectors + claims


def _blocks(path: Path, names: Names) -> list[Block]:
    suffix = path.suffix.lower()
    text = None
    if is_workbook(path):
        sheets = excel_sheets(path)
    else:
        text = read_text(path, LARGEST_TABLE)
        if suffix == ".json" or (suffix != ".csv" and re.match(r"\s*[{\[]", text)):
            return json_blocks(parse_json(text, str(path)), names, str(path))
        sheets = [text_sheet(text, path, lambda cell: names.meaning(cell).kind)]
    if any(sheet.rows and set(sheet.rows[0]) >= _CONDITIONS_CSV for sheet in sheets):
        raise InputError(
            f"{path} has a row for each condition of one point, and no vectors. Evaluate the "
            "result.json beside it"
        )
    if blocks := _in_sheets(sheets, path, names, ("control", "unmatched")):
        return blocks

    def claims_as_controls(cell: str) -> str:
        return "control" if names.meaning(cell).kind == "objective" else "other"

    # A table may hold only claims, whose names then show how it is laid out.
    of_claims = sheets if text is None else [text_sheet(text, path, claims_as_controls)]
    blocks = _in_sheets(of_claims, path, names, ("objective",))
    if not blocks and any(sheet.rows for sheet in sheets):
        top = next(sheet.rows[0] for sheet in sheets if sheet.rows)
        first = next(cell for cell in top if not is_blank(cell))
        raise names.unknown(str(first), f"{path} names no control of {names.problem.name}")
    return blocks


def _in_sheets(sheets: list[Sheet], path: Path, names: Names, kinds: Sequence[str]) -> list[Block]:
    found = {}
    for sheet in sheets:
        source = f"{path}, sheet {sheet.name!r}" if len(sheets) > 1 else str(path)
        if blocks := sheet_blocks(sheet, names, source, kinds):
            found[sheet.name] = blocks
    if len(found) > 1:
        titles = listed(map(repr, found))
        notify(f"{path}: vectors are read from the sheets {titles}, in that order")
    return [block for blocks in found.values() for block in blocks]
