"""Turns a pandapower net into a case, and puts a result back into it."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxorpd.grid.case import SAME_VOLTAGE, Adjustments, Case
from jaxorpd.grid.dispatch.device import Edit, by_field
from jaxorpd.grid.dispatch.siting import DG
from jaxorpd.grid.io.pandapower import limits, switches
from jaxorpd.grid.io.pandapower.checks import check_net, flags, numbers
from jaxorpd.grid.io.pandapower.document import Document
from jaxorpd.grid.io.pandapower.injections import injections, scaled_cells
from jaxorpd.grid.io.pandapower.network import load_shares, network_and_labels
from jaxorpd.grid.io.pandapower.offers import is_bank, offers_and_refusals
from jaxorpd.grid.io.pandapower.solved import solve
from jaxorpd.grid.io.pandapower.switches import SwitchedBranch, table_and_index
from jaxorpd.grid.io.pandapower.taps import as_ratio_taps
from jaxorpd.grid.network import ElementId, Network
from jaxorpd.problem.study import Table
from jaxorpd.support.errors import InputError
from jaxorpd.support.text import one_line

_SGEN_FLAGS = {"current_source": True, "controllable": False, "reactive_capability_curve": False}
_Changes = defaultdict[str, dict[int, dict[str, Any]]]


@dataclass(frozen=True)
class PandapowerFile:
    """The ``NetworkFile`` of a pandapower net."""

    document: Document
    network: Network
    labels: Mapping[str, Table]
    switched: tuple[SwitchedBranch, ...] = ()  # the document has them closed

    def coordinates(self) -> Mapping[int | str, tuple[float, float]]:
        return self.document.coordinates()

    def export(
        self, edits: Sequence[Edit], vm: list[float], va_deg: list[float], qg: list[float]
    ) -> dict[str, str]:
        changes: _Changes = defaultdict(dict)
        set_points, taps, shunts, sources, units, opened = by_field(
            edits, "vm", "tap", "shunt", "q", "new_unit", "open"
        )
        self._set_voltages(changes, set_points, np.array(vm, float))
        self._set_shunts(changes, shunts)
        for element, mvar in sources.items():  # the control is the Q after scaling
            table, index = table_and_index(element)
            changes[table][index] = {"q_mvar": mvar / float(self._frames[table].scaling[index])}
        for name, unit in units.items():
            if unit.kind == DG:
                cells = {"p_mw": unit.mw, "q_mvar": unit.mvar, "scaling": 1.0, "type": "wye"}
                self._add(changes, "sgen", name, unit.bus, cells | _SGEN_FLAGS)
            else:
                self._add_shunt(changes, name, unit.bus, unit.mvar)
        for each in self.switched:
            if each.name in opened:
                changes[each.table] |= each.cells(closed=False)
        for element, position in taps.items():
            table, index = table_and_index(element)
            changes[table][index] = {"tap_pos": _whole_if_close(position)}
        document = self.document.edited(changes)
        try:
            solved = solve(document.net(), document.origin)
            results = solved.results() if solved.converged else None
        except InputError:
            results = None
        return {"best.json": document.with_results(results).text()}

    def _set_voltages(
        self, changes: _Changes, set_points: Mapping[str, float], vm: np.ndarray
    ) -> None:
        """Give all generators at a node one set-point, which is the voltage really held there."""
        generators = self.network.generators
        held = dict(zip(self.network.buses.node.tolist(), vm.tolist(), strict=True))
        wanted: dict[int, float] = {}
        for element, node in zip(generators.ids, generators.node.tolist(), strict=True):
            table, index = table_and_index(str(element))
            if node < 0 or table == "xward":
                continue
            given = float(abs(self.network.nodes.start[node]))
            value = wanted.setdefault(node, set_points.get(str(element), given))
            if abs(held[node] - value) > SAME_VOLTAGE:
                value = held[node]
            if abs(value - given) > 1e-14:
                changes[table][index] = {"vm_pu": float(value)}

    def _set_shunts(self, changes: _Changes, sizes: Mapping[str, float]) -> None:
        shunts = self._frames["shunt"]
        banks = set(shunts.index[is_bank(shunts)])
        for element, mvar in sizes.items():
            table, index = table_and_index(element)
            if table == "shunt":
                changes[table][index] = _shunt_cells(shunts.loc[index], index in banks, mvar)
            elif mvar:
                self._add_shunt(changes, f"qc:{element}", index, mvar)

    def _add_shunt(self, changes: _Changes, name: str, bus: ElementId, mvar: float) -> None:
        kv = float(self._frames["bus"].vn_kv[bus])
        cells = {"vn_kv": kv, "q_mvar": -float(mvar), "p_mw": 0.0}
        cells |= {"step": 1, "max_step": 1, "step_dependency_table": False}
        self._add(changes, "shunt", name, bus, cells)

    def _add(
        self, changes: _Changes, table: str, name: str, bus: ElementId, cells: dict[str, Any]
    ) -> None:
        """Add a row, with those of the cells that this version of the table has."""
        frame, cells = self._frames[table], cells | {"bus": bus, "name": name, "in_service": True}
        unused = max([-1, *frame.index, *changes[table]]) + 1
        changes[table][unused] = {column: cells[column] for column in cells if column in frame}

    @functools.cached_property
    def _frames(self) -> dict[str, Any]:
        return {name: self.document.frame(name) for name in ("bus", "shunt", "sgen", "storage")}


def pandapower_case(source: Any, adjustments: Adjustments) -> Case:
    """The case of a JSON file's path, or of a net, which is left as it is."""
    document = Document.read(source) if isinstance(source, Path) else Document.of_net(source)
    net = document.net()
    check_net(net, document)
    origin = document.origin
    has_ties = not (flags(net.line, "in_service").all() and flags(net.switch, "closed").all())
    switched = tuple(switches.branches(net, adjustments.switches)) if adjustments.switches else ()
    changes = _adjusted_cells(net, adjustments, origin)
    for each in (each for each in switched if each.is_open):
        for index, cells in each.cells(closed=True).items():
            changes.setdefault(each.table, {}).setdefault(index, {}).update(cells)
    if changes:
        document = document.edited(changes)
        net = document.net()
    solved = solve(net, origin)
    network, labels = network_and_labels(solved, limits.q_limits(net, "gen", origin), origin)
    name = source.stem if isinstance(source, Path) else one_line(net.name or "pandapower", 60)
    return Case(
        name,
        network,
        PandapowerFile(document, network, labels, switched),
        *offers_and_refusals(solved, network),
        branch_names=tuple(map(str, network.branches.ids)),
        outputs=tuple(limits.fixed_outputs(solved, net, origin)),
        unused=tuple(limits.unused(net)),
        unchecked=tuple(limits.unchecked(solved, net, origin)),
        switches=tuple(switches.offers(net, network, switched)),
        has_ties=has_ties,
        injections=functools.partial(injections, solved, network),
        load_shares=functools.partial(load_shares, solved),
    )


