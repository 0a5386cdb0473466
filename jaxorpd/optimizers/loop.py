"""Searches driven from the host, which calls the method's program and the evaluator in turn.

So neither is compiled again for the other. The candidates of several seeds are evaluated together,
and no seed's result depends on the others.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.protocol import Members
from jaxorpd.optimizers.scoring import Scored, beats, leaders
from jaxorpd.optimizers.search import Search, Standing, history_row, snapshot
from jaxorpd.optimizers.step import Asked, Stepper, step_program


def run(search: Search, seeds: Sequence[int], progress: Progress | None = None) -> list[Outcome]:
    """Run to the end, or to the end of the generation in which Ctrl-C is pressed."""
    watch, total = Stopwatch(), search.space.iterations
    program, first = step_program(search), 0 if search.method.redraws else None
    steppers = [Stepper(program, seed) for seed in seeds]
    asked = [stepper.ask(first) for stepper in steppers]
    record = Record(search, len(seeds))
    with stop_on_interrupt() as stop:
        while record.length < total and not stop.is_set():
            flat = search.score(np.concatenate([each.unit for each in asked]))
            scored = Scored._make(
                a.reshape(len(seeds), len(a) // len(seeds), *a.shape[1:]) for a in flat
            )
            counts = np.full(len(seeds), search.space.population)
            if search.method.redraws:
                scored, asked, counts = _redrawn(search, steppers, scored, asked)
            for k, stepper in enumerate(steppers):
                stepper.tell(asked[k], scored.unit[k], scored.cost[k])
            asked = [stepper.ask(first) for stepper in steppers]
            record.add(scored, counts, [each.standing for each in asked])
            if progress and record.length % search.chunk == 0:
                progress(record.length, total)
    return record.outcomes(watch, interrupted=stop.is_set())


class Record:
    """The best points and the histories of runs that advance together."""

    def __init__(self, search: Search, runs: int) -> None:
        self._search = search
        self.length = 0
        self._evaluations = np.zeros(runs, int)
        self._history: dict[str, np.ndarray] = {}
        self._fronts: list[list[dict[str, Any]]] = [[] for _ in range(runs)]
        self._latest: tuple[Scored, Scored, list[Members | None]] | None = None

    def add(
        self, scored: Scored, counts: Int[np.ndarray, " run"], standings: Sequence[Standing]
    ) -> None:
        """One generation of each run, as ``[run, pop]``."""
        best = leaders(scored)
        if self._latest is not None:
            best = self._latest[0].replaced(beats(best, self._latest[0]), best)
        self._evaluations += counts
        fronts = [each.front for each in standings]
        figures = (each._replace(front=None) for each in standings)
        standing = jax.tree.map(lambda *each: np.array([np.asarray(a) for a in each]), *figures)
        for name, value in history_row(self._evaluations, best, scored.feasible, standing).items():
            if name not in self._history:
                shape = self._search.space.iterations, *value.shape
                self._history[name] = np.empty(shape, value.dtype)
            self._history[name][self.length] = value
        self._latest, self.length = (best, scored, fronts), self.length + 1
        if self._search.keeps_front_after(self.length):
            for kept, count, front in zip(self._fronts, self._evaluations, fronts, strict=True):
                kept += [snapshot(count, front)] if front else []

    def outcomes(self, watch: Stopwatch, interrupted: bool) -> list[Outcome]:
        if self._latest is None:
            raise KeyboardInterrupt
        best, last, fronts = self._latest
        times = watch.times(len(fronts))
        return [
            self._search.outcome(
                {name: column[: self.length, k] for name, column in self._history.items()},
                best.take(k),
                last.x[k],
                front,
                fronts=self._fronts[k],
                interrupted=interrupted,
                **times,
            )
            for k, front in enumerate(fronts)
        ]


def _redrawn(
    search: Search, steppers: list[Stepper], scored: Scored, asked: list[Asked]
) -> tuple[Scored, list[Asked], Int[np.ndarray, " run"]]:
    """Ask again for the infeasible candidates, and keep the least violating draw of each."""
    runs, asked = [], list(asked)
    counts = np.full(len(asked), search.space.population)
    for k, stepper in enumerate(steppers):
        kept = scored.take(k)
        for attempt in range(1, search.method.redraws + 1):
            if not (infeasible := (kept.violation > 0).sum()):
                break
            asked[k] = stepper.ask(attempt)
            new = search.score(np.asarray(asked[k].unit))
            kept = kept.replaced(new.violation < kept.violation, new)
            counts[k] += infeasible
        runs.append(kept)
    return Scored._make(map(np.stack, zip(*runs, strict=True))), asked, counts
