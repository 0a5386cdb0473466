"""Where new units can be connected."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxorpd.feeder.circuit import GROUND, Circuit, Configuration, Element
from jaxorpd.feeder.planning.topology import Feed, feed_tree
from jaxorpd.feeder.planning.zones import ZoneGraph


@dataclass(frozen=True)
class ShuntSite:
    """Where a PV unit or a capacitor connects: on a bus's phases, or between them in delta."""

    bus: str
    nodes: tuple[int, ...]
    delta: bool
    neutral: int  # of a unit in star; may be ``GROUND``
    volts: float  # rated, across each of its pairs

    @property
    def pairs(self) -> list[tuple[int, int]]:
        if not self.delta:
            return [(node, self.neutral) for node in self.nodes]
        pairs = list(zip(self.nodes, [*self.nodes[1:], self.nodes[0]], strict=True))
        return pairs if len(pairs) == 3 else pairs[:1]


@dataclass(frozen=True)
class UpqcLine:
    """Where a UPQC connects: the end of a line that is nearer the source."""

    line: Element
    terminal: int
    acts: tuple[bool, ...]  # by conductor: true for a phase, and false for a neutral
    neutral: int  # what its phases are measured and compensated against; may be ``GROUND``
    volts: float

    @property
    def ports(self) -> list[int]:
        """The line's conductors at this end, and then at the other."""
        return np.roll(np.arange(self.line.nodes.size), self.terminal * len(self.acts)).tolist()


class Sites:
    """The possible sites of a feeder, by bus in depth-first order."""

    def __init__(
        self,
        circuit: Circuit,
        configurations: Sequence[Configuration],
        given: int,
        graph: ZoneGraph | None,
    ) -> None:
        self.circuit, service = circuit, circuit.service
        trees = [feed_tree(circuit, each.elements.values()) for each in configurations]
        self._tree = trees[given]
        self._barred = {name for each in configurations for name in each.open}
        self._barred |= set(graph.names if graph else ())
        self._barred |= {control.monitored for control in circuit.capacitor_controls}
        self.shunts: dict[str, ShuntSite] = {}
        self.upqc: dict[str, list[UpqcLine]] = {}  # by configuration, or by the zone's entry
        for bus, feed in self._tree.items():
            nodes = [node for node in circuit.bus_nodes[bus] if service.is_energised[node]][:3]
            delta = bus in service.delta_volts
            if len(nodes) >= (2 if delta else 1):
                volts = service.delta_volts[bus] if delta else service.volts[nodes[0]]
                neutral = GROUND if delta else int(service.reference[nodes[0]])
                self.shunts[bus] = ShuntSite(bus, tuple(nodes), delta, neutral, float(volts))
            if nodes and self._takes_upqc(feed):
                lines = [line for tree in trees if (line := self._feeding_line(tree, bus))]
                if len(lines) == len(trees):
                    self.upqc[bus] = self._by_entry(graph, bus, *lines) if graph else lines

    def usual(self, buses: Mapping[str, object]) -> list[str]:
        """The default buses: those at the main voltage, which has most of its three-phase buses."""
        level = {
            bus: round(self.circuit.base_volts[site.nodes[0]])
            for bus, site in self.shunts.items()
            if self._tree[bus].upstream is not None
        }
        count = Counter(level.values())
        three_phase = Counter(level[bus] for bus in level if len(self.shunts[bus].nodes) == 3)
        main = max(count, key=lambda volts: (three_phase[volts], count[volts]), default=None)
        return [bus for bus in buses if bus in level and level[bus] == main]

    def _by_entry(self, graph: ZoneGraph, bus: str, given: UpqcLine) -> list[UpqcLine]:
        """The UPQC's line for each entry. If none in the zone feeds the bus, it keeps ``given``."""
        beyond = given.line.buses[given.terminal]
        return [
            self._feeding_line(tree, bus) or self._feeding_line(tree, beyond) or given
            for tree in graph.trees
        ]

    def _takes_upqc(self, feed: Feed) -> bool:
        line = feed.element
        plain = line.kind == "line" and not line.is_switch and line.name not in self._barred
        in_star = feed.upstream not in self.circuit.service.delta_volts
        return plain and in_star and bool(line.closed.all())

    def _feeding_line(self, tree: Mapping[str, Feed], bus: str) -> UpqcLine | None:
        """The line that feeds a bus or, if a switch or transformer does, the next one upstream."""
        feed = tree.get(bus)
        while feed and feed.upstream is not None:
            if self._takes_upqc(feed):
                terminal = feed.element.buses.index(feed.upstream)
                near = feed.element.nodes[terminal]
                acts = self.circuit.service.is_energised[near] & (near != GROUND)
                if not acts.any():
                    return None
                service, phase = self.circuit.service, near[acts][0]
                neutral, volts = int(service.reference[phase]), float(service.volts[phase])
                return UpqcLine(feed.element, terminal, tuple(acts.tolist()), neutral, volts)
            feed = tree[feed.upstream]
        return None
