"""Vectors as running text gives them: ``VG1 = 1.1, VG2 = 1.09``."""

import re
from collections import Counter
from typing import NamedTuple

from jaxorpd.published.vectors.typeset import KindOf, Rows
from jaxorpd.tables.units import unit_alone

_BEFORE_A_WORD = re.compile(r"[\s,;]++(?:and )?(?=([^\W\d][^\s,;]*|\$))")
_NO_SINGLE_VALUE = re.compile(r"^$|^,|[;\t|]|\d,? +[+-]?\.?\d")
_LONGEST_NAME = 4  # words

_Pairs = list[tuple[str, str]]


class _Vector(NamedTuple):
    line: int
    label: str
    pairs: _Pairs


def assigned_vectors(text: str, kind_of: KindOf) -> tuple[list[_Vector], dict[int, str]]:
    """The vectors and the other lines. There are no vectors if the text is a table."""
    vectors: list[_Vector] = []
    remarks, label = {}, ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        line_label, pairs = _pairs(line, kind_of)
        if any(kind_of(name) != "other" for name, _ in pairs) or (pairs and vectors):
            if any(_NO_SINGLE_VALUE.search(value) for _, value in pairs):
                return [], {}
            for name, value in pairs:
                if label or line_label or not vectors or name == vectors[-1].pairs[0][0]:
                    vectors.append(_Vector(number, line_label or label, []))
                    label = line_label = ""
                vectors[-1].pairs.append((name, value))
        elif any(kind_of(word) == "control" for word in re.split(r"[,;|\t]", line) + line.split()):
            return [], {}
        else:
            remarks[number] = line
            label = line[:-1] if line.endswith(":") else label
    names = (name for vector in vectors for name, _ in vector.pairs)
    return (vectors if "control" in map(kind_of, names) else []), remarks


def assigned_rows(vectors: list[_Vector]) -> Rows:
    """The vectors as a table: a row of names, and a row for each vector."""
    tables = [_by_name(vector.pairs) for vector in vectors]
    keys = list(dict.fromkeys(key for table in tables for key in table))
    yield vectors[0].line, ["", *(name for name, _ in keys)]
    for vector, table in zip(vectors, tables, strict=True):
        yield vector.line, [vector.label, *(table.get(key, "") for key in keys)]


def _pairs(line: str, kind_of: KindOf) -> tuple[str, _Pairs]:
    """The label before a colon, if there is one, and each name with its value."""
    name, *pieces = (piece.strip() for piece in line.rstrip(",;. ").split("="))
    if not pieces:
        return "", []
    label, colon, rest = name.partition(": ")
    label, name = (label, rest) if colon and kind_of(name) != "control" else ("", name)
    if kind_of(name) == "other":  # a sentence may lead up to the first name
        words = name.split()
        tails = (" ".join(words[-count:]) for count in range(_LONGEST_NAME, 0, -1))
        name = next((tail for tail in tails if kind_of(tail) == "control"), name)
    pairs = []
    for piece in pieces[:-1]:
        ends = (gap for gap in _BEFORE_A_WORD.finditer(piece) if not unit_alone(gap[1]))
        if not (gap := next(ends, None)):
            return "", []
        pairs.append((name, piece[: gap.start()]))
        name = piece[gap.end() :]
    return label, [*pairs, (name, pieces[-1])]


def _by_name(pairs: _Pairs) -> dict[tuple[str, int], str]:
    """The values by name and occurrence, since parallel transformers repeat a name."""
    times, values = Counter[str](), {}
    for name, value in pairs:
        times[name] += 1
        values[name, times[name]] = value
    return values
