"""The graph of a feeder's zones, which describes switch states that are too many to list.

What cannot be switched joins the buses into zones. A state feeds each zone through one switch that
supplies all of its phases, so the states are the spanning trees of a graph. A switch that is too
narrow to feed one of its zones, as at the start of a lateral, joins the other zone to the source.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxorpd.feeder.circuit import Circuit, Element
from jaxorpd.feeder.planning.topology import NO_STATE, Feed, Supply, feed_tree, joins
from jaxorpd.problem.radial import MOST_SWITCHES, Radial, Switch, UnionFind
from jaxorpd.support.errors import InputError
from jaxorpd_kernels.arrays import namespace, while_loop

SOURCE = 0  # the zone of all sources, and of all that no switch reaches


class Entry(NamedTuple):
    """An end of a switch through which a whole zone can be fed."""

    switch: Element
    terminal: int
    nodes: list[int]
    upstream: int  # the zone that must be fed first


@dataclass(frozen=True, eq=False)
class ZoneGraph:
    circuit: Circuit
    radial: Radial
    names: tuple[str, ...]  # of its switches, as line.name
    zone_of: dict[str, int]  # by bus
    entries: tuple[list[Entry], ...]  # by zone

    @classmethod
    def of(cls, circuit: Circuit, listed: Sequence[str]) -> "ZoneGraph | None":
        """The graph of the switches that can move, or None if there are none."""
        if len(listed) > MOST_SWITCHES:
            raise InputError(f"{len(listed):,} switches are more than {MOST_SWITCHES:,}")
        names, live = _movable(circuit, listed)
        while names:
            zone_of, entries = _zones(circuit, names, live)
            if essential := _essential(circuit, names, entries):
                names = [name for name in names if name not in essential]
                continue
            radial = _radial(circuit, names, entries)
            if len(radial.switches) == len(names):
                return cls(circuit, radial, tuple(names), zone_of, entries)._checked()
            names = [each.aliases[0] for each in radial.switches]
        return None

    def feeding_entries(self, is_open: Bool[Any, "switch pop"]) -> Int[Any, "zone pop"]:
        """Through which of its entries each zone is fed."""
        xp, (switches, upstream) = namespace(is_open), self._entry_tables
        closed = xp.pad(~is_open, ((0, 1), (0, 0)))[switches]
        numbers = np.arange(len(switches), dtype=np.int32)[:, None, None]

        def spread(state: tuple[Any, Any]) -> tuple[Any, Any]:
            entry = state[1]
            offered = xp.where(closed & (entry >= 0)[upstream], numbers, -1).max(axis=0)
            return ((entry < 0) & (offered >= 0)).any(), xp.where(entry < 0, offered, entry)

        start = xp.zeros(closed.shape[1:], np.int32) - (np.arange(len(self.entries)) > 0)[:, None]
        entry = while_loop(xp, lambda state: state[0], spread, (xp.ones((), bool), start))[1]
        return xp.maximum(entry, 0)

    @cached_property
    def trees(self) -> list[dict[str, Feed]]:
        """For each n, how the buses are reached if every zone is fed through its n-th entry."""
        fixed, trees = _fixed(self.circuit, self.names), []
        for n in range(self.most_entries):
            entries = [each[min(n, len(each) - 1)] for each in self.entries if each]
            roots = {each.switch.buses[each.terminal]: each.switch for each in entries}
            trees.append(feed_tree(self.circuit, fixed, roots))
        return trees

    @property
    def most_entries(self) -> int:
        return max(1, *map(len, self.entries))

    def locks(
        self, given: Bool[np.ndarray, " regulator"], acting: bool
    ) -> Bool[np.ndarray, "entry regulator"]:
        """Whether each regulator is locked when its zone is fed through each entry."""
        locks = np.tile(given, (self.most_entries, 1))
        supply = Supply(self.circuit, self.names)
        for k, regulator in enumerate(self.circuit.regulators):
            entries = self.entries[zone := self.regulator_zones[k]]
            if acting and entries and self.circuit.can_run_away(regulator):
                ends = [each.nodes for each in entries]
                senses_own_zone = self.zone_of[self.circuit.bus_of(regulator.sensed.max())] == zone
                sensed = regulator.sensed if senses_own_zone else regulator.local
                locks[: len(ends), k] = supply.fed_backwards_from(regulator, sensed, ends)
        return locks

    @cached_property
    def regulator_zones(self) -> Int[np.ndarray, " regulator"]:
        transformers = (self.circuit.elements[each.transformer] for each in self.circuit.regulators)
        return np.array([self.zone_of[each.buses[0]] for each in transformers], int)

    @cached_property
    def _entry_tables(self) -> Int[np.ndarray, "2 entry zone"]:
        """Each entry's switch and upstream zone. Padding has the count of switches as its index."""
        number = {name: k for k, name in enumerate(self.names)}
        tables = np.zeros((2, self.most_entries, len(self.entries)), int)
        tables[0] = len(number)
        for zone, entries in enumerate(self.entries):
            for k, entry in enumerate(entries):
                tables[:, k, zone] = number[entry.switch.name], entry.upstream
        return tables

    def _checked(self) -> "ZoneGraph":
        """Refuse a meshed feeder that needs its mesh to supply all of its phases."""
        supply = Supply(self.circuit, self.names)
        closed = ~self.radial.are_open(np.zeros((self.radial.count, 1)))
        if not supply.live(closed.T)[0, supply.needed()].all():
            raise InputError(NO_STATE)
        return self


