"""Units as tables label them."""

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
# In a sentence, a unit after a number is that number's: "at 120 % load".
_IN_PROSE = re.compile(rf"{_BRACKETED.pattern}|(?<![\w.])(?<!\d )({_UNIT})(?!\w)")
# A factor that is printed once for many values. After a number, it is that number's.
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
    return (text[: found.start()] + text[found.end() :]).strip(" ,/_"), _spelt(found[1])


def unit_alone(cell: object) -> str:
    """The unit, if the cell holds nothing else."""
    rest, unit = split_unit(folded(cell)) if isinstance(cell, str) else ("", "")
    return "" if rest else unit


def clauses(text: str) -> list[tuple[str, str]]:
    """Each unit in folded text, with the words that lead up to it."""
    found, start = [], 0
    for each in _IN_PROSE.finditer(text):
        if unit := _spelt(each[1] or each[2]):
            found.append((text[start : each.start()], unit))
        start = each.end()
    return found


def between_units(text: str) -> list[str]:
    return _IN_PROSE.sub("\n", text).split("\n")


def _spelt(unit: str) -> str:
    return re.sub(r"[ .-]|s$", "", unit).replace("perunit", "pu")


def factor(given: str, wanted: str, base_mva: float | None) -> float | None:
    """What turns a value in the given unit into the wanted one, or None if nothing does."""
    wanted = folded(wanted) or "pu"
    if not given or given == wanted:
        return 1.0
    if wanted not in _UNITS:
        return None
    (given_kind, given_size), (kind, size) = _UNITS[given], _UNITS[wanted]
    if given_kind == kind:
        return given_size / size
    if given == "pu" and kind in ("active", "reactive") and base_mva:
        return base_mva / size
    return None
