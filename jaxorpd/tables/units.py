"""Finds units and powers of ten in the text of a table, and converts between units."""

import re
import unicodedata

from jaxorpd.support.text import plain_punctuation

# Each unit's kind of quantity, and its size in that kind's main unit.
_UNITS = {
    "mw": ("active", 1.0),
    "kw": ("active", 1e-3),
    "w": ("active", 1e-6),
    "mvar": ("reactive", 1.0),
    "kvar": ("reactive", 1e-3),
    "var": ("reactive", 1e-6),
    "pu": ("ratio", 1.0),
    "%": ("ratio", 1e-2),
    "kv": ("voltage", 1.0),
}
_UNIT = r"p\.? ?u\.?|per[ -]unit|[mk] ?w|[mk] ?vars?|kv|%"
_BRACKETED = re.compile(rf"[(\[] ?(?:in )?({_UNIT}|w|var|-) ?[)\]]")
_TRAILING = re.compile(rf"(?<![a-z])(?:in )?({_UNIT})$")
# A unit that follows a number, as in "at 120 % load", does not apply to the table.
_IN_PROSE = re.compile(rf"{_BRACKETED.pattern}|(?<![\w.])(?<!\d )({_UNIT})(?!\w)")
# A factor that is printed once for many values. One that follows a number is part of that number.
_MULTIPLIER = re.compile(
    r"\$?(?:(?<![\d.])(?<!\d )(?:×|\\times|(?<![^\W_])[x*])|(?<=[(\[])(?=10(?:⁻|\^\{?[-−]))) ?"
    r"(?:10(?P<power>[⁺⁻]?[⁰¹²³⁴-⁹]{1,2}|\^\{[-−+]?\d\d?\}|\^[-−+]?\d\d?|[-−–]\d\d?)"
    r"|(?P<plain>0\.0{0,5}1|10{2,6}))(?!\d)\$? ?"
)


def split_multiplier(text: str) -> tuple[str, str, float]:
    """The text before and after a factor such as ``x10^-2``, and that factor or 1."""
    found = _MULTIPLIER.search(text)
    if not found:
        return text, "", 1.0
    before, after = text[: found.start()], text[found.end() :]
    if before.endswith(("(", "[")) and after.startswith((")", "]")):
        before, after = before[:-1], after[1:]
    return before, after, float(found["plain"] or f"1e{folded(found['power']).strip('^{}')}")


def without_multiplier(text: str) -> str:
    return "".join(split_multiplier(text)[:2])


def folded(text: str) -> str:
    """One spelling for text that differs only in case, width, spacing or kind of dash."""
    return " ".join(plain_punctuation(unicodedata.normalize("NFKC", text)).casefold().split())


def split_unit(text: str) -> tuple[str, str]:
    """Folded text without its unit, and the unit or "": ``qc5 (p.u.)`` gives ``qc5``, ``pu``."""
    found = _BRACKETED.search(text) or _TRAILING.search(text)
    if not found:
        return text, ""
    return (text[: found.start()] + text[found.end() :]).strip(" ,/_"), _unit_key(found[1])


def unit_alone(cell: object) -> str:
    """The unit, if the cell holds nothing else."""
    rest, unit = split_unit(folded(cell)) if isinstance(cell, str) else ("", "")
    return "" if rest else unit


def units_in_text(text: str) -> list[tuple[str, str]]:
    """Each unit in folded text, as a pair of the words that lead up to it and the unit."""
    found, start = [], 0
    for each in _IN_PROSE.finditer(text):
        if unit := _unit_key(each[1] or each[2]):
            found.append((text[start : each.start()], unit))
        start = each.end()
    return found


def between_units(text: str) -> list[str]:
    """The pieces of folded text that its units separate."""
    return _IN_PROSE.sub("\n", text).split("\n")


def _unit_key(unit: str) -> str:
    return re.sub(r"[ .-]|s$", "", unit).replace("perunit", "pu")


def conversion_factor(given: str, wanted: str, base_mva: float | None) -> float | None:
    """The factor from the given unit to the wanted one, or None if they do not convert."""
    wanted = folded(wanted) or "pu"
    if not given or given == wanted:
        return 1.0
    if given not in _UNITS or wanted not in _UNITS:
        return None
    (given_kind, given_size), (kind, size) = _UNITS[given], _UNITS[wanted]
    if given_kind == kind:
        return given_size / size
    if given == "pu" and kind in ("active", "reactive") and base_mva:
        return base_mva / size
    return None
