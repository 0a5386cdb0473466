"""The polish of a finished search: one objective from several starts, or a whole front."""

import functools
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxorpd.optimizers.evaluated import TIE, Controls, Evaluated, non_dominated
from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, no_progress, stop_on_interrupt
from jaxorpd.optimizers.polish.conflicts import Attempt, conflicts
from jaxorpd.optimizers.polish.front import fill_front
from jaxorpd.optimizers.polish.local import LocalRun, Runs, Solver, best_run
from jaxorpd.optimizers.polish.steps import Rounding
from jaxorpd.problem.base import Problem
from jaxorpd.support.errors import notify
from jaxorpd_kernels import placement

_MOST_STARTS = 4
_SOLVES_PER_START = 20  # One start is made per so many affordable solves, and at least one.
_FEWEST_TO_WIDEN = 10  # With fewer affordable solves, a subset in conflict is widened no further.
# Limits in all conditions. The general solver compiles for each subset, which pays only beyond.
_FEWEST_TO_SPLIT = 5_000
_NEAR_BOUND = 1e-7, 1e-4  # as shares of a range
_POINTS_PER_OBJECTIVE = 100  # of a front, for each objective beyond the first
_FEW_POINTS = 12
_HALF_WAY = 50  # Progress shows 50 % after so many solver iterations, times the objectives squared.


class _Stopped(Exception):
    """Ctrl-C was pressed."""


@dataclass(frozen=True)
class Polish:
    """The refinement that uses gradients. Its outcome is never worse than its start."""

    problem: Problem
    objectives: tuple[str, ...]
    starts: int = 0  # At 0, the problem's size decides.
    points: int = 0  # of a front; at 0, the number of objectives decides

    def __call__(self, start: Outcome, seed: int, progress: Progress = no_progress) -> Outcome:
        """The polish draws nothing at random. ``progress`` is told a rough percentage."""
        watch, best, evaluations = Stopwatch(), start.best, 0
        # NaN marks a trial that diverged, and is expected.
        with stop_on_interrupt() as stop, np.errstate(all="ignore"):
            work = _Polishing(self, stop, progress)
            with suppress(_Stopped):
                work.run(start)
            x = self.problem.snapped(np.vstack([*(run.x for run in work.results()), best]))
            candidates, confirmations = self._confirmed(x)
            if not stop.is_set():
                progress(100, 100)
            best, evaluations = _best_of(candidates).x, work.evaluations + confirmations
            start = replace(start, conflict=work.conflict or start.conflict)
            if work.cut_short:
                notify("the polish stopped before it had converged, so a better setting may exist")
        return start.refined(best, evaluations, watch, stop.is_set())

    def _confirmed(self, x: Controls) -> tuple[Evaluated, int]:
        """The candidates as the problem evaluates them, and the evaluations that this took.

        An interior point stops just short of a bound, as at 4.99999 Mvar of 5. Such values are
        moved onto the bound if that is as good.
        """
        forms = np.concatenate([x, *(_onto_bounds(self.problem, x, near) for near in _NEAR_BOUND)])
        distinct, rows = np.unique(forms, axis=0, return_inverse=True)
        found = Evaluated.at(self.problem, self.objectives, distinct, "few")
        chosen, *on_bounds = rows.reshape(-1, len(x))
        exact = found.take(chosen)
        for each in on_bounds:
            chosen = np.where(_as_good(found.take(each), exact), each, chosen)
        return found.take(chosen), len(distinct)


