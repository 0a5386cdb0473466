"""Which control or objective a heading stands for."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from jaxorpd.problem.base import Problem
from jaxorpd.published.vectors import strays
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.text import listed, one_line
from jaxorpd.tables.cells import SUPERSCRIPTS
from jaxorpd.tables.units import folded, split_unit, without_multiplier

LONGEST_NAME = 200
# A number before the brackets only counts: VG3 (bus 5).
_AT_BUS = r"[ ,-]?(?:\d+ ?(?=\((?:at )?bus))?\(? ?(?:at )?(?:bus ?)?\(?0*(\d+) ?\)?"
_FOOTNOTE = re.compile(rf"(?:[†‡§{SUPERSCRIPTS}]|\^\{{?[a-h*]\}}?|(?<=\)) ?[a-h]$)+")
_OF_THE_BEST_RUN = re.compile(r"^min(?:imum|\.)? |[ ^(]min\)?$|\b(?:best|optim(?:al|um|i[sz]ed))\b")
_VOLTAGE = re.compile(rf"(?:[vu] ?(?:g|gen|m|set|sp)?|(?:gen(?:erator)? )?voltage){_AT_BUS}")
_SHUNT = re.compile(rf"(q ?(?:c|s|sh|svc|comp)?|b ?(?:c|s|sh)|s?c|sh|svc|shunt|cap){_AT_BUS}")
_TAP_WORD = r"(?:t ?[ckprs]?|tap(?: ratio)?|transformer|ratio|o?ltc|[an]) ?"
_TAP = re.compile(
    rf"{_TAP_WORD}(?:(?P<row>\d+) ?(?=\())?\(? ?(?P<start>\d+) ?(?:-+>?|→|to|,|/| ) ?(?P<end>\d+)"
    r" ?\)?(?: ?[#(] ?(?P<nth>\d+) ?\)?)?"
)
_TAP_BY_ROW = re.compile(rf"{_TAP_WORD}\(?(\d+)\)?")
_OUTPUT_OR_SHUNT = "It may be a generator's output or a shunt: write QG or QC before the number."
_OUR_TAP = re.compile(r"tap:(\d+)-(\d+)(?:#\d+)?")
_OBJECTIVES = {
    "loss": r"(total|active|real|power|system|transmission|network|line|p|mw|kw)*loss(es)?|t?a?pl",
    "vd": r"(total|sum|of|load)*([ts]?vd|v(olt(age)?)?dev(iations?)?|[σ∑]?(δ|∆|delta|d)v)",
    "lindex": r"(max)?l(index|j)?(max)?|vsi|(voltage)?stabilityindex",
    "lindex_worst": r"worstcase(l(index|max)|vsi)|(l(index|max)|vsi)worst(case)?",
    "cost": r"(total|annual|annuali[sz]ed)*costs?(usd)?(per)?(year|yr|a)?",
}
_UNIT_WORDS = {
    "kw": ("", "size", "rating", "p"),
    "kvar": ("", "size", "rating", "q"),
    "mw": ("", "size", "rating", "p"),
    "mvar": ("", "size", "rating", "q"),
    "pf": ("power factor",),
    "bus": ("node", "location", "site"),
}
_UNIT_KINDS = {"dg": {"dg", "dgs"}, "cap": {"cap", "caps", "capacitor", "capacitors"}}
_OF_ALL_UNITS = {
    "mw|mvar": {"size", "sizes", "rating", "ratings", "capacity", "capacities"},
    "pf": {"pf", "power", "factor", "factors"},
    "bus": {"bus", "buses", "node", "nodes", "location", "locations", "site", "sites"},
}
_WITH_BUS = re.compile(r"(?<=.) ?(?:\(|@ ?)(?:bus|node|location)(?: no\.?)?\)?$")
_BUS_WITH_SIZE = re.compile(
    r"(.*(?:bus|node|location).*?)\( ?(size|capacity)s?,?(?: in)? ?(\w*) ?\)"
)
_IDLE_WORDS = {"of", "the", "and", "at", "optimal", "optimum", "no", "number", "numbers"}
_OPEN_SWITCHES = [
    *(
        f"{state} {what}"
        for state in ("open", "opened", "tie")
        for what in ("switches", "lines", "branches")
    ),
    *("switches open", "switches opened", "open switch"),
]


class Meaning(NamedTuple):
    # "stray" is written like a control, but is none of this study's.
    kind: Literal["control", "objective", "stray", "other"]
    names: tuple[str, ...] = ()  # several for parallel taps, in the order they are handed out
    unit: str = ""
    literal: str = ""  # the control that the heading spells out; any other match is announced
    numbered: str = ""  # vg:3 for VG3 and tap:3 for T3, where the number may only count
    lists_units: bool = False  # each cell has a value for every one of the names
    bus_first: bool = False  # its sizes stand in brackets, after their buses


class Names:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # With one control more for each that has a value per condition, which stands for all.
        self.controls = {control.name: control for control in problem.shown_controls}
        self._copies: dict[str, list[str]] = {}
        self._conditions: dict[str, str] = {}  # by their names, and by those folded
        for control in problem.shown_controls if problem.conditions else ():
            name, _, condition = control.name.partition("@")
            if condition:
                self._copies.setdefault(name, []).append(control.name)
                self.controls.setdefault(name, replace(control, name=name))
                self._conditions[condition] = condition
        self._conditions = {folded(each): each for each in self._conditions} | self._conditions
        plain = [name for name in self.controls if name.partition("@")[2] not in self._conditions]
        self._controls, self._by_words = set(plain), _by_words(plain)
        self._tap_by_row = _taps_by_row(problem)
        self._taps_between: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name in plain:
            if ends := _OUR_TAP.fullmatch(name):
                self._taps_between[ends[1], ends[2]].append(name)
        # On a feeder, n2 or pv1 in a cell may well be a bus.
        self._choices = {folded(str(each)) for c in problem.controls for each in c.choices}
        self._known: dict[str, Meaning] = {}

    def meaning(self, heading: object) -> Meaning:
        if not isinstance(heading, str):
            return Meaning("other")
        if len(heading) > LONGEST_NAME and heading not in self.controls:
            return Meaning("other")
        if heading not in self._known:
            rest, condition = self.without_condition(heading)
            meaning = self._read(without_multiplier(rest))
            self._known[heading] = self._in_condition(meaning, condition) if condition else meaning
        return self._known[heading]

    def set_by(self, name: str) -> list[str]:
        """The study's controls that a value under this name sets."""
        return self._copies.get(name, [name])

    def without_condition(self, heading: str) -> tuple[str, str]:
        """``V1@peak (pu)`` gives ``V1 (pu)`` and ``peak``, whatever the condition's name holds."""
        head, _, tail = heading.partition("@")
        for end in range(len(tail), 0, -1) if self._conditions else ():
            name, rest = tail[:end], tail[end:]
            condition = self._conditions.get(name) or self._conditions.get(folded(name))
            if condition and not split_unit(folded(without_multiplier(rest)))[0]:
                return f"{head} {rest}".strip(), condition
        return heading, ""

    def _in_condition(self, meaning: Meaning, condition: str) -> Meaning:
        """One condition's objective is not the study's, and so no claim."""
        if meaning.kind not in ("control", "stray"):
            return Meaning("other")
        names = tuple(f"{name}@{condition}" for name in meaning.names if name in self._copies)
        literal = meaning.literal and f"{meaning.literal}@{condition}"
        if not names:
            return Meaning("stray", literal=meaning.literal)
        return Meaning("control", names, meaning.unit, literal)

    def assign(self, headings: Sequence[str], source: str) -> list[Meaning]:
        """Give each control to one heading at most. A repeated tap is the next parallel branch."""
        meanings = self._counted(headings, [self.meaning(heading) for heading in headings])
        if lacking := [h for h, m in zip(headings, meanings, strict=True) if m.kind == "stray"]:
            raise self.unknown(lacking[0], source, lacking[1:])
        taken: dict[str, str] = {}
        # Headings that leave no choice go first: T4-18#2 may stand before T4-18.
        for k in sorted(range(len(headings)), key=lambda k: len(meanings[k].names)):
            heading, meaning = headings[k], meanings[k]
            if meaning.kind != "control":
                continue
            name = next((n for n in meaning.names if n not in taken), None)
            if name is None:
                first = taken[meaning.names[0]]
                raise InputError(
                    f"{source}: {meaning.names[0]} is given twice, as {first!r} and {heading!r}"
                )
            if name != meaning.literal:
                notify(f"{heading!r} is read as {name}{_reason(name, meaning.literal)}")
            taken[name] = heading
            meanings[k] = meaning._replace(names=(name,))
        return meanings

    def unknown(self, heading: str, source: str, others: Sequence[str] = ()) -> InputError:
        shown = one_line(heading, 60)
        if why := self._wrong_condition(heading):
            return InputError(f"{source}: unknown control {shown!r}: {why}")
        meanings = map(self.meaning, (heading, *others))
        spelt = [meaning.literal or meaning.numbered for meaning in meanings]
        why = spelt[0] if spelt[0] == _OUTPUT_OR_SHUNT else strays.explanation(self.problem, spelt)
        if why:
            return InputError(f"{source}: unknown control {shown!r}. {why}")
        known = [control.name for control in self.problem.shown_controls]
        return InputError(f"{source}: {unknown_name('control', shown, known)}")

    def _wrong_condition(self, heading: str) -> str:
        head, _, condition = heading.partition("@")
        meaning = self.meaning(head.strip() if condition else None)
        if meaning.kind != "control" or not re.match("(vg|tap|qc?):", meaning.names[0]):
            return ""
        if meaning.names[0] in self._copies:
            known = dict.fromkeys(self._conditions.values())
            return str(unknown_name("condition with a weight", condition.strip(), known))
        return (
            f"{meaning.names[0]} has one value in {self.problem.name}. For a value in each "
            "condition, it needs each = true in a study with [[conditions]]"
        )

    def _counted(self, headings: Sequence[str], meanings: list[Meaning]) -> list[Meaning]:
        """Read VG1 to VG6 as the six generators, if some of these numbers can be no bus."""
        for kind, elements in strays.KINDS.items():
            at = {k: m.numbered for k, m in enumerate(meanings) if m.numbered.startswith(kind)}
            if all(meanings[k].kind == "control" for k in at):
                continue
            order = enumerate(strays.in_order(self.problem, kind), 1)
            counted = {f"{kind}:{number}": name for number, name in order}
            if sorted(at.values()) == sorted(counted):
                for k, numbered in at.items():
                    name = counted[numbered]
                    meanings[k] = Meaning("control", (name,), meanings[k].unit, name)
                pairs = listed((f"{headings[k]} is {counted[at[k]]}" for k in at), 12)
                notify(f"the numbers can only count the {elements} in their order, so {pairs}")
        return meanings

    def _read(self, heading: str) -> Meaning:
        if heading in self._controls and not _OUR_TAP.fullmatch(heading):
            return Meaning("control", (heading,), "", heading)
        if folded(heading) in self._choices:
            return Meaning("other")
        # LaTeX and plain subscripts: $V_{G1}$, T_6_9.
        is_square = folded(heading).partition(" ")[0] in self.problem.objectives  # VD²
        text = folded(heading if is_square else _FOOTNOTE.sub("", heading))
        text = re.sub(r"\\(?:mathrm|text|rm)|[${}\\|*]", "", text)
        text, unit = split_unit(text)
        text = " ".join(re.sub(r"[_:]", " ", text).replace("[", "(").replace("]", ")").split())
        if tap := _TAP.fullmatch(text):
            names, literal = self._taps(**tap.groupdict())
            return Meaning("control" if names else "stray", names, unit, literal)
        for spelling in (f"{text} {unit}", text):
            if name := self._by_words.get(_words(spelling)):
                return Meaning("control", (name,), unit, name, _numbered(name, heading))
        both = _BUS_WITH_SIZE.fullmatch(text)
        if both and (names := self._of_all_units(f"{both[1]} {both[2]}")):
            unit = unit or split_unit(f"size ({both[3]})")[1]
            return Meaning("control", names, unit, names[0], lists_units=True, bus_first=True)
        of_all, its_unit = split_unit(_WITH_BUS.sub("", text))
        if names := self._of_all_units(of_all):
            return Meaning("control", names, unit or its_unit, names[0], lists_units=True)
        if name := self._at_bus(text):
            names = (name,) if name in self._controls else ()
            numbered = _numbered(name, heading)
            return Meaning("control" if names else "stray", names, unit, name, numbered)
        if row := _TAP_BY_ROW.fullmatch(text):
            names = (self._tap_by_row[row[1]],) if row[1] in self._tap_by_row else ()
            return Meaning("control" if names else "stray", names, unit, "", f"tap:{row[1]}")
        if name := self._objective(text):
            return Meaning("objective", (name,), unit, name)
        if name := self._objective(_OF_THE_BEST_RUN.sub("", text)):
            return Meaning("objective", (name,), unit)
        looks_like_one = re.match(r"(vg|qc?|tap|(pv|upqc|dg|cap)\d+):", folded(heading))
        return Meaning("stray" if looks_like_one or self._wrong_condition(heading) else "other")

    def _taps(
        self, row: str | None, start: str, end: str, nth: str | None
    ) -> tuple[tuple[str, ...], str]:
        between = self._taps_between
        names = list(dict.fromkeys(between.get((start, end), []) + between.get((end, start), [])))
        suffix = f"#{nth}" if nth and nth != "1" else ""
        literal = f"tap:{start}-{end}{suffix}"
        if nth:
            names = [n for n in (literal, f"tap:{end}-{start}{suffix}") if n in names][:1]
        elif row and self._tap_by_row.get(row) in names:
            names = [self._tap_by_row[row]]
        return tuple(names), literal

    def _of_all_units(self, text: str) -> tuple[str, ...]:
        """For "DG sizes" or "Locations", that control of each unit. It may leave no doubt."""
        words = set(_words(text)) - _IDLE_WORDS
        kinds = {kind for kind, spellings in _UNIT_KINDS.items() if words & spellings}
        words -= set().union(*_UNIT_KINDS.values())
        quantity = next((q for q, spellings in _OF_ALL_UNITS.items() if words & spellings), "")
        if not quantity or words - _OF_ALL_UNITS[quantity] - _OF_ALL_UNITS["bus"]:
            return ()
        found = [
            names
            for kind in kinds or _UNIT_KINDS
            if (
                names := tuple(
                    n for n in self.problem.names if re.fullmatch(rf"{kind}\d+:(?:{quantity})", n)
                )
            )
        ]
        return found[0] if len(found) == 1 else ()

    def _at_bus(self, text: str) -> str | None:
        if found := _VOLTAGE.fullmatch(text):
            return f"vg:{found[1]}"
        found = _SHUNT.fullmatch(text)
        if found and found[1].strip() == "q" and f"vg:{found[2]}" in self._controls:
            return _OUTPUT_OR_SHUNT
        return f"qc:{found[2]}" if found else None

    def _objective(self, text: str) -> str | None:
        compact = re.sub(r"claimed|reported|[^\w∑∆]", "", text)
        for name in self.problem.objectives:
            spellings = _OBJECTIVES.get(name, re.escape("".join(_words(folded(name)))))
            if compact and re.fullmatch(spellings, compact):
                return name
        return None


