"""A Pareto front by scalarised polishing: first its ends, then always its widest gaps."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxorpd.optimizers.evaluated import Objectives, non_dominated
from jaxorpd.optimizers.polish.local import Goal, Runs

# Gives the runs' optima, not yet rounded to steps. If its flag is set, only the best of them.
Solve = Callable[[Runs, bool], Runs]
Mask = Bool[np.ndarray, " objective"]

_TILT = 2e-3
_EDGE_SHARE = 0.3  # With three or more objectives, this share of points is on the fronts of pairs.
_LEAST_SIDE = 0.1  # A gap counts as at least this share of its length wide in every objective.
_LEAST_GAP = 1e-3  # Gaps below this share of the front's range are not filled.
_NEIGHBOURS = 24


def fill_front(solve: Solve, starts: Runs, points: int) -> None:
    count = len(starts[0].objectives)
    ends: Runs = []
    for k in range(count):
        goal = Goal.alone(k, np.ones(count))
        ends += solve([replace(run, goal=goal) for run in starts], True)
        if ends[0].excess:  # The point that violates least is the same for every objective.
            return

    # An end may be only weakly optimal: the same VD, say, at a needlessly high loss.
    ends = [ends[0] if end.excess else end for end in ends]
    scale = _ranges(ends)
    tilted = [replace(end, goal=Goal.alone(k, scale, _TILT)) for k, end in enumerate(ends)]
    solved = solve(tilted, False)
    known = [old if new.excess else new for old, new in zip(ends, solved, strict=True)]
    scale = _ranges(known)
    pairs = list(itertools.combinations(range(count), 2)) if count > 2 else []
    per_pair = int(_EDGE_SHARE * points) // max(len(pairs), 1)
    for pair in pairs:
        counted = np.isin(np.arange(count), pair)
        known += _fill(solve, [known[k] for k in pair], counted, scale, per_pair)[2:]
    _fill(solve, known, np.ones(count, bool), scale, points - count - len(known))


def _ranges(ends: Runs) -> Objectives:
    costs = np.array([end.objectives for end in ends])
    size = np.abs(costs).max(axis=0)
    return np.maximum(np.ptp(costs, axis=0), 1e-4 * np.where(size > 0, size, 1.0))


def _fill(solve: Solve, known: Runs, counted: Mask, scale: Objectives, points: int) -> Runs:
    """Add runs between the known ones, in batches. Each starts midway between two of them."""
    tried, tilt = np.zeros((0, counted.sum())), 0.0 if counted.all() else _TILT
    while len(tried) < points:
        costs = np.array([run.objectives for run in known]) / scale
        usable = np.flatnonzero([run.excess == 0 for run in known])
        usable = usable[non_dominated(costs[usable][:, counted])]
        most = min(points - len(tried), max(1, len(usable) * 2 // 3))
        gaps = usable[_widest_gaps(costs[usable][:, counted], tried, most)]
        if not len(gaps):
            break
        middles, sides = costs[gaps].mean(axis=1), np.ptp(costs[gaps], axis=1)
        tried = np.concatenate([tried, middles[:, counted]])
        length = np.linalg.norm(sides[:, counted], axis=1, keepdims=True)
        sides = np.where(counted, np.maximum(sides, _LEAST_SIDE * length), 1.0)
        aims = np.where(counted, middles * scale, np.inf)
        new = [
            replace(known[j], x=(known[j].x + known[k].x) / 2, goal=Goal(aim, side * scale, tilt))
            for (j, k), aim, side in zip(gaps, aims, sides, strict=True)
        ]
        known = known + solve(new, False)
    return known


def _widest_gaps(costs: Objectives, tried: Objectives, most: int) -> np.ndarray:
    """Pairs of points whose middles are farthest from all that is known or has been tried."""
    from scipy.spatial import KDTree

    if len(costs) < 2:
        return np.zeros((0, 2), int)
    if costs.shape[1] == 2:
        order = costs[:, 0].argsort()
        pairs = np.column_stack([order[:-1], order[1:]])
    else:
        # Seen along the diagonal, a chord's middle is near the front that bulges beneath it.
        costs, tried = (each - each.mean(axis=1, keepdims=True) for each in (costs, tried))
        # Far neighbours too, or a hole between well-filled edges is never spanned.
        ranks = np.unique(np.geomspace(2, len(costs), _NEIGHBOURS).round().astype(int))
        near = KDTree(costs).query(costs, ranks)[1]
        pairs = np.column_stack([np.arange(len(costs)).repeat(near.shape[1]), near.ravel()])
    middles = costs[pairs].mean(axis=1)
    distance = KDTree(costs).query(middles)[0]
    if len(tried):
        # An aim that was tried led somewhere else, as in a hole of the front.
        distance = np.minimum(distance, 2 * KDTree(tried).query(middles)[0])
    chosen: list[int] = []
    least = max(_LEAST_GAP, distance.max() / 2)
    while len(chosen) < most and distance.max() >= least:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(middles - middles[chosen[-1]], axis=1))
    return pairs[chosen]