class _Polishing:
    """One polish under way. It keeps what it finds as it goes, so Ctrl-C loses nothing."""

    def __init__(self, polish: Polish, stop: threading.Event, progress: Progress) -> None:
        self._polish, self._problem, self._objectives = polish, polish.problem, polish.objectives
        self._stop, self._progress = stop, progress
        self._finished: Runs = []
        self._unfinished: Runs = []
        self._failure: Exception | None = None
        self._reports = self.evaluations = 0
        self.conflict: list[dict[str, Any]] = []
        self.cut_short = False

    def run(self, start: Outcome) -> None:
        """Of many conditions, solve a subset, and add those that break a limit until none does."""
        points = self._polish.points or _POINTS_PER_OBJECTIVE * (len(self._objectives) - 1)
        subsets, is_sparse = self._problem.capabilities.subsets, self._problem.capabilities.nlp
        if not subsets or not (is_sparse or len(self._problem.limits.names) >= _FEWEST_TO_SPLIT):
            self._optimise(self._problem, start, points)
            return
        subset = subsets.widened(None, start.best[:1], self._objectives)
        # A front of a few points finds most of the conditions that matter, so it comes first.
        is_whole = len(subset.kept) == len(self._problem.conditions)
        for count in [points] if is_whole or points <= _FEW_POINTS else [_FEW_POINTS, points]:
            while True:
                self._unfinished, self._finished = self._finished, []
                self._optimise(subsets.with_only(solved := subset), start, count)
                runs = sorted(self._finished, key=lambda run: run.excess)
                if runs[0].excess and not is_sparse:  # More conditions cannot make it feasible.
                    return
                x = np.array([run.x for run in runs])
                subset = subsets.widened(solved, x, self._objectives)
                start = replace(start, best=x[:1])
                is_slow = self._solver.affordable < _FEWEST_TO_WIDEN
                if subset == solved or (self.conflict and is_slow):
                    break
            if self.conflict:  # Only IPOPT names one, so the general solver never comes here.
                by_condition = list(conflicts(self._problem, start.best[0], self._attempt))
                self.conflict = by_condition or self.conflict
                return

    def results(self) -> Runs:
        """The finished runs, the best unfinished one on the steps, and the best unfinished one."""
        on_steps = [r for r in self._unfinished if (self._problem.snapped(r.x) == r.x).all()]
        return self._finished + [best_run(*runs) for runs in (on_steps, self._unfinished) if runs]

    def _optimise(self, problem: Problem, start: Outcome, points: int) -> None:
        self._solver = _solver(problem, self._objectives, placement.devices()[0])
        self.conflict, self.cut_short = [], False
        if len(self._objectives) > 1:
            fill_front(self._solve_and_round, self._starts(start), points)
        else:
            self._solve_and_round(self._starts(start), True)

    def _attempt(self, problem: Problem, x: Controls) -> Attempt:
        solver = _solver.__wrapped__(problem, self._objectives[:1], None)  # used once, so uncached
        (run,) = solver([LocalRun.start(x, *_bounds(problem, x), 1)], self._go_on)
        self._raise_if_stopped()
        return Attempt(run.x, solver.conflict(run), solver.affordable)

    def _solve_and_round(self, runs: Runs, thorough: bool) -> Runs:
        relaxed, solves = self._solve(runs), 0
        if thorough:  # Starts mostly reach one optimum, and rounding costs more than a start.
            relaxed = [best_run(*relaxed)]
            self.cut_short |= relaxed[0].cut_short
            self.conflict = self.conflict or self._solver.conflict(relaxed[0])
            solves = self._solver.affordable * (3 if len(self._objectives) == 1 else 1)
        self._finished += list(map(Rounding(self._problem, self._solve, solves), relaxed))
        self._unfinished = []
        return relaxed

    def _solve(self, runs: Sequence[LocalRun]) -> Runs:
        found = self._solver(runs, self._go_on) if runs else []
        self._unfinished += [replace(run, warm_start=None) for run in found]
        self._raise_if_stopped()
        return found

    def _raise_if_stopped(self) -> None:
        if self._failure:
            raise self._failure
        if self._stop.is_set():
            raise _Stopped

    def _go_on(self, evaluations: int) -> bool:
        self.evaluations += evaluations
        if evaluations:
            # How long a polish takes is not known beforehand, so the figure only nears 100.
            self._reports += 1
            effort = self._reports / _HALF_WAY / len(self._objectives) ** 2
            try:
                self._progress(int(100 - 100 / (1 + effort)), 100)
            except KeyboardInterrupt:
                self._stop.set()
            except Exception as error:  # IPOPT would swallow it, so it is raised later.
                self._failure = error
        return not (self._stop.is_set() or self._failure)

    def _starts(self, search: Outcome) -> Runs:
        """The search's best point, and then whatever lies farthest from the starts so far."""
        problem, objectives = self._problem, len(self._objectives)
        best = problem.repaired(search.best)
        if objectives == 1 and len(best) > 1:  # A discrete search left several sets of choices.
            return [LocalRun.start(x, *_bounds(problem, x), 1) for x in best]
        count = np.clip(self._solver.affordable // _SOLVES_PER_START, 1, _MOST_STARTS)
        lower, upper = _bounds(problem, best[0])
        pool = np.concatenate([search.best, search.last, [problem.start, (lower + upper) / 2]])
        pool = np.clip(pool, lower, upper)
        starts: list[Controls] = []
        distance = np.full(len(pool), np.inf)
        while len(starts) < (self._polish.starts or count) and distance.max() > 0:
            starts.append(pool[distance.argmax()])
            away = (pool - starts[-1]) / np.where(upper > lower, upper - lower, 1.0)
            distance = np.minimum(distance, np.linalg.norm(away, axis=1))
        return [LocalRun.start(x, lower, upper, objectives) for x in starts]


@functools.lru_cache(maxsize=16)
def _solver(problem: Problem, objectives: tuple[str, ...], _device: object) -> Solver:
    """The local solver, built once for all the seeds of a study. Each imports a slow library."""
    if problem.capabilities.nlp:
        from jaxorpd.optimizers.polish.interior import InteriorPoint

        return InteriorPoint(problem, objectives)
    from jaxorpd.optimizers.polish.descent import Descent

    return Descent(problem, objectives)


def _bounds(problem: Problem, x: Controls) -> tuple[Controls, Controls]:
    """Bounds that fix the choices of ``x``, and build no unit whose size cannot start at zero."""
    fixed = np.array([bool(control.choices) for control in problem.controls])
    for unit in problem.sited:
        fixed[unit.size] = x[unit.size] == 0 and problem.controls[unit.size].lower > 0
    return np.where(fixed, x, problem.lower), np.where(fixed, x, problem.snapped(problem.upper))


def _best_of(candidates: Evaluated) -> Evaluated:
    """The front, or the one best candidate, or the one that violates least."""
    if candidates.objectives.shape[1] > 1 and candidates.feasible.any():
        feasible = candidates.take(candidates.feasible)
        return feasible.take(non_dominated(feasible.objectives))
    return candidates.with_tolerance().best()


def _onto_bounds(problem: Problem, x: Controls, share: float) -> Controls:
    near = np.where(problem.step > 0, 0, share * (problem.upper - problem.lower))
    x = np.where(x - problem.lower < near, problem.lower, x)
    return np.where(problem.upper - x < near, problem.upper, x)


def _as_good(new: Evaluated, old: Evaluated) -> np.ndarray:
    cheap = new.objectives <= old.objectives + TIE * np.abs(old.objectives)
    return cheap.all(axis=1) & (new.violation <= old.violation * (1 + TIE))
