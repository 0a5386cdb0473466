"""The short population search that starts ``auto``: the cross-entropy method, on the host."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.polish.local import Seen
from jaxorpd.optimizers.protocol import Space
from jaxorpd.problem.base import Problem

Places = Float[np.ndarray, "*pop control"]  # 0 at a control's lower bound, and 1 at its upper

_MOST_UNCOMPILED = 1e5  # candidates times limits: less work does not repay compiling
_ELITE_SHARE = 0.25
_WIDTHS = 1e-3, 0.5  # of the first generation around the given settings, as shares of a range


def scout(
    problem: Problem,
    objectives: tuple[str, ...],
    space: Space,
    seed: int,
    progress: Progress | None = None,
) -> Outcome:
    watch, lower, span = Stopwatch(), problem.lower, problem.upper - problem.lower
    many = space.population * space.iterations * len(problem.limits.names) > _MOST_UNCOMPILED

    def places(x: np.ndarray) -> Places:
        return np.clip((x - lower) / np.where(span, span, np.inf), 0, 1)

    random = np.random.default_rng(seed)
    draw = _around(places(problem.start), random, space.population)
    elite_size = max(1, round(_ELITE_SHARE * space.population))
    elite: Seen | None = None
    rows: list[tuple[float, ...]] = []
    with stop_on_interrupt() as stop:
        while len(rows) < space.iterations and not stop.is_set():
            seen = Seen.at(problem, objectives, problem.snapped(lower + draw() * span), many)
            everyone = seen if elite is None else Seen.joined(elite, seen)
            elite = everyone.take(_order(everyone)[:elite_size])
            draw = _like(places(elite.x), random, space.population)
            share = np.mean(seen.violation == 0)
            done = (len(rows) + 1) * space.population
            rows.append((done, elite.objectives[0], elite.violation[0], share))
            if progress:
                progress(len(rows), space.iterations)
    if not rows or elite is None:
        raise KeyboardInterrupt

    names = ("evaluations", "best", "violation", "feasible_share")
    return Outcome(
        best=elite.x[:1],
        last=seen.x,
        history=dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)),
        evaluations=done,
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
