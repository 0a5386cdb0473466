"""Where a sheet's names and vectors are: in rows or columns, under titles, in several blocks."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

from jaxorpd.problem.names import ControlName
from jaxorpd.published.vectors import captions
from jaxorpd.published.vectors.captions import Caption
from jaxorpd.published.vectors.choices import as_text
from jaxorpd.published.vectors.locations import with_locations_in_names, with_sections_in_names
from jaxorpd.published.vectors.names import Meaning, Names
from jaxorpd.published.vectors.ranges import range_ends, with_merged_limits
from jaxorpd.support.errors import InputError, notify
from jaxorpd.tables.cells import is_blank, is_empty, is_not_given, is_numeric, text_of
from jaxorpd.tables.sheets import Sheet
from jaxorpd.tables.totals import is_total
from jaxorpd.tables.units import folded, split_multiplier, split_unit, unit_alone

_LABEL = re.compile(
    r"#|no\.?|id|index|name|label|point|vector|solution|case|run|trial|algorithm|method|unnamed.*"
    r"|(?:control )?(?:variable|parameter|setting)s?|controls?"
)
_NO_LABEL = (None, "", "-", "–")
USE_SEMICOLONS = "With decimal commas, separate the cells by semicolons"


class Entry(NamedTuple):
    """The cells of one vector, as the file has them."""

    label: str
    place: str  # for messages, such as "column 3"
    cells: Sequence[Any]  # one per heading


class Block(NamedTuple):
    """Vectors that share their headings."""

    source: str
    headings: list[str]
    places: list[str]  # of the headings
    entries: list[Entry]
    is_our_output: bool = False  # written by jaxorpd, so its units are the study's
    sections: Sequence[Sequence[Caption]] = ()  # for each heading, if any has one
    captions: Sequence[Caption] = ()  # of the whole sheet
    skipped: Sequence[Entry] = ()  # those that give no control a value, but may claim a figure

    def column(self, position: int) -> list[Any]:
        """Each entry's cell under one heading."""
        return [entry.cells[position] for entry in self.entries]


class _Lines(NamedTuple):
    """A sheet turned so that each vector is a line."""

    cells: Sequence[Sequence[Any]]
    places: list[str]  # of the lines
    cross_places: list[str]  # of the positions in a line
    are_columns: bool


def sheet_blocks(sheet: Sheet, names: Names, source: str, kinds: Sequence[str]) -> list[Block]:
    """Split a sheet at its lines of headings, which are found by names of these ``kinds``."""
    if not sheet.rows:
        return []
    sheet = with_sections_in_names(with_locations_in_names(sheet, names), names)
    row_places = [f"{'row' if sheet.name else 'line'} {line}" for line in sheet.lines]
    column_places = [f"column {k}" for k in range(1, len(sheet.rows[0]) + 1)]
    as_rows = _Lines(sheet.rows, row_places, column_places, False)
    as_columns = _Lines(list(zip(*sheet.rows, strict=True)), column_places, row_places, True)
    lines = max(as_rows, as_columns, key=lambda each: _orientation_score(each, names, kinds))
    starts = _heading_lines(lines, names, kinds)
    if not starts:
        return _unnamed(as_rows, as_columns, names, source)
    earlier = [k for k in range(starts[0]) if _has_values(lines, k, starts[0], names)]
    later = (_has_values(lines, k, starts[0], names) for k in range(starts[0], len(lines.cells)))
    if earlier and len(starts) == 1 and not any(later):
        # The names stand after their values, so move them to the front.
        order = sorted(range(len(lines.cells)), key=lambda k: k != starts[0])
        cells, places = [lines.cells[k] for k in order], [lines.places[k] for k in order]
        lines, starts = lines._replace(cells=cells, places=places), [0]
    elif earlier:
        place = lines.places[starts[0]]
        notify(f"{source}: the figures before the names in {place} are not read as vectors")
    blocks: list[Block] = []
    for start, stop in pairwise([*starts, len(lines.cells)]):
        block = _block(lines, start, stop, names, source)
        if blocks and _continues(blocks[-1], block, names):
            block = _joined(blocks.pop(), block)
        blocks.append(block)
    shared = [each for text in sheet.comments for each in captions.read_captions(text)]
    shared += [each for block in blocks for each in block.captions]
    return [block._replace(captions=list(dict.fromkeys(shared))) for block in blocks]


