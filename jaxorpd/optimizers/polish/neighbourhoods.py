"""A local search over choices: move a unit, drop one, exchange a switch, and tune the sizes.

Whole neighbourhoods are evaluated in batches, with no gradient. From each local optimum the search
is kicked elsewhere, until that stops paying or its budget ends.
"""

import itertools
import threading
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.polish.local import TIE, Controls, Seen
from jaxorpd.problem.base import Problem

_WORK = 2e7  # candidates times limits: some tens of seconds
_LEAST_LIMITS = 64  # fewer make a candidate no cheaper
_PATIENCE = 30  # kicks in a row that find nothing better
_KICKED = 2, 4  # choices, at least and at most
_MOST_NEIGHBOURS = 8192  # of one candidate; of more, a random part is tried
_MOST_TUNED = 6  # controls at a time, since the probes grow with their square
_TUNING = (64, 0.05), (16, 0.02), (4, 0.005)  # how many are kept, and the probes' share of a range
_NEW_SIZES = 0.1, 0.3, 0.6  # shares of its range, at which a unit is tried at another site
_STRIDES = 1.0, 0.5, 0.2  # of a Newton step
_FINALISTS = 4


@dataclass(frozen=True)
class Neighbourhoods:
    problem: Problem
    objectives: tuple[str, ...]

    def __call__(self, search: Outcome, seed: int, progress: Progress | None = None) -> Outcome:
        """Never worse than the search. Its ``best`` holds a few different plans, the best first."""
        watch = Stopwatch()
        with stop_on_interrupt() as stop, np.errstate(all="ignore"):
            walk = _Walk(self.problem, self.objectives, np.random.default_rng(seed), stop)
            best, idle = walk.descended(search.best[0]), 0
            while idle < _PATIENCE and walk.goes_on():
                if progress:
                    progress(int(100 * max(idle / _PATIENCE, walk.spent)), 100)
                found = walk.descended(walk.kicked(best.x[0]))
                idle = 0 if beats(found, best) else idle + 1
                best = walk.leaders(Seen.joined(best, found), _FINALISTS)
        times = watch.times_after(search)
        evaluations = search.evaluations + walk.evaluations
        return replace(
            search, best=best.x, evaluations=evaluations, interrupted=stop.is_set(), **times
        )