def _movable(circuit: Circuit, listed: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The switches between live buses that no capacitor control monitors, and the live phases."""
    supply = Supply(circuit, listed)
    live = np.append(supply.live([supply.given])[0], False) & circuit.is_phase
    if dead := [node for node in supply.needed() if not live[node]]:
        raise InputError(
            f"with so many switches, the feeder as given must supply every load that they can "
            f"reach, but it leaves {circuit.node_name(dead[0])} dead. Close a switch to it in the "
            "network, or leave that switch off the list"
        )
    monitored = {control.monitored for control in circuit.capacitor_controls}
    names = [name for name in listed if live[circuit.switches[name].nodes].any(axis=1).all()]
    return [name for name in names if name not in monitored], live


def _fixed(circuit: Circuit, names: Sequence[str]) -> list[Element]:
    switches = set(names)
    return [each for name, each in circuit.elements.items() if name not in switches]


def _zones(
    circuit: Circuit, names: Sequence[str], live: Bool[np.ndarray, " node+1"]
) -> tuple[dict[str, int], tuple[list[Entry], ...]]:
    zone_of = _zone_by_bus(circuit, names)
    needed: dict[int, list[int]] = {}
    for bus, at_bus in circuit.bus_nodes.items():
        needed.setdefault(zone_of[bus], []).extend(node for node in at_bus if live[node])
    ends = [(circuit.switches[name], terminal) for name in names for terminal in (0, 1)]
    nodes = [each.nodes[end][live[each.nodes[1 - end]]].tolist() for each, end in ends]
    zones = [zone_of[each.buses[end]] for each, end in ends]
    whole = Supply(circuit, names).feeds_all(nodes, [needed[zone] for zone in zones])
    whole &= np.not_equal(zones, SOURCE)
    entries: tuple[list[Entry], ...] = tuple([] for _ in range(max(zones) + 1))
    for k in np.flatnonzero(whole):
        other = k ^ 1  # the other end of the same switch
        if zones[k] != zones[other]:
            upstream = zones[other] if whole[other] else SOURCE
            entries[zones[k]].append(Entry(*ends[k], nodes[k], upstream))
    return zone_of, entries


def _zone_by_bus(circuit: Circuit, names: Sequence[str]) -> dict[str, int]:
    number = {bus: k for k, bus in enumerate(circuit.bus_nodes, 1)}
    parts = UnionFind(len(number) + 1)
    for source in circuit.sources:
        parts.join(SOURCE, number[source.buses[0]])
    for element in _fixed(circuit, names):
        for bus in element.buses[1:] if joins(circuit, element) else ():
            parts.join(number[element.buses[0]], number[bus])
    roots = [parts.root(number[bus]) for name in names for bus in circuit.switches[name].buses]
    zones = {root: zone for zone, root in enumerate(dict.fromkeys([SOURCE, *roots]))}
    return {bus: zones.get(parts.root(k), SOURCE) for bus, k in number.items()}


def _essential(circuit: Circuit, names: Sequence[str], entries: Sequence[list[Entry]]) -> set[str]:
    """The closed switches that feed only a part of a zone, such as one for each phase."""
    supply = Supply(circuit, names)
    given, *without = supply.live([supply.given, *(supply.given & ~np.eye(len(names), dtype=bool))])
    whole = {(each.switch.name, each.terminal) for zone in entries for each in zone}
    return {
        name
        for name, live in zip(names, without, strict=True)
        for terminal, nodes in enumerate(circuit.switches[name].nodes)
        if (name, terminal) not in whole
        and (given[nodes] & ~live[nodes] & circuit.is_phase[nodes]).any()
    }


def _radial(circuit: Circuit, names: Sequence[str], entries: Sequence[list[Entry]]) -> Radial:
    """A switch that can feed neither of its zones is a loop of its own, and so always open."""
    ends = dict.fromkeys(names, (SOURCE, SOURCE))
    for zone, some in enumerate(entries):
        ends |= {each.switch.name: (each.upstream, zone) for each in some}
    switches = [
        Switch(circuit.element_name(name), ends[name], not circuit.is_closed(name), (name,))
        for name in names
    ]
    return Radial.of(len(entries), [SOURCE], np.zeros((0, 2), int), switches)