def _reason(name: str, literal: str) -> str:
    name, literal = name.partition("@")[0], literal.partition("@")[0]
    if not literal:
        return ", by its branch number"
    if name.partition("#")[0] == literal.partition("#")[0]:
        return ", a parallel branch"
    return ": its ends are reversed, and its value is taken as printed"


def _numbered(name: str, heading: str) -> str:
    """Our own spelling, and one with the word "bus", mean the bus beyond doubt."""
    return "" if re.search("bus|:", folded(heading)) else name


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+|[^\W\d_]+", text))


def _by_words(names: Sequence[str]) -> dict[tuple[str, ...], str]:
    """Controls by their words and numbers, whatever stands between, where that is unambiguous."""
    found = defaultdict(set)
    for name in names:
        device, _, quantity = folded(name).rpartition(":")
        for word in (quantity, *_UNIT_WORDS.get(quantity, ())):
            for each in (device, device.replace("cap", "capacitor")):
                found[_words(f"{each} {word}")].add(name)
                if word and quantity in _UNIT_WORDS:  # Size of DG 1
                    for spelling in (f"{word} {each}", f"{word} of {each}"):
                        found[_words(spelling)].add(name)
        if name == "switches":
            found.update({_words(spelling): {name} for spelling in _OPEN_SWITCHES})
    return {words: each.pop() for words, each in found.items() if len(each) == 1}


def _taps_by_row(problem: Problem) -> dict[str, str]:
    """MATPOWER's taps by their branch's row, counted from 1: papers call them T11 or T36."""
    dispatch = getattr(problem, "dispatch", None)
    controls = dispatch.devices if dispatch else ()
    return {str(c.branch + 1): c.control.name for c in controls if _OUR_TAP.match(c.control.name)}
