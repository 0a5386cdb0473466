"""A text file as rows of cells, however its table was typeset."""

import re
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from jaxorpd.published.vectors.assignments import assigned_rows, assigned_vectors
from jaxorpd.published.vectors.typeset import (
    KindOf,
    is_stacked,
    latex_rows,
    spaced_rows,
    stacked_rows,
)
from jaxorpd.support.errors import notify
from jaxorpd.tables.cells import is_numeric
from jaxorpd.tables.sheets import (
    SEPARATORS,
    Sheet,
    as_sheet,
    check_cell_count,
    csv_rows,
    declared_separator,
)

_RULE = re.compile(r"[ \t|+:]*(?:[-=_─━]{3}|:-|-:)[-=_─━ \t|+:]*")
_SAMPLE = 100_000  # characters that decide the separator


def text_sheet(text: str, path: Path, kind_of: KindOf) -> Sheet:
    declared = declared_separator(text)
    separator = declared or _separator(text[:_SAMPLE], kind_of)
    check_cell_count(text, separator, path)
    lines = text.split("\n")
    comments = [line for line in lines if line.startswith("# ") and separator not in line[1:]]
    text = "\n".join("" if _RULE.fullmatch(line) else line for line in lines)
    rows: Iterator[tuple[int, list[Any]]]
    assigned, remarks = assigned_vectors(text, kind_of) if "=" in text[:_SAMPLE] else ([], {})
    if assigned:
        rows, comments = assigned_rows(assigned), list(remarks.values())
        for number, remark in remarks.items():
            if re.search(r"\d", remark) and not remark.endswith(":"):
                notify(f"{path}, line {number} is taken as a remark: it is no list of name = value")
    elif is_stacked(text[:_SAMPLE], kind_of):
        rows = stacked_rows(re.sub(r"(?m)^# .*", "", text), kind_of, str(path))
    elif separator == "&" and not declared:
        rows = latex_rows(text)
    elif separator == " " and not declared:
        comments = [line for line in lines if line.startswith("# ")]
        rows = spaced_rows(re.sub(r"(?m)^# .*", "", text), kind_of, str(path))
    else:
        rows = islice(csv_rows(text, separator, path), bool(declared), None)
    return as_sheet("", rows, path, beyond=None)._replace(comments=comments)


def _separator(sample: str, kind_of: KindOf) -> str:
    """The one that lays bare the most names, or else the first that occurs."""

    def kinds(separator: str) -> list[str]:
        cells = sample.replace("\n", separator).split(separator)
        return [kind_of(cell.strip(' "')) for cell in cells]

    def merit(separator: str) -> tuple[int, bool]:
        return kinds(separator).count("control"), separator in sample

    best = max(SEPARATORS, key=merit)
    if not merit(best)[0]:
        if "&" in sample and "\\\\" in sample:
            return "&"
        if _is_spaced(sample, kinds(best).count("stray"), kind_of):
            return " "
    # A lone name above 1,05 is one column with a decimal comma.
    is_alone = merit(best)[0] == 1 and kind_of(sample.partition("\n")[0]) == "control"
    return SEPARATORS[0] if best == "," and is_alone else best


def _is_spaced(sample: str, strays: int, kind_of: KindOf) -> bool:
    """Whether spaces lay bare more names than the ``strays`` of a separator, or only numbers."""
    words = sample.split()
    if all(is_numeric(word) and not set(word) & set(SEPARATORS) for word in words):
        return " " in sample
    pairs = map(" ".join, pairwise(words))
    kinds = [kind_of(each) for each in (*words, *pairs)]
    return "control" in kinds or (not strays and "stray" in kinds)
