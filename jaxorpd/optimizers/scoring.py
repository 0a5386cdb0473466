"""Turns positions into the costs that a method is told, and finds the best. In NumPy or JAX."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.optimizers.protocol import feasibility_first
from jaxorpd.problem.base import Problem
from jaxorpd.problem.evaluation import Evaluation
from jaxorpd_kernels.arrays import namespace


class Scored(NamedTuple):
    """Candidates as they were evaluated. The best so far is one row of this."""

    unit: Float[Any, "*pop control"]  # as the method asked
    x: Float[Any, "*pop control"]  # in physical units, as really held
    adjusted: Bool[Any, "*pop"]  # The problem may have held other values than were asked for.
    objectives: Float[Any, "*pop objective"]
    violation: Float[Any, "*pop"]  # strict; inf if not converged
    feasible: Bool[Any, "*pop"]
    cost: Float[Any, "*pop objective"]

    @classmethod
    def joined(cls, parts: Sequence["Scored"]) -> "Scored":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def grouped(self, *shape: int) -> "Scored":
        """The same candidates, with the first axis split into several."""
        shape = self.violation.reshape(shape).shape
        return Scored._make(field.reshape(*shape, *field.shape[1:]) for field in self)

    def take(self, index: Any) -> "Scored":
        return Scored._make(field[index] for field in self)

    def replaced(self, where: Bool[Any, "*pop"], new: "Scored") -> "Scored":
        xp = namespace(self.x)
        return Scored._make(xp.where(where, a.T, b.T).T for a, b in zip(new, self, strict=True))


@dataclass(frozen=True)
class Scoring:
    problem: Problem
    objectives: tuple[str, ...]
    penalty: float

    def __call__(self, unit: Float[Any, "pop control"], singly: bool = False) -> Scored:
        problem, detail = self.problem, self.penalty > 0
        x = problem.from_unit(unit)
        if isinstance(x, jax.Array):
            return self._scored(unit, x, problem.traced(x, self.objectives, detail))
        out = problem.evaluator(self.objectives, detail, "one" if singly else "many")(x)
        with np.errstate(all="ignore"):  # A candidate that diverged has NaN.
            return self._scored(unit, x, out)

    def _scored(self, unit: Any, x: Any, out: Evaluation) -> Scored:
        xp = namespace(x)
        columns = xp.array([out.objectives[name] for name in self.objectives])
        valid = xp.isfinite(columns).all(axis=0) & (out.strict_violation < np.inf)
        objectives = columns.T
        violation = xp.where(valid, out.strict_violation, np.inf)
        if self.penalty:
            penalised = objectives + self.penalty * self._squared_excess(out)[:, None]
            cost = xp.where(valid[:, None], penalised, np.inf)
        else:
            cost = feasibility_first(objectives, violation)
        held = x if out.held is None else xp.where(valid[:, None], out.held, x)
        adjusted = xp.full(len(x), out.held is not None)
        return Scored(unit, held, adjusted, objectives, violation, out.feasible, cost)

    def _squared_excess(self, out: Evaluation) -> Float[Any, " pop"]:
        if out.limited is None:
            return out.strict_violation**2
        xp, limits = namespace(out.limited), self.problem.limits
        excess = xp.maximum(limits.lower - out.limited, out.limited - limits.upper)
        return (xp.maximum(excess, 0.0) ** 2).sum(axis=1)


def leaders(scored: Scored) -> Scored:
    """Each run's best of ``[run, pop]`` candidates: by violation, and then the first objective."""
    xp, violation, value = namespace(scored.x), scored.violation, _first_objective(scored)
    rows = xp.where(violation == violation.min(axis=1, keepdims=True), value, np.inf).argmin(axis=1)
    return scored.take((np.arange(len(rows)), rows))


def running_best(scored: Scored) -> Scored:
    """The best so far of ``[generation, run]`` candidates, in NumPy. The earliest wins a tie."""
    order = np.lexsort((_first_objective(scored), scored.violation), axis=0)
    places = np.minimum.accumulate(order.argsort(axis=0))
    return scored.take((np.take_along_axis(order, places, 0), np.arange(order.shape[1])))


def beats(rival: Scored, best: Scored) -> Bool[Any, "*run"]:
    lower = rival.objectives[..., 0] < best.objectives[..., 0]
    return (rival.violation < best.violation) | ((rival.violation == best.violation) & lower)


def _first_objective(scored: Scored) -> Float[Any, "*pop"]:
    """The first objective, with 0 in place of the NaN of a candidate that diverged."""
    return namespace(scored.x).where(scored.violation < np.inf, scored.objectives[..., 0], 0.0)
