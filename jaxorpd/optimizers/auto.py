"""How ``auto`` searches. It goes by the kind of problem alone, never by which study it is."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.discrete.local_search import DiscreteSearch
from jaxorpd.optimizers.discrete.neighbourhoods import Neighbourhoods
from jaxorpd.optimizers.discrete.one_by_one import OneByOne
from jaxorpd.optimizers.evaluated import Evaluated
from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.protocol import Space
from jaxorpd.problem.base import Batch, Problem
from jaxorpd.problem.extended import Extended

Positions = Float[np.ndarray, "*pop control"]  # 0 at a control's lower bound, and 1 at its upper

FULL_SEARCH = "nsga2"  # for one objective and for several
_SHORT_WORK = 4e4  # the short search's budget, in candidates times limits
_FEWEST_CANDIDATES = 8
_MOST_UNCOMPILED = 1e5  # candidates times limits; less work than this does not repay compiling
_ELITE_SHARE = 0.25
_WIDTHS = 1e-3, 0.5  # the first generation's least and greatest spread, as shares of a range


def needs_full_search(problem: Problem) -> bool:
    """Whether to run a population method in full, in place of a short search before the polish.

    A user's own function may be flat or have many minima, so its gradient is not relied on.
    """
    return not problem.capabilities.nlp or any(control.choices for control in problem.controls)


def discrete_search(problem: Problem, objectives: tuple[str, ...]) -> DiscreteSearch | None:
    """The local search over sites and switches that suits the problem, if there is one."""
    kind = problem.capabilities.discrete_search
    if kind == "one_by_one":
        return DiscreteSearch(OneByOne, problem, objectives)
    has_choices = any(control.choices and control.upper > 0 for control in problem.controls)
    if kind == "neighbourhoods" and has_choices and len(objectives) == 1:
        return DiscreteSearch(Neighbourhoods, problem, objectives)
    return None


def short_budget(problem: Problem, population: int, iterations: int) -> tuple[int, int]:
    """The short search's population and iterations. They shrink as an evaluation costs more."""
    candidates = max(int(_SHORT_WORK / max(len(problem.limits.names), 1)), _FEWEST_CANDIDATES)
    return min(population, candidates), min(iterations, max(candidates // population, 1))


def has_gradients(problem: Problem, objectives: tuple[str, ...]) -> bool:
    """Whether JAX can differentiate the objectives. A user's may hide in a callback."""
    if not problem.differentiable or not isinstance(problem, Extended):
        return problem.differentiable

    def total(x: jax.Array) -> jax.Array:
        return sum(problem.evaluate(x, objectives).objectives.values(), x[:, 0]).sum()

    try:
        jax.eval_shape(jax.grad(total), problem.initial[None])
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def cross_entropy(
    problem: Problem, objectives: tuple[str, ...], space: Space, seed: int, progress: Progress
) -> Outcome:
    """The short search, which finds starts for the polish by the cross-entropy method."""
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
            progress(len(rows), space.iterations)
    if not rows or elite is None:
        raise KeyboardInterrupt

    names = ("evaluations", "best", "violation", "feasible_share")
    history = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    ending: dict[str, Any] = watch.times() | {"interrupted": stop.is_set()}
    return Outcome(best=elite.x[:1], last=last.x, history=history, evaluations=done, **ending)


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