def _adjusted_cells(net: Any, adjustments: Adjustments, origin: str) -> dict[str, Any]:
    changes: dict[str, Any] = {
        name: as_ratio_taps(net[name], name, adjustments.named_controls)
        for name in ("trafo", "trafo3w")
    }
    changes |= scaled_cells(net, adjustments.load_scale, adjustments.gen_scale)
    if adjustments.clip_q:
        sgens = changes.setdefault("sgen", {})
        mw = numbers(net.sgen, "p_mw") * adjustments.gen_scale
        for index, cells in limits.sgens_within_q_limits(net, origin, mw).items():
            sgens.setdefault(index, {}).update(cells)
    return {name: rows for name, rows in changes.items() if rows}


def _shunt_cells(shunt: Any, bank: bool, mvar: float) -> dict[str, Any]:
    stepped = bank and shunt.q_mvar != 0
    step = _whole_if_close(mvar / -shunt.q_mvar) if stepped else shunt.step
    if stepped and isinstance(step, int) and step >= 0:
        return {"step": step}
    return {"step": 1, "max_step": 1, "q_mvar": 0.0 - mvar, "p_mw": float(shunt.p_mw * step)}


def _whole_if_close(value: float) -> float:
    return round(value) if abs(value - round(value)) < 1e-9 else float(value)
