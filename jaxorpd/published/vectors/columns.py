"""Which headings of a block are read as controls or claims, and which may be ignored."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxorpd.problem.controls import Control
from jaxorpd.problem.names import ControlName
from jaxorpd.published.vectors.layout import USE_SEMICOLONS, Block
from jaxorpd.published.vectors.names import LONGEST_NAME, Meaning, Names
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.text import one_line
from jaxorpd.tables import cells
from jaxorpd.tables.units import folded, split_unit

# Figures that tables hold beside the controls, and that cannot be a misspelt one.
_SIDE_FIGURE = re.compile(
    r"[%$€]|loss|\((?:s|sec|ms|min|h|\w+/h)\)|^(?:grand )?(?:total|sum|[σ∑])"
    r"|\b(?:time|cpu|seconds|iter(?:ation)?s?|evaluations|n?fes?|population|seed|rank|year|"
    r"ref(?:erence)?|reduction|p?sav(?:e|ings?)|improvement|fitness|objectives?|cost|feasible|"
    r"best|worst|mean|average|avg|median|min(?:imum)?|max(?:imum)?|std|sd|variance|emissions?|"
    r"violations?|t?rpl|penalty|runs|trials|slack|[fj] ?\d?|[pq] ?(?:g|gen|d|load|slack) ?\d*|"
    r"p ?\d+|v ?(?:l|load) ?\d+|v ?(?:min|max))\b"
)
_ACTIVE_POWER = re.compile(r"p ?(?:g|gen)? ?\d+")


class Column(NamedTuple):
    """A heading that is read, whether the table has its values in a column or in a row."""

    position: int
    name: str
    control: Control | None  # None for an objective
    unit: str  # the study's
    printed_unit: str  # the heading's


def block_columns(block: Block, names: Names) -> list[Column]:
    headings = list(block.headings)
    for k, heading in enumerate(headings):
        if names.meaning(heading).kind == "unmatched" and _is_unused(block, k, names):
            notify(f"{one_line(heading, 60)!r} is ignored: no vector gives it a value")
            headings[k] = ""
    meanings = names.assign(headings, block.source)
    columns = []
    for k, meaning in enumerate(meanings):
        if meaning.kind == "control":
            control = names.controls[meaning.names[0]]
            columns.append(Column(k, control.name, control, control.unit, meaning.unit))
    given = {name for column in columns for name in names.set_by(column.name)}
    missing = sorted(names.position.keys() - given)
    for k, meaning in enumerate(meanings):
        if meaning.kind == "other":
            _ignore_or_refuse(block, k, missing, names)
    return sorted([*columns, *_claims(block, meanings, names)], key=lambda each: each.position)


def _is_unused(block: Block, position: int, names: Names) -> bool:
    """Whether an unmatched heading has no value. VG3 is kept, as it may be the third generator."""
    values = block.column(position)
    kind, number, _ = ControlName.parse(names.meaning(block.headings[position]).numbered)
    may_be_ordinal = number.isdigit() and int(number) <= names.grid.count(kind)
    return bool(values) and all(map(cells.is_not_given, values)) and not may_be_ordinal


def _claims(block: Block, meanings: Sequence[Meaning], names: Names) -> list[Column]:
    """One column for each claimed objective. "Ploss" beats "Best Ploss", or else the first wins."""
    claims: dict[str, Column] = {}
    at = [k for k, meaning in enumerate(meanings) if meaning.kind == "objective"]
    for k in sorted(at, key=lambda k: not meanings[k].literal):
        meaning, shown = meanings[k], one_line(block.headings[k], 60)
        [name] = meaning.names
        unit = names.problem.units[name]
        if all(map(cells.is_empty, block.column(k))):
            continue
        if meaning.unit == "%" and unit not in ("", "pu", "%"):
            notify(f"{shown!r} is ignored: the study's {name} is in {unit}")
        elif name in claims:
            first = one_line(block.headings[claims[name].position], 60)
            notify(f"{shown!r} is ignored: {first!r} is taken as the claimed {name}")
        else:
            if not meaning.literal:
                notify(f"{shown!r} is taken as the {name} that is claimed for the vector")
            claims[name] = Column(k, name, None, unit, meaning.unit)
    return list(claims.values())


def _ignore_or_refuse(block: Block, position: int, missing: Sequence[str], names: Names) -> None:
    """Ignore an unknown heading, with a notice if it has figures. Refuse a misspelt control."""
    heading, values = block.headings[position], block.column(position)
    if not any(cells.is_numeric(cell) or isinstance(cell, list | dict) for cell in values):
        return
    if not heading:
        where = f"{block.source}, {block.places[position]}"
        raise InputError(f"{where}: there are values but no name. {USE_SEMICOLONS}")
    text = " ".join(re.sub(r"[_{}]", " ", folded(heading[:LONGEST_NAME])).split())
    is_remark = all(map(_is_remark, values)) or _is_prose(text, missing)
    if missing and not _SIDE_FIGURE.search(text) and not is_remark:
        raise names.unknown(heading, block.source)
    reason = "it is no control or objective of the study"
    if _ACTIVE_POWER.fullmatch(split_unit(text)[0]):
        reason = "the study keeps the active dispatch of its network"
    notify(f"{one_line(heading, 60)!r} is ignored: {reason}")


def _is_remark(cell: object) -> bool:
    """Whether a cell is blank or has a word that is no unit, as where a comma splits a footnote."""
    if not isinstance(cell, str):
        return cell is None
    return not cell or bool(re.search(r"[a-z]{3}", split_unit(folded(cell))[0]))


def _is_prose(text: str, missing: Sequence[str]) -> bool:
    """Whether a heading is several words, and not nearly the name of a missing control."""
    words = re.findall(r"[^\W\d]{2,}", split_unit(text)[0])
    is_sentence = len(words) > (5 if re.search(r"\d", text) else 1) or text.startswith("note")
    return is_sentence and not difflib.get_close_matches(text, missing, cutoff=0.7)
