"""Unbalance, line loading and tables, from the solved flows of either back end."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxorpd.feeder.circuit import Element
from jaxorpd.feeder.planning.plans import Flows, Planning, Plans
from jaxorpd.problem.study import Table

_DEAD_VOLTS = 1.0


class PowerFlow(NamedTuple):
    """Under the nominal weather. A candidate that did not converge has NaN."""

    vm: Float[np.ndarray, "*pop node"]  # pu, as customers get it: to the neutral, phase or earth
    va_deg: Float[np.ndarray, "*pop node"]
    loss: Float[np.ndarray, "*pop"]  # kW
    taps: Int[np.ndarray, "*pop regulator"]
    unbalance: Float[np.ndarray, "*pop"]  # percent, at the worst three-phase bus
    loading: Float[np.ndarray, "*pop line"]  # percent of the normal rating
    converged: Bool[np.ndarray, "*pop"]


class _Lines(NamedTuple):
    """All lines, padded to the same number of conductors."""

    nodes: Int[np.ndarray, "line port"]
    admittance: Complex[np.ndarray, "line port port"]


class Measures:
    def __init__(self, planning: Planning) -> None:
        self.planning, self.circuit = planning, planning.circuit
        lines = {
            name: element
            for configuration in planning.configurations[::-1]
            for name, element in configuration.elements.items()
            if element.kind == "line"
        }
        order = [*self.circuit.elements, *self.circuit.switches]
        self.lines = [lines[name] for name in dict.fromkeys(order) if name in lines]
        self._position = {line.name: k for k, line in enumerate(self.lines)}
        self._width = max((line.nodes.shape[1] for line in self.lines), default=1)
        self._arrays: dict[int, _Lines] = {}

    def power_flow(self, plans: Plans, flows: Flows) -> PowerFlow:
        nodes = slice(self.circuit.given_nodes)
        voltages = np.where(flows.converged[:, :1], flows.voltages[:, 0], np.nan)
        served = self.circuit.service.per_unit(voltages)[:, nodes]
        return PowerFlow(
            vm=np.abs(served),
            va_deg=np.angle(served, deg=True),
            loss=np.where(flows.converged, flows.loss / 1e3, np.nan)[:, 0],
            taps=self.tap_numbers(flows.taps[:, 0]),
            unbalance=self.unbalance(voltages).max(axis=-1, initial=0),
            loading=np.array([self.loading(*each)[0] for each in one_by_one(plans, flows)]).reshape(
                len(voltages), -1
            ),
            converged=flows.converged[:, 0],
        )

    def tap_numbers(self, ratios: Float[np.ndarray, "*shape regulator"]) -> np.ndarray:
        regulators = self.circuit.regulators
        neutral, step = [r.neutral for r in regulators], [r.tap_step for r in regulators]
        return np.round((np.nan_to_num(ratios) - neutral) / step).astype(int)

    @cached_property
    def three_phase_buses(self) -> dict[str, list[int]]:
        circuit, found = self.circuit, {}
        for bus, nodes in circuit.bus_nodes.items():
            phases = {circuit.numbers[node]: node for node in nodes if circuit.at_voltage[node]}
            if {1, 2, 3} <= phases.keys():
                found[bus] = [phases[1], phases[2], phases[3]]
        return found

    def unbalance(self, voltages: Complex[np.ndarray, "*shape node"]) -> np.ndarray:
        """The lesser rotating sequence in percent of the greater, by three-phase bus."""
        nodes = np.array(list(self.three_phase_buses.values()), int).reshape(-1, 3)
        turns = np.exp(2j * np.pi / 3 * np.outer(range(3), (1, 2)))
        sequences = np.abs(voltages[..., nodes] @ turns)
        return 100 * sequences.min(axis=-1) / np.maximum(sequences.max(axis=-1), _DEAD_VOLTS)

    def loading(self, plan: Plans, flows: Flows) -> Float[np.ndarray, "weather line"]:
        """Of one plan: each line's largest current in percent of its rating, if it has one."""
        amps = np.abs(self._line_flows(plan, flows)[1]).max(axis=-1)
        ratings = np.array([line.amps if line.amps > 0 else np.inf for line in self.lines])
        return np.where(flows.converged[:, None], 100 * amps / ratings, np.nan)

    def transformer_loading(self, flows: Flows) -> Float[np.ndarray, "weather transformer"]:
        """Of one plan: the largest current in each first winding, in percent of its rating."""
        nodes, rows = self._first_windings
        ends = np.pad(flows.voltages, ((0, 0), (0, 1)))[:, nodes]
        loading = np.abs(np.einsum("tij,wtj->wti", rows, ends)).max(axis=-1, initial=0)
        for regulator, taps in zip(self.circuit.regulators, flows.taps.T, strict=True):
            if (transformer := self.circuit.elements[regulator.transformer]) in self.transformers:
                k, size = self.transformers.index(transformer), transformer.nodes.size
                for weather, tap in enumerate(taps):
                    amps = self.circuit.tapped_admittance(regulator, tap) @ ends[weather, k, :size]
                    loading[weather, k] = np.abs(amps[: transformer.phases]).max()
        return 100 * loading / [each.amps for each in self.transformers]

    @cached_property
    def transformers(self) -> list[Element]:
        """Those that have a rating."""
        return [each for each in self.circuit.elements.values() if each.delta and each.amps > 0]

    @cached_property
    def _first_windings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each transformer's nodes, and the rows of its admittance that give its phase currents."""
        width = max((each.nodes.size for each in self.transformers), default=0)
        phases = max((each.phases for each in self.transformers), default=0)
        nodes = np.zeros((len(self.transformers), width), int)
        rows = np.zeros((len(nodes), phases, width), complex)
        for k, each in enumerate(self.transformers):
            nodes[k, : each.nodes.size] = each.nodes.ravel()
            rows[k, : each.phases, : each.nodes.size] = each.admittance[: each.phases]
        return nodes, rows

    def tables(self, plan: Plans, flows: Flows) -> dict[str, Table]:
        """Of one plan, under the first weather."""
        circuit, voltages = self.circuit, flows.voltages[0]
        names = [node.rpartition(".")[0] for node in circuit.nodes[: circuit.given_nodes]]
        unbalance = dict(zip(self.three_phase_buses, self.unbalance(voltages), strict=True))
        shown, service = slice(len(names)), circuit.service
        served = service.per_unit(voltages)[shown]
        ends, currents = (each[0] for each in self._line_flows(plan, flows))
        power = (ends * currents.conj()).reshape(len(self.lines), 2, self._width).sum(axis=2) / 1e3
        tables = {
            "buses": {
                "bus": [circuit.bus_name(bus) for bus in names],
                "phase": circuit.numbers[shown],
                "base_kv": service.volts[shown] / 1e3,
                "vm": np.abs(served),
                "va_deg": np.angle(served, deg=True),
                "unbalance": [unbalance.get(bus, np.nan) for bus in names],
                "measured_to": np.append(circuit.numbers, 0)[service.reference[shown]],
                "vm_to_earth": (np.abs(voltages) / circuit.base_volts)[shown],
            },
            "lines": {
                "line": [circuit.element_name(line.name) for line in self.lines],
                "from": [circuit.bus_name(line.buses[0]) for line in self.lines],
                "to": [circuit.bus_name(line.buses[1]) for line in self.lines],
                "p_kw": power[:, 0].real,
                "q_kvar": power[:, 0].imag,
                "loss_kw": power.real.sum(axis=1),
                "amps": np.abs(currents).max(axis=-1),
                "loading": self.loading(plan, flows)[0],
            },
            "regulators": {
                "transformer": [circuit.element_name(r.transformer) for r in circuit.regulators],
                "tap": self.tap_numbers(flows.taps[0]),
                "ratio": flows.taps[0],
                "locked": self.planning.configurations[plan.configuration].locked,
            },
            "capacitors": {
                "capacitor": [
                    circuit.element_name(each.capacitor.name) for each in circuit.capacitor_controls
                ],
                "closed": flows.closed[0],
            },
        }
        return {
            name: {key: cells(column) for key, column in table.items()}
            for name, table in tables.items()
            if len(next(iter(table.values())))
        }

    def _line_flows(self, plan: Plans, flows: Flows) -> tuple[np.ndarray, np.ndarray]:
        """The voltage at, and the current into, each port of each line: [weather, line, port]."""
        configuration = int(plan.configuration)
        if configuration not in self._arrays:
            self._arrays[configuration] = self._padded(
                self.planning.configurations[configuration].elements
            )
        nodes, admittance = self._arrays[configuration]
        ends = np.pad(flows.voltages, ((0, 0), (0, 1)))[:, nodes]
        for unit, index in enumerate(plan.upqc_line):
            site = self.planning.upqc_lines[index]
            ports = site.terminal * self._width + np.arange(len(site.acts))
            ends[:, self._position[site.line.name], ports] += flows.boost[:, unit, : len(ports)]
        return ends, np.einsum("lij,wlj->wli", admittance, ends)

    def _padded(self, elements: dict[str, Element]) -> _Lines:
        nodes = np.zeros((len(self.lines), 2 * self._width), int)
        admittance = np.zeros((*nodes.shape, nodes.shape[1]), complex)
        for k, name in enumerate(self._position):
            if line := elements.get(name):
                ports = (np.arange(line.nodes.shape[1]) + np.array([[0], [self._width]])).ravel()
                nodes[k, ports], admittance[k, ports[:, None], ports] = (
                    line.nodes.ravel(),
                    line.admittance,
                )
        return _Lines(nodes, admittance)


def one_by_one(plans: Plans, flows: Flows) -> list[tuple[Plans, Flows]]:
    """Each plan with its flows, without the population's axis."""
    rows = zip(zip(*plans, strict=True), zip(*flows, strict=True), strict=True)
    return [(Plans(*plan), Flows(*flow)) for plan, flow in rows]


def cells(column: object) -> list:
    """A table's column, with None for a number that is not finite."""
    values = np.asarray(column).tolist()
    return [None if isinstance(v, float) and not np.isfinite(v) else v for v in values]
