"""Which nodes a source reaches, conductor by conductor, and so which switch states are valid.

A set of switch states is one Python integer with a bit for each, so that one pass over the feeder
answers for all of them.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxorpd.feeder.circuit import GROUND, Circuit, Element, Regulator
from jaxorpd.problem.radial import UnionFind

NO_STATE = "no state of the listed switches is radial and feeds every load"

Closed = tuple[bool, ...]  # by switch
NodeLists = Sequence[list[int]]


class _Rule(NamedTuple):
    """Through ``element``, ``reached`` are live if all of ``needed`` are."""

    element: str
    needed: list[int]
    reached: list[int]


class Supply:
    """Finds which nodes are live, for any states of ``switches`` and with all else as given."""

    def __init__(self, circuit: Circuit, switches: Sequence[str]) -> None:
        self.circuit, self.switches = circuit, tuple(switches)
        self.given: Closed = tuple(map(circuit.is_closed, switches))
        self.elements = circuit.elements | {name: circuit.switches[name] for name in switches}
        self.rules: list[list[_Rule]] = [[] for _ in circuit.nodes]
        for element in self.elements.values():
            for rule in _rules(element, circuit.is_phase):
                for node in rule.needed:
                    self.rules[node].append(rule)

    def live(self, states: Sequence[Closed] | np.ndarray) -> Bool[np.ndarray, "state node"]:
        fed = self._reach(*self._masks(states))
        return np.array([_unpacked(bits, len(states)) for bits in fed]).T

    def needed(self) -> list[int]:
        """The nodes that must stay live: all that is live as given, and every load that can be."""
        given, most = self.live([self.given, (True,) * len(self.switches)])
        loads = self.circuit.load_nodes[self.circuit.load_nodes != GROUND]
        given[loads] |= most[loads]
        return np.flatnonzero(given & self.circuit.is_phase[:-1]).tolist()

    def valid_states(self) -> list[Closed]:
        """The states that feed every needed node, and in which no switch closes a loop."""
        count = len(self.switches)
        states = (np.arange(2**count)[:, None] >> np.arange(count)) & 1 > 0
        closed, all_states = self._masks(states)
        fed, valid = self._reach(closed, all_states), all_states
        for node in self.needed():
            valid &= fed[node]
        for k, name in enumerate(self.switches):
            for near, far in self.elements[name].nodes.T:
                if self.circuit.is_phase[[near, far]].all():
                    # If both ends are live with it open, closing it (state + 2^k) makes a loop.
                    valid &= ~((fed[near] & fed[far] & ~closed[name]) << 2**k)
        return [tuple(row) for row in states[_unpacked(valid, len(states))].tolist()]

    def on_loops(self) -> list[str]:
        """The switches that could be open, with all others closed, and leave nothing dead."""
        if not self.switches:
            return []
        live = self.live(~np.eye(len(self.switches), dtype=bool))
        ends = [self.elements[name].nodes.ravel() for name in self.switches]
        needed = self.needed()
        return [
            name
            for k, name in enumerate(self.switches)
            if live[k, needed].all() and live[k, ends[k][self.circuit.is_phase[ends[k]]]].all()
        ]

    def fed_backwards(self, regulator: Regulator, states: Sequence[Closed]) -> np.ndarray:
        """In which states the side that a regulator measures is the side of the source."""
        closed, all_states = self._masks(states)
        fed = self._reach(closed | {regulator.transformer: 0}, all_states)
        return self._backwards(regulator, regulator.sensed, fed, len(states))

    def fed_backwards_from(
        self, regulator: Regulator, sensed: np.ndarray, ends: NodeLists
    ) -> Bool[np.ndarray, " end"]:
        """As ``fed_backwards`` with all switches open, for a supply at each of ``ends`` in turn."""
        fed = self._reach_from(ends, [*self.switches, regulator.transformer])
        return self._backwards(regulator, sensed, fed, len(ends))

    def feeds_all(self, ends: NodeLists, needed: NodeLists) -> Bool[np.ndarray, " end"]:
        """Whether a supply at each of ``ends`` reaches its ``needed``, with all switches open."""
        fed = self._reach_from(ends, self.switches)
        return np.array([bool(_all_fed(fed, nodes, 1 << k)) for k, nodes in enumerate(needed)])

    def _backwards(
        self, regulator: Regulator, sensed: np.ndarray, fed: list[int], count: int
    ) -> Bool[np.ndarray, " state"]:
        def all_live(nodes: np.ndarray) -> int:
            return _all_fed(fed, nodes[self.circuit.is_phase[nodes]], 2**count - 1)

        whole = all_live(self.elements[regulator.transformer].nodes.ravel())
        return _unpacked(all_live(sensed.ravel()) & ~whole, count)

    def _masks(self, states: Sequence[Closed] | np.ndarray) -> tuple[dict[str, int], int]:
        columns = np.array(states, bool).reshape(len(states), len(self.switches)).T
        packed = [int.from_bytes(np.packbits(c, bitorder="little"), "little") for c in columns]
        return dict(zip(self.switches, packed, strict=True)), 2 ** len(states) - 1

    def _reach(self, closed: Mapping[str, int], all_states: int) -> list[int]:
        fed = [0] * len(self.circuit.nodes)
        for node in (n for e in self.circuit.sources for n in e.nodes.ravel() if n != GROUND):
            fed[node] = all_states
        return self._spread(fed, closed, all_states)

    def _reach_from(self, ends: NodeLists, cut: Iterable[str]) -> list[int]:
        fed = [0] * len(self.circuit.nodes)
        for k, nodes in enumerate(ends):
            for node in set(nodes) - {GROUND}:
                fed[node] |= 1 << k
        return self._spread(fed, dict.fromkeys(cut, 0), 2 ** len(ends) - 1)

    def _spread(self, fed: list[int], closed: Mapping[str, int], all_states: int) -> list[int]:
        waiting = deque(node for node, states in enumerate(fed) if states)
        while waiting:
            for rule in self.rules[waiting.popleft()]:
                states = _all_fed(fed, rule.needed, closed.get(rule.element, all_states))
                for node in rule.reached:
                    if states & ~fed[node]:
                        fed[node] |= states
                        waiting.append(node)
        return fed


class Feed(NamedTuple):
    """How a bus is reached from a source."""

    element: Element
    upstream: str | None  # the bus before it; None at a source


def joins(circuit: Circuit, element: Element) -> bool:
    """Whether an element passes any phase from one bus to another."""
    return element.is_series and bool((element.closed & circuit.is_phase[element.nodes[0]]).any())


def line_on_a_loop(circuit: Circuit, switches: Iterable[str]) -> str | None:
    """A line on a loop that has no switch, if there is one. Parallel lines count as one."""
    parts, free = UnionFind(len(circuit.nodes)), set(switches)
    for name, line in circuit.elements.items():
        is_fixed = line.kind == "line" and name not in free
        for ends in line.nodes.T[line.closed].tolist() if is_fixed else ():
            if circuit.is_phase[ends].all() and not parts.link(*ends):
                return name
    return None


def feed_tree(
    circuit: Circuit, elements: Iterable[Element], roots: Mapping[str, Element] | None = None
) -> dict[str, Feed]:
    """A tree over the buses that ``elements`` join to a source or a root, in depth-first order."""
    attached: dict[str, list[Element]] = {}
    for element in elements:
        if joins(circuit, element):
            for bus in element.buses:
                attached.setdefault(bus, []).append(element)
    found = {source.buses[0]: Feed(source, None) for source in circuit.sources}
    found |= {bus: Feed(element, None) for bus, element in (roots or {}).items()}
    children: dict[str | None, list[str]] = {None: list(found)}
    waiting = list(found)
    for here in waiting:
        for element in attached.get(here, []):
            for bus in element.buses:
                if bus not in found:
                    found[bus] = Feed(element, here)
                    children.setdefault(here, []).append(bus)
                    waiting.append(bus)
    order, stack = [], children[None][::-1]
    while stack:
        order.append(stack.pop())
        stack += children.get(order[-1], [])[::-1]
    return {bus: found[bus] for bus in order}


def _rules(element: Element, is_phase: np.ndarray) -> Iterator[_Rule]:
    """A line passes each conductor on. A winding needs all of its phases to pass any."""
    count = element.nodes.shape[1]
    if not element.is_series:
        return
    if not element.delta:
        groups = [[k] for k in range(count)]
    elif element.phases == 1 or any(element.delta):
        groups = [list(range(count))]
    else:
        groups = [[k, count - 1] for k in range(element.phases)]
    for group in groups:
        ends = element.nodes[:, group].tolist()
        if element.closed[group[: element.phases]].all():
            reached = [node for row in ends for node in row if node != GROUND]
            for row in ends:
                passed = [n for n in row if (is_phase[n] if element.delta else n != GROUND)]
                yield _Rule(element.name, passed, reached)


def _all_fed(fed: list[int], nodes: Iterable[int], states: int) -> int:
    for node in nodes:
        states &= fed[node]
    return states


def _unpacked(bits: int, count: int) -> Bool[np.ndarray, " state"]:
    packed = np.frombuffer(bits.to_bytes(count // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=count, bitorder="little") > 0
