"""A text file as rows of cells, however its table was typeset, or from lists of name = value."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from jaxorpd.published.vectors import typeset
from jaxorpd.published.vectors.typeset import KindOf
from jaxorpd.support.errors import notify
from jaxorpd.tables import sheets
from jaxorpd.tables.cells import is_numeric
from jaxorpd.tables.sheets import SEPARATORS, Rows, Sheet
from jaxorpd.tables.units import unit_alone

_RULE = re.compile(r"[ \t|+:]*(?:[-=_─━]{3}|:-|-:)[-=_─━ \t|+:]*")
_SAMPLE = 100_000  # characters that decide the separator
_BEFORE_A_WORD = re.compile(r"[\s,;]++(?:and )?(?=([^\W\d][^\s,;]*|\$))")
_NO_SINGLE_VALUE = re.compile(r"^$|^,|[;\t|]|\d,? +[+-]?\.?\d")
_LONGEST_NAME = 4  # words

_Pairs = list[tuple[str, str]]


class _Vector(NamedTuple):
    line: int
    label: str
    pairs: _Pairs


def text_sheet(text: str, path: Path, kind_of: KindOf) -> Sheet:
    declared = sheets.declared_separator(text)
    separator = declared or _separator(text[:_SAMPLE], kind_of)
    sheets.check_cell_count(text, separator, path)
    lines = text.split("\n")
    comments = [line for line in lines if line.startswith("# ") and separator not in line[1:]]
    text = "\n".join("" if _RULE.fullmatch(line) else line for line in lines)
    assigned, remarks = _assigned_vectors(text, kind_of) if "=" in text[:_SAMPLE] else ([], {})
    if assigned:
        rows, comments = _assigned_rows(assigned), list(remarks.values())
        for number, remark in remarks.items():
            if re.search(r"\d", remark) and not remark.endswith(":"):
                notify(f"{path}, line {number} is taken as a remark: it is no list of name = value")
    elif typeset.is_stacked(text[:_SAMPLE], kind_of):
        rows = typeset.stacked_rows(re.sub(r"(?m)^# .*", "", text), kind_of, str(path))
    elif separator == "&" and not declared:
        rows = typeset.latex_rows(text)
    elif separator == " " and not declared:
        comments = [line for line in lines if line.startswith("# ")]
        rows = typeset.spaced_rows(re.sub(r"(?m)^# .*", "", text), kind_of, str(path))
    else:
        rows = sheets.csv_rows(text, separator, path)
    return sheets.as_sheet(rows, path, padding=None)._replace(comments=comments)


def _separator(sample: str, kind_of: KindOf) -> str:
    """The separator that gives the most names of controls, or else the first that occurs."""

    def kinds(separator: str) -> list[str]:
        cells = sample.replace("\n", separator).split(separator)
        return [kind_of(cell.strip(' "')) for cell in cells]

    def score(separator: str) -> tuple[int, bool]:
        return kinds(separator).count("control"), separator in sample

    best = max(SEPARATORS, key=score)
    if not score(best)[0]:
        if "&" in sample and "\\\\" in sample:
            return "&"  # LaTeX
        if _is_spaced(sample, kinds(best).count("unmatched"), kind_of):
            return " "
    # A lone name above 1,05 is one column with a decimal comma.
    is_alone = score(best)[0] == 1 and kind_of(sample.partition("\n")[0]) == "control"
    return SEPARATORS[0] if best == "," and is_alone else best


def _is_spaced(sample: str, unmatched: int, kind_of: KindOf) -> bool:
    """Whether spaces separate the cells. A separator gave no control, and ``unmatched`` names."""
    words = sample.split()
    if all(is_numeric(word) and not set(word) & set(SEPARATORS) for word in words):
        return " " in sample
    pairs = map(" ".join, pairwise(words))
    kinds = [kind_of(each) for each in (*words, *pairs)]
    return "control" in kinds or (not unmatched and "unmatched" in kinds)


def _assigned_vectors(text: str, kind_of: KindOf) -> tuple[list[_Vector], dict[int, str]]:
    """Vectors such as ``VG1 = 1.1, VG2 = 1.09``, and the other lines. A table has no vectors."""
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


def _assigned_rows(vectors: list[_Vector]) -> Rows:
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
