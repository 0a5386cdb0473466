"""A Pareto front by scalarised polishing: first its ends, then always its widest gaps."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.optimizers.polish.goal import Goal, Objectives
from jaxorpd.optimizers.polish.probe import Places, Probe
from jaxorpd.optimizers.polish.sqp import Effort, Runs

# Moves runs to their optima, and gives them as they are between the steps.
Solver = Callable[[Runs, Effort, bool], Runs]

END = Effort(iterations=80, tolerance=1e-7, floor=1e-9)
_TILTED_END = Effort(iterations=20, tolerance=1e-6, floor=1e-9)
_INNER = Effort(iterations=20, tolerance=2e-3, floor=1.0)  # a share of the gap that a run fills
_TILT = 2e-3
_EDGE_SHARE = 0.3  # of the points, with three or more objectives: on the fronts of pairs
_LEAST_SIDE = 0.1  # of a gap's length, in any objective
_LEAST_GAP = 1e-3  # of the front's range
_NEIGHBOURS = 24


def fill_front(probe: Probe, solve: Solver, starts: Places, points: int) -> None:
    count = len(probe.rows.mix)
    size = np.abs(np.nan_to_num(probe(starts).objectives)).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    goal = Goal.each_alone(np.repeat(np.arange(count), len(starts)), size)
    runs = solve(Runs.start(probe, goal, np.tile(starts, (count, 1))), END, True)
    order = np.lexsort([*runs.standing(probe.rows), np.arange(len(runs)) // len(starts)])
    ends = runs.take(order[:: len(starts)])
    inside = probe.rows.within(ends.values)
    if not inside.any():
        return

    # An end may be only weakly optimal: the same VD, say, at a needlessly high loss.
    ends = ends.take(np.where(inside, np.arange(count), inside.argmax()))
    ends.goal = Goal.each_alone(np.arange(count), _ranges(probe, ends, size), _TILT)
    known = solve(ends.moved(probe, ends.places), _TILTED_END, False)
    if not probe.rows.within(known.values).any():
        return
    scale = _ranges(probe, known, size)
    pairs = list(itertools.combinations(range(count), 2)) if count > 2 else []
    per_pair = int(_EDGE_SHARE * points) // max(len(pairs), 1)
    for pair in pairs:
        counted = np.isin(np.arange(count), pair)
        edge = _fill(probe, solve, known.take(list(pair)), counted, scale, per_pair)
        known = known.join(edge.take(slice(2, None)))
    _fill(probe, solve, known, np.ones(count, bool), scale, points - count - len(known))


def _ranges(probe: Probe, ends: Runs, size: np.ndarray) -> Float[np.ndarray, " objective"]:
    costs = probe.rows.objectives(ends.values[probe.rows.within(ends.values)])
    return np.maximum(np.ptp(costs, axis=0), 1e-4 * size)


def _fill(
    probe: Probe,
    solve: Solver,
    known: Runs,
    counted: Bool[np.ndarray, " objective"],
    scale: Float[np.ndarray, " objective"],
    points: int,
) -> Runs:
    """Add runs between the known ones, in batches. Each starts midway between two of them."""
    rows, tried = probe.rows, np.zeros((0, counted.sum()))
    while len(tried) < points:
        costs = rows.objectives(known.values) / scale
        usable = np.flatnonzero(rows.within(known.values))
        usable = usable[non_dominated(costs[usable][:, counted])]
        most = min(points - len(tried), max(1, len(usable) * 2 // 3))
        gaps = usable[_widest_gaps(costs[usable][:, counted], tried, most)]
        if not len(gaps):
            break
        middle, sides = costs[gaps].mean(axis=1), np.ptp(costs[gaps], axis=1)
        tried = np.concatenate([tried, middle[:, counted]])
        length = np.linalg.norm(sides[:, counted], axis=1, keepdims=True)
        sides = np.where(counted, np.maximum(sides, _LEAST_SIDE * length), 1.0)
        new = known.take(gaps[:, 0]).moved(probe, known.places[gaps].mean(axis=1))
        new.duals = known.duals[gaps].mean(axis=1)
        new.duals[:, rows.limited] = 0.0  # they were in the units of other goals
        tilt = np.full(len(gaps), 0.0 if counted.all() else _TILT)
        new.goal = Goal(np.where(counted, middle * scale, np.inf), sides * scale, tilt)
        new.penalty[:] = 0.0
        known = known.join(solve(new, _INNER, False))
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
    room = KDTree(costs).query(middles)[0]
    if len(tried):
        # An aim that was tried led somewhere else, as in a hole of the front.
        room = np.minimum(room, 2 * KDTree(tried).query(middles)[0])
    chosen: list[int] = []
    least = max(_LEAST_GAP, room.max() / 2)
    while len(chosen) < most and room.max() >= least:
        chosen.append(int(room.argmax()))
        room = np.minimum(room, np.linalg.norm(middles - middles[chosen[-1]], axis=1))
    return pairs[chosen]


def non_dominated(costs: Objectives) -> Bool[np.ndarray, " run"]:
    import moocore

    return moocore.is_nondominated(costs) if len(costs) else np.zeros(0, bool)
