"""The polish of a finished search: one objective from several starts, or a whole front."""

import functools
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.polish.conflicts import Attempt, conflicts
from jaxorpd.optimizers.polish.front import fill_front, non_dominated
from jaxorpd.optimizers.polish.local import TIE, Controls, Goal, Run, Seen, Solver
from jaxorpd.optimizers.polish.steps import onto_steps
from jaxorpd.problem.base import Problem
from jaxorpd.support.errors import notify
from jaxorpd_kernels import placement

_MOST_STARTS = 4
_SOLVES_PER_START = 20  # of those that are affordable: large problems get one start
_FEWEST_TO_WIDEN = 10  # affordable solves: a larger part whose limits conflict gets no more
_NEAR_BOUND = 1e-7, 1e-4  # of a range
_POINTS_PER_OBJECTIVE = 100  # beyond the first
_FEW_POINTS = 12
_HALF_WAY = 50  # reports of a solver, per squared objective, after which half is shown as done


class _Stopped(Exception):
    """Ctrl-C was pressed."""


@dataclass(frozen=True)
class Polish:
    problem: Problem
    objectives: tuple[str, ...]
    starts: int = 0  # 0: as many as the problem's size makes cheap
    points: int = 0  # of a front; 0: by the number of objectives

    def __call__(self, search: Outcome, progress: Progress | None = None) -> Outcome:
        """Never worse than the search. ``progress`` is told a rough percentage."""
        watch = Stopwatch()
        # NaN marks a trial that diverged, and is expected.
        with stop_on_interrupt() as stop, np.errstate(all="ignore"):
            work = _Work(self, stop, progress)
            with suppress(_Stopped):
                work.run(search)
            x = self.problem.snapped(np.vstack([*(run.x for run in work.results()), search.best]))
            seen, confirmations = self._confirmed(x)
            if progress and not stop.is_set():
                progress(100, 100)
            search = replace(
                search,
                best=_best_of(seen).x,
                evaluations=search.evaluations + work.evaluations + confirmations,
                conflict=work.conflict or search.conflict,
            )
            if work.cut_short:
                notify("the polish stopped before it had converged, so a better setting may exist")
        return replace(search, interrupted=stop.is_set(), **watch.times_after(search))

    def is_feasible(self, outcome: Outcome) -> bool:
        return bool(Seen.at(self.problem, self.objectives, outcome.best).feasible.any())

    def _confirmed(self, x: Controls) -> tuple[Seen, int]:
        """Each candidate in its tidiest form that is as good, and the evaluations that it took.

        An interior point stops just short of a bound, as at 4.99999 Mvar of 5.
        """
        forms = np.concatenate([x, *(_onto_bounds(self.problem, x, near) for near in _NEAR_BOUND)])
        distinct, rows = np.unique(forms, axis=0, return_inverse=True)
        seen = Seen.at(self.problem, self.objectives, distinct)
        chosen, *tidier = rows.reshape(-1, len(x))
        exact = seen.take(chosen)
        for each in tidier:
            chosen = np.where(_as_good(seen.take(each), exact), each, chosen)
        return seen.take(chosen), len(distinct)


