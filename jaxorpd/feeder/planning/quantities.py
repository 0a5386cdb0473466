"""Loading, unbalance and reverse flow, for searches and reports alike. In NumPy or in JAX."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxorpd.feeder.circuit import GROUND, Element
from jaxorpd.feeder.planning.plans import Flows, Planning, Plans
from jaxorpd.feeder.planning.topology import Supply
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.three_phase.devices import squared

_DEAD_VOLTS = 1.0


class SolvedFlows(NamedTuple):
    """Solved flows along the last axis, with what their plans changed in the network."""

    voltages: Complex[Any, "node flow"]  # the last node is the earth
    is_open: Bool[Any, "switch flow"]
    taps: Float[Any, "regulator flow"]
    upqc_line: Int[Any, "upqc flow"]
    boost: Complex[Any, "upqc conductor flow"]

    @classmethod
    def of(cls, plans: Plans, flows: Flows) -> "SolvedFlows":
        """Take the flows of one plan or of many. Those of a plan stay together."""
        weathers, axes = flows.loss.shape[-1], flows.loss.ndim

        def by_flow(array: np.ndarray, axes: int) -> np.ndarray:
            flat = array.reshape(int(np.prod(array.shape[:axes])), *array.shape[axes:])
            return np.moveaxis(flat, 0, -1)

        is_open, lines = (
            by_flow(each, axes - 1).repeat(weathers, axis=-1)
            for each in (plans.is_open, plans.upqc_line)
        )
        voltages = np.pad(by_flow(flows.voltages, axes), ((0, 1), (0, 0)))
        return cls(voltages, is_open, by_flow(flows.taps, axes), lines, by_flow(flows.boost, axes))


class LineLoading:
    """The loading of all lines, which are padded to the same number of conductors."""

    nodes: Int[np.ndarray, "port line"]
    admittance: Complex[np.ndarray, "2 port port line"]  # when closed, and when open
    switch: Int[np.ndarray, " line"]  # its index among the switches, or their count if it is none
    amps: Float[np.ndarray, " line"]  # infinite without a rating
    upqc_places: Int[np.ndarray, "2 site"]  # the line, and the first port at the near end

    def __init__(self, planning: Planning) -> None:
        circuit, number = planning.circuit, {name: k for k, name in enumerate(planning.switches)}
        states = zip(planning.switches, planning.are_open.T, strict=True)
        closable = [name for name, is_open in states if planning.zone_graph or not is_open.all()]
        used = circuit.elements | {name: circuit.switches[name] for name in closable}
        order = dict.fromkeys([*circuit.elements, *circuit.switches])
        lines = [used[name] for name in order if name in used and used[name].kind == "line"]
        width = max((line.nodes.shape[1] for line in lines), default=1)
        self.names = [circuit.element_name(line.name) for line in lines]
        self.buses = [line.buses for line in lines]
        self.nodes = np.full((2 * width, len(lines)), GROUND)
        self.admittance = np.zeros((2, 2 * width, *self.nodes.shape), complex)
        for k, line in enumerate(lines):
            ports = (np.arange(line.nodes.shape[1]) + np.array([[0], [width]])).ravel()
            self.nodes[ports, k] = line.nodes.ravel()
            self.admittance[0, ports[:, None], ports, k] = line.admittance
            if line.name in number and (left := circuit.when_open(line.name)):
                self.admittance[1, ports[:, None], ports, k] = left.admittance
        self.switch = np.array([number.get(line.name, len(number)) for line in lines], int)
        self.amps = np.array([line.amps if line.amps > 0 else np.inf for line in lines])
        place = {line.name: k for k, line in enumerate(lines)}
        places = [(place[each.line.name], each.terminal * width) for each in planning.upqc_lines]
        self.upqc_places = np.array(places, int).reshape(-1, 2).T

    def __call__(self, solved: SolvedFlows) -> Float[Any, "line flow"]:
        """Each line's largest current in percent of its rating."""
        return _largest(self.flows(solved)[1]) * (100 / self.amps[:, None])

    def flows(self, solved: SolvedFlows) -> tuple[Complex[Any, "port line flow"], ...]:
        """The voltage at each port, and the current into it."""
        xp, ends = namespace(solved.voltages), solved.voltages[self.nodes]
        ports, lines = (np.arange(count)[:, None] for count in self.nodes.shape)
        for site, boost in zip(solved.upqc_line, solved.boost, strict=True):
            line, first = xp.asarray(self.upqc_places)[:, site]
            by_port = sum(xp.where(ports == first + k, each, 0) for k, each in enumerate(boost))
            ends = ends + xp.where(lines == line, xp.asarray(by_port)[:, None], 0)
        closed, opened = self.admittance
        is_open = xp.pad(solved.is_open, ((0, 1), (0, 0)))[self.switch]
        charging = _product(opened, ends) if opened.any() else 0
        return ends, xp.where(is_open, charging, _product(closed, ends))


