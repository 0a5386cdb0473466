"""Which control or objective a heading stands for."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from jaxorpd.problem.base import Problem
from jaxorpd.problem.names import ControlName
from jaxorpd.published.vectors.unmatched_controls import ELEMENTS, GridLookup
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.text import listed, one_line
from jaxorpd.tables.cells import SUPERSCRIPTS
from jaxorpd.tables.units import folded, split_unit, without_multiplier

LONGEST_NAME = 200
# In "VG3 (bus 5)", the 3 is an ordinal and the 5 is the bus.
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
# Stands in place of a control's name where a heading such as "Q2" is at a generator's bus.
_OUTPUT_OR_SHUNT = "It may be a generator's output or a shunt: write QG or QC before the number."
_MATPOWER_TAP = re.compile(r"tap:(\d+)-(\d+)(?:#\d+)?")
# The spellings in papers. Any other objective is known only by its own name.
_OBJECTIVES = {
    "loss": r"(total|active|real|power|system|transmission|network|line|p|mw|kw)*loss(es)?|t?a?pl",
    "vd": r"(total|sum|of|load)*([ts]?vd|v(olt(age)?)?dev(iations?)?|[σ∑]?(δ|∆|delta|d)v)",
    "lindex": r"(max)?l(index|j)?(max)?|vsi|(voltage)?stabilityindex",
    "lindex_worst": r"worstcase(l(index|max)|vsi)|(l(index|max)|vsi)worst(case)?",
    "cost": r"(total|annual|annuali[sz]ed)*costs?(usd)?(per)?(year|yr|a)?",
}
_QUANTITY_WORDS = {
    **dict.fromkeys(("kw", "mw"), ("", "size", "rating", "p")),
    **dict.fromkeys(("kvar", "mvar"), ("", "size", "rating", "q")),
    "pf": ("power factor",),
    "bus": ("node", "location", "site"),
}
_DEVICE_WORDS = {"dg": {"dg", "dgs"}, "cap": {"cap", "caps", "capacitor", "capacitors"}}
_LISTED_WORDS = {
    "mw|mvar": {"size", "sizes", "rating", "ratings", "capacity", "capacities"},
    "pf": {"pf", "power", "factor", "factors"},
    "bus": {"bus", "buses", "node", "nodes", "location", "locations", "site", "sites"},
}
_WITH_BUS = re.compile(r"(?<=.) ?(?:\(|@ ?)(?:bus|node|location)(?: no\.?)?\)?$")
_BUS_WITH_SIZE = re.compile(
    r"(.*(?:bus|node|location).*?)\( ?(size|capacity)s?,?(?: in)? ?(\w*) ?\)"
)
_FILLER_WORDS = {"of", "the", "and", "at", "optimal", "optimum", "no", "number", "numbers"}
_OPEN_SWITCHES = ["switches open", "switches opened", "open switch"] + [
    f"{state} {what}"
    for state in ("open", "opened", "tie")
    for what in ("switches", "lines", "branches")
]


class Meaning(NamedTuple):
    """What a heading stands for. One that is "unmatched" names a control that the study lacks."""

    kind: Literal["control", "objective", "unmatched", "other"]
    names: tuple[str, ...] = ()  # several for parallel taps, in the order they are handed out
    unit: str = ""
    literal: str = ""  # the control that the heading spells out; any other match is announced
    numbered: str = ""  # vg:3 for VG3 and tap:3 for T3, where the number may be an ordinal
    lists_devices: bool = False  # each cell has a value for every one of the names
    bus_first: bool = False  # its sizes stand in brackets, after their buses


class Names:
    """Matches the headings of a table to a problem's controls and objectives."""

    def __init__(self, problem: Problem, asked: Sequence[str] = ()) -> None:
        self.problem, self.grid = problem, GridLookup(problem)
        # Papers define a figure such as Qloss in several ways, so it is no claim until it is named.
        objectives = problem.objectives.items()
        self._objectives = [n for n, o in objectives if not o.only_if_named or n in asked]
        self.position = {control.name: k for k, control in enumerate(problem.shown_controls)}
        # Beside vg:1@peak and vg:1@night, this gains vg:1, which sets both.
        self.controls = {control.name: control for control in problem.shown_controls}
        self._per_condition: dict[str, list[str]] = {}
        self._conditions: dict[str, str] = {}  # by their names, and by those folded
        for control in problem.shown_controls:
            shared, condition = control.parts.shared, control.parts.condition
            if problem.conditions and condition:
                self._per_condition.setdefault(shared, []).append(control.name)
                self.controls.setdefault(shared, replace(control, name=shared))
                self._conditions[condition] = condition
        self._conditions = {folded(each): each for each in self._conditions} | self._conditions
        parts = {name: control.parts for name, control in self.controls.items()}
        self.shunts = {name for name, each in parts.items() if each.prefix == "qc" and each.target}
        plain = [name for name, each in parts.items() if each.condition not in self._conditions]
        self._plain_names, self._by_words = set(plain), _by_words(plain)
        self._taps_between: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name in plain:
            if ends := _MATPOWER_TAP.fullmatch(name):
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
        return self._per_condition.get(name, [name])

    def without_condition(self, heading: str) -> tuple[str, str]:
        """``V1@peak (pu)`` gives ``V1 (pu)`` and ``peak``, whatever the condition's name holds."""
        if not self._conditions:
            return heading, ""
        head, _, tail = heading.partition("@")
        for end in range(len(tail), 0, -1):
            name, rest = tail[:end], tail[end:]
            condition = self._conditions.get(name) or self._conditions.get(folded(name))
            if condition and not split_unit(folded(without_multiplier(rest)))[0]:
                return f"{head} {rest}".strip(), condition
        return heading, ""

    def _in_condition(self, meaning: Meaning, condition: str) -> Meaning:
        """Narrow a meaning to one condition. An objective in one condition is no claim."""
        if meaning.kind not in ("control", "unmatched"):
            return Meaning("other")
        names = tuple(f"{n}@{condition}" for n in meaning.names if n in self._per_condition)
        literal = f"{meaning.literal}@{condition}" if meaning.literal else ""
        if not names:
            return Meaning("unmatched", literal=meaning.literal)
        return Meaning("control", names, meaning.unit, literal)

    def assign(self, headings: Sequence[str], source: str) -> list[Meaning]:
        """Give each control to one heading at most. A repeated tap is the next parallel branch."""
        meanings = self._with_ordinals(headings, [self.meaning(heading) for heading in headings])
        if lacking := [h for h, m in zip(headings, meanings, strict=True) if m.kind == "unmatched"]:
            raise self.unknown(lacking[0], source, lacking[1:])
        taken: dict[str, str] = {}
        # Headings that leave no choice go first: T4-18#2 may stand before T4-18.
        for k in sorted(range(len(headings)), key=lambda k: len(meanings[k].names)):
            heading, meaning = headings[k], meanings[k]
            if meaning.kind != "control":
                continue
            name = next((n for n in meaning.names if n not in taken), meaning.names[0])
            if name in taken:
                first = taken[name]
                raise InputError(f"{source}: {name} is given twice, as {first!r} and {heading!r}")
            if name != meaning.literal:
                notify(f"{heading!r} is read as {name}{_reason(name, meaning.literal)}")
            taken[name] = heading
            meanings[k] = meaning._replace(names=(name,))
        return meanings

    def unknown(self, heading: str, source: str, others: Sequence[str] = ()) -> InputError:
        """The error for a heading that is no control. Its remedy covers the ``others`` too."""
        shown = one_line(heading, 60)
        if why := self._wrong_condition(heading):
            return InputError(f"{source}: unknown control {shown!r}: {why}")
        meanings = map(self.meaning, (heading, *others))
        spelt = [meaning.literal or meaning.numbered for meaning in meanings]
        why = spelt[0] if spelt[0] == _OUTPUT_OR_SHUNT else self.grid.explanation(spelt)
        if why:
            return InputError(f"{source}: unknown control {shown!r}. {why}")
        return InputError(f"{source}: {unknown_name('control', shown, self.position)}")

    def _wrong_condition(self, heading: str) -> str:
        """Why a known control cannot take the condition after its "@", or ""."""
        head, _, condition = heading.partition("@")
        meaning = self.meaning(head.strip() if condition else None)
        if meaning.kind != "control" or not re.match("(vg|tap|qc?):", meaning.names[0]):
            return ""
        if meaning.names[0] in self._per_condition:
            known = dict.fromkeys(self._conditions.values())
            return str(unknown_name("condition with a weight", condition.strip(), known))
        return (
            f"{meaning.names[0]} has one value in {self.problem.name}. For a value in each "
            "condition, it needs each = true in a study with [[conditions]]"
        )

    def _with_ordinals(self, headings: Sequence[str], meanings: list[Meaning]) -> list[Meaning]:
        """Read VG1 to VG6 as the six generators, if some of these numbers can be no bus."""
        for kind, elements in ELEMENTS.items():
            at = {k: m.numbered for k, m in enumerate(meanings) if m.numbered.startswith(kind)}
            if all(meanings[k].kind == "control" for k in at):
                continue
            order = enumerate(self.grid.in_order(kind), 1)
            counted = {f"{kind}:{number}": name for number, name in order}
            if sorted(at.values()) == sorted(counted):
                for k, numbered in at.items():
                    name = counted[numbered]
                    meanings[k] = Meaning("control", (name,), meanings[k].unit, name)
                pairs = listed((f"{headings[k]} is {counted[at[k]]}" for k in at), 12)
                notify(f"the numbers can only count the {elements} in their order, so {pairs}")
        return meanings

    def _read(self, heading: str) -> Meaning:
        if heading in self._plain_names and not _MATPOWER_TAP.fullmatch(heading):
            return Meaning("control", (heading,), "", heading)
        if heading in self.problem.objectives and heading not in self._objectives:
            return Meaning("objective", (heading,), "", heading)
        if folded(heading) in self._choices:
            return Meaning("other")
        # The ² of VD² is no footnote, since vd2 is an objective.
        is_objective = folded(heading).partition(" ")[0] in self._objectives
        text = folded(heading if is_objective else _FOOTNOTE.sub("", heading))
        # Strip LaTeX and plain subscripts: $V_{G1}$, T_6_9.
        text = re.sub(r"\\(?:mathrm|text|rm)|[${}\\|*]", "", text)
        text, unit = split_unit(text)
        text = " ".join(re.sub(r"[_:]", " ", text).replace("[", "(").replace("]", ")").split())
        if tap := _TAP.fullmatch(text):
            return self._tap(unit, **tap.groupdict())
        for spelling in (f"{text} {unit}", text):
            if name := self._by_words.get(_words(spelling)):
                return Meaning("control", (name,), unit, name, _numbered(name, heading))
        both = _BUS_WITH_SIZE.fullmatch(text)
        if both and (names := self._of_all_devices(f"{both[1]} {both[2]}")):
            unit = unit or split_unit(f"size ({both[3]})")[1]
            return Meaning("control", names, unit, names[0], lists_devices=True, bus_first=True)
        of_all, its_unit = split_unit(_WITH_BUS.sub("", text))
        if names := self._of_all_devices(of_all):
            return Meaning("control", names, unit or its_unit, names[0], lists_devices=True)
        if name := self._at_bus(text):
            names = (name,) if name in self._plain_names else ()
            numbered = _numbered(name, heading)
            return Meaning("control" if names else "unmatched", names, unit, name, numbered)
        if row := _TAP_BY_ROW.fullmatch(text):
            names = (self.grid.tap_by_row[row[1]],) if row[1] in self.grid.tap_by_row else ()
            return Meaning("control" if names else "unmatched", names, unit, "", f"tap:{row[1]}")
        if name := self._objective(text):
            return Meaning("objective", (name,), unit, name)
        if name := self._objective(_OF_THE_BEST_RUN.sub("", text)):
            return Meaning("objective", (name,), unit)
        looks_like_one = re.match(r"(vg|qc?|tap|(pv|upqc|dg|cap)\d+):", folded(heading))
        return Meaning("unmatched" if looks_like_one or self._wrong_condition(heading) else "other")

    def _tap(self, unit: str, row: str | None, start: str, end: str, nth: str | None) -> Meaning:
        """The taps between two buses, or the one of them that ``nth`` or ``row`` singles out."""
        between = self._taps_between
        names = list(dict.fromkeys(between.get((start, end), []) + between.get((end, start), [])))
        suffix = f"#{nth}" if nth and nth != "1" else ""
        literal = f"tap:{start}-{end}{suffix}"
        if nth:
            names = [n for n in (literal, f"tap:{end}-{start}{suffix}") if n in names][:1]
        elif row and self.grid.tap_by_row.get(row) in names:
            names = [self.grid.tap_by_row[row]]
        return Meaning("control" if names else "unmatched", tuple(names), unit, literal)

    def _of_all_devices(self, text: str) -> tuple[str, ...]:
        """For "DG sizes" or "Locations", that control of each device. Empty if it is ambiguous."""
        words = set(_words(text)) - _FILLER_WORDS
        kinds = {kind for kind, spellings in _DEVICE_WORDS.items() if words & spellings}
        words -= set().union(*_DEVICE_WORDS.values())
        quantity = next((q for q, spellings in _LISTED_WORDS.items() if words & spellings), "")
        if not quantity or words - _LISTED_WORDS[quantity] - _LISTED_WORDS["bus"]:
            return ()
        found = []
        for kind in kinds or _DEVICE_WORDS:
            pattern = re.compile(rf"{kind}\d+:(?:{quantity})")
            if names := tuple(filter(pattern.fullmatch, self.problem.names)):
                found.append(names)
        return found[0] if len(found) == 1 else ()

    def _at_bus(self, text: str) -> str | None:
        if found := _VOLTAGE.fullmatch(text):
            return f"vg:{found[1]}"
        found = _SHUNT.fullmatch(text)
        if found and found[1].strip() == "q" and f"vg:{found[2]}" in self._plain_names:
            return _OUTPUT_OR_SHUNT
        return f"qc:{found[2]}" if found else None

    def _objective(self, text: str) -> str | None:
        compact = re.sub(r"claimed|reported|[^\w∑∆]", "", text)
        for name in self._objectives:
            spellings = _OBJECTIVES.get(name, re.escape("".join(_words(folded(name)))))
            if compact and re.fullmatch(spellings, compact):
                return name
        return None


