"""The general local solver: an augmented Lagrangian, minimised by optax's L-BFGS.

It needs only the gradient of the problem's own evaluation, so it serves a user's functions.
Several runs advance as the lanes of one compiled loop. Kinks are smoothed, less in each round.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxorpd.optimizers.polish import local
from jaxorpd.optimizers.polish.local import Goal, LocalRun, Runs
from jaxorpd.problem.base import Problem
from jaxorpd.problem.evaluation import Objective
from jaxorpd.support.programs import compiled
from jaxorpd.support.tracing import trace
from jaxorpd_kernels import placement
from jaxorpd_kernels.fusion import QUICK_TO_COMPILE
from jaxorpd_kernels.limits import STRICT_SHARE

_LANES = 16
_ROUNDS, _STEPS = 40, 100
_MEMORY = 30
_WORK = 2e4  # Solves whose controls and limits sum to this take a few seconds.
_FEWEST_FOR_QUICK = 50  # From so many affordable solves up, faster code does not repay compiling.
_PROBE = 1e-5  # the step of finite differences, as a share of a range
_TOLERANCE = 1e-7  # A run has converged when a round changes its goal by less than this share.
_LEAST_GAIN = 1e-12  # A step must promise this much, with the goal scaled to a first slope of 1.
_FIRST_PENALTY = 10.0
_FIRST_WIDTH, _LAST_WIDTH = 1e-1, 1e-5  # over which kinks are smoothed, as shares of a term


class _Lagrangian(NamedTuple):
    goal: Goal
    slopes: Float[Any, " objective"]  # The objectives' slopes at the start scale the goal.
    weight: Any  # of the goal
    penalty: Float[Any, " limit"]
    multipliers: Float[Any, " limit"]
    width: Any  # over which kinks are smoothed
    lower: Float[Any, " control"]
    upper: Float[Any, " control"]
    units: Float[Any, " control"]  # scales at which all controls move the limits alike


class _Iterate(NamedTuple):
    x: Float[Any, " control"]
    value: Any  # of the Lagrangian; infinite if not converged
    gradient: Float[Any, " control"]
    objectives: Float[Any, " objective"]
    limited: Float[Any, " limit"]
    multipliers: Float[Any, " limit"]  # for the next round


class Descent:
    def __init__(self, problem: Problem, objectives: tuple[str, ...]) -> None:
        self._problem, self._objectives = problem, objectives
        self._span = np.where(problem.upper > problem.lower, problem.upper - problem.lower, 1.0)
        self.affordable = min(int(_WORK / (len(problem.controls) + len(problem.limits.names))), 400)
        x, ones = problem.lower, np.ones(len(objectives))
        example = self._lagrangian(LocalRun(Goal(ones, ones), x, x, x, ones))
        takes = _stacked([(x, example)] * _LANES), np.int32(0)
        identity = problem.identity and (problem.identity, objectives, "descent")
        small = self.affordable >= _FEWEST_FOR_QUICK and placement.accelerator_memory() is None
        options = QUICK_TO_COMPILE if small else None
        self._program = compiled(lambda: trace(self._minimise, *takes), identity, options)

    def __call__(self, runs: Sequence[LocalRun], go_on: Callable[[int], bool]) -> Runs:
        """Solve the runs. Each waits for a free lane, and yields a start for L-BFGS each round."""
        best = [replace(run, excess=np.inf) for run in runs]
        waiting = [self._rounds(best, k, go_on) for k in range(len(runs))]
        lanes: list[tuple[Any, Any]] = []
        while (waiting or lanes) and go_on(0):
            free = _LANES - len(lanes)
            lanes += [(rounds, next(rounds)) for rounds in waiting[:free]]
            del waiting[:free]
            ends = self._run([start for _, start in lanes], _STEPS, go_on)
            sent = [(each, each.send(end)) for (each, _), end in zip(lanes, ends, strict=True)]
            lanes = [(rounds, start) for rounds, start in sent if start]
        return best

    def conflict(self, run: LocalRun) -> list[dict[str, Any]]:
        return []

    def _rounds(self, best: Runs, k: int, go_on: Callable[[int], bool]) -> Any:
        run = best[k]
        x, setup = run.x, self._lagrangian(run) if run.warm_start else self._scaled(run, go_on)
        value, excess, first = np.inf, np.inf, setup.penalty
        for _ in range(_ROUNDS):
            here = yield x, setup
            if here.value == np.inf:
                break
            x, setup = here.x, setup._replace(multipliers=here.multipliers)
            found = replace(
                run,
                x=x,
                objectives=here.objectives,
                excess=local.excess_over(self._problem.limits, here.limited),
                slope=here.gradient / setup.weight,
                warm_start=setup._replace(penalty=first),
            )
            best[k] = local.best_run(found, best[k])
            (old_value, old_excess), (excess, value) = (value, excess), found.rank
            settled = abs(old_value - value) < _TOLERANCE * run.goal.size(here.objectives)
            if settled and excess == old_excess == 0:
                break
            growth = 4 if excess > old_excess / 4 else 1
            width = max(setup.width / 3, _LAST_WIDTH)
            setup = setup._replace(penalty=growth * setup.penalty, width=width)
        yield None

    def _lagrangian(self, run: LocalRun) -> _Lagrangian:
        none, ones = np.zeros(len(self._problem.limits.names)), np.ones(len(self._objectives))
        unscaled = _Lagrangian(run.goal, ones, 1, none + 1, none, 0, 0, 0, self._span)
        setup = run.warm_start or unscaled
        setup = setup._replace(goal=run.goal, weight=1 / run.goal.size(setup.slopes))
        return setup._replace(width=_FIRST_WIDTH, lower=run.lower, upper=run.upper)

    def _scaled(self, run: LocalRun, go_on: Callable[[int], bool]) -> _Lagrangian:
        """The Lagrangian, scaled by finite differences so that goal and limits have slopes of 1."""
        setup = self._lagrangian(run)
        steps = np.diag(_PROBE * np.where(run.x < run.upper, self._span, -self._span))
        here, *probes = self._run([(run.x + each, setup) for each in (0, *steps)], 0, go_on)
        changes = [np.r_[s.objectives - here.objectives, s.limited - here.limited] for s in probes]
        slopes = np.nan_to_num(changes, posinf=0, neginf=0) / _PROBE
        of_costs, of_limits = np.hsplit(slopes, [len(self._objectives)])
        rows = _floored(np.linalg.norm(of_limits, axis=0), 1e-4)
        shares = 1 / _floored(np.linalg.norm(of_limits / rows, axis=1), 1e-2)
        shares /= shares.max()
        rows = _floored(np.linalg.norm(of_limits * shares[:, None], axis=0), 1e-4)
        of_goal = np.linalg.norm(of_costs * shares[:, None], axis=0)
        setup = setup._replace(
            slopes=np.fmax(of_goal, 1e-3 * np.abs(here.objectives)),
            penalty=_FIRST_PENALTY / rows**2,
            units=shares * self._span,
        )
        return self._lagrangian(replace(run, warm_start=setup))

    def _run(self, starts: list[Any], steps: int, go_on: Callable[[int], bool]) -> list[_Iterate]:
        found = []
        for first in range(0, len(starts), _LANES):
            some = starts[first : first + _LANES]
            lanes = _stacked(some + some[-1:] * (_LANES - len(some)))
            ends, taken = jax.device_get(self._program(*jax.tree.leaves(lanes), np.int32(steps)))
            go_on(int(taken) * len(some))
            found += [_Iterate._make(field[k] for field in ends) for k in range(len(some))]
        return found

    def _minimise(self, starts: tuple[Array, _Lagrangian], steps: Array) -> tuple[_Iterate, Any]:
        """The compiled L-BFGS loop. Its first pass evaluates the starts; later ones try a step."""
        x, setup = starts
        evaluate = trace(self._evaluate, x, setup)

        def advance(state: Any) -> Any:
            here, memory, move, count = state
            trial = jnp.clip(here.x + move, setup.lower, setup.upper)
            tried = evaluate(trial, *jax.tree.leaves(setup))
            return *jax.vmap(_step)(setup, here, tried, memory, move), count + 1

        def goes_on(state: Any) -> Array:
            here, _, move, count = state
            gain = -(move * here.gradient).sum(axis=1)
            return (count == 0) | ((count <= steps) & (gain > _LEAST_GAIN).any())

        blank = jax.tree.map(lambda each: jnp.zeros(each.shape), evaluate.gives)
        here = blank._replace(x=x, value=jnp.full(len(x), jnp.inf))
        memory = jax.vmap(optax.scale_by_lbfgs(_MEMORY).init)(x)
        here, *_, count = jax.lax.while_loop(goes_on, advance, (here, memory, 0 * x, 0))
        return here, count

    def _evaluate(self, x: Float[Array, "lane control"], setup: _Lagrangian) -> _Iterate:
        problem, limits = self._problem, self._problem.limits
        names, mix = local.unmixed(problem, self._objectives)
        # The method nears the limits from outside, so it aims a little inside them.
        margin = np.minimum(STRICT_SHARE * limits.tolerance, (limits.upper - limits.lower) / 2)

        def total(x: Array) -> tuple[Array, _Iterate]:
            out = problem.traced(x, names, True)
            if out.terms is None:
                raise TypeError(f"{problem.name} is differentiable, but gives no terms with detail")
            smoothed = [
                jax.vmap(partial(_smoothed, problem.objectives[name]))(out.terms[name], setup.width)
                for name in names
            ]
            limited = x[:, :0] if out.limited is None else jnp.clip(out.limited, -1e100, 1e100)
            shifted = limited + setup.multipliers / setup.penalty
            beyond = shifted - jnp.clip(shifted, limits.lower + margin, limits.upper - margin)
            multipliers = setup.penalty * beyond
            goal = jax.vmap(Goal.value)(setup.goal, jnp.stack(smoothed, axis=1) @ mix.T)
            value = setup.weight * goal + (multipliers * beyond).sum(axis=1) / 2
            exact = jnp.stack([out.objectives[name] for name in names], axis=1) @ mix.T
            known = jnp.where(out.converged & jnp.isfinite(value), value, jnp.inf)
            return value.sum(), _Iterate(x, known, x, exact, limited, multipliers)

        gradient, here = jax.grad(total, has_aux=True)(x)
        return here._replace(gradient=jnp.where(jnp.isfinite(gradient), gradient, 0.0))


def _step(setup: _Lagrangian, here: _Iterate, tried: _Iterate, memory: Any, move: Array) -> Any:
    """Accept the trial and find a new direction, or backtrack. A control at a bound stays there."""
    step = tried.x - here.x
    accepted = tried.value < here.value + 1e-4 * jnp.minimum(step @ here.gradient, 0)
    free = jnp.where(tried.gradient > 0, tried.x > setup.lower, tried.x < setup.upper)
    gradient = free * tried.gradient * setup.units
    before = memory._replace(updates=jnp.where(free & (step != 0), memory.updates, gradient))
    direction, after = optax.scale_by_lbfgs(_MEMORY).update(gradient, before, tried.x / setup.units)
    direction = free * jnp.nan_to_num(-direction) * setup.units
    # Where the slope has hardly eased, there is no curvature to learn from: go on, and farther.
    steep = (step @ tried.gradient < 0.9 * step @ here.gradient) & (memory.count > 0)
    usable = (direction @ tried.gradient < 0) & (step @ (tried.gradient - here.gradient) >= 0)
    downhill = -gradient * setup.units
    downhill *= jnp.abs(step / setup.units).max() / (jnp.abs(gradient).max() + 1e-300)
    direction = jnp.where(usable, direction, jnp.where(steep, 3, 1) * downhill)
    skipped = memory._replace(params=after.params, updates=after.updates)
    after = jax.tree.map(partial(jnp.where, usable), after, skipped)
    reach = jnp.abs(direction / setup.units).max()
    onward, back = (tried, after, direction / jnp.maximum(reach, 1)), (here, memory, move / 4)
    return jax.tree.map(partial(jnp.where, accepted), onward, back)


def _smoothed(objective: Objective, terms: Float[Array, " term"], share: Array) -> Array:
    if objective.reduction == "sum" or not len(terms):
        return terms.sum()
    groups = terms.reshape(objective.groups, -1)
    widths = share * jax.lax.stop_gradient(jnp.abs(groups).mean(axis=1)) + 1e-150
    if objective.reduction == "abs":
        return jnp.hypot(groups, widths[:, None]).sum()
    return jax.vmap(local.soft_maximum)(groups, widths).sum()


def _floored(sizes: np.ndarray, share: float) -> np.ndarray:
    return np.maximum(sizes, share * sizes.max()) if sizes.any() else np.ones_like(sizes)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves, float), *trees)
