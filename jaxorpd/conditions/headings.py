"""What the heading of a column of conditions means."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxorpd.support.text import plain_punctuation
from jaxorpd.tables.cells import is_numeric
from jaxorpd.tables.units import folded, split_unit

# Gives the name of the power that a heading stands for, which starts with "q" if it is reactive.
# For any other heading, it raises ValueError with a hint.
ColumnOf = Callable[[str], str]

_SCALE = r"(?:scale|scaling|factor|level|multiplier|mult|profile|ratio)(?:factor)?"
_NAME = r"(?:name|id|no|nr|number|index|label)"
# Matched against the letters of a heading. `hours` is a name or a weight: its cells tell which.
_MEANINGS = {
    "name": rf"{_NAME}|(?:hour|hr|h|t|(?:date)?time(?:stamp|step|ofday)?|date|day|weekday|week"
    r"|month|year|minute|season|scenario|case|step|condition|period|interval|snapshot|sample)"
    rf"(?:{_NAME}|ofday|ofyear|ending|beginning|utc|local)?|scenarios|dateandtime",
    "hours": r"hours|hrs",
    "weight": r"weights?|weighting|probability|prob|duration(?:h|hours)?|hours(?:per|a)?year",
    "load_scale": rf"(?:load|demand)s?(?:{_SCALE})?|loading|multiplier|scal(?:e|ing)(?:factor)?",
    "gen_scale": rf"gen(?:eration|erator)?(?:{_SCALE})?",
    "out": r"out|outages?|contingency|contingencies|outofservice|(?:lines?|branch)out(?:age)?",
    "vm_min": r"(?:vm?|voltage)min|min(?:imum)?(?:vm?|voltage)",
    "vm_max": r"(?:vm?|voltage)max|max(?:imum)?(?:vm?|voltage)",
    "follows": r"follows",
    "irradiance": r"irradiance",
    "note": r"(?:note|comment|remark|description)s?",
    "index": r"|unnamed\d+",
}
_KEY = re.compile("|".join(f"(?P<{key}>{words})" for key, words in _MEANINGS.items()))
_MAY_HAVE_A_REMARK = ("name", "hours", "weight", "note", "out")  # as in "time (UTC)"
_BRACKETS = str.maketrans("\uff08\uff09\uff05", "()%")  # as East Asian keyboards type them
_FIELD_WITH_UNIT = re.compile(r"[.:][pq]_[mk](?:w|var)$", re.IGNORECASE)  # load.3.q_mvar


class Heading(NamedTuple):
    text: str
    meaning: str  # a key, or the name of a power; also "note", "index" or "hours"
    unit: str
    is_power: bool = False


def read_heading(text: str, column_of: ColumnOf, unit_below: str = "") -> Heading:
    """The key or the power that a heading names. Raises ValueError with a hint if there is none."""
    plain = " ".join(plain_punctuation(text).translate(_BRACKETS).removeprefix("# ").split())
    rest, unit = split_unit(plain.lower())
    if key := _key(rest if rest or not unit else plain):
        return Heading(text, key, unit or unit_below)
    bare = plain[: len(rest)] if plain.lower().startswith(rest) else rest
    name, has_unit = _power(plain, bare, column_of)
    unit = (unit if has_unit else "") or unit_below
    if unit.endswith("var") and not name.startswith("q"):
        name = _power(f"q:{plain}", f"q:{bare}", column_of)[0]
    return Heading(text, name, unit, is_power=True)


def is_heading(cell: Any, column_of: ColumnOf) -> bool:
    """Whether a cell is a known heading. A number is none, even if it is an element's name."""
    if not isinstance(cell, str) or not re.search(r"[^\W\d]", cell):
        return False
    if is_numeric(cell.removeprefix("#")) and not re.search(r"[^\W\d]{2}", cell):
        return False
    try:
        read_heading(cell, column_of)
    except ValueError:
        return False
    return True


def _key(text: str) -> str:
    """The key of ``_MEANINGS`` that a heading matches, or ""."""

    def of(words: str) -> str:
        found = _KEY.fullmatch(re.sub(r"[^\w,;|]|_", "", folded(words)))
        return str(found.lastgroup) if found else ""

    without_remark = of(re.sub(r"[(\[].*", "", text))
    return of(text) or (without_remark if without_remark in _MAY_HAVE_A_REMARK else "")


def _power(whole: str, bare: str, column_of: ColumnOf) -> tuple[str, bool]:
    """The power's name, and whether the heading gives its unit. "PV 50 kW" may be just a name."""
    try:
        name = column_of(whole)
    except ValueError:
        if bare == whole:
            raise
        return column_of(bare), True
    try:
        return name, bool(_FIELD_WITH_UNIT.search(whole)) or column_of(bare) == name
    except ValueError:
        return name, False