def _reason(name: str, literal: str) -> str:
    """The end of the notice that a tap is read as ``name``, and not as its heading spells it."""
    name, literal = ControlName.parse(name).shared, ControlName.parse(literal).shared
    if not literal:
        return ", by its branch number"
    if name.partition("#")[0] == literal.partition("#")[0]:
        return ", a parallel branch"
    return ": its ends are reversed, and its value is taken as printed"


def _numbered(name: str, heading: str) -> str:
    """The name, if its number may be an ordinal. In "vg:3" or "V at bus 3" it is surely a bus."""
    return "" if re.search("bus|:", folded(heading)) else name


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+|[^\W\d_]+", text))


def _by_words(names: Sequence[str]) -> dict[tuple[str, ...], str]:
    """Controls by their words and numbers, whatever stands between, where that is unambiguous."""
    found = defaultdict(set)
    for name in names:
        # A user's own problem may name controls in any way, so the last colon counts here.
        device, _, quantity = folded(name).rpartition(":")
        for word in (quantity, *_QUANTITY_WORDS.get(quantity, ())):
            for each in (device, device.replace("cap", "capacitor")):
                found[_words(f"{each} {word}")].add(name)
                if word and quantity in _QUANTITY_WORDS:  # Size of DG 1
                    for spelling in (f"{word} {each}", f"{word} of {each}"):
                        found[_words(spelling)].add(name)
        if name == "switches":
            found.update({_words(spelling): {name} for spelling in _OPEN_SWITCHES})
    return {words: each.pop() for words, each in found.items() if len(each) == 1}
