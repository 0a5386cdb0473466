"""The order of elimination, and the packing of its operations into steps. Runs on the host."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

# A round also takes pivots this far above the least degree, which gives fewer, wider levels.
_DEGREE_SLACK = 1
_SHALLOW_SLACK = 5  # up to a third fewer levels, for up to a tenth more fill


def eliminate(
    nodes: Iterable[int], edges: Iterable[tuple[int, int]], shallow: bool = False
) -> Iterator[tuple[int, list[int]]]:
    """Minimum degree, in rounds of independent pivots. Yields each with its later neighbours."""
    near: dict[int, set[int]] = {node: set() for node in nodes}
    for i, j in edges:
        if i != j and i in near and j in near:
            near[i].add(j)
            near[j].add(i)
    while near:
        limit = min(map(len, near.values())) + (_SHALLOW_SLACK if shallow else _DEGREE_SLACK)
        candidates = [node for node in near if len(near[node]) <= limit]
        touched: set[int] = set()
        for pivot in sorted(candidates, key=lambda node: _fill(near, node)):
            if pivot in touched:
                continue
            later = near.pop(pivot)
            for node in later:
                near[node] |= later
                near[node] -= {node, pivot}
            touched |= later
            yield pivot, sorted(later)


def _fill(near: dict[int, set[int]], pivot: int) -> int:
    """Twice the number of edges that eliminating ``pivot`` would add."""
    return sum(len(near[pivot] - near[node]) - 1 for node in near[pivot])


class Schedule:
    """Gives each operation the first step that has room and keeps the program's meaning.

    A step reads all its operands before it writes. It writes no place twice, so a device may
    run its rows in any order.
    """

    def __init__(self, width: float) -> None:
        self.width = width
        self._used: defaultdict[int, int] = defaultdict(int)
        self._skip: defaultdict[int, dict[int, int]] = defaultdict(dict)  # full steps, by size
        self._ready: defaultdict[int, int] = defaultdict(int)  # the step after the last write
        self._last_read: defaultdict[int, int] = defaultdict(int)
        self._writes: set[tuple[int, int]] = set()

    def place(self, target: int, reads: Sequence[int], rows: int) -> int:
        """Writes to one target commute, unless the operation lists it among ``reads``."""
        earliest = max(self._last_read[target], *(self._ready[place] for place in reads))
        step = self._first_with_room(earliest, rows)
        while (target, step) in self._writes:
            step = self._first_with_room(step + 1, rows)
        self._used[step] += rows
        self._writes.add((target, step))
        self._ready[target] = max(self._ready[target], step + 1)
        for place in reads:
            self._last_read[place] = max(self._last_read[place], step)
        return step

    def _first_with_room(self, step: int, rows: int) -> int:
        skip, passed = self._skip[rows], []
        while self._used[step] + rows > self.width:
            passed.append(step)
            step = skip.get(step, step + 1)
        skip.update(dict.fromkeys(passed, step))
        return step
