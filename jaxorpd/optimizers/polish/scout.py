"""The short population search that starts ``auto``: the cross-entropy method, on the host.

It evaluates through the polish's probe, so a whole run compiles one function.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.polish.probe import Places, Probe, Seen
from jaxorpd.optimizers.protocol import Space
from jaxorpd.problem.base import Problem

_ELITE_SHARE = 0.25
_WIDTHS = 1e-3, 0.5  # of the first generation around the given settings, as shares of a range


def scout(
    problem: Problem,
    objectives: tuple[str, ...],
    space: Space,
    seed: int,
    progress: Progress | None = None,
) -> Outcome:
    watch, probe = Stopwatch(), Probe(problem, objectives)
    random = np.random.default_rng(seed)
    draw = _around(probe.places(problem.start), random, space.population)
    elite_size = max(1, round(_ELITE_SHARE * space.population))
    elite: Seen | None = None
    rows: list[tuple[float, ...]] = []
    with stop_on_interrupt() as stop:
        while len(rows) < space.iterations and not stop.is_set():
            seen = probe(probe.snap(np.clip(draw(), 0, 1)))
            everyone = seen if elite is None else elite.join(seen)
            elite = everyone.take(_order(everyone)[:elite_size])
            draw = _like(probe.places(elite.x), random, space.population)
            share = np.mean(seen.violation == 0)
            rows.append((probe.evaluations, elite.objectives[0], elite.violation[0], share))
            if progress:
                progress(len(rows), space.iterations)
    if not rows or elite is None:
        raise KeyboardInterrupt

    names = ("evaluations", "best", "violation", "feasible_share")
    return Outcome(
        best=elite.x[:1],
        last=seen.x,
        history=dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)),
        evaluations=probe.evaluations,
        interrupted=stop.is_set(),
        **watch.times(),
    )


def _around(given: Places, random: np.random.Generator, count: int) -> Callable[[], Places]:
    """From the settings as given to anywhere: on a large network only near ones converge."""
    widths = np.geomspace(*_WIDTHS, count)[:, None] * (np.arange(count) > 0)[:, None]
    return lambda: given + widths * random.standard_normal((count, len(given)))


def _like(elite: Places, random: np.random.Generator, count: int) -> Callable[[], Places]:
    """Gaussian, with the elite's covariance and a little of its own in every direction."""
    spread = elite - elite.mean(axis=0)
    own = np.maximum(spread.std(axis=0), _WIDTHS[0]) / 2

    def draw() -> Places:
        mixes = random.standard_normal((count, len(elite))) / np.sqrt(len(elite))
        return elite[0] + mixes @ spread + own * random.standard_normal((count, len(own)))

    return draw


def _order(seen: Seen) -> Float[np.ndarray, " pop"]:
    """Feasibility first, and then the sum of the ranks in each objective."""
    ranks = seen.objectives.argsort(axis=0, kind="stable").argsort(axis=0, kind="stable")
    return np.lexsort([ranks.sum(axis=1), seen.violation])
