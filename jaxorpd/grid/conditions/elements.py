"""Finds a network's loads, generators and branches by the names that conditions use for them."""

import re
from collections import Counter
from functools import cached_property

from jaxorpd.grid.case import Case
from jaxorpd.grid.setup.controls import plain_name
from jaxorpd.problem.names import ControlName
from jaxorpd.support.errors import unknown_name

# A column sets a load's P with its Q in proportion, its P or its Q alone, or a generator's P.
LOAD, P_DRAWN, Q_DRAWN, P_GENERATED = "load", "pd", "qd", "pg"
_SPELLINGS = {  # The patterns that a heading may use for each quantity.
    LOAD: ("load",),
    P_DRAWN: ("pd", "pl", "pload"),
    Q_DRAWN: ("qd", "ql", "qload"),
    P_GENERATED: ("pg", "pgen", "generator", "gen", "g"),
    "p": ("p", "p_?mw"),  # A plain P or Q is ambiguous at a bus with a load and a generator.
    "q": ("q", "q_?mvar"),
}
_SEPARATOR = r"[:_./-]?"
_DEFAULT_QUANTITY = {"load": LOAD, "gen": P_GENERATED, "storage": P_DRAWN}


class Elements:
    """Looks up a case's elements by name. A name that fits nothing raises ValueError."""

    def __init__(self, case: Case) -> None:
        self.injections = list(case.injections())
        self._branch_names = case.branch_names
        self._is_matpower = bool(self.injections) and self.injections[0].name.isdigit()
        self._drawing: dict[str, list[int]] = {}
        self._generating: dict[str, list[int]] = {}
        for k, each in enumerate(self.injections):
            group = self._generating if each.kind == "gen" else self._drawing
            for name in dict.fromkeys([each.name, each.name.partition("#")[0]]):
                group.setdefault(name, []).append(k)
        counts = Counter(plain_name(each.label) for each in self.injections)
        self._name_of_label = {
            label: each.name
            for each in self.injections
            if (label := plain_name(each.label)) and counts[label] == 1
        }

    def column_of(self, heading: str) -> str:
        """The standard name of the column with this heading, such as pd:5 or pg:sgen.3."""
        if found := self._column(plain_name(heading)):
            return found
        if self._is_matpower:
            known = [f"{LOAD}:{name}" for name in self._drawing]
            known += [f"{P_GENERATED}:{name}" for name in self._generating]
        else:
            known = [each.name for each in self.injections]
        raise ValueError(str(unknown_name("load or generator in service", heading, known)))

    def members(self, column: str) -> tuple[str, list[int]]:
        """The quantity that a column sets, and the indices of its elements in ``injections``."""
        quantity, _, name = column.partition(":")
        return quantity, (self._generating if quantity == P_GENERATED else self._drawing)[name]

    def of_source(self, control: str) -> list[int]:
        """The indices in ``injections`` of the units that a `q:` control sets."""
        name = ControlName.parse(control).target
        return self._generating.get(name) or self._drawing[name]

    def taken_out(self, written: str) -> tuple[list[int], list[int]]:
        """The indices of the branches and of the injections that a name under `out` stands for."""
        name = plain_name(written)
        if name in self._branches:
            return self._branches[name], []
        quantity, _, element = self._column(name).partition(":")
        if quantity == P_GENERATED:
            return [], self._generating[element]
        generators = [f"gen:{name}" if self._is_matpower else name for name in self._generating]
        known = [*self._branch_names, *generators]
        hint = " The generator at bus 2 is written gen:2." if self._is_matpower else ""
        raise ValueError(f"{unknown_name('branch or generator in service', written, known)}{hint}")

    @cached_property
    def _branches(self) -> dict[str, list[int]]:
        """Branches by name, by MATPOWER row or reversed ends, and windings by their trafo3w."""
        found: dict[str, list[int]] = {}
        for row, name in enumerate(self._branch_names):
            if self._is_matpower:
                ends, mark, rank = name.partition("#")
                found[str(row + 1)] = found["-".join(ends.split("-")[::-1]) + mark + rank] = [row]
            elif name.startswith("trafo3w."):
                found.setdefault(name.rpartition(".")[0], []).append(row)
        return found | {name: [row] for row, name in enumerate(self._branch_names)}

    def _column(self, text: str) -> str:
        """The column's standard name, or "" if none fits. A bare bus number is ambiguous."""
        name = self._name_of_label.get(text, text)
        units = self._drawing.get(name) or self._generating.get(name)
        if units and not self._is_matpower:
            return f"{_DEFAULT_QUANTITY[self.injections[units[0]].kind]}:{name}"
        for quantity, words in _SPELLINGS.items():
            for word in words:
                for pattern in (f"{word}{_SEPARATOR}(.+)", f"(.+?){_SEPARATOR}{word}"):
                    found = re.fullmatch(pattern, text)
                    if found and (column := self._of_element(quantity, found[1])):
                        return column
        return ""

    def _of_element(self, quantity: str, text: str) -> str:
        name = self._name_of_label.get(text, text)
        if self._is_matpower:
            name = re.sub(f"^(?:at)?{_SEPARATOR}bus{_SEPARATOR}", "", name)
            if quantity == "q" and (load := self._column(name)).startswith((LOAD, P_DRAWN)):
                return f"{Q_DRAWN}:{load.partition(':')[2]}"  # The heading is like q:load:5.
        is_drawing, is_generating = name in self._drawing, name in self._generating
        if quantity in ("p", "q"):
            if is_drawing == is_generating:
                return ""
            quantity = Q_DRAWN if quantity == "q" else P_DRAWN if is_drawing else P_GENERATED
        fits = is_generating if quantity == P_GENERATED else is_drawing
        return f"{quantity}:{name}" if fits else ""
