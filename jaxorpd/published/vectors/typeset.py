"""Tables that were laid out for the eye: LaTeX, and text with only spaces between its cells."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from jaxorpd.published.vectors.ranges import range_ends
from jaxorpd.support.errors import InputError, notify
from jaxorpd.tables.cells import is_not_given, is_numeric
from jaxorpd.tables.sheets import Rows
from jaxorpd.tables.units import folded, unit_alone

KindOf = Callable[[str], str]  # gives the `kind` of a heading's `Meaning`

_GROUP = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"
_LATEX_FRAME = re.compile(
    rf"(?<!\\)%.*|\\(?:begin|end|label|cline|cmidrule)(?:{_GROUP}|\[[^\]]*\]|\(\w+\))*"
    r"|\\(?:hline|toprule|midrule|bottomrule|centering|small|footnotesize)\b"
)
_LATEX_SPAN = re.compile(rf"\\multi(column|row)\{{(-?\d{{1,3}})\}}{_GROUP}{_GROUP}")
_LATEX_FONT = re.compile(rf"\\(?:text(?:bf|it|rm)?|math(?:bf|rm)|emph|underline|caption){_GROUP}")

_WORD = re.compile(r"(?:\([^()]{0,40}\)|\[[^\[\]]{0,40}\]|\S)+")
_LONGEST_NAME = 5  # words
# Headings of two words, which a single space would otherwise split.
_PHRASE = re.compile(
    r"(?:control|decision) (?:variable|parameter)s?|(?:case|run|scenario|method) (?:\d+|[a-z]|i+)"
    r"|\w+\.? (?:case|limits?|bounds?|values?|size|settings?|method|algorithm)"
)


def latex_rows(text: str) -> Rows:
    line = 1
    text = re.sub(rf"\\caption{_GROUP}", r"\g<0>\\\\", _LATEX_FRAME.sub("", text))
    for row in re.split(r"\\\\(?:\[\w+\])?", text):
        cells = _LATEX_SPAN.sub(_spanned, row).replace(r"\%", "%").replace("~", " ")
        cells = _LATEX_FONT.sub(r"\1", re.sub(r"\\cite\{([^{}]*)\}", r"[\1]", cells))
        blank_lines = row[: len(row) - len(row.lstrip())].count("\n")
        yield line + blank_lines, [" ".join(cell.split()) for cell in re.split(r"(?<!\\)&", cells)]
        line += row.count("\n")


def _spanned(found: re.Match[str]) -> str:
    return found[4] + "&" * (int(found[2]) - 1 if found[1] == "column" else 0)


class _Cell(NamedTuple):
    text: str
    start: int
    stop: int


def spaced_rows(text: str, kind_of: KindOf, source: str) -> Rows:
    """The rows of a table with spaces between its cells. A short line is placed by alignment."""
    lines = text.expandtabs().split("\n")
    rows = {k: _cells(line, kind_of) for k, line in enumerate(lines, 1) if line.strip()}
    value_rows = [row for row in rows.values() if _has_values(row)]
    typical = [row for row in value_rows if kind_of(row[0].text) == "control"] or value_rows
    if not typical:
        return
    [(width, _)] = Counter(map(len, typical)).most_common(1)
    columns = _columns([row for row in typical if len(row) == width])
    for k, row in rows.items():
        texts = [cell.text for cell in row]
        names = _count_controls(row, kind_of)
        if len(row) == width:
            yield k, texts
        elif placed := _placed(row, columns):
            yield k, placed
        elif len(row) == width - 1 and not _has_values(row) and not _is_prose(row, kind_of):
            yield k, ["", *texts]  # a header with an empty corner
        elif names > 1 or (_has_values(row) and (names or _is_value(texts[0]))):
            raise InputError(
                f"{source}, line {k} has {len(row)} cells between spaces, and most lines have "
                f"{width}. Put a dash in each empty cell, or separate the cells by semicolons"
            )
        else:
            if len(row) > 1:
                notify(f"{source}, line {k} is taken as a remark: it does not have {width} cells")
            yield k, [" ".join(texts), *[""] * (width - 1)]


def is_stacked(text: str, kind_of: KindOf) -> bool:
    """Whether each cell has a line to itself, as some PDF viewers copy a table."""
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    followers = [after for line, after in pairwise(lines) if kind_of(line) == "control"]
    return len(followers) > 1 and all(_is_value(each) and " " not in each for each in followers)


def stacked_rows(text: str, kind_of: KindOf, source: str) -> Rows:
    """The rows of a table with a cell on each line, where each cell that is no value starts one."""
    rows: list[tuple[int, list[str]]] = []
    for k, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line and rows and _is_value(line):
            rows[-1][1].append(line)
        elif line:
            rows.append((k, [line]))
    top = next(n for n, (_, row) in enumerate(rows) if kind_of(row[0]) == "control")
    width = len(rows[top][1])
    if top == width:  # the texts before the first control are the header
        rows[:top] = [(rows[0][0], [row[0] for _, row in rows[:top]])]
    for k, row in rows:
        if len(row) not in (1, width):
            raise InputError(
                f"{source}, line {k}: {row[0]!r} has {len(row) - 1} of {width - 1} values. "
                "Put a dash for each empty cell"
            )
        yield k, row + [""] * (width - len(row))


def _is_value(text: str) -> bool:
    return is_numeric(text) or is_not_given(text) or bool(range_ends(text))


def _has_values(row: list[_Cell]) -> bool:
    return _is_value(row[-1].text) and any(is_numeric(cell.text) for cell in row)


def _is_prose(row: list[_Cell], kind_of: KindOf) -> bool:
    """Whether a line is no header with an empty corner: it has no indent and no known name."""
    return row[0].start == 0 and all(kind_of(cell.text) == "other" for cell in row)


def _cells(line: str, kind_of: KindOf) -> list[_Cell]:
    """Split a line at its spaces, and join the words that make up one cell."""
    words = [_Cell(found[0], *found.span()) for found in _WORD.finditer(line)]

    def joined(first: int, stop: int) -> _Cell:
        start, end = words[first].start, words[stop - 1].stop
        return _Cell(line[start:end], start, end)

    cells, k = [], 0
    while k < len(words):
        stop = k + 1
        if not _is_value(words[k].text):
            # Take the fewest words that make a name, since a value may follow: "VG 1 1.05".
            ends = range(k + 1, min(k + _LONGEST_NAME, len(words)) + 1)
            stop = next((end for end in ends if _is_heading(joined(k, end).text, kind_of)), stop)
        while stop < len(words) and _belongs(joined(k, stop + 1), words[stop], kind_of):
            stop += 1
        cells.append(joined(k, stop))
        k = stop
    leading = next((n for n, cell in enumerate(cells) if _is_value(cell.text)), 0)
    if leading > 1 and _has_values(cells) and not _count_controls(cells[:leading], kind_of):
        # The words before the first value are one label, such as "CPU time".
        start, stop = cells[0].start, cells[leading - 1].stop
        cells[:leading] = [_Cell(line[start:stop], start, stop)]
    return cells


def _is_heading(text: str, kind_of: KindOf) -> bool:
    return "  " not in text and (kind_of(text) != "other" or bool(_PHRASE.fullmatch(folded(text))))


def _belongs(whole: _Cell, word: _Cell, kind_of: KindOf) -> bool:
    """Whether a word goes with the cell before it, as a unit, a citation or a tap's ends do."""
    if "  " in whole.text:
        return False
    if "±" in (word.text[0], whole.text[: word.start - whole.start].rstrip()[-1]):
        return True
    if range_ends(word.text):
        return kind_of(whole.text) == "control"
    return word.text[0] in "([" or bool(unit_alone(word.text))


def _count_controls(cells: list[_Cell], kind_of: KindOf) -> int:
    return sum(kind_of(cell.text) in ("control", "unmatched") for cell in cells)


def _columns(rows: list[list[_Cell]]) -> list[tuple[int, int]]:
    """Where each column lies, if the table is aligned with runs of spaces."""
    columns = zip(*rows, strict=True)
    spans = [(min(c.start for c in cells), max(c.stop for c in cells)) for cells in columns]
    gaps = [start - stop for (_, stop), (start, _) in pairwise(spans)]
    return spans if gaps and min(gaps) > 1 else []


def _placed(row: list[_Cell], columns: list[tuple[int, int]]) -> list[str]:
    """Each cell in the one column that it overlaps. Empty if that leaves any doubt."""
    placed = [""] * len(columns)
    for cell in row:
        under = [k for k, (a, b) in enumerate(columns) if cell.start < b and a < cell.stop]
        if len(under) != 1 or (placed[under[0]] and _is_value(cell.text)):
            return []
        placed[under[0]] = f"{placed[under[0]]} {cell.text}".strip()
    return placed
