"""Evaluated candidates in physical units, for the searches that run on the host in NumPy."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxorpd.problem.base import Batch, Problem

Controls = Float[np.ndarray, "*n control"]  # in physical units
Objectives = Float[np.ndarray, "*n objective"]

TIE = 1e-6  # Values that differ by less than this share count as equal.


class Evaluated(NamedTuple):
    """Candidates with their objectives and violations."""

    x: Controls  # the values that the problem really held, which may not be those asked for
    objectives: Objectives
    violation: Float[np.ndarray, " n"]  # strict; infinite if not converged
    feasible: Bool[np.ndarray, " n"]

    @classmethod
    def at(cls, problem: Problem, objectives: tuple[str, ...], x: Controls, batch: Batch) -> Self:
        out: Any = problem.evaluator(objectives, batch=batch)(x)
        costs = np.column_stack([out.objectives[name] for name in objectives])
        valid = (out.strict_violation < np.inf) & np.isfinite(costs).all(axis=1)
        if out.held is not None:
            x = np.where(valid[:, None], np.clip(out.held, problem.lower, problem.upper), x)
        return cls(x, costs, np.where(valid, out.strict_violation, np.inf), valid & out.feasible)

    def join(self, *others: "Evaluated") -> "Evaluated":
        return Evaluated._make(map(np.concatenate, zip(self, *others, strict=True)))

    def take(self, index: Any) -> "Evaluated":
        return Evaluated._make(field[index] for field in self)

    def with_tolerance(self) -> "Evaluated":
        """The same candidates, with no violation for those within the limits' tolerances."""
        return self._replace(violation=np.where(self.feasible, 0.0, self.violation))

    def ranking(self) -> Int[np.ndarray, " n"]:
        """The rows by violation, and then by the first objective. Equal ones keep their order."""
        return np.lexsort([self.objectives[:, 0], self.violation])

    def best(self, count: int = 1) -> "Evaluated":
        return self.take(self.ranking()[:count])

    def beats(self, other: "Evaluated") -> bool:
        """Whether the first candidate here is better than the other's first, by more than a tie."""
        if self.violation[0] or other.violation[0]:
            return bool(self.violation[0] < (1 - TIE) * other.violation[0])
        to_beat = other.objectives[0, 0]
        return bool(self.objectives[0, 0] < to_beat - TIE * abs(to_beat))


def non_dominated(costs: Objectives) -> Bool[np.ndarray, " n"]:
    import moocore

    return moocore.is_nondominated(costs) if len(costs) else np.zeros(0, bool)
