"""The cross-entropy method: the short search with which ``auto`` finds starts for the polish."""

import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.evaluated import Evaluated
from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.protocol import Space
from jaxorpd.problem.base import Batch, Problem

Positions = Float[np.ndarray, "*pop control"]  # 0 at a control's lower bound, and 1 at its upper

_MOST_UNCOMPILED = 1e5  # candidates times limits; less work than this does not repay compiling
_ELITE_SHARE = 0.25
_WIDTHS = 1e-3, 0.5  # the first generation's least and greatest spread, as shares of a range


def cross_entropy(
    problem: Problem,
    objectives: tuple[str, ...],
    space: Space,
    seed: int,
    progress: Progress | None = None,
) -> Outcome:
    watch, lower, span = Stopwatch(), problem.lower, problem.upper - problem.lower
    work = space.population * space.iterations * len(problem.limits.names)
    batch: Batch = "many" if work > _MOST_UNCOMPILED else "few"

    def positions(x: np.ndarray) -> Positions:
        return np.clip((x - lower) / np.where(span, span, np.inf), 0, 1)

    random = np.random.default_rng(seed)
    drawn = _first_generation(positions(problem.start), random, space.population)
    elite_size = max(1, round(_ELITE_SHARE * space.population))
    elite: Evaluated | None = None
    rows: list[tuple[float, ...]] = []
    with stop_on_interrupt() as stop:
        while len(rows) < space.iterations and not stop.is_set():
            last = Evaluated.at(problem, objectives, problem.snapped(lower + drawn * span), batch)
            elite = _elite(last if elite is None else elite.join(last), elite_size)
            drawn = _next_generation(positions(elite.x), random, space.population)
            done, share = (len(rows) + 1) * space.population, np.mean(last.violation == 0)
            rows.append((done, elite.objectives[0], elite.violation[0], share))
            if progress:
                progress(len(rows), space.iterations)
    if not rows or elite is None:
        raise KeyboardInterrupt

    names = ("evaluations", "best", "violation", "feasible_share")
    return Outcome(
        best=elite.x[:1],
        last=last.x,
        history=dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)),
        evaluations=done,
        interrupted=stop.is_set(),
        **watch.times(),
    )


def _first_generation(given: Positions, random: np.random.Generator, count: int) -> Positions:
    """The given settings, and draws ever farther off. On large networks only near ones converge."""
    widths = np.geomspace(*_WIDTHS, count)[:, None] * (np.arange(count) > 0)[:, None]
    return given + widths * random.standard_normal((count, len(given)))


def _next_generation(elite: Positions, random: np.random.Generator, count: int) -> Positions:
    """Gaussian draws around the best, with the elite's covariance and some independent noise."""
    spread = elite - elite.mean(axis=0)
    noise = np.maximum(spread.std(axis=0), _WIDTHS[0]) / 2
    mixes = random.standard_normal((count, len(elite))) / np.sqrt(len(elite))
    return elite[0] + mixes @ spread + noise * random.standard_normal((count, len(noise)))


def _elite(candidates: Evaluated, count: int) -> Evaluated:
    """The best by feasibility first, and then by the sum of their ranks in each objective."""
    ranks = candidates.objectives.argsort(axis=0, kind="stable").argsort(axis=0, kind="stable")
    return candidates.take(np.lexsort([ranks.sum(axis=1), candidates.violation])[:count])
