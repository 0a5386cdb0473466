"""From an optimum between the steps to a good point on them.

Both searches price their candidates on the local model, with the continuous controls solved again
for each, and only the most promising few go on to real power flows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.optimizers.polish.model import Model
from jaxorpd.optimizers.polish.probe import Places, Probe
from jaxorpd.optimizers.polish.sqp import Effort, Runs, batch_size, converge

_REACH = 0.25  # of a range: how far the model is trusted to move a control that is still free
_PENALTY_FACTOR = 10  # so that a node inside the limits beats one that buys its way out
_MOST_LEVELS = 32
_MOST_ROUNDS = 20
_WORK_PER_SEARCH = 2e9  # multiply-adds, counting one factorisation for each node


class _Nodes(NamedTuple):
    """Choices of steps, as bounds that meet, and what the model predicts for each."""

    run: Int[np.ndarray, " node"]
    lower: Places
    upper: Places
    places: Places
    merit: Float[np.ndarray, " node"]

    def take(self, index: np.ndarray) -> "_Nodes":
        return _Nodes._make(field[index] for field in self)

    def fixed(self, controls: np.ndarray, at: Places) -> "_Nodes":
        lower, upper, places = (np.where(controls, at, each) for each in self[1:4])
        return _Nodes(self.run, lower, upper, places, self.merit)

    def best(self, count: int) -> "_Nodes":
        """For each run, its best distinct nodes."""
        distinct = np.unique(np.column_stack([self.run, self.lower]), axis=0, return_index=True)[1]
        nodes = self.take(distinct[np.lexsort([self.merit[distinct], self.run[distinct]])])
        rank = np.arange(len(nodes.run)) - np.searchsorted(nodes.run, nodes.run)
        return nodes.take(rank < count)


def onto_steps(probe: Probe, relaxed: Runs, effort: Effort, width: int) -> Runs:
    """Each run with its stepped controls fixed on steps. A wider search tries more choices."""
    if not probe.ordered_steps.any():
        return relaxed
    affordable = max(1, int(_WORK_PER_SEARCH / probe.dense_work))
    levels = min(int(probe.ordered_steps.sum()), _MOST_LEVELS, max(affordable, 4))
    width = min(width, max(1, affordable // (2 * levels)))
    runs = relaxed.take(np.arange(len(relaxed)))
    for first in range(0, len(runs), batch_size(probe)):
        index = np.arange(first, min(first + batch_size(probe), len(runs)))
        batch = runs.take(index)
        batch = _solved(probe, batch, _beam(probe, batch, levels, width), effort)
        runs.put(index, _walk(probe, batch, effort, affordable, patient=width > 1))
    return runs


def _beam(probe: Probe, runs: Runs, levels: int, width: int) -> _Nodes:
    """Fix the controls in turn, coarsest first, so that the finer ones make up for them."""
    model = runs.model(probe, probe.ordered)
    effect = np.zeros(len(probe.gaps))
    effect[probe.ordered] = np.linalg.norm(np.nan_to_num(model.jacobian), axis=(0, 1))
    stepped = np.flatnonzero(probe.ordered_steps)
    order = stepped[np.argsort(-effect[stepped] / probe.gaps[stepped], kind="stable")]
    nodes = _Nodes(np.arange(len(runs)), runs.lower, runs.upper, runs.places, np.zeros(len(runs)))
    for group in np.array_split(order, levels):
        nearest, lead = probe.snap(nodes.places), group[0]
        other = nearest.copy()
        other[:, lead] += np.sign(nodes.places - nearest)[:, lead] / probe.gaps[lead]
        in_group = np.isin(np.arange(len(probe.gaps)), group)
        choices = [nearest, probe.snap(other)] if len(group) == 1 or width > 1 else [nearest]
        nodes = _joined([nodes.fixed(in_group, at) for at in choices]).best(2 * width)
        nodes = _priced(probe, runs, model, nodes).best(width)
    return nodes.best(max(1, width // 2))


def _walk(probe: Probe, runs: Runs, effort: Effort, affordable: int, patient: bool) -> Runs:
    """Move to a better neighbouring step while there is one, or only until inside the limits."""
    rows = probe.rows
    going = np.isfinite(runs.values).all(axis=1)
    for _ in range(_MOST_ROUNDS):
        index = np.flatnonzero(going & (patient | ~rows.within(runs.values)))
        if not len(index):
            break
        old = runs.take(index)
        new = _solved(probe, old, _neighbours(probe, old, affordable), effort)
        (value, excess), (old_value, old_excess) = new.standing(rows), old.standing(rows)
        cheaper = (excess == 0) & (value < old_value - old.precision(rows, effort))
        going[index] = better = cheaper | (excess < 0.999 * old_excess)
        runs.put(index[better], new.take(better))
    return runs


def _neighbours(probe: Probe, runs: Runs, affordable: int) -> _Nodes:
    """The best moves by one step of one control, and then of one more."""
    model = runs.model(probe, probe.ordered)
    start = _Nodes(np.arange(len(runs)), runs.lower, runs.upper, runs.places, np.zeros(len(runs)))
    singles = _priced(probe, runs, model, _moves(probe, runs, model, start, affordable)).best(3)
    pairs = _moves(probe, runs, model, singles.best(2), affordable // 2)
    moved = (pairs.lower != runs.lower[pairs.run]).any(axis=1)
    if not moved.any():
        return singles
    return _joined([singles, _priced(probe, runs, model, pairs.take(moved))]).best(3)


def _moves(probe: Probe, runs: Runs, model: Model, nodes: _Nodes, most: int) -> _Nodes:
    """One step up or down in each control; if they are too many, those with the steepest gain."""
    stepped = np.flatnonzero(probe.ordered_steps)
    parent, control, sign = (
        grid.ravel() for grid in np.meshgrid(np.arange(len(nodes.run)), stepped, [-1, 1])
    )
    moves, change = nodes.take(parent), sign / probe.gaps[control]
    at = moves.lower.copy()
    at[np.arange(len(at)), control] += change
    at = probe.snap(np.clip(at, 0, 1))
    slope = model.slope(runs.duals)[moves.run, control]
    possible = (at != moves.lower).any(axis=1)
    moves = moves.fixed(probe.ordered_steps, at)._replace(merit=slope * change)
    return moves.take(possible).best(max(most, 2))


def _priced(probe: Probe, runs: Runs, model: Model, nodes: _Nodes) -> _Nodes:
    rows, priced = probe.rows, []
    penalty = _PENALTY_FACTOR * np.maximum(runs.penalty, model.first_penalty())
    precision = runs.precision(rows, Effort(0, 1e-6, 1e-9))
    for first in range(0, len(nodes.run), batch_size(probe)):
        some = nodes.take(np.arange(first, min(first + batch_size(probe), len(nodes.run))))
        at = runs.places[some.run]
        least = np.clip(-_REACH, some.lower - at, some.upper - at)
        most = np.clip(_REACH, some.lower - at, some.upper - at)
        step = model.take(some.run).step(least, most, penalty[some.run], precision[some.run])
        merit = step.cost + penalty[some.run] * rows.excess(step.values).sum(axis=1)
        places = np.clip(at + np.nan_to_num(step.move), some.lower, some.upper)
        priced.append(some._replace(places=places, merit=np.nan_to_num(merit, nan=np.inf)))
    return _joined(priced)


def _solved(probe: Probe, runs: Runs, nodes: _Nodes, effort: Effort) -> Runs:
    """For each run, the best of its nodes once their continuous controls are really solved."""
    tried = runs.take(nodes.run).moved(probe, nodes.places, nodes.lower, nodes.upper)
    converge(probe, tried, effort)
    order = np.lexsort([*tried.standing(probe.rows), nodes.run])
    return tried.take(order[np.searchsorted(nodes.run[order], np.arange(len(runs)))])


def _joined(parts: list[_Nodes]) -> _Nodes:
    return _Nodes._make(np.concatenate(field) for field in zip(*parts, strict=True))
