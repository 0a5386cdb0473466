"""Encodes the radial states of a network's switches as controls, without listing the states.

Every such state has one open switch for each independent loop. So there is a control for each
loop, which names a switch, and files show them together as the one setting ``switches``.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.text import listed, plain_punctuation
from jaxorpd_kernels.radial import NONE, WORD, opened

MOST_SWITCHES = 20_000  # The square of their number must fit in 32 bits.


class Switch(NamedTuple):
    name: str
    ends: tuple[int, int]  # nodes
    is_open: bool  # as given
    aliases: tuple[str, ...] = ()  # other ways to write it


class FixedLoop(Exception):
    """Links without a switch form a loop. The argument is the number of one of them."""


@dataclass(frozen=True, eq=False)
class Radial:
    switches: tuple[Switch, ...]  # those that lie on a loop
    loops: UInt32[np.ndarray, "word switch"]  # a bit for each independent loop
    count: int  # of those loops, and so of the switches that are open in every state

    @classmethod
    def of(
        cls,
        nodes: int,
        sources: Sequence[int],
        fixed: Int[np.ndarray, "link 2"],
        switches: Sequence[Switch],
    ) -> "Radial":
        """Find the switches on loops. Sources count as one node, and parallel links as one."""
        components = UnionFind(nodes)
        for source in sources:
            components.join(sources[0], source)
        for k, ends in enumerate(fixed.tolist()):
            if not components.link(*ends):
                raise FixedLoop(k)
        bits = _loop_bits([tuple(map(components.root, each.ends)) for each in switches])
        count = max(bits, default=0).bit_length()
        words = [[each >> k & 2**WORD - 1 for each in bits if each] for k in range(0, count, WORD)]
        on_loops = tuple(switch for switch, each in zip(switches, bits, strict=True) if each)
        return cls(on_loops, np.array(words, np.uint32), count)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.switches)

    @cached_property
    def given(self) -> list[int]:
        """The controls as given. Where a loop is closed, its control is beyond the last switch."""
        kept = self._independent([k for k, each in enumerate(self.switches) if each.is_open])
        return kept + [len(self.switches)] * (self.count - len(kept))

    def opened(self, asked: Float[Any, "loop pop"]) -> Int[Any, "loop pop"]:
        return opened(self.loops, asked)

    def are_open(self, asked: Float[Any, "loop pop"]) -> Bool[Any, "switch pop"]:
        return (self.opened(asked)[:, None] == np.arange(len(self.switches))[:, None]).any(axis=0)

    def named(self, asked: Float[np.ndarray, " loop"]) -> tuple[str, ...]:
        numbers = sorted(self.opened(asked[:, None])[:, 0].tolist())
        return tuple(self.switches[k].name for k in numbers if k != NONE)

    def controls_for(self, written: Any) -> list[int]:
        """The controls for open switches, as a list or text. Only the given state may be meshed."""
        numbers = switch_numbers(written, self._by_name, self.names, "switch on a loop")
        if numbers == [k for k in self.given if k < len(self.switches)]:
            return self.given
        state = f"with {listed(self.switches[k].name for k in numbers) or 'no switch'} open, "
        if len(self._independent(numbers)) < len(numbers):
            raise InputError(f"{state}some buses are not fed")
        if len(numbers) < self.count:
            raise InputError(f"{state}the network is not radial: {self.count} must be open")
        return numbers

    @cached_property
    def _by_name(self) -> dict[str, int]:
        numbered = list(enumerate(self.switches))
        aliases = {alias: k for k, each in numbered for alias in each.aliases}
        return aliases | {each.name.lower(): k for k, each in numbered}

    def _independent(self, numbers: Sequence[int]) -> list[int]:
        """Those of the switches that can be opened in turn and leave every node fed."""
        kept, basis = [], list[int]()
        for k in numbers:
            bits = sum(int(word) << WORD * place for place, word in enumerate(self.loops[:, k]))
            for earlier in basis:
                bits = min(bits, bits ^ earlier)
            if bits:
                kept.append(k)
                basis.append(bits)
        return kept


def switch_numbers(
    written: Any, by_name: Mapping[str, int], shown: Sequence[str], noun: str = "switch"
) -> list[int]:
    """The switches that a list or one text names. ``by_name`` is in lower case."""
    entries = written if isinstance(written, list | tuple | set | frozenset) else [written]
    names = [name for entry in entries for name in _names_in(entry, by_name)]
    for name in names:
        if name not in by_name and name != "and":
            raise unknown_name(noun, name, shown)
    return sorted({by_name[name] for name in names if name in by_name})


def _names_in(entry: Any, known: Mapping[str, int]) -> Iterator[str]:
    whole = isinstance(entry, float) and entry.is_integer()
    text = plain_punctuation(str(int(entry) if whole else entry)).lower()
    for part in re.findall(r"[^\s,;+|]+", text.replace(" - ", "-")):
        for word in [part] if part in known else re.findall(r"[^/()\[\]{}]+", part):
            # Papers also write a whole state as 7-9-14-32-37.
            yield from word.split("-") if word.count("-") > 1 and word not in known else [word]


class UnionFind:
    """The connected components of a growing graph. Importing SciPy's would slow every start."""

    def __init__(self, count: int) -> None:
        self._parent = list(range(count))
        self._links: set[frozenset[int]] = set()

    def root(self, node: int) -> int:
        """The lowest node of the node's component."""
        while self._parent[node] != node:
            self._parent[node] = node = self._parent[self._parent[node]]
        return node

    def join(self, one: int, other: int) -> bool:
        """Merge two nodes' components. Gives False if they were one already."""
        first, second = sorted((self.root(one), self.root(other)))
        self._parent[second] = first
        return first != second

    def link(self, one: int, other: int) -> bool:
        """Add a link. Gives False if it closes a loop; parallel links count as one."""
        ends = frozenset((one, other))
        is_new = one != other and ends not in self._links
        self._links.add(ends)
        return not is_new or self.join(one, other)


def _loop_bits(links: Sequence[tuple[int, ...]]) -> list[int]:
    """For each link, a bit for each independent loop that it lies on.

    Each link outside a spanning tree closes one loop. A link of the tree lies on the loops that
    have exactly one end below it.
    """
    attached: dict[int, list[int]] = {}
    for k, ends in enumerate(links):
        for node in ends:
            attached.setdefault(node, []).append(k)
    above: dict[int, tuple[int, int] | None] = {}  # each node's link to its parent, and that parent
    for root in attached:
        waiting = [] if root in above else [root]
        above.setdefault(root, None)
        for node in waiting:
            for k in attached[node]:
                if (other := sum(links[k]) - node) not in above:
                    above[other] = k, node
                    waiting.append(other)
    bits, ending = [0] * len(links), dict.fromkeys(attached, 0)
    in_tree = {each[0] for each in above.values() if each}
    for loop, k in enumerate(k for k in range(len(links)) if k not in in_tree):
        bits[k] = 1 << loop
        for node in links[k]:
            ending[node] ^= bits[k]
    for node, parent in reversed(above.items()):
        if parent:
            bits[parent[0]] = ending[node]
            ending[parent[1]] ^= ending[node]
    return bits
