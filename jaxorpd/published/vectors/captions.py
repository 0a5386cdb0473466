"""Units that a table gives for many values at once: in a title, header, section row or footnote."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxorpd.problem.names import ControlName
from jaxorpd.support.text import one_line
from jaxorpd.tables.units import between_units, folded, split_multiplier, units_in_text

_LONGEST_CAPTION = 1000
_CONTROL_WORDS = {
    "vg": r"volt|generator|\bv ?g?\b",
    "tap": r"\btaps?\b|transformer|\bo?ltc|\bratios?\b",
    "qc": r"shunt|capacitor|compensat|reactor|susceptance|\bsvcs?\b|\bq ?(?:c|sh)i?\b",
}
_OBJECTIVE_WORDS = {
    "loss": r"loss",
    "vd": r"deviation|\bt?vd\b|[δ∆]v",
    "lindex": r"index|\bl ?max\b|\bvsi\b",
    "cost": r"cost",
}
# In "Settings for loss minimisation (pu)", the unit is that of the settings and not of the loss.
_PURPOSE = re.compile(
    r"(?:voltage )?\S+ (?:minimi[sz]ation|optimi[sz]ation|improvement|enhancement)"
)
_EVERYTHING = re.compile(r"\b(?:variable|parameter|value|result|quantitie|unit|table|all)s?\b")
_ALL_CONTROLS = re.compile(r"\b(?:control|setting|decision|solution)s?\b")
_ALL_OBJECTIVES = re.compile(r"\b(?:objective|fitness)")
_MVA = r"(?<![\d.,])(\d+(?:[.,]\d\d?)?)[ -]?mva\b"
_BASE = re.compile(rf"{_MVA}(?: system| power)? base|base(?: power| mva)? ?(?:of|is|=|:)? ?{_MVA}")
CONTROLS, OBJECTIVES = "all controls", "all objectives"


class Caption(NamedTuple):
    text: str  # as the table has it
    unit: str
    subjects: frozenset[str]  # what it applies to: kinds such as qc or loss, CONTROLS, OBJECTIVES
    base_mva: float = 0  # in place of a unit and subjects, where the text states the base of pu
    multiplier: float = 1  # in place of a unit, where the text has a power of ten


def read_captions(text: str, applies_to_all: bool = False) -> list[Caption]:
    """A caption for each unit, base or factor. ``applies_to_all`` is for those with no subject."""
    before, after, multiplier = split_multiplier(text[:_LONGEST_CAPTION])
    plain = folded(before + after).replace("_", " ")
    otherwise = {CONTROLS, OBJECTIVES} if applies_to_all else set()
    bases = [float("".join(mva).replace(",", ".")) for mva in _BASE.findall(plain)]
    found = [Caption(one_line(text, 60), "", frozenset(["base"]), base) for base in bases]
    for words, unit in units_in_text(plain):
        subjects = _subjects(words) or otherwise
        # A percentage is a saving, unless it is given for a kind of control.
        if unit != "%" or (subjects and subjects <= set(_CONTROL_WORDS)):
            found.append(Caption(one_line(text, 60), unit, frozenset(subjects)))
    if multiplier != 1:
        nearest_first = map(_subjects, reversed(between_units(folded(before).replace("_", " "))))
        subjects = next(filter(None, nearest_first), otherwise)
        found.append(Caption(one_line(text, 60), "", frozenset(subjects), multiplier=multiplier))
    return found


def _subjects(words: str) -> set[str]:
    if named := _named(_PURPOSE.sub("", words)):
        return named
    if _ALL_CONTROLS.search(words):
        return {CONTROLS}
    if _ALL_OBJECTIVES.search(words):
        return {OBJECTIVES}
    return _named(words) or ({CONTROLS, OBJECTIVES} if _EVERYTHING.search(words) else set())


def control_kind(text: str) -> str:
    """The one kind of control that words such as "Generator voltages" name, or ""."""
    named = _named(folded(text[:_LONGEST_CAPTION]))
    return named.pop() if len(named) == 1 and named <= set(_CONTROL_WORDS) else ""


def _named(words: str) -> set[str]:
    patterns = _CONTROL_WORDS | _OBJECTIVE_WORDS
    return {name for name, pattern in patterns.items() if re.search(pattern, words)}


def sections(texts: Sequence[str], kinds: Sequence[str]) -> list[list[Caption]]:
    """For each heading, the captions of the last text at or before its position.

    ``kinds`` are the headings'. A caption without a subject applies to the first kind under it.
    """
    found: list[list[Caption]] = []
    captions: list[Caption] = []
    for text, kind in zip(texts, kinds, strict=True):
        if text:
            captions = read_captions(text)
        if kind:
            captions = [c._replace(subjects=c.subjects or frozenset([kind])) for c in captions]
        found.append(captions)
    return found


def ranked(name: str, is_control: bool, *scopes: Sequence[Caption]) -> list[list[Caption]]:
    """The captions that apply to a control or objective, in groups by order of precedence.

    Those that name its kind come first. Within that, an earlier scope goes before a later one.
    """
    if not any(scopes):
        return []
    subjects = (ControlName.parse(name).kind, CONTROLS if is_control else OBJECTIVES)
    return [[c for c in scope if subject in c.subjects] for subject in subjects for scope in scopes]