class TransformerLoading:
    """The loading of the transformers that have a rating."""

    nodes: Int[np.ndarray, "port transformer"]
    admittance: Complex[np.ndarray, "phase port transformer"]  # gives the first winding's currents
    regulator: Int[np.ndarray, "port transformer"]  # whose tap scales the port, or their count
    taps: Float[np.ndarray, " regulator"]  # at which the admittances hold
    amps: Float[np.ndarray, " transformer"]

    def __init__(self, planning: Planning) -> None:
        circuit, regulators = planning.circuit, planning.circuit.regulators
        rated = [each for each in circuit.elements.values() if each.delta and each.amps > 0]
        phases = max((each.phases for each in rated), default=1)
        width = max((each.nodes.size for each in rated), default=1)
        self.names = [circuit.element_name(each.name) for each in rated]
        self.nodes = np.full((width, len(rated)), GROUND)
        self.admittance = np.zeros((phases, *self.nodes.shape), complex)
        self.regulator = np.full(self.nodes.shape, len(regulators))
        number = {each.transformer: k for k, each in enumerate(regulators)}
        for k, each in enumerate(rated):
            ports, block = slice(each.nodes.size), each.admittance
            if each.name in number:
                regulator = regulators[number[each.name]]
                self.regulator[np.flatnonzero(circuit.tapped(regulator)), k] = number[each.name]
                block = circuit.tapped_admittance(regulator, regulator.tap)
            self.nodes[ports, k] = each.nodes.ravel()
            self.admittance[: each.phases, ports, k] = block[: each.phases]
        self.taps = np.array([each.tap for each in regulators])
        self.amps = np.array([each.amps for each in rated])

    def __call__(self, solved: SolvedFlows) -> Float[Any, "transformer flow"]:
        """The largest current in each first winding, in percent of its rating."""
        xp, ratios = namespace(solved.voltages), self.taps[:, None] / solved.taps
        scale = xp.pad(ratios, ((0, 1), (0, 0)), constant_values=1.0)[self.regulator]
        currents = _product(self.admittance, solved.voltages[self.nodes] * scale)
        return _largest(currents * scale[: len(currents)]) * (100 / self.amps[:, None])


class Unbalance:
    """The voltage unbalance of the three-phase buses."""

    nodes: Int[np.ndarray, "3 bus"]

    def __init__(self, planning: Planning) -> None:
        circuit, found = planning.circuit, {}
        live = set(Supply(circuit, planning.switches).needed())  # Dead phases have induced volts.
        for bus, nodes in circuit.bus_nodes.items():
            energised = [node for node in nodes if circuit.service.is_energised[node]]
            phases = {circuit.numbers[node]: node for node in energised if node in live}
            if {1, 2, 3} <= phases.keys():
                found[circuit.bus_name(bus)] = [phases[1], phases[2], phases[3]]
        self.names = list(found)
        self.nodes = np.array(list(found.values()), int).reshape(-1, 3).T

    def __call__(self, solved: SolvedFlows) -> Float[Any, "bus flow"]:
        """The negative sequence in percent of the positive, whichever way the phases turn."""
        xp, turns = namespace(solved.voltages), np.exp(2j * np.pi / 3 * np.outer((1, 2), range(3)))
        one, other = abs(_product(turns[..., None], solved.voltages[self.nodes]))
        return 100 * xp.minimum(one, other) / xp.maximum(xp.maximum(one, other), _DEAD_VOLTS)


class ReverseFlow:
    """The reverse flow at the buses that have a voltage source."""

    nodes: Int[np.ndarray, "port bus"]
    admittance: Complex[np.ndarray, "port port bus"]
    currents: Complex[np.ndarray, "port bus"]  # of their Norton equivalents

    def __init__(self, planning: Planning) -> None:
        circuit, by_bus = planning.circuit, dict[str, list[Element]]()
        for source in circuit.sources:
            by_bus.setdefault(source.buses[0], []).append(source)
        joined = [_joined(sources) for sources in by_bus.values()]
        self.names = list(map(circuit.bus_name, by_bus))
        self.nodes = np.full((max(len(ports) for ports, _ in joined), len(joined)), GROUND)
        self.admittance = np.zeros((len(self.nodes), *self.nodes.shape), complex)
        for k, (ports, block) in enumerate(joined):
            self.nodes[: len(ports), k] = ports
            self.admittance[: len(ports), : len(ports), k] = block
        self.currents = np.append(circuit.source_currents, 0)[self.nodes]

    def __call__(self, solved: SolvedFlows) -> Float[Any, "bus flow"]:
        """The kW that flow back into the sources, summed over the phases."""
        ends = solved.voltages[self.nodes]
        currents = _product(self.admittance, ends) - self.currents[..., None]
        return (ends * currents.conj()).real.sum(axis=0) / 1e3


Quantity = LineLoading | TransformerLoading | Unbalance | ReverseFlow


class Quantities:
    """The quantities that limits and reports read, each prepared when it is first needed."""

    def __init__(self, planning: Planning) -> None:
        self.planning = planning

    line_loading = cached_property(lambda self: LineLoading(self.planning))
    transformer_loading = cached_property(lambda self: TransformerLoading(self.planning))
    unbalance = cached_property(lambda self: Unbalance(self.planning))
    reverse_flow = cached_property(lambda self: ReverseFlow(self.planning))


def _joined(sources: list[Element]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of some sources, and their admittance among them."""
    nodes = np.unique(np.concatenate([each.nodes.ravel() for each in sources]))
    places = [each.nodes.reshape(-1, 1) == nodes for each in sources]
    blocks = [at.T @ each.admittance @ at for at, each in zip(places, sources, strict=True)]
    return nodes, np.sum(blocks, axis=0)


def _product(
    matrices: Complex[np.ndarray, "row port item"], ends: Complex[Any, "port item flow"]
) -> Complex[Any, "row item flow"]:
    return sum(ends[k] * matrices[:, k, :, None] for k in range(len(ends)))


def _largest(currents: Complex[Any, "port item flow"]) -> Float[Any, "item flow"]:
    return namespace(currents).sqrt(squared(currents).max(axis=0))
