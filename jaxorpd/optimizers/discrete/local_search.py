"""Iterated local search: the budget and the restarts that both discrete searches share."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from threading import Event

import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.evaluated import Controls, Evaluated
from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, no_progress, stop_on_interrupt
from jaxorpd.problem.base import Problem

PATIENCE = 30  # A search ends after so many restarts in a row that find nothing better.
MOST_TUNED = 6  # sizes at a time, since the number of probes grows with their square


@dataclass(frozen=True)
class DiscreteSearch:
    """The refinement that runs a local search. Its outcome is never worse than its start."""

    kind: type["LocalSearch"]
    problem: Problem
    objectives: tuple[str, ...]

    def __call__(self, start: Outcome, seed: int, progress: Progress = no_progress) -> Outcome:
        watch = Stopwatch()
        with stop_on_interrupt() as stop, np.errstate(all="ignore"):
            search = self.kind(self, start, seed, stop, progress)
            search.run()
        return start.refined(search.best, search.evaluations, watch, stop.is_set())


class LocalSearch(ABC):
    """One local search under way. ``run`` leaves its result in ``best``."""

    _budget: float  # of evaluations

    def __init__(
        self, task: DiscreteSearch, start: Outcome, seed: int, stop: Event, progress: Progress
    ) -> None:
        self.best, self.evaluations = start.best, 0
        self._problem, self._objectives = task.problem, task.objectives
        self._random, self._stop, self._progress = np.random.default_rng(seed), stop, progress
        self._lower, self._upper = task.problem.lower, task.problem.upper
        self._span = self._upper - self._lower
        self._set_up(start)

    @abstractmethod
    def _set_up(self, start: Outcome) -> None: ...

    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def _restart(self, x: Controls, failures: int) -> Evaluated:
        """Perturb ``x``, and descend to a local optimum. ``failures`` restarts in a row failed."""

    def _keep(self, candidates: Evaluated) -> Evaluated:
        """The candidates to carry from one restart to the next, the best first."""
        return candidates.best()

    def _restart_until_stuck(self, best: Evaluated) -> None:
        failures = 0
        while failures < PATIENCE and self._has_budget():
            found = self._restart(best.x[0], failures)
            failures = 0 if found.beats(best) else failures + 1
            best = self._keep(best.join(found))

    def _has_budget(self, share: float = 1.0) -> bool:
        return self.evaluations < share * self._budget and not self._stop.is_set()

    def _report(self, at_least: float = 0.0) -> None:
        self._progress(int(100 * max(at_least, min(self.evaluations / self._budget, 1))), 100)

    def _evaluate(self, x: Controls) -> Evaluated:
        self.evaluations += len(x)
        return Evaluated.at(self._problem, self._objectives, x, "many")


def stencil(count: int) -> Float[np.ndarray, "probe control"]:
    """The directions to probe: each control up and down, and each pair at a constant total."""
    axes = np.eye(count)
    directions = np.array([*axes, *(a - b for a, b in itertools.combinations(axes, 2))])
    return np.concatenate([directions, -directions])
