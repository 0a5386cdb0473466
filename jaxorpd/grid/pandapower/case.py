"""Turns a pandapower net into a case, and puts a result back into it."""

import functools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxorpd.grid.case import SAME_VOLTAGE, Adjustments, Case
from jaxorpd.grid.network import Network
from jaxorpd.grid.pandapower import limits
from jaxorpd.grid.pandapower.checks import check_net, numbers
from jaxorpd.grid.pandapower.coordinates import bus_coordinates
from jaxorpd.grid.pandapower.document import Document
from jaxorpd.grid.pandapower.network import network_and_labels
from jaxorpd.grid.pandapower.offers import is_bank, offers_and_refusals
from jaxorpd.grid.pandapower.solved import solve
from jaxorpd.grid.pandapower.taps import as_ratio_taps
from jaxorpd.problem.study import Table
from jaxorpd.support.errors import InputError
from jaxorpd.support.text import one_line

_LOADS = ("load", "motor", "asymmetric_load")
_Changes = defaultdict[str, dict[int, dict[str, Any]]]


@dataclass(frozen=True)
class PandapowerSource:
    document: Document
    network: Network
    labels: Mapping[str, Table]

    def coordinates(self) -> Mapping[int | str, tuple[float, float]]:
        return bus_coordinates(self.document)

    def export(
        self, settings: Mapping[str, float], vm: list[float], va_deg: list[float], qg: list[float]
    ) -> dict[str, str]:
        changes: _Changes = defaultdict(dict)
        self._set_voltages(changes, settings, np.array(vm, float))
        self._set_shunts(changes, settings)
        self._set_sources(changes, settings)
        for name, value in settings.items():
            if name.startswith("tap:"):
                table, index = _element(name)
                changes[table][index] = {"tap_pos": _whole_if_close(value)}
        document = self.document.edited(changes)
        try:
            solved = solve(document.net(), document.origin)
            results = solved.results() if solved.converged else None
        except InputError:
            results = None
        return {"best.json": document.with_results(results).text()}

    def _set_voltages(
        self, changes: _Changes, settings: Mapping[str, float], vm: np.ndarray
    ) -> None:
        """Generators that share a node need one set-point: the voltage really held there."""
        generators = self.network.generators
        held = dict(zip(self.network.buses.node.tolist(), vm.tolist(), strict=True))
        wanted: dict[int, float] = {}
        for element, node in zip(generators.ids, generators.node.tolist(), strict=True):
            table, index = _element(str(element))
            if node < 0 or table == "xward":
                continue
            given = float(abs(self.network.nodes.start[node]))
            value = wanted.setdefault(node, settings.get(f"vg:{element}", given))
            if abs(held[node] - value) > SAME_VOLTAGE:
                value = held[node]
            if abs(value - given) > 1e-14:
                changes[table][index] = {"vm_pu": float(value)}

    def _set_sources(self, changes: _Changes, settings: Mapping[str, float]) -> None:
        """A setting is the Q after scaling."""
        frame = functools.cache(self.document.frame)
        for name, mvar in settings.items():
            if name.startswith("q:"):
                table, index = _element(name)
                changes[table][index] = {"q_mvar": mvar / float(frame(table).scaling[index])}

    def _set_shunts(self, changes: _Changes, settings: Mapping[str, float]) -> None:
        shunts, buses = self.document.frame("shunt"), self.document.frame("bus")
        banks = set(shunts.index[is_bank(shunts)])
        unused = max(shunts.index, default=-1) + 1
        for name, mvar in settings.items():
            if not name.startswith("qc:"):
                continue
            table, index = _element(name)
            if table == "shunt":
                changes[table][index] = _shunt_cells(shunts.loc[index], index in banks, mvar)
            elif mvar:
                new = {"bus": index, "name": name, "vn_kv": float(buses.vn_kv[index])}
                new |= {"q_mvar": -float(mvar), "p_mw": 0.0, "step": 1, "max_step": 1}
                new |= {"in_service": True, "step_dependency_table": False}
                changes["shunt"][unused] = {k: v for k, v in new.items() if k in shunts}
                unused += 1


def pandapower_case(source: Any, adjustments: Adjustments) -> Case:
    """``source`` is the path of a JSON file, or a net, which is left as it is."""
    document = Document.read(source) if isinstance(source, Path) else Document.of_net(source)
    net = document.net()
    check_net(net, document)
    origin = document.origin
    if changes := _adjusted_cells(net, adjustments, origin):
        document = document.edited(changes)
        net = document.net()
    solved = solve(net, origin)
    network, labels = network_and_labels(solved, limits.q_limits(net, "gen", origin), origin)
    name = source.stem if isinstance(source, Path) else one_line(net.name or "pandapower", 60)
    return Case(
        name,
        network,
        PandapowerSource(document, network, labels),
        *offers_and_refusals(solved, network),
        branch_names=tuple(map(str, network.branches.ids)),
        outputs=tuple(limits.fixed_outputs(solved, net, origin)),
        unused=tuple(limits.unused(net)),
        unchecked=tuple(limits.unchecked(solved, net, origin)),
    )


def _adjusted_cells(net: Any, adjustments: Adjustments, origin: str) -> dict[str, Any]:
    changes: dict[str, Any] = {
        name: as_ratio_taps(net[name], name, adjustments.named_controls)
        for name in ("trafo", "trafo3w")
    }
    if adjustments.load_scale != 1:
        changes |= {name: _scaled(net[name], adjustments.load_scale) for name in _LOADS}
    if adjustments.clip_q:
        changes["sgen"] = limits.sgens_within_q_limits(net, origin)
    return {name: rows for name, rows in changes.items() if rows}


def _scaled(loads: Any, factor: float) -> dict[int, dict[str, float]]:
    scaling = (numbers(loads, "scaling", 1.0) * factor).tolist()
    return {index: {"scaling": each} for index, each in zip(loads.index, scaling, strict=True)}


def _shunt_cells(shunt: Any, bank: bool, mvar: float) -> dict[str, Any]:
    stepped = bank and shunt.q_mvar != 0
    step = _whole_if_close(mvar / -shunt.q_mvar) if stepped else shunt.step
    if stepped and isinstance(step, int) and step >= 0:
        return {"step": step}
    return {"step": 1, "max_step": 1, "q_mvar": 0.0 - mvar, "p_mw": float(shunt.p_mw * step)}


def _element(name: str) -> tuple[str, int]:
    table, _, index = name.rpartition(":")[2].partition(".")
    return table, int(index)


def _whole_if_close(value: float) -> float:
    return round(value) if abs(value - round(value)) < 1e-9 else float(value)