class _Walk:
    def __init__(
        self,
        problem: Problem,
        objectives: tuple[str, ...],
        random: np.random.Generator,
        stop: threading.Event,
    ) -> None:
        self._problem, self._objectives, self._random, self._stop = (
            problem,
            objectives,
            random,
            stop,
        )
        self._lower, self._upper, self._step = problem.lower, problem.upper, problem.step
        self._span = self._upper - self._lower
        is_choice = np.array([bool(control.choices) for control in problem.controls])
        self._choices = np.flatnonzero(is_choice & (self._span > 0))
        sizes = np.array([k for unit in problem.sited for k in (unit.size, *unit.others)], int)
        self._sizes = sizes[self._span[sizes] > 0]
        self._budget = _WORK / max(len(problem.limits.names), _LEAST_LIMITS)
        self._optima: dict[bytes, Seen] = {}  # by the choices of each plan on the way to them
        self.evaluations = 0

    @property
    def spent(self) -> float:
        return min(self.evaluations / self._budget, 1.0)

    def goes_on(self) -> bool:
        return self.spent < 1 and not self._stop.is_set()

    def descended(self, x: Controls) -> Seen:
        """A local optimum, and after it the best of its neighbours."""
        here, path = self._tuned(self._seen(x[None])), []
        while (key := self._keys(here.x[:1]).tobytes()) not in self._optima and self.goes_on():
            path.append(key)
            before = here
            here = self._tuned(
                Seen.joined(before.take([0]), self._seen(self._neighbours(before.x[0])))
            )
            if not beats(here, before):
                break
        if key in self._optima:
            here = self.leaders(Seen.joined(self._optima[key], here), _FINALISTS)
        self._optima |= dict.fromkeys(path, here)
        return here

    def kicked(self, x: Controls) -> Controls:
        count = self._random.integers(*_KICKED, endpoint=True)
        moved, x = self._random.permutation(self._choices)[:count], x.copy()
        x[moved] = self._random.integers(self._upper[moved], endpoint=True)
        return x

    def leaders(self, seen: Seen, count: int) -> Seen:
        """The best few, of which no two make the same choices."""
        seen = seen.take(np.lexsort([seen.objectives[:, 0], seen.violation])[: 16 * count])
        firsts = np.unique(self._keys(seen.x), axis=0, return_index=True)[1]
        return seen.take(np.sort(firsts)[:count])

    def _keys(self, x: Controls) -> Int[np.ndarray, "run choice"]:
        """Alike for plans that differ only in the order of their switches or of like units."""
        x, problem = x.copy(), self._problem
        groups: dict[object, list[int]] = {}
        for unit in problem.sited:
            x[x[:, unit.size] == 0, unit.site] = -1
            groups.setdefault(problem.controls[unit.size].unit, []).append(unit.site)
        groups["switches"] = list(range(x.shape[1]))[problem.switch_slots]
        for columns in groups.values():
            x[:, columns] = np.sort(x[:, columns], axis=1)
        return x[:, self._choices].astype(int)

    def _neighbours(self, x: Controls) -> Controls:
        """Every other value of each choice. A unit that moves also takes other sizes."""
        size_of = {unit.site: unit.size for unit in self._problem.sited}
        moves = [(size, 0.0, size, 0.0) for size in size_of.values()]
        for k in self._choices.tolist():
            size = size_of.get(k, k)
            sizes = {x[size], *(self._lower[size] + np.array(_NEW_SIZES) * self._span[size])} - {0}
            for value in range(int(self._upper[k]) + 1):
                moves += [(size, each, k, value) for each in (sizes if k in size_of else [0])]
        picked = np.array(moves)[self._random.permutation(len(moves))[:_MOST_NEIGHBOURS]]
        rows = np.tile(x, (len(picked), 1))
        for column, value in (picked.T[:2], picked.T[2:]):
            rows[np.arange(len(rows)), column.astype(int)] = value
        return self._problem.radial_as_asked(self._problem.snapped(rows))

    def _tuned(self, seen: Seen) -> Seen:
        """Fewer and fewer of the best get a Newton step on their sizes, from ever closer probes."""
        for count, share in _TUNING if len(self._sizes) else _TUNING[-1:]:
            seen = self.leaders(seen, count)
            if len(self._sizes) and not self._stop.is_set():
                seen = self._stepped(seen, share)
        return self.leaders(seen, _FINALISTS)

    def _stepped(self, seen: Seen, share: float) -> Seen:
        columns = self._random.permutation(self._sizes)[:_MOST_TUNED]
        step = self._step[columns]
        reach = share * self._span[columns]
        reach = np.where(step > 0, np.ceil(reach / np.where(step > 0, step, 1)) * step, reach)
        ways = stencil(len(columns))
        probes = self._moved(seen.x, columns, ways * reach, snap=False)
        rises = probes.objectives.reshape(len(seen.x), -1) - seen.objectives
        room = [(end[columns] - seen.x[:, columns]) / reach for end in (self._lower, self._upper)]
        newton = _newton_steps(ways, np.nan_to_num(rises), *room) * reach
        strides = self._moved(seen.x, columns, np.array(_STRIDES)[:, None] * newton[:, None], True)
        return Seen.joined(seen, probes, strides)

    def _moved(self, x: Controls, columns: np.ndarray, by: np.ndarray, snap: bool) -> Seen:
        rows = np.repeat(x[:, None], by.shape[-2], axis=1)
        rows[..., columns] += by
        rows = rows.reshape(-1, x.shape[1])
        return self._seen(self._problem.snapped(rows) if snap else rows)

    def _seen(self, x: Controls) -> Seen:
        self.evaluations += len(x)
        seen = Seen.at(self._problem, self._objectives, x, many=True)
        return seen._replace(x=self._problem.repaired(x))


def stencil(count: int) -> Float[np.ndarray, "probe control"]:
    """Up and down in each control, and each pair in opposite ways, which keeps their total."""
    axes = np.eye(count)
    ways = np.array([*axes, *(a - b for a, b in itertools.combinations(axes, 2))])
    return np.concatenate([ways, -ways])


def _newton_steps(
    ways: Float[np.ndarray, "probe control"],
    rises: Float[np.ndarray, "run probe"],
    lower: Float[np.ndarray, "run control"],
    upper: Float[np.ndarray, "run control"],
) -> Float[np.ndarray, "run control"]:
    """Towards the least of the parabola through the probes. A control that a bound holds stays."""
    count = ways.shape[1]
    up, down = np.split(rises, 2, axis=1)
    slope, bends = (up - down)[:, :count] / 2, up + down
    first, second = np.triu_indices(count, 1)
    hessian = bends[:, :count, None] * np.eye(count)
    mixed = (bends[:, first] + bends[:, second] - bends[:, count:]) / 2
    hessian[:, first, second] = hessian[:, second, first] = mixed
    free = np.where(slope > 0, lower < 0, upper > 0)
    values, vectors = np.linalg.eigh(hessian * free[:, None] * free[:, :, None])
    values = np.maximum(np.abs(values), 1e-4 * np.abs(values).max(axis=1, keepdims=True) + 1e-300)
    along = np.einsum("rck,rc->rk", vectors, slope * free) / values
    return np.clip(-np.einsum("rck,rk->rc", vectors, along), np.minimum(lower, 0), upper)


def beats(new: Seen, old: Seen) -> bool:
    (excess, value), (to_excess, to_value) = (
        (s.violation[0], s.objectives[0, 0]) for s in (new, old)
    )
    if excess or to_excess:
        return bool(excess < (1 - TIE) * to_excess)
    return bool(value < to_value - TIE * abs(to_value))