def _count_names(line: Sequence[Any], names: Names, kinds: Sequence[str]) -> int:
    texts = (cell for cell in line if isinstance(cell, str) and cell and not cell[0].isdigit())
    return sum(names.meaning(cell).kind in kinds for cell in texts)


def _orientation_score(lines: _Lines, names: Names, kinds: Sequence[str]) -> tuple[int, ...]:
    """Rank an orientation by the most names in one line, and then by whether values follow it."""
    counts = [_count_names(line, names, kinds) for line in lines.cells]
    best = counts.index(max(counts))
    line = lines.cells[best]
    named = [k for k, cell in enumerate(line) if _count_names([cell], names, kinds[:1])]
    following = [each[named[0]] for each in lines.cells[best + 1 : best + 4]] if named else []
    return counts[best], any(map(is_numeric, following)), -sum(map(is_numeric, line))


def _heading_lines(lines: _Lines, names: Names, kinds: Sequence[str]) -> list[int]:
    counts = [_count_names(line, names, kinds) for line in lines.cells]
    if not any(counts):
        return []
    best = counts.index(max(counts))

    def is_heading(k: int, line: Sequence[Any]) -> bool:
        # Among numbers, a name may be a label, as in V1 for a variant.
        if k == best or (counts[k] > 1 and counts[k] > sum(map(is_numeric, line))):
            return True
        is_named = counts[k] or (k > best and _count_names(line, names, ("objective",)) > 1)
        return bool(is_named) and not any(map(is_numeric, line))

    return [k for k, line in enumerate(lines.cells) if is_heading(k, line)]


def _has_values(lines: _Lines, k: int, heading: int, names: Names) -> bool:
    """Whether line ``k`` has a number beside most controls that line ``heading`` names."""
    pairs = zip(lines.cells[heading], lines.cells[k], strict=True)
    cells = [cell for name, cell in pairs if names.meaning(name).kind == "control"]
    return 2 * sum(map(is_numeric, cells)) > len(cells)


def _block(lines: _Lines, start: int, stop: int, names: Names, source: str) -> Block:
    headings = ["" if is_blank(cell) else as_text(cell) for cell in lines.cells[start]]
    named = [c for c, heading in enumerate(headings) if names.meaning(heading).kind != "other"]
    body = []
    for k in range(max(start - 1, 0), stop):  # units may stand on either side of the names
        line = lines.cells[k]
        cells = [line[c] for c in named]
        if k != start and not any(map(is_numeric, cells)) and any(map(unit_alone, cells)):
            headings = [_with_unit(*pair) for pair in zip(headings, line, strict=True)]
        elif k > start:
            body.append(k)
    kept = list(_vector_lines(lines, body, [names.meaning(h) for h in headings], names, source))

    others = {c: [lines.cells[k][c] for k in kept] for c in range(len(headings)) if c not in named}
    labelling = [c for c, cells in others.items() if _is_label(headings[c], cells, c < named[0])]
    used = sorted(set(range(len(headings))) - set(labelling))
    labels = dict(zip(kept, _labels(lines, kept, labelling, source), strict=True))
    entries = [Entry(labels[k], lines.places[k], [lines.cells[k][c] for c in used]) for k in kept]
    skipped = []
    for k in sorted(set(body) - set(kept)):
        if any(map(is_numeric, line := lines.cells[k])) and not is_total(line):
            label = " / ".join(as_text(line[c]) for c in labelling if not is_blank(line[c]))
            skipped.append(Entry(label, lines.places[k], [line[c] for c in used]))
    places = [lines.cross_places[c] for c in used]
    texts = _texts_around(lines, range(start, stop), kept, named, labelling)
    meanings = map(names.meaning, headings)
    kinds = [ControlName.parse((*m.names, m.literal or m.numbered)[0]).kind for m in meanings]
    by_line = [captions.sections(line, kinds) for line in texts]
    sections = [[each for line in by_line for each in line[c]] for c in used]
    shared = _shared_captions(texts, named, lines.are_columns)
    headings = [headings[c] for c in used]
    return Block(source, headings, places, entries, False, sections, shared, skipped)


