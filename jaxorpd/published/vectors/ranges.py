"""Columns of limits and steps, which papers print beside their solutions."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from jaxorpd.problem.controls import Control
from jaxorpd.support.text import listed
from jaxorpd.tables.units import folded, split_unit

_LIMIT = r"(?:limit|bound(?:ar(?:y|ie))?|range|interval)s?"
_OF = rf"(?:(?:the |control |variable |allowed |permissible )*(?:{_LIMIT}|values?|[xuv]) ?)?"
_ROLES = {
    ("lower",): rf"{_OF}(?:min(?:imum)?|low(?:er)?|l ?b) ?{_OF}",
    ("upper",): rf"{_OF}(?:max(?:imum)?|up(?:per)?|high|u ?b) ?{_OF}",
    ("step",): r"(?:discrete )?(?:step(?: size)?|increment)s?",
    ("lower", "upper"): rf"(?:\w+ )?{_LIMIT}|min(?:imum)? max(?:imum)?|lower upper|lb ub",
}
_RANGE = r"[(\[]? ?({end}) ?(?:{between}) ?({end}) ?[)\]]?"
_BETWEEN = r"--?|to|~|\.\.\.?|/|;|÷|, |(?:≤|<=?)[^≤<]+(?:≤|<=?)|:[\d., ]+:"
_RANGES = [
    re.compile(_RANGE.format(end=r"[+-]?\d+(?:[.,]\d+)?", between=_BETWEEN)),
    re.compile(_RANGE.format(end=r"[+-]?\d+(?:\.\d+)?", between=r"[, ](?=.*[)\]])")),  # as in [0,5]
]
_CITATION = re.compile(r"\[[\d ,-]+\]")
_TOLERANCE = 1e-6


def limit_fields(label: str) -> tuple[str, ...]:
    """The fields of a ``Control`` that a column with this label prints; none for a solution."""
    text = _CITATION.sub("", split_unit(folded(label.rpartition(" / ")[2]))[0])
    words = " ".join(re.findall(r"[^\W_]+", text))
    return next((fields for fields, pattern in _ROLES.items() if re.fullmatch(pattern, words)), ())


def with_merged_limits(labels: Sequence[str]) -> list[str]:
    """Split one label "Limits" above two columns into a lower and an upper limit."""
    split = list(labels)
    for k, (label, following) in enumerate(pairwise(labels)):
        if following in ("", label) and label and len(limit_fields(label)) == 2:
            split[k : k + 2] = f"{label} / lower", f"{label} / upper"
    return split


def range_ends(cell: Any) -> list[str]:
    """Both ends of ``0.95-1.1`` or ``[0, 5] Mvar``, each with the unit. Empty for other cells."""
    if not isinstance(cell, str) or len(cell) > 100:
        return []
    text, unit = split_unit(folded(cell))
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _RANGES)), None)
    return [f"{end} {unit}".strip() for end in found.groups()] if found else []


def comparison(printed: Mapping[Control, Mapping[str, float]]) -> str:
    """A sentence on whether the printed limits, by control and field, are the study's."""
    differing = []
    for control, fields in printed.items():
        study = {field: getattr(control, field) for field in fields}
        if not all(math.isclose(fields[f], study[f], abs_tol=_TOLERANCE) for f in fields):
            given, ours = _shown(control, fields), _shown(control, study)
            differing.append(f"{control.name} has {given} in the table and {ours} in the study")
    if not differing:
        return "They agree with the study's ranges" if printed else "None of them can be read"
    return f"The verdicts use the study's ranges, which differ: {listed(differing)}"


def _shown(control: Control, fields: Mapping[str, float]) -> str:
    words = {"lower": "min", "upper": "max", "step": "step"}
    shown = " ".join(f"{word} {fields[f]:g}" for f, word in words.items() if f in fields)
    return f"{shown} {control.unit}".strip()
