"""What a balanced grid tells of names that match no control as they are written.

T11 may be the tap in row 11 of the branch table, VG3 the third generator, and QC30 a shunt that
the study leaves out. The rest of the reader knows a grid only through this module.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from jaxorpd.grid.network import Network
from jaxorpd.problem.base import Problem
from jaxorpd.problem.names import ControlName

ELEMENTS = {"vg": "generators", "tap": "transformers", "qc": "shunts"}  # by kind of control
_HOW_TO_ADD = "under [controls] in a study file, which `jaxorpd init` writes"


class GridLookup:
    """Looks names up in a problem's network. It finds nothing if the problem is no grid study."""

    def __init__(self, problem: Problem) -> None:
        from jaxorpd.grid.study import DispatchStudy  # slow, and a feeder needs it nowhere else

        self._problem = problem
        dispatch = problem.dispatch if isinstance(problem, DispatchStudy) else None
        self.base_mva = dispatch.network.base_mva if dispatch else None
        self._devices = dispatch.devices if dispatch else ()
        self._network = dispatch.network if dispatch else None
        # pandapower names elements as in gen.0, so a paper's bus numbers say nothing of them.
        if any("." in each.control.name for each in self._devices):
            self._devices, self._network = (), None
        # Papers count the rows of MATPOWER's branch table from 1, as in T11 or T36.
        self.tap_by_row = {str(tap.branch + 1): tap.control.name for tap in self._of_kind("tap")}

    def count(self, kind: str) -> int:
        """How many elements have a control of this kind, whatever the number of conditions."""
        names = (control.parts for control in self._problem.controls)
        return len({name.target for name in names if name.prefix == kind and name.target})

    def in_order(self, kind: str) -> list[str]:
        """The first, second, ... control of a kind in the network. Empty if that is in doubt."""
        if self._network is None:
            return []
        controls = self._of_kind(kind)
        if kind == "vg":
            by_node = {each.node: each.control.name for each in controls}
            nodes = dict.fromkeys(self._network.generators.node.tolist())
            return [by_node[node] for node in nodes if node in by_node]
        indices = [each.branch if kind == "tap" else each.node for each in controls]
        return [each.control.name for each in controls] if indices == sorted(indices) else []

    def explanation(self, names: Sequence[str]) -> str:
        """Why the first of these names is no control, and how to add them. Empty if unknown.

        The nearest name would be no help here, since it is another element of the network.
        """
        kind, element, _ = ControlName.parse(names[0])
        if kind not in ELEMENTS or self._network is None:
            return ""
        buses = self._network.buses
        node_of = dict(zip(map(str, buses.ids), buses.node.tolist(), strict=True))
        if kind == "tap":
            branch = f"branch {element}" if "-" in element else f"row {element} of the branch table"
            subject, text = f"The tap of {branch}", f"The network has no {branch} in service."
        else:
            subject = f"{'The voltage' if kind == 'vg' else 'A shunt'} at bus {element}"
            is_bus = node_of.get(element, -1) >= 0
            text = f"Bus {element} has no generator." if is_bus else f"There is no bus {element}."
        lines = _study_file_lines(names, node_of, self._network)
        if lines[0]:
            addition = " and ".join(dict.fromkeys(filter(None, lines)))
            text = f"{subject} is no control of {self._problem.name}. "
            text += f"To add it, put {addition} {_HOW_TO_ADD}."
        count = self.count(kind)
        if not (element.isdigit() and 1 <= int(element) <= count):
            return text
        remedy = "name their buses"
        if order := self.in_order(kind):
            remedy = f"write {order[int(element) - 1]}, or list all {count}"
        return f"{text} If the number counts the {ELEMENTS[kind]}, {remedy}."

    def _of_kind(self, kind: str) -> list[Any]:
        """The grid's controls of one kind. A tap has a ``branch``, and the others a ``node``."""
        return [each for each in self._devices if each.control.parts.kind == kind]


def _branch_names(network: Network) -> dict[str, str]:
    """The name of each branch in service, by its row, and by its ends in either order."""
    bus_of = dict(zip(network.buses.node.tolist(), network.buses.ids, strict=True))
    names: dict[str, str] = {}
    parallel = Counter[tuple[int, int]]()
    for row, (start, end) in enumerate(network.branches.nodes.tolist(), 1):
        if start >= 0:
            parallel[start, end] += 1
            nth = f"#{parallel[start, end]}" if parallel[start, end] > 1 else ""
            name = f"{bus_of[start]}-{bus_of[end]}{nth}"
            names[str(row)] = names[name] = name
            names.setdefault(f"{bus_of[end]}-{bus_of[start]}{nth}", name)
    return names


def _study_file_lines(names: Sequence[str], node_of: dict[str, int], network: Network) -> list[str]:
    """The line that adds each control to a study, or "" where the network has no such element."""
    lines, branches, times = [], _branch_names(network), Counter[str]()
    for name in names:
        kind, element, _ = ControlName.parse(name)
        times[name] += 1  # a repeated tap is that of the next parallel branch
        branch = branches.get(element if times[name] == 1 else f"{element}#{times[name]}")
        node = node_of.get(element, -1)
        if kind == "tap" and branch:
            lines.append(f'"tap:{branch}" = {{}}')
        elif kind == "qc" and node >= 0:
            lines.append(f'"{name}" = {{ min = ..., max = ... }}')
        elif kind == "vg" and node >= 0 and node in network.generators.node:
            lines.append(f'"{name}" = {{}}')
        else:
            lines.append("")
    return lines
