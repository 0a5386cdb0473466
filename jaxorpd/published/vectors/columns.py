"""Which headings of a block are read as controls or claims, and which may be passed over."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxorpd.problem.controls import Control
from jaxorpd.published.vectors.layout import Block
from jaxorpd.published.vectors.names import LONGEST_NAME, Meaning, Names
from jaxorpd.published.vectors.strays import count_of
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
    position: int
    name: str
    control: Control | None  # None for an objective
    unit: str  # the study's
    printed_unit: str  # the heading's


def block_columns(block: Block, names: Names) -> list[Column]:
    headings = list(block.headings)
    for k, heading in enumerate(headings):
        if names.meaning(heading).kind == "stray" and _is_unused(block, k, names):
            notify(f"{one_line(heading, 60)!r} is ignored: no vector gives it a value")
            headings[k] = ""
    meanings = names.assign(headings, block.source)
    columns = [
        Column(k, control.name, control, control.unit, meaning.unit)
        for k, meaning in enumerate(meanings)
        if meaning.kind == "control" and (control := names.controls[meaning.names[0]])
    ]
    given = {name for column in columns for name in names.set_by(column.name)}
    missing = sorted({control.name for control in names.problem.shown_controls} - given)
    for k, meaning in enumerate(meanings):
        if meaning.kind == "other":
            _pass_over(block, k, missing, names)
    return sorted([*columns, *_claims(block, meanings, names)], key=lambda each: each.position)


def _is_unused(block: Block, position: int, names: Names) -> bool:
    """Whether only dashes stand for an element that the study lacks. VG3 may count, and stays."""
    values = [entry.cells[position] for entry in block.entries]
    kind, _, number = names.meaning(block.headings[position]).numbered.partition(":")
    may_count = number.isdigit() and int(number) <= count_of(names.problem, kind)
    return bool(values) and all(map(cells.is_not_given, values)) and not may_count


def _claims(block: Block, meanings: Sequence[Meaning], names: Names) -> list[Column]:
    """One heading for each objective. "Ploss" goes before "Best Ploss", and else the first."""
    claims: dict[str, Column] = {}
    at = [k for k, meaning in enumerate(meanings) if meaning.kind == "objective"]
    for k in sorted(at, key=lambda k: not meanings[k].literal):
        meaning, shown = meanings[k], one_line(block.headings[k], 60)
        [name] = meaning.names
        unit = names.problem.units[name]
        if not any(_is_given(entry.cells[k]) for entry in block.entries):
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


def _is_given(cell: object) -> bool:
    return cell is not None and not cells.is_not_given(cell)


def _pass_over(block: Block, position: int, missing: Sequence[str], names: Names) -> None:
    """Pass over remarks, and with a notice over figures that are surely no control."""
    heading = block.headings[position]
    values = [entry.cells[position] for entry in block.entries]
    if not any(cells.is_numeric(cell) or isinstance(cell, list | dict) for cell in values):
        return
    if not heading:
        raise InputError(
            f"{block.source}, {block.places[position]}: there are values but no name. "
            "With decimal commas, separate the cells by semicolons"
        )
    text = " ".join(re.sub(r"[_{}]", " ", folded(heading[:LONGEST_NAME])).split())
    is_remark = all(map(_is_remark, values)) or _is_prose(text, missing)
    if missing and not _SIDE_FIGURE.search(text) and not is_remark:
        raise names.unknown(heading, block.source)
    reason = "it is no control or objective of the study"
    if _ACTIVE_POWER.fullmatch(split_unit(text)[0]):
        reason = "the study keeps the active dispatch of its network"
    notify(f"{one_line(heading, 60)!r} is ignored: {reason}")


def _is_remark(cell: object) -> bool:
    """Empty, or with a word that is no unit, as where a comma has split a footnote."""
    if not isinstance(cell, str):
        return cell is None
    return not cell or bool(re.search(r"[a-z]{3}", split_unit(folded(cell))[0]))


def _is_prose(text: str, missing: Sequence[str]) -> bool:
    """Several words that number no element, and are not nearly the name of a missing control."""
    words = re.findall(r"[^\W\d]{2,}", split_unit(text)[0])
    is_sentence = len(words) > (5 if re.search(r"\d", text) else 1) or text.startswith("note")
    return is_sentence and not difflib.get_close_matches(text, missing, cutoff=0.7)
