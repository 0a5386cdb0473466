"""The best points and the histories of runs that the host drives together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.optimizers.outcome import Outcome, Stopwatch
from jaxorpd.optimizers.scoring import Scored, leaders, running_best
from jaxorpd.optimizers.search import Found, Search, Status, history_row, snapshot

_MOST_WAITING = 50_000  # control values in the generations that wait to be entered


class _Generation(NamedTuple):
    scored: Scored
    evaluations: Int[np.ndarray, " run"]  # so far
    sizes: list[dict[str, Any]]
    chosen: list[Float[Any, " objective"] | None]


class History:
    """Records generations. It enters many at once, since NumPy takes as long for one as for 20."""

    def __init__(self, search: Search, runs: int) -> None:
        self._search, self._runs = search, runs
        self.length = 0
        self._evaluations = np.zeros(runs, int)
        self._history: dict[str, np.ndarray] = {}
        self._fronts: list[list[dict[str, Any]]] = [[] for _ in range(runs)]
        self._waiting: list[_Generation] = []
        self._best: Scored | None = None  # [1, run]
        self._latest: tuple[Scored, Sequence[Status]] | None = None

    def add(
        self, scored: Scored, counts: int | Int[np.ndarray, " run"], statuses: Sequence[Status]
    ) -> None:
        """Add one generation of each run. ``scored`` has their populations one after the other."""
        self._evaluations = self._evaluations + counts
        sizes, chosen = [each.sizes for each in statuses], [each.chosen for each in statuses]
        self._waiting.append(_Generation(scored, self._evaluations, sizes, chosen))
        self._latest, self.length = (scored, statuses), self.length + 1
        if len(self._waiting) * scored.x.size >= _MOST_WAITING:
            self._enter()
        if self._search.keeps_front_after(self.length):
            for kept, count, each in zip(self._fronts, self._evaluations, statuses, strict=True):
                if each.front:
                    kept.append(snapshot(count, each.front))

    def outcomes(self, watch: Stopwatch, interrupted: bool) -> list[Outcome]:
        self._enter()
        if self._latest is None or self._best is None:
            raise KeyboardInterrupt
        last, statuses = self._latest
        ending = watch.times(self._runs) | {"interrupted": interrupted}
        outcomes = []
        for k, population in enumerate(np.split(last.x, self._runs)):
            history = {name: column[: self.length, k] for name, column in self._history.items()}
            found = Found(self._best.take((0, k)), population, statuses[k].front)
            outcomes.append(self._search.outcome(history, found, fronts=self._fronts[k], **ending))
        return outcomes

    def _enter(self) -> None:
        if not self._waiting:
            return
        scored, evaluations, sizes, chosen = zip(*self._waiting, strict=True)
        shape = len(scored), self._runs
        every = Scored.joined(scored).grouped(shape[0] * shape[1], -1)
        best = leaders(every).grouped(*shape)
        best = running_best(best if self._best is None else Scored.joined([self._best, best]))
        names = sizes[0][0]
        columns = {name: np.array([[run[name] for run in row] for row in sizes]) for name in names}
        status = Status(columns, chosen=None if chosen[0][0] is None else np.array(chosen))
        leading = best.take(slice(-len(scored), None))
        feasible = every.feasible.reshape(*shape, -1)
        rows = history_row(np.array(evaluations), leading, feasible, status)
        for name, values in rows.items():
            if name not in self._history:
                whole = self._search.space.iterations, *values.shape[1:]
                self._history[name] = np.empty(whole, values.dtype)
            self._history[name][self.length - len(values) : self.length] = values
        self._best, self._waiting = best.take(slice(-1, None)), []
