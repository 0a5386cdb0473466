"""From candidates to points: rounded for printing, and then evaluated exactly as printed."""

from collections.abc import Sequence

import numpy as np

from jaxorpd.optimizers.evaluated import Controls, Objectives
from jaxorpd.problem.base import Problem
from jaxorpd.problem.point import Point

_FEWEST_DECIMALS, _MOST_DECIMALS = 6, 15
# The fewest decimals with Q limits enforced. Q moves by up to 1e4 pu per pu of set-point, which
# PV-to-PQ switching hides, but a plain power flow of the printed values does not.
_HELD_DECIMALS = 9
_STEP_DECIMALS = 12
_ROUNDING_LOSS = 1e-6  # the share by which rounding may worsen an objective


def as_printed(problem: Problem, x: Controls, objectives: Sequence[str]) -> list[Point]:
    """Each candidate with the fewest decimals that keep its verdict and its objectives."""
    x = _on_clean_steps(problem, x)
    lower, upper, stepped = problem.lower, problem.upper, problem.step > 0
    points: list[Point] = []
    pending = list(range(len(x)))
    fewest = _HELD_DECIMALS if problem.capabilities.enforces_q_limits else _FEWEST_DECIMALS
    for decimals in range(fewest, _MOST_DECIMALS + 1):
        # Adding 0 turns -0.0 into 0.0.
        rounded = np.where(stepped, x, np.clip(x.round(decimals), lower, upper)) + 0.0
        pending = [row for row in pending if (rounded[row] != x[row]).any()]
        if points:
            tried = problem.points(rounded[pending], objectives) if pending else []
        else:  # The exact points go into the first batch, since two take no longer than one.
            both = problem.points(np.concatenate([x, rounded[pending]]), objectives)
            points, tried = both[: len(x)], both[len(x) :]
        for row, point in zip(list(pending), tried, strict=True):
            if _as_good(point, points[row], objectives):
                points[row] = point
                pending.remove(row)
        if not pending:
            break
    return points


def pareto_front(points: Sequence[Point], objectives: Sequence[str]) -> list[Point]:
    """The feasible points that no other dominates or equals, in order of the first objective."""
    feasible = [point for point in points if point.feasible]
    costs = objective_table(feasible, objectives)
    kept: list[int] = []
    kept_costs = np.empty_like(costs)
    for row in np.lexsort(costs.T[::-1]):  # Whatever dominates or equals a row comes before it.
        if not (kept_costs[: len(kept)] <= costs[row]).all(axis=1).any():
            kept_costs[len(kept)] = costs[row]
            kept.append(row)
    return [feasible[row] for row in kept]


def objective_table(points: Sequence[Point], objectives: Sequence[str]) -> Objectives:
    rows = [[point.objectives[name] for name in objectives] for point in points]
    return np.array(rows, float).reshape(len(points), len(objectives))


def _on_clean_steps(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Remove round-off from stepped values, as in 0.9 + 7 * 0.01, unless the step is too fine."""
    return np.where(problem.step > 10.0 ** (3 - _STEP_DECIMALS), x.round(_STEP_DECIMALS), x) + 0.0


def _as_good(rounded: Point, exact: Point, objectives: Sequence[str]) -> bool:
    if rounded.converged < exact.converged or len(rounded.violations) > len(exact.violations):
        return False
    new, old = objective_table([rounded, exact], objectives)
    return rounded.feasible >= exact.feasible and not any(new > old + _ROUNDING_LOSS * abs(old))
