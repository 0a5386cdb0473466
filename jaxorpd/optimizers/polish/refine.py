"""The polish of a finished search: one objective from several starts, or a whole front."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.polish.descent import descend
from jaxorpd.optimizers.polish.front import END, fill_front, non_dominated
from jaxorpd.optimizers.polish.goal import Goal
from jaxorpd.optimizers.polish.probe import Places, Probe, Seen, Stopped
from jaxorpd.optimizers.polish.sqp import Effort, Runs, converge
from jaxorpd.optimizers.polish.steps import onto_steps
from jaxorpd.problem.base import Problem

_MOST_STARTS = 4
_WORK_FOR_STARTS = 5e7  # multiply-adds of one factorisation for each: large problems get one start
_BEAM_WIDTH = 8
_TOLERANCE_IF_LARGE = 1e-5
_NEAR_BOUND = 1e-4  # of a range
_TIE = 1e-6  # of an objective
_POINTS_PER_OBJECTIVE = 100  # beyond the first
_HALF_WAY = 15  # iterations per objective after which the progress shown is one half


@dataclass(frozen=True)
class Polish:
    problem: Problem
    objectives: tuple[str, ...]
    starts: int = 0  # 0: as many as the problem's size makes cheap
    points: int = 0  # of a front; 0: by the number of objectives

    def __call__(self, search: Outcome, progress: Progress | None = None) -> Outcome:
        """Never worse than the search. ``progress`` is told a rough percentage."""
        watch = Stopwatch()
        found: list[Seen] = []
        with stop_on_interrupt() as stop, suppress(Stopped):
            probe = Probe(self.problem, self.objectives, stop)
            found.append(probe(probe.snap(probe.places(search.best))))
            if progress:
                probe.on_iteration = _estimate(progress, _HALF_WAY * len(self.objectives) ** 2)
            # Threads only slow small matrices down, and make the last digits depend on the machine.
            # NaN marks a trial that diverged, and is expected.
            with threadpool_limits(None if probe.large else 1, "blas"), np.errstate(all="ignore"):
                self._run(probe, self._starts(probe, found[0], search), found)
            if progress:
                progress(100, 100)
        if not found:
            return replace(search, interrupted=True)
        return replace(
            search,
            best=self._best(probe, found),
            evaluations=search.evaluations + probe.evaluations,
            interrupted=stop.is_set(),
            **{name: getattr(search, name) + spent for name, spent in watch.times().items()},
        )

    def is_feasible(self, outcome: Outcome) -> bool:
        probe = Probe(self.problem, self.objectives)
        return bool((probe(probe.snap(probe.places(outcome.best))).violation == 0).any())

    def _run(self, probe: Probe, starts: Places, found: list[Seen]) -> None:
        """Results go to ``found`` and ``probe.best`` as they come, so Ctrl-C loses none."""

        def solve(runs: Runs, effort: Effort, thorough: bool) -> Runs:
            found.append(probe(_solved(probe, runs, effort, thorough).places))
            return runs

        if len(self.objectives) > 1:
            points = self.points or _POINTS_PER_OBJECTIVE * (len(self.objectives) - 1)
            fill_front(probe, solve, starts, points)
        else:
            goal = Goal.each_alone(np.zeros(len(starts), int), np.ones(1))
            solve(Runs.start(probe, goal, starts), END, True)

    def _starts(self, probe: Probe, best: Seen, search: Outcome) -> Places:
        """The search's best, and then whatever lies farthest from the starts so far."""
        count = self.starts or int(np.clip(_WORK_FOR_STARTS / probe.dense_work, 1, _MOST_STARTS))
        starts = probe.places(best.x[:1])
        middle = np.where(probe.ordered, 0.5, starts[0])
        others = probe.places(np.concatenate([best.x, search.last, self.problem.start[None]]))
        pool = np.concatenate([others, middle[None]])
        room = np.linalg.norm(pool - starts[0], axis=1)
        while len(starts) < count and room.max() > 0:
            starts = np.concatenate([starts, pool[room.argmax()][None]])
            room = np.minimum(room, np.linalg.norm(pool - starts[-1], axis=1))
        return probe.snap(starts)

    def _best(self, probe: Probe, found: list[Seen]) -> Float[np.ndarray, "n control"]:
        assert probe.best is not None
        seen = found[0].join(*found[1:])
        seen = seen.take(seen.violation == 0)
        if len(self.objectives) > 1 and len(seen.x):
            return seen.x[non_dominated(seen.objectives)]
        # The end of a run is tidier than a trial that is better only in its last digits.
        least = probe.best.objectives[0]
        ends = seen.x[seen.objectives[:, 0] <= least + _TIE * abs(least)]
        return ends[-1:] if len(ends) else probe.best.x[None]


def _solved(probe: Probe, runs: Runs, effort: Effort, thorough: bool) -> Runs:
    """Move the runs to their optima between the steps, and give the results on the steps."""
    if probe.large:
        effort = effort._replace(tolerance=max(effort.tolerance, _TOLERANCE_IF_LARGE))
    (converge if probe.dense else descend)(probe, runs, effort)
    kept = runs.take(_distinct(probe, runs)) if thorough else runs
    if not probe.dense:
        if not probe.ordered_steps.any():
            return kept
        return descend(probe, kept.fixed(probe, probe.gaps > 0, probe.snap(kept.places)), effort)
    stepped = onto_steps(probe, kept, effort, _BEAM_WIDTH if thorough else 1)
    return stepped if probe.large else _onto_bounds(probe, stepped, effort, thorough)


def _onto_bounds(probe: Probe, runs: Runs, effort: Effort, thorough: bool) -> Runs:
    """An interior-point step stops just short of a bound, as at 4.99999 Mvar of 5."""
    bound = runs.places.round()
    tidy = runs.fixed(probe, np.abs(runs.places - bound) < _NEAR_BOUND, bound)
    if thorough:
        converge(probe, tidy, effort._replace(iterations=3))
    (value, excess), (old_value, old_excess) = tidy.standing(probe.rows), runs.standing(probe.rows)
    worse = (excess > old_excess) | (value > old_value + runs.precision(probe.rows, effort))
    tidy.put(worse, runs.take(worse))
    return tidy


def _distinct(probe: Probe, runs: Runs) -> list[int]:
    """For each goal, its best run: starts mostly reach one optimum, and steps cost more."""
    order = np.lexsort(runs.standing(probe.rows))
    return order[np.unique(runs.goal.aim[order], axis=0, return_index=True)[1]].tolist()


def _estimate(progress: Progress, half_way: int) -> Callable[[], object]:
    """How long a polish takes is not known beforehand."""
    iterations = itertools.count(1)
    return lambda: progress(int(100 - 100 / (1 + next(iterations) / half_way)), 100)
