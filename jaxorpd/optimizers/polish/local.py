"""What the two local solvers share: a run towards a goal, and the objectives as smooth parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.problem.base import Problem
from jaxorpd.problem.evaluation import Limits
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import STRICT_SHARE

Controls = Float[np.ndarray, "*run control"]  # in physical units
Objectives = Float[np.ndarray, "*run objective"]

SOFTNESS = 0.1  # of the maximum, as a share of a goal's scale
TIE = 1e-6  # of a goal's size
_EXCESS_TIE = 1e-3  # of an excess
_ROUND_OFF = 1e-7  # in a limited value


class Goal(NamedTuple):
    """The soft maximum of ``(objectives - aim) / scale``: a smooth Tchebycheff function.

    Unlike a weighted sum, it also reaches the concave parts of a front. An objective whose aim is
    infinite counts only through ``tilt``, a small weight that avoids weakly optimal points.
    """

    aim: Objectives
    scale: Objectives
    tilt: float = 0.0

    @classmethod
    def alone(cls, which: int, scale: Objectives, tilt: float = 0.0) -> "Goal":
        return cls(np.where(np.arange(len(scale)) == which, 0, np.inf), scale, tilt)

    def value(self, objectives: Any) -> Any:
        distances = (objectives - self.aim) / self.scale
        soft = soft_maximum(distances, SOFTNESS)
        return soft + self.tilt * (objectives / self.scale).sum()

    def size(self, objectives: Objectives) -> float:
        """What the value changes by if the objectives that count are doubled."""
        size = float((np.abs(objectives) / self.scale)[np.isfinite(self.aim)].max())
        return size if 0 < size < np.inf else 1.0


@dataclass(frozen=True, eq=False)
class Run:
    """A start, or where a solver ended. A control whose bounds meet is fixed."""

    goal: Goal
    x: Controls
    lower: Controls
    upper: Controls
    objectives: Objectives
    excess: float = np.inf  # summed over the limits; 0 inside them, and infinite if not known
    slope: Any = 0.0  # of the goal by each control, once the others have adapted
    cut_short: bool = False  # it was still gaining when the solver's iterations ran out
    memory: Any = None  # what lets the solver go on from here quickly

    @property
    def rank(self) -> tuple[float, float]:
        return self.excess, self.goal.value(self.objectives) if self.excess < np.inf else np.inf

    def beats(self, other: "Run", handicap: float = 0.0) -> bool:
        (excess, value), (to_excess, to_value) = self.rank, other.rank
        if excess or to_excess:
            return excess < (1 - _EXCESS_TIE) * to_excess
        return value + handicap < to_value - TIE * other.goal.size(other.objectives)

    def fixed(self, which: Bool[np.ndarray, " control"], at: Controls) -> "Run":
        x, lower, upper = (np.where(which, at, old) for old in (self.x, self.lower, self.upper))
        return replace(self, x=x, lower=lower, upper=upper)


class Seen(NamedTuple):
    """Candidates as the problem's own evaluation finds them."""

    x: Controls  # as really held
    objectives: Objectives
    violation: Float[np.ndarray, " run"]  # strict; infinite if not converged
    feasible: Bool[np.ndarray, " run"]

    @classmethod
    def at(
        cls, problem: Problem, objectives: tuple[str, ...], x: Controls, many: bool = False
    ) -> "Seen":
        """``many`` says that enough calls will follow to repay compiling."""
        out: Any = (
            problem.evaluator(objectives)(x)
            if many
            else problem.evaluator(objectives, batch="few")(x)
        )
        costs = np.column_stack([out.objectives[name] for name in objectives])
        valid = (out.strict_violation < np.inf) & np.isfinite(costs).all(axis=1)
        if out.held is not None:
            x = np.where(valid[:, None], np.clip(out.held, problem.lower, problem.upper), x)
        return cls(x, costs, np.where(valid, out.strict_violation, np.inf), valid & out.feasible)

    @classmethod
    def joined(cls, *parts: "Seen") -> "Seen":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Any) -> "Seen":
        return Seen._make(field[index] for field in self)


Solve = Callable[[Sequence[Run]], list[Run]]


class Solver(Protocol):
    affordable: int  # about so many runs take a few seconds

    def __call__(self, runs: Sequence[Run], go_on: Callable[[int], bool]) -> list[Run]:
        """Move each run to a local optimum, or to where it exceeds the limits least.

        ``go_on`` is told of further evaluations, and says whether to continue.
        """

    def conflict(self, run: Run) -> list[dict[str, Any]]:
        """The limits that cannot hold together near a run, as far as the solver can tell."""


def soft_maximum(values: Any, width: Any) -> Any:
    xp, top = namespace(values), values.max()
    return top + width * xp.log(xp.exp((values - top) / width).sum())


def parts_of(
    problem: Problem, objectives: Sequence[str]
) -> tuple[tuple[str, ...], Float[np.ndarray, "objective part"]]:
    """The objectives that are no mix of others, and their weights in those asked for."""
    mixes = [problem.objectives[name].mix or {name: 1.0} for name in objectives]
    parts = tuple(dict.fromkeys(part for mix in mixes for part in mix))
    return parts, np.array([[mix.get(part, 0.0) for part in parts] for mix in mixes])


def excess_over(limits: Limits, limited: Float[np.ndarray, " limit"]) -> float:
    """As ``strict_violation`` counts it, but for tolerances finer than a solver can tell."""
    excess = np.maximum(limits.lower - limited, limited - limits.upper)
    allowed = np.clip(_ROUND_OFF, STRICT_SHARE * limits.tolerance, limits.tolerance / 2)
    total = np.where(excess <= allowed, 0.0, excess).sum()
    return float(np.nan_to_num(total, nan=np.inf, posinf=np.inf))