def _texts_around(
    lines: _Lines, block: range, kept: list[int], named: list[int], labelling: list[int]
) -> list[list[str]]:
    """The text that may hold captions: between the names first, then in lines without figures."""

    def is_text(k: int) -> bool:
        return not any(_is_figure(lines.cells[k][c]) for c in named)

    def between_names(c: int, heading: Any) -> str:
        """The text of a section row, with what has spilt from it into the cells of the vectors."""
        cells = [] if c in labelling else [lines.cells[k][c] for k in kept]
        if c in named or any(_is_figure(cell) or (cell and is_not_given(cell)) for cell in cells):
            return ""
        spilt = dict.fromkeys(map(text_of, cells)) if lines.are_columns else ()
        return " ".join([text_of(heading), *spilt]).strip()

    before = list(takewhile(is_text, reversed(range(block.start))))
    # What follows the last vector introduces the next block, if there is one.
    stop = block.stop if block.stop == len(lines.cells) else max(kept, default=block.start)
    within = sorted(set(range(block.start + 1, stop)) - set(kept))
    texts = [list(map(text_of, lines.cells[k])) for k in (*before, *filter(is_text, within))]
    return [[between_names(*each) for each in enumerate(lines.cells[block.start])], *texts]


def _shared_captions(texts: list[list[str]], named: list[int], are_columns: bool) -> list[Caption]:
    """The captions for the whole table: titles, corners, footnotes, and any like "Shunts (pu)"."""
    shared = []
    for number, line in enumerate(texts):
        is_title = number > 0 and not are_columns and sum(map(bool, line)) == 1
        first_section = named[0] - 1 if any(line[named[0] : named[-1]]) else None
        for c, text in enumerate(line):
            is_corner = c < named[0] and bool(unit_alone(text) or _is_label_word(text))
            is_section = named[0] <= c <= named[-1] or c == first_section
            is_outer = is_title or is_corner or not is_section
            shared += [
                caption
                for caption in captions.read_captions(text, applies_to_all=is_corner)
                if is_outer or not caption.subjects & {captions.CONTROLS, captions.OBJECTIVES}
            ]
    return shared


def _is_label_word(heading: str) -> bool:
    return bool(_LABEL.fullmatch(split_unit(folded(heading))[0]))


def _vector_lines(
    lines: _Lines, among: list[int], meanings: list[Meaning], names: Names, source: str
) -> Iterator[int]:
    """The lines that are vectors, and not rules, totals, footnotes or columns of remarks."""
    at = [c for c, each in enumerate(meanings) if each.kind in ("control", "unmatched")]
    at = at or [c for c, each in enumerate(meanings) if each.kind == "objective"]
    choices = {control.name for control in names.problem.shown_controls if control.choices}
    # A line without a number is a vector if its words may be choices. A row with several words
    # under the controls counts too, so that they are refused and not skipped.
    fewest_words = len(at) + 1 if lines.are_columns else 2
    if all(meanings[c].lists_devices or choices & set(meanings[c].names) for c in at):
        fewest_words = 1
    for k in among:
        line = lines.cells[k]
        if all(map(is_empty, line)):
            continue
        has_value = any(is_numeric(line[c]) or range_ends(line[c]) for c in at)
        if is_total(line):
            notify(f"{source}, {lines.places[k]} is skipped as a total")
        elif has_value or sum(not is_empty(line[c]) for c in at) >= fewest_words:
            yield k
        else:
            notify(f"{source}, {lines.places[k]} is skipped: it gives no control a value")


def _with_unit(heading: str, cell: Any) -> str:
    before, after, multiplier = split_multiplier(text_of(cell))
    if (unit := unit_alone(before + after)) and not split_unit(folded(heading))[1]:
        heading = f"{heading} ({unit})"
    return heading if multiplier == 1 else f"{heading} ×10^{round(math.log10(multiplier))}"


