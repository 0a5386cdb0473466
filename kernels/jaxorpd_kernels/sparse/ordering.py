"""The minimum-degree ordering, and the scheduling of operations into steps. Runs on the host."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

Order = list[tuple[int, list[int]]]  # each pivot, with its neighbours that are eliminated later

# A round also takes pivots this far above the least degree, which gives fewer, wider levels.
_DEGREE_SLACK = 1
_SHALLOW_SLACK = 5  # This gives up to a third fewer levels, for up to a tenth more fill.


def eliminate(
    nodes: Iterable[int], edges: Iterable[tuple[int, int]], shallow: bool = False
) -> Iterator[tuple[int, list[int]]]:
    """Yield each pivot with its remaining neighbours: minimum degree, in independent rounds."""
    adjacent: dict[int, set[int]] = {node: set() for node in nodes}
    for i, j in edges:
        if i != j and i in adjacent and j in adjacent:
            adjacent[i].add(j)
            adjacent[j].add(i)
    while adjacent:
        limit = min(map(len, adjacent.values())) + (_SHALLOW_SLACK if shallow else _DEGREE_SLACK)
        candidates = [node for node in adjacent if len(adjacent[node]) <= limit]
        touched: set[int] = set()
        for pivot in sorted(candidates, key=lambda node: _fill(adjacent, node)):
            if pivot in touched:
                continue
            later = adjacent.pop(pivot)
            for node in later:
                adjacent[node] |= later
                adjacent[node] -= {node, pivot}
            touched |= later
            yield pivot, sorted(later)


def filled_pattern(size: int, order: Order) -> dict[tuple[int, int], int]:
    """Number the (row, column) entries of L and U together, with the diagonal first."""
    entries = [(k, k) for k in range(size)]
    entries += [pair for k, later in order for i in later for pair in ((i, k), (k, i))]
    return {pair: number for number, pair in enumerate(entries)}


def _fill(adjacent: dict[int, set[int]], pivot: int) -> int:
    """Twice the number of edges that eliminating ``pivot`` would add."""
    return sum(len(adjacent[pivot] - adjacent[node]) - 1 for node in adjacent[pivot])


class StepScheduler:
    """Gives each operation the first step that has room and respects its dependencies.

    A step reads all its operands before it writes. It writes no place twice, so a device may
    run its rows in any order.
    """

    def __init__(self, width: float) -> None:
        self.width = width
        self._used: defaultdict[int, int] = defaultdict(int)
        self._skip: defaultdict[int, dict[int, int]] = defaultdict(dict)  # jumps over full steps
        self._ready: defaultdict[int, int] = defaultdict(int)  # the step after the last write
        self._last_read: defaultdict[int, int] = defaultdict(int)
        self._writes: set[tuple[int, int]] = set()

    def place(self, target: int, reads: Sequence[int], rows: int) -> int:
        """The step for an operation. Writes to a target commute, unless it is among ``reads``."""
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
