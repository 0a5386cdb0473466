"""The loads, generators and branches of a network, by the names that conditions give them."""

import re
from collections import Counter
from functools import cached_property

from jaxorpd.grid.case import Case
from jaxorpd.grid.setup.controls import plain_name
from jaxorpd.support.errors import unknown_name

# A column sets a load's P with its Q in proportion, its P or its Q alone, or a generator's P.
LOAD, P_DRAWN, Q_DRAWN, P_GENERATED = "load", "pd", "qd", "pg"
_QUANTITIES = {
    LOAD: "load",
    P_DRAWN: "pd|pl|pload",
    Q_DRAWN: "qd|ql|qload",
    P_GENERATED: "pg|pgen|generator|gen|g",
    "p": "p|pmw",  # this and the next say nothing of a bus with a load and a generator
    "q": "q|qmvar",
}
_GAP = r"[:_./-]?"
_USUAL = {"load": LOAD, "gen": P_GENERATED, "storage": P_DRAWN}


class Elements:
    """Each method raises ValueError for a name that fits nothing."""

    def __init__(self, case: Case) -> None:
        self.injections = list(case.injections())
        self._branch_names = case.branch_names
        self._is_matpower = any(each.name.isdigit() for each in self.injections[:1])
        self._drawing: dict[str, list[int]] = {}
        self._generating: dict[str, list[int]] = {}
        for k, each in enumerate(self.injections):
            group = self._generating if each.kind == "gen" else self._drawing
            for name in dict.fromkeys([each.name, each.name.partition("#")[0]]):
                group.setdefault(name, []).append(k)
        counts = Counter(plain_name(each.label) for each in self.injections)
        self._labelled = {
            label: each.name
            for each in self.injections
            if (label := plain_name(each.label)) and counts[label] == 1
        }

    def column_of(self, heading: str) -> str:
        """Such as pd:5 or pg:sgen.3."""
        if found := self._column(plain_name(heading)):
            return found
        if self._is_matpower:
            known = [f"{LOAD}:{name}" for name in self._drawing]
            known += [f"{P_GENERATED}:{name}" for name in self._generating]
        else:
            known = [each.name for each in self.injections]
        raise ValueError(str(unknown_name("load or generator in service", heading, known)))

    def members(self, column: str) -> tuple[str, list[int]]:
        """What a column sets, and of which of the ``injections``."""
        quantity, _, name = column.partition(":")
        return quantity, (self._generating if quantity == P_GENERATED else self._drawing)[name]

    def of_source(self, control: str) -> list[int]:
        name = control.removeprefix("q:")
        return self._generating.get(name) or self._drawing[name]

    def taken_out(self, written: str) -> tuple[list[int], list[int]]:
        """The branches, and the injections, that a name under `out` stands for."""
        name = plain_name(written)
        if name in self._branches:
            return self._branches[name], []
        quantity, _, element = self._column(name).partition(":")
        if quantity == P_GENERATED:
            return [], self._generating[element]
        generators = [f"gen:{name}" if self._is_matpower else name for name in self._generating]
        known = [*self._branch_names, *generators]
        hint = " The generator at bus 2 is written gen:2." * self._is_matpower
        raise ValueError(f"{unknown_name('branch or generator in service', written, known)}{hint}")

    @cached_property
    def _branches(self) -> dict[str, list[int]]:
        """A MATPOWER branch also goes by its row and backwards, and windings by their trafo3w."""
        found: dict[str, list[int]] = {}
        for row, name in enumerate(self._branch_names):
            if self._is_matpower:
                ends, mark, rank = name.partition("#")
                found[str(row + 1)] = found["-".join(ends.split("-")[::-1]) + mark + rank] = [row]
            elif name.startswith("trafo3w."):
                found.setdefault(name.rpartition(".")[0], []).append(row)
        return found | {name: [row] for row, name in enumerate(self._branch_names)}

    def _column(self, text: str) -> str:
        """Empty if nothing fits. A bus alone could mean its load or its generator."""
        name = self._labelled.get(text, text)
        if not self._is_matpower and (own := self._drawing.get(name) or self._generating.get(name)):
            return f"{_USUAL[self.injections[own[0]].kind]}:{name}"
        for quantity, words in _QUANTITIES.items():
            words = words.replace("mw", "_?mw").replace("mvar", "_?mvar")
            for word in words.split("|"):
                for pattern in (f"{word}{_GAP}(.+)", f"(.+?){_GAP}{word}"):
                    found = re.fullmatch(pattern, text)
                    if column := found and self._of_element(quantity, found[1]):
                        return column
        return ""

    def _of_element(self, quantity: str, text: str) -> str:
        name = self._labelled.get(text, text)
        if self._is_matpower:
            name = re.sub(f"^(?:at)?{_GAP}bus{_GAP}", "", name)
            if quantity == "q" and (load := self._column(name)).startswith((LOAD, P_DRAWN)):
                return f"{Q_DRAWN}:{load.partition(':')[2]}"  # as in q:load:5
        is_drawing, is_generating = name in self._drawing, name in self._generating
        if quantity in ("p", "q"):
            if is_drawing == is_generating:
                return ""
            quantity = Q_DRAWN if quantity == "q" else P_DRAWN if is_drawing else P_GENERATED
        fits = is_generating if quantity == P_GENERATED else is_drawing
        return f"{quantity}:{name}" if fits else ""
