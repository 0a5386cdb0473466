"""Searches driven from the host, which calls the method's program and the evaluator in turn.

So neither is compiled again for the other. The candidates of several seeds are evaluated together,
and no seed's result depends on the others.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxorpd.optimizers.history import History
from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, no_progress, stop_on_interrupt
from jaxorpd.optimizers.scoring import Scored
from jaxorpd.optimizers.search import Search
from jaxorpd.optimizers.step import Asked, Stepper, step_program


def run(search: Search, seeds: Sequence[int], progress: Progress = no_progress) -> list[Outcome]:
    """Run to the end, or to the end of the generation in which Ctrl-C is pressed."""
    watch, total, size = Stopwatch(), search.space.iterations, search.space.population
    program, first = step_program(search), 0 if search.method.redraws else None
    steppers = [Stepper(program, seed) for seed in seeds]
    slices = [slice(k * size, (k + 1) * size) for k in range(len(seeds))]
    asked = [stepper.ask(first) for stepper in steppers]
    history = History(search, len(seeds))
    counts: int | np.ndarray = size
    with stop_on_interrupt() as stop:
        while history.length < total and not stop.is_set():
            scored = search.score(np.concatenate([each.unit for each in asked]))
            if search.method.redraws:
                runs = [scored.take(rows) for rows in slices]
                scored, asked, counts = _redrawn(search, steppers, runs, asked)
            for stepper, each, rows in zip(steppers, asked, slices, strict=True):
                stepper.tell(each, scored.unit[rows], scored.cost[rows])
            asked = [stepper.ask(first) for stepper in steppers]
            history.add(scored, counts, [each.status for each in asked])
            if history.length % search.chunk == 0:
                progress(history.length, total)
    return history.outcomes(watch, interrupted=stop.is_set())


def _redrawn(
    search: Search, steppers: list[Stepper], runs: list[Scored], asked: list[Asked]
) -> tuple[Scored, list[Asked], Int[np.ndarray, " run"]]:
    """Ask again for the infeasible candidates, and keep the least violating draw of each."""
    runs, asked = list(runs), list(asked)
    counts = np.full(len(asked), search.space.population)
    for k, stepper in enumerate(steppers):
        for attempt in range(1, search.method.redraws + 1):
            if not (infeasible := (runs[k].violation > 0).sum()):
                break
            asked[k] = stepper.ask(attempt)
            new = search.score(asked[k].unit)
            runs[k] = runs[k].replaced(new.violation < runs[k].violation, new)
            counts[k] += infeasible
    return Scored.joined(runs), asked, counts
