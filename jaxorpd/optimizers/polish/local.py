"""What the two local solvers share: a scalar goal, and a local optimisation towards it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.optimizers.evaluated import TIE, Controls, Objectives
from jaxorpd.problem.base import Problem
from jaxorpd.problem.evaluation import Limits
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import STRICT_SHARE

SOFTNESS = 0.1  # the width of the soft maximum, as a share of a goal's scale
_EXCESS_TIE = 1e-3  # Excesses that differ by less than this share count as equal.
_ROUND_OFF = 1e-7  # the error that a solver leaves in a limited value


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
class LocalRun:
    """A local optimisation at its start or its end. A control whose bounds meet is fixed."""

    goal: Goal
    x: Controls
    lower: Controls
    upper: Controls
    objectives: Objectives
    excess: float = np.inf  # the summed violation; 0 inside the limits, and infinite if not known
    slope: Any = 0.0  # of the goal by each control, once the others have adapted
    cut_short: bool = False  # It was still improving when the solver's iterations ran out.
    warm_start: Any = None  # the solver's own state, with which it goes on from here quickly

    @classmethod
    def start(cls, x: Controls, lower: Controls, upper: Controls, objectives: int) -> "LocalRun":
        """A run that is to minimise the first of so many objectives."""
        return cls(Goal.alone(0, np.ones(objectives)), x, lower, upper, np.ones(objectives))

    @property
    def rank(self) -> tuple[float, float]:
        return self.excess, self.goal.value(self.objectives) if self.excess < np.inf else np.inf

    def beats(self, other: "LocalRun", handicap: float = 0.0) -> bool:
        (excess, value), (to_excess, to_value) = self.rank, other.rank
        if excess or to_excess:
            return excess < (1 - _EXCESS_TIE) * to_excess
        return value + handicap < to_value - TIE * other.goal.size(other.objectives)

    def fixed(self, columns: Int[np.ndarray, " _control"] | int, at: Controls) -> "LocalRun":
        which = np.isin(np.arange(len(self.x)), columns)
        x, lower, upper = (np.where(which, at, old) for old in (self.x, self.lower, self.upper))
        return replace(self, x=x, lower=lower, upper=upper)


Runs = list[LocalRun]


def best_run(*runs: LocalRun) -> LocalRun:
    return min(runs, key=lambda run: run.rank)


class Solver(Protocol):
    affordable: int  # the number of solves that take a few seconds

    def __call__(self, runs: Sequence[LocalRun], go_on: Callable[[int], bool]) -> Runs:
        """Move each run to a local optimum, or to where it exceeds the limits least.

        ``go_on`` is told of further evaluations, and says whether to continue.
        """

    def conflict(self, run: LocalRun) -> list[dict[str, Any]]:
        """The limits that cannot hold together near a run, as far as the solver can tell."""


def soft_maximum(values: Any, width: Any) -> Any:
    xp, top = namespace(values), values.max()
    return top + width * xp.log(xp.exp((values - top) / width).sum())


def unmixed(
    problem: Problem, objectives: Sequence[str]
) -> tuple[tuple[str, ...], Float[np.ndarray, "objective unmixed"]]:
    """The objectives that are no weighted sum of others, and their weights in those asked for."""
    mixes = [problem.objectives[name].mix or {name: 1.0} for name in objectives]
    names = tuple(dict.fromkeys(name for mix in mixes for name in mix))
    return names, np.array([[mix.get(name, 0.0) for name in names] for mix in mixes])


def excess_over(limits: Limits, limited: Float[np.ndarray, " limit"]) -> float:
    """The summed violation, as ``strict_violation`` counts it but allowing for round-off."""
    excess = np.maximum(limits.lower - limited, limited - limits.upper)
    allowed = np.clip(_ROUND_OFF, STRICT_SHARE * limits.tolerance, limits.tolerance / 2)
    total = np.where(excess <= allowed, 0.0, excess).sum()
    return float(np.nan_to_num(total, nan=np.inf, posinf=np.inf))