def _is_label(heading: str, cells: Sequence[Any], leads: bool) -> bool:
    """Whether cells label the vectors. Before the first name, words and serial numbers do."""
    if _is_label_word(heading):
        return True
    figures = [as_text(cell) for cell in cells if heading and _is_figure(cell)]
    is_serial = all(map(str.isdigit, figures)) and not re.search(r"\d", heading)
    return leads and (is_serial or not figures)


def _is_figure(cell: Any) -> bool:
    """Whether a cell is a number without letters, but for an exponent's e."""
    return is_numeric(cell) and not re.search(r"[a-df-z]", str(cell), re.IGNORECASE)


def _labels(lines: _Lines, kept: list[int], labelling: list[int], source: str) -> list[str]:
    levels = [[lines.cells[k][c] for k in kept] for c in labelling]
    levels = [level for level in levels if not all(map(is_blank, level))]
    if levels and None in levels[-1] and lines.are_columns:
        place = lines.places[kept[levels[-1].index(None)]]
        raise InputError(f"{source}: {place} has values but no heading. {USE_SEMICOLONS}")
    for level in levels[:-1]:  # a merged cell above several vectors holds its text in the first
        for k in range(1, len(level)):
            level[k] = level[k - 1] if is_blank(level[k]) else level[k]
    parts = [[as_text(lv[k]) for lv in levels if lv[k] not in _NO_LABEL] for k in range(len(kept))]
    return with_merged_limits([" / ".join(dict.fromkeys(each)) for each in parts])


def _continues(first: Block, second: Block, names: Names) -> bool:
    """Whether a long table goes on in a second block, with mostly other names."""
    earlier, later = (
        {m.names or m.literal or m.numbered for m in map(names.meaning, block.headings)} - {""}
        for block in (first, second)
    )
    return 2 * len(earlier & later) < len(later)


def _joined(first: Block, second: Block) -> Block:
    if len(first.entries) != len(second.entries):
        raise InputError(
            f"{first.source}: the table's first part has {len(first.entries)} vectors, and the "
            f"part that goes on with other controls has {len(second.entries)}"
        )
    entries = []
    for head, tail in zip(first.entries, second.entries, strict=True):
        if head.label and tail.label and tail.label not in head.label:
            raise InputError(
                f"{first.source}: {tail.place} seems to go on from {head.place}, but one is "
                f"labelled {tail.label!r} and the other {head.label!r}"
            )
        place = f"{head.place} or {tail.place}"
        entries.append(Entry(head.label or tail.label, place, [*head.cells, *tail.cells]))
    headings, places = first.headings + second.headings, first.places + second.places
    sections, shared = [*first.sections, *second.sections], [*first.captions, *second.captions]
    return Block(first.source, headings, places, entries, False, sections, shared)


def _unnamed(as_rows: _Lines, as_columns: _Lines, names: Names, source: str) -> list[Block]:
    """Read a table of numbers alone, whose controls are taken in the study's order."""
    if not all(is_blank(cell) or _is_figure(cell) for row in as_rows.cells for cell in row):
        return []
    count = len(names.problem.controls)
    lines = as_columns if len(as_rows.cells) == count != len(as_columns.cells) else as_rows
    entries = [Entry("", *pair) for pair in zip(lines.places, lines.cells, strict=True)]
    return [unnamed_block(entries, names, source)]


def unnamed_block(entries: list[Entry], names: Names, source: str) -> Block:
    problem = names.problem
    if problem.radial:
        raise InputError(
            f"{source} names no control. List the open switches in one cell, headed 'switches'"
        )
    for entry in entries:
        if len(entry.cells) != len(problem.controls):
            raise InputError(
                f"{source}, {entry.place}: {len(entry.cells)} values without names, "
                f"but {problem.name} has {len(problem.controls)} controls"
            )
    order = ", ".join(problem.names[:3])
    notify(f"{source} names no control, so its values are taken in the study's order ({order}...)")
    return Block(source, problem.names, [""] * len(problem.controls), entries)