class _Work:
    """One polish under way. It keeps what it finds as it goes, so Ctrl-C loses nothing."""

    def __init__(self, polish: Polish, stop: threading.Event, progress: Progress | None) -> None:
        self._polish, self._problem, self._count = polish, polish.problem, len(polish.objectives)
        self._stop, self._progress = stop, progress
        self._finished: list[Run] = []
        self._unfinished: list[Run] = []
        self._failure: Exception | None = None
        self._reports = self.evaluations = 0
        self.conflict: list[dict[str, Any]] = []
        self.cut_short = False

    def run(self, search: Outcome) -> None:
        """Of many conditions, it solves those that break a limit, until no other does."""
        points = self._polish.points or _POINTS_PER_OBJECTIVE * (self._count - 1)
        if not (parts := self._problem.capabilities.subsets):
            self._run(self._problem, search, points)
            return
        objectives = self._polish.objectives
        part = parts.widened(None, search.best[:1], objectives)
        # A few points of a front find most of those conditions.
        is_whole = len(part.kept) == len(self._problem.conditions)
        for some in dict.fromkeys([points if is_whole else min(points, _FEW_POINTS), points]):
            solved = None
            while part != solved and not (
                self.conflict and self._solver.affordable < _FEWEST_TO_WIDEN
            ):
                self._unfinished, self._finished = self._finished, []
                self._run(parts.with_only(solved := part), search, some)
                found = sorted(self._finished, key=lambda run: run.rank[0])
                part = parts.widened(part, np.array([run.x for run in found]), objectives)
                search = replace(search, best=found[0].x[None])
            if self.conflict:
                self.conflict = (
                    list(conflicts(self._problem, search.best[0], self._attempt)) or self.conflict
                )
                return

    def _run(self, problem: Problem, search: Outcome, points: int) -> None:
        self._solver = _solver(problem, self._polish.objectives, placement.devices()[0])
        self.conflict, self.cut_short = [], False
        if self._count > 1:
            fill_front(self._settle, self._starts(search), points)
        else:
            self._settle(self._starts(search), True)

    def _attempt(self, problem: Problem, x: Controls) -> Attempt:
        ones, objective = np.ones(1), self._polish.objectives[:1]
        solver = _solver.__wrapped__(problem, objective, None)
        (run,) = solver([Run(Goal.alone(0, ones), x, *_box(problem, x), ones)], self._go_on)
        self._raise_if_stopped()
        return Attempt(run.x, solver.conflict(run), solver.affordable)

    def results(self) -> list[Run]:
        on_steps = [r for r in self._unfinished if (self._problem.snapped(r.x) == r.x).all()]
        leaders = [min(runs, key=lambda r: r.rank) for runs in (on_steps, self._unfinished) if runs]
        return self._finished + leaders

    def _settle(self, runs: list[Run], thorough: bool) -> list[Run]:
        relaxed, solves = self._solve(runs), 0
        if thorough:  # starts mostly reach one optimum, and steps cost more
            relaxed = [min(relaxed, key=lambda run: run.rank)]
            self.cut_short |= relaxed[0].cut_short
            self.conflict = self.conflict or self._solver.conflict(relaxed[0])
            solves = self._solver.affordable * (3 if self._count == 1 else 1)
        self._finished += onto_steps(self._problem, self._solve, relaxed, solves)
        self._unfinished = []
        return relaxed

    def _solve(self, runs: Sequence[Run]) -> list[Run]:
        found = self._solver(runs, self._go_on) if runs else []
        self._unfinished += [replace(run, memory=None) for run in found]
        self._raise_if_stopped()
        return found

    def _raise_if_stopped(self) -> None:
        if self._failure:
            raise self._failure
        if self._stop.is_set():
            raise _Stopped

    def _go_on(self, evaluations: int) -> bool:
        self.evaluations += evaluations
        self._reports += evaluations > 0
        if self._progress and evaluations:
            try:  # how long a polish takes is not known beforehand
                self._progress(
                    int(100 - 100 / (1 + self._reports / _HALF_WAY / self._count**2)), 100
                )
            except KeyboardInterrupt:
                self._stop.set()
            except Exception as error:  # IPOPT would swallow it
                self._failure = error
        return not (self._stop.is_set() or self._failure)

    def _starts(self, search: Outcome) -> list[Run]:
        """The search's best, and then whatever lies farthest from the starts so far."""
        problem, ones = self._problem, np.ones(self._count)
        if self._count == 1 and len(search.best) > 1:  # plans that differ in their choices
            plans = problem.repaired(search.best)
            return [Run(Goal.alone(0, ones), x, *_box(problem, x), ones) for x in plans]
        count = np.clip(self._solver.affordable // _SOLVES_PER_START, 1, _MOST_STARTS)
        lower, upper = _box(problem, problem.repaired(search.best)[0])
        pool = np.concatenate([search.best, search.last, [problem.start, (lower + upper) / 2]])
        pool = np.clip(pool, lower, upper)
        starts: list[Controls] = []
        room = np.full(len(pool), np.inf)
        while len(starts) < (self._polish.starts or count) and room.max() > 0:
            starts.append(pool[room.argmax()])
            away = (pool - starts[-1]) / np.where(upper > lower, upper - lower, 1.0)
            room = np.minimum(room, np.linalg.norm(away, axis=1))
        return [Run(Goal.alone(0, ones), x, lower, upper, ones) for x in starts]


@functools.lru_cache(maxsize=16)
def _solver(problem: Problem, objectives: tuple[str, ...], _device: object) -> Solver:
    """Built once for all the seeds of a study. Both import a slow library."""
    if problem.capabilities.nlp:
        from jaxorpd.optimizers.polish.interior import InteriorPoint

        return InteriorPoint(problem, objectives)
    from jaxorpd.optimizers.polish.descent import Descent

    return Descent(problem, objectives)


def _box(problem: Problem, x: Controls) -> tuple[Controls, Controls]:
    """A polish keeps the choices, and builds no unit that cannot start small."""
    fixed = np.array([bool(control.choices) for control in problem.controls])
    for unit in problem.sited:
        fixed[unit.size] = x[unit.size] == 0 < problem.controls[unit.size].lower
    return np.where(fixed, x, problem.lower), np.where(fixed, x, problem.snapped(problem.upper))


def _best_of(seen: Seen) -> Seen:
    """The front, or the one best candidate, or the one that violates least."""
    if seen.objectives.shape[1] > 1 and seen.feasible.any():
        seen = seen.take(seen.feasible)
        return seen.take(non_dominated(seen.objectives))
    return seen.take(np.lexsort([seen.objectives[:, 0], seen.violation * ~seen.feasible])[:1])


def _onto_bounds(problem: Problem, x: Controls, share: float) -> Controls:
    near = np.where(problem.step > 0, 0, share * (problem.upper - problem.lower))
    x = np.where(x - problem.lower < near, problem.lower, x)
    return np.where(problem.upper - x < near, problem.upper, x)


def _as_good(new: Seen, old: Seen) -> np.ndarray:
    cheap = new.objectives <= old.objectives + TIE * np.abs(old.objectives)
    return cheap.all(axis=1) & (new.violation <= old.violation * (1 + TIE))
