"""A text file as rows of cells, however its table was typeset."""

import re
from itertools import pairwise
from pathlib import Path

from jaxorpd.published.vectors import typeset
from jaxorpd.published.vectors.assignments import assigned_rows, assigned_vectors
from jaxorpd.published.vectors.typeset import KindOf
from jaxorpd.support.errors import notify
from jaxorpd.tables import sheets
from jaxorpd.tables.cells import is_numeric
from jaxorpd.tables.sheets import SEPARATORS, Sheet

_RULE = re.compile(r"[ \t|+:]*(?:[-=_─━]{3}|:-|-:)[-=_─━ \t|+:]*")
_SAMPLE = 100_000  # characters that decide the separator


def text_sheet(text: str, path: Path, kind_of: KindOf) -> Sheet:
    declared = sheets.declared_separator(text)
    separator = declared or _separator(text[:_SAMPLE], kind_of)
    sheets.check_cell_count(text, separator, path)
    lines = text.split("\n")
    comments = [line for line in lines if line.startswith("# ") and separator not in line[1:]]
    text = "\n".join("" if _RULE.fullmatch(line) else line for line in lines)
    assigned, remarks = assigned_vectors(text, kind_of) if "=" in text[:_SAMPLE] else ([], {})
    if assigned:
        rows, comments = assigned_rows(assigned), list(remarks.values())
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
    return sheets.as_sheet("", rows, path, padding=None)._replace(comments=comments)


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
