"""The general local solver: an augmented Lagrangian, minimised by optax's L-BFGS.

It needs only the gradient of the problem's own evaluation, so it serves a user's functions.
Several runs advance together in one compiled loop. Kinks are rounded, less in each round.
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

from jaxorpd.optimizers.polish.local import Goal, Run, excess_over, parts_of, soft_maximum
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
_WORK = 2e4  # controls and limits, summed over the runs that take a few seconds
_FEWEST_FOR_QUICK = 50  # affordable runs: from here, faster code does not repay its compiling
_NUDGE = 1e-5  # of a range
_TOLERANCE = 1e-7  # of a goal's size
_LEAST_GAIN = 1e-12  # of a step, where the goal's slope at the start is 1
_FIRST_STIFFNESS = 10.0
_FIRST_WIDTH, _LAST_WIDTH = 1e-1, 1e-5  # over which kinks are rounded, as shares of a term


class _Lagrangian(NamedTuple):
    goal: Goal
    steepness: Float[Any, " objective"]  # at the start
    weight: Any  # of the goal
    stiffness: Float[Any, " limit"]
    multipliers: Float[Any, " limit"]
    width: Any
    lower: Float[Any, " control"]
    upper: Float[Any, " control"]
    units: Float[Any, " control"]  # in which the controls move the limits alike


class _Seen(NamedTuple):
    x: Float[Any, " control"]
    value: Any  # of the Lagrangian; infinite if not converged
    gradient: Float[Any, " control"]
    objectives: Float[Any, " objective"]
    limited: Float[Any, " limit"]
    forces: Float[Any, " limit"]  # the next multipliers


class Descent:
    def __init__(self, problem: Problem, objectives: tuple[str, ...]) -> None:
        self._problem, self._objectives = problem, objectives
        self._span = np.where(problem.upper > problem.lower, problem.upper - problem.lower, 1.0)
        self.affordable = min(int(_WORK / (len(problem.controls) + len(problem.limits.names))), 400)
        x, ones = problem.lower, np.ones(len(objectives))
        example = self._lagrangian(Run(Goal(ones, ones), x, x, x, ones))
        takes = _stacked([(x, example)] * _LANES), np.int32(0)
        identity = problem.identity and (problem.identity, objectives, "descent")
        small = self.affordable >= _FEWEST_FOR_QUICK and placement.accelerator_memory() is None
        options = QUICK_TO_COMPILE if small else None
        self._program = compiled(lambda: trace(self._minimise, *takes), identity, options)

    def __call__(self, runs: Sequence[Run], go_on: Callable[[int], bool]) -> list[Run]:
        """Each run is a generator of starts for L-BFGS, and waits for a free lane."""
        best = [replace(run, excess=np.inf) for run in runs]
        waiting = [(k, self._rounds(best, k, go_on)) for k in range(len(runs))]
        lanes: list[tuple[int, Any, Any]] = []
        while (waiting or lanes) and go_on(0):
            free = _LANES - len(lanes)
            lanes += [(k, rounds, next(rounds)) for k, rounds in waiting[:free]]
            del waiting[:free]
            seen = self._run([start for _, _, start in lanes], _STEPS, go_on)
            lanes = [
                (k, rounds, rounds.send(s)) for (k, rounds, _), s in zip(lanes, seen, strict=True)
            ]
            lanes = [lane for lane in lanes if lane[2]]
        return best

    def conflict(self, run: Run) -> list[dict[str, Any]]:
        return []

    def _rounds(self, best: list[Run], k: int, go_on: Callable[[int], bool]) -> Any:
        run = best[k]
        x, terms = run.x, self._lagrangian(run) if run.memory else self._scaled(run, go_on)
        value, excess, first = np.inf, np.inf, terms.stiffness
        for _ in range(_ROUNDS):
            seen = yield x, terms
            if seen.value == np.inf:
                break
            x, terms = seen.x, terms._replace(multipliers=seen.forces)
            found = replace(
                run,
                x=x,
                objectives=seen.objectives,
                excess=excess_over(self._problem.limits, seen.limited),
                slope=seen.gradient / terms.weight,
                memory=terms._replace(stiffness=first),
            )
            best[k] = min(found, best[k], key=lambda each: each.rank)
            (old_value, old_excess), (excess, value) = (value, excess), found.rank
            settled = abs(old_value - value) < _TOLERANCE * run.goal.size(seen.objectives)
            if settled and excess == old_excess == 0:
                break
            stiffer = 4 if excess > old_excess / 4 else 1
            width = max(terms.width / 3, _LAST_WIDTH)
            terms = terms._replace(stiffness=stiffer * terms.stiffness, width=width)
        yield None

    def _lagrangian(self, run: Run) -> _Lagrangian:
        none, ones = np.zeros(len(self._problem.limits.names)), np.ones(len(self._objectives))
        terms = run.memory or _Lagrangian(run.goal, ones, 1, none + 1, none, 0, 0, 0, self._span)
        weight = 1 / run.goal.size(terms.steepness)
        return terms._replace(
            goal=run.goal, weight=weight, width=_FIRST_WIDTH, lower=run.lower, upper=run.upper
        )

    def _scaled(self, run: Run, go_on: Callable[[int], bool]) -> _Lagrangian:
        """So that the goal and each limit have a slope of about 1. Each control is nudged."""
        terms = self._lagrangian(run)
        nudges = np.diag(_NUDGE * np.where(run.x < run.upper, self._span, -self._span))
        here, *nudged = self._run([(run.x + each, terms) for each in (0, *nudges)], 0, go_on)
        changes = [np.r_[s.objectives - here.objectives, s.limited - here.limited] for s in nudged]
        slopes = np.nan_to_num(changes, posinf=0, neginf=0) / _NUDGE
        of_costs, of_limits = np.hsplit(slopes, [len(self._objectives)])
        rows = _floored(np.linalg.norm(of_limits, axis=0), 1e-4)
        shares = 1 / _floored(np.linalg.norm(of_limits / rows, axis=1), 1e-2)
        shares /= shares.max()
        rows = _floored(np.linalg.norm(of_limits * shares[:, None], axis=0), 1e-4)
        steepness = np.linalg.norm(of_costs * shares[:, None], axis=0)
        terms = terms._replace(
            steepness=np.fmax(steepness, 1e-3 * np.abs(here.objectives)),
            stiffness=_FIRST_STIFFNESS / rows**2,
            units=shares * self._span,
        )
        return self._lagrangian(replace(run, memory=terms))

    def _run(self, starts: list[Any], steps: int, go_on: Callable[[int], bool]) -> list[_Seen]:
        found = []
        for first in range(0, len(starts), _LANES):
            some = starts[first : first + _LANES]
            lanes = _stacked(some + some[-1:] * (_LANES - len(some)))
            seen, taken = jax.device_get(self._program(*jax.tree.leaves(lanes), np.int32(steps)))
            go_on(int(taken) * len(some))
            found += [_Seen._make(field[k] for field in seen) for k in range(len(some))]
        return found

    def _minimise(self, starts: tuple[Array, _Lagrangian], steps: Array) -> tuple[_Seen, Any]:
        """Each pass tries one step in each lane. The first only evaluates the starts."""
        x, terms = starts
        look = trace(self._look, x, terms)

        def advance(state: Any) -> Any:
            seen, memory, move, count = state
            tried = look(jnp.clip(seen.x + move, terms.lower, terms.upper), *jax.tree.leaves(terms))
            return *jax.vmap(_step)(terms, seen, tried, memory, move), count + 1

        def goes_on(state: Any) -> Array:
            seen, _, move, count = state
            gain = -(move * seen.gradient).sum(axis=1)
            return (count == 0) | ((count <= steps) & (gain > _LEAST_GAIN).any())

        blank = jax.tree.map(lambda each: jnp.zeros(each.shape), look.gives)
        seen = blank._replace(x=x, value=jnp.full(len(x), jnp.inf))
        memory = jax.vmap(optax.scale_by_lbfgs(_MEMORY).init)(x)
        seen, *_, count = jax.lax.while_loop(goes_on, advance, (seen, memory, 0 * x, 0))
        return seen, count

    def _look(self, x: Float[Array, "lane control"], terms: _Lagrangian) -> _Seen:
        problem, limits = self._problem, self._problem.limits
        parts, mix = parts_of(problem, self._objectives)
        # Aimed a little inside, since the limits are neared from outside.
        margin = np.minimum(STRICT_SHARE * limits.tolerance, (limits.upper - limits.lower) / 2)

        def total(x: Array) -> tuple[Array, _Seen]:
            out = problem.traced(x, parts, True)
            if out.terms is None:
                raise TypeError(f"{problem.name} is differentiable, but gives no terms with detail")
            rounded = [
                jax.vmap(partial(_rounded, problem.objectives[name]))(out.terms[name], terms.width)
                for name in parts
            ]
            limited = x[:, :0] if out.limited is None else jnp.clip(out.limited, -1e100, 1e100)
            shifted = limited + terms.multipliers / terms.stiffness
            beyond = shifted - jnp.clip(shifted, limits.lower + margin, limits.upper - margin)
            forces = terms.stiffness * beyond
            goal = jax.vmap(Goal.value)(terms.goal, jnp.stack(rounded, axis=1) @ mix.T)
            value = terms.weight * goal + (forces * beyond).sum(axis=1) / 2
            exact = jnp.stack([out.objectives[name] for name in parts], axis=1) @ mix.T
            known = jnp.where(out.converged & jnp.isfinite(value), value, jnp.inf)
            return value.sum(), _Seen(x, known, x, exact, limited, forces)

        gradient, seen = jax.grad(total, has_aux=True)(x)
        return seen._replace(gradient=jnp.where(jnp.isfinite(gradient), gradient, 0.0))


def _step(terms: _Lagrangian, seen: _Seen, tried: _Seen, memory: Any, move: Array) -> Any:
    """Accept the trial and turn, or else back off. A control pressed against a bound sits out."""
    step = tried.x - seen.x
    accepted = tried.value < seen.value + 1e-4 * jnp.minimum(step @ seen.gradient, 0)
    free = jnp.where(tried.gradient > 0, tried.x > terms.lower, tried.x < terms.upper)
    gradient = free * tried.gradient * terms.units
    before = memory._replace(updates=jnp.where(free & (step != 0), memory.updates, gradient))
    turn, after = optax.scale_by_lbfgs(_MEMORY).update(gradient, before, tried.x / terms.units)
    turn = free * jnp.nan_to_num(-turn) * terms.units
    # Where the slope has hardly eased, there is no curvature to learn from: go on, and farther.
    steep = (step @ tried.gradient < 0.9 * step @ seen.gradient) & (memory.count > 0)
    usable = (turn @ tried.gradient < 0) & (step @ (tried.gradient - seen.gradient) >= 0)
    downhill = -gradient * terms.units
    downhill *= jnp.abs(step / terms.units).max() / (jnp.abs(gradient).max() + 1e-300)
    turn = jnp.where(usable, turn, jnp.where(steep, 3, 1) * downhill)
    after = jax.tree.map(
        partial(jnp.where, usable),
        after,
        memory._replace(params=after.params, updates=after.updates),
    )
    reach = jnp.abs(turn / terms.units).max()
    return jax.tree.map(
        partial(jnp.where, accepted),
        (tried, after, turn / jnp.maximum(reach, 1)),
        (seen, memory, move / 4),
    )


def _rounded(objective: Objective, terms: Float[Array, " term"], share: Array) -> Array:
    if objective.reduction == "sum" or not len(terms):
        return terms.sum()
    groups = terms.reshape(objective.groups, -1)
    widths = share * jax.lax.stop_gradient(jnp.abs(groups).mean(axis=1)) + 1e-150
    if objective.reduction == "abs":
        return jnp.hypot(groups, widths[:, None]).sum()
    return jax.vmap(soft_maximum)(groups, widths).sum()


def _floored(sizes: np.ndarray, share: float) -> np.ndarray:
    return np.maximum(sizes, share * sizes.max(initial=0)) + (not sizes.any())


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves, float), *trees)
