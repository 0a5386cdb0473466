"""Sequential quadratic programming with elastic limits (Fletcher's Sl1QP), on many runs at once.

Each iteration takes a step of the local model within a trust region, corrects it for the curvature
of the rows, and tries a batch of step lengths along both.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.optimizers.polish.goal import Goal
from jaxorpd.optimizers.polish.model import Model, PerRun, Step
from jaxorpd.optimizers.polish.probe import Places, Probe
from jaxorpd.optimizers.polish.rows import Rows, Values

_LENGTHS = np.array([1, 0.7, 0.45, 0.25, 0.1, 0.03, 0.005])[:, None, None]
_FIRST_RADIUS, _LEAST_RADIUS = 0.25, 1e-9
_MOST_RAISES = 1e6  # of the penalty, over its first value
_NUMBERS_AT_ONCE = 2e6  # in the derivatives of one batch


class Effort(NamedTuple):
    iterations: int
    tolerance: float  # a run ends once a step gains less than this share of its goal,
    floor: float  # or of this, if it is larger


@dataclass
class Runs:
    """Where each run stands. A control whose bounds meet is fixed."""

    goal: Goal
    places: Places
    lower: Places
    upper: Places
    values: Values
    duals: Values
    radius: PerRun
    penalty: PerRun  # 0 until the first derivatives give it a scale
    most_penalty: PerRun

    @classmethod
    def start(cls, probe: Probe, goal: Goal, places: Places) -> "Runs":
        values = probe(places).values
        duals = np.zeros_like(values)
        widths = probe.rows.typical_terms(values) / 100
        duals[:, : probe.rows.limited.start] = probe.rows.smoothed(values, widths)[1]
        lower, upper = np.where(probe.ordered, 0.0, places), np.where(probe.ordered, 1.0, places)
        radius, penalty = np.full(len(places), _FIRST_RADIUS), np.zeros(len(places))
        return cls(goal, places.copy(), lower, upper, values, duals, radius, penalty, penalty + 0)

    def __len__(self) -> int:
        return len(self.places)

    def take(self, index: Any) -> "Runs":
        return Runs(self.goal.take(index), *(array[index] for array in self._arrays()))

    def join(self, other: "Runs") -> "Runs":
        goal = Goal._make(map(np.concatenate, zip(self.goal, other.goal, strict=True)))
        return Runs(goal, *map(np.concatenate, zip(self._arrays(), other._arrays(), strict=True)))

    def moved(
        self, probe: Probe, places: Places, lower: Places | None = None, upper: Places | None = None
    ) -> "Runs":
        """A fresh start from other places, with what is known of the multipliers."""
        runs = self.take(np.arange(len(self)))
        runs.lower = runs.lower if lower is None else lower.copy()
        runs.upper = runs.upper if upper is None else upper.copy()
        runs.places = np.clip(places, runs.lower, runs.upper)
        runs.values = probe(runs.places).values
        runs.radius[:] = _FIRST_RADIUS
        return runs

    def fixed(self, probe: Probe, which: Bool[np.ndarray, "*run control"], at: Places) -> "Runs":
        lower, upper = (np.where(which, at, bound) for bound in (self.lower, self.upper))
        return self.moved(probe, self.places, lower, upper)

    def put(self, index: Any, runs: "Runs") -> None:
        for array, new in zip(self._arrays(), runs._arrays(), strict=True):
            array[index] = new

    def merit(self, rows: Rows, values: Values) -> Float[np.ndarray, "*trial run"]:
        excess = rows.excess(values).sum(axis=-1)
        merit = self.goal.value(rows.objectives(values)) + self.penalty * excess
        return np.where(np.isnan(merit), np.inf, merit)

    def standing(self, rows: Rows) -> Float[np.ndarray, "2 run"]:
        """Keys for ``lexsort``: the goal, and before it the excess over the limits."""
        excess = np.where(rows.within(self.values), 0, rows.excess(self.values).sum(axis=1))
        value = self.goal.value(rows.objectives(self.values))
        return np.where(np.isnan(value), np.inf, [value, excess])

    def precision(self, rows: Rows, effort: Effort) -> PerRun:
        size = np.abs(self.goal.value(rows.objectives(self.values)))
        return effort.tolerance * np.maximum(size, effort.floor)

    def model(self, probe: Probe, free: Bool[np.ndarray, " control"]) -> Model:
        return Model.at(probe, self.goal, self.places, self.values, self.duals, free)

    def _arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)[1:]]


def batch_size(probe: Probe) -> int:
    return max(1, int(_NUMBERS_AT_ONCE // probe.size**2))


def converge(probe: Probe, runs: Runs, effort: Effort) -> Runs:
    """Move each run to a local optimum, or to a point of least excess over the limits."""
    going = np.isfinite(runs.values).all(axis=1) & (runs.lower < runs.upper).any(axis=1)
    for _ in range(effort.iterations):
        waiting = np.flatnonzero(going)
        for first in range(0, len(waiting), batch_size(probe)):
            index = waiting[first : first + batch_size(probe)]
            batch = runs.take(index)
            going[index] = _iterate(probe, batch, effort)
            runs.put(index, batch)
            probe.on_iteration()
    return runs


def _iterate(probe: Probe, runs: Runs, effort: Effort) -> Bool[np.ndarray, " run"]:
    """Advance the runs in place, and tell which of them should go on."""
    rows = probe.rows
    model = runs.model(probe, np.asarray((runs.lower < runs.upper).any(axis=0)))
    new, first = runs.penalty == 0, model.first_penalty()
    runs.penalty[new], runs.most_penalty[new] = first[new], _MOST_RAISES * first[new]
    precision = runs.precision(rows, effort)
    least = np.maximum(runs.lower - runs.places, -runs.radius[:, None])
    most = np.minimum(runs.upper - runs.places, runs.radius[:, None])
    step = model.step(least, most, runs.penalty, precision / 10)
    excess, left = (rows.excess(values).sum(axis=1) for values in (runs.values, step.values))
    promised = runs.penalty * (excess - left) - step.cost

    before = runs.merit(rows, runs.values)
    found = probe(np.clip(runs.places + step.move, runs.lower, runs.upper)).values
    bend = model.corrected(step, found).step(least, most, runs.penalty, precision / 10).move
    arc = _LENGTHS * step.move + _LENGTHS**2 * (bend - step.move)
    moves = np.concatenate([arc, _LENGTHS * step.move])
    trials = np.clip(runs.places + moves, runs.lower, runs.upper)
    values = probe(trials).values
    merits = runs.merit(rows, values)
    # Within the precision, a point inside the limits beats one just outside.
    outside = precision * ~rows.within(values)
    pick = (merits + outside).argmin(axis=0), np.arange(len(runs))
    gained = before - merits[pick]
    moved = gained + precision * ~rows.within(runs.values) > outside[pick]
    runs.places[moved], runs.values[moved] = trials[pick][moved], values[pick][moved]
    runs.duals = step.duals

    length = np.where(moved, _LENGTHS.ravel()[pick[0] % len(_LENGTHS)], 0)
    _resize(runs, np.abs(step.move).max(axis=1), length, gained > promised / 2)
    inside = rows.within(runs.values)
    small = np.maximum(precision, np.where(inside, 0, 1e-4 * runs.penalty * excess))
    settled = np.maximum(np.abs(promised), gained) < small
    finished = settled & (inside | (runs.penalty >= runs.most_penalty))
    _steer_penalty(runs, rows, step, stuck=left > 0.9 * excess)
    return ~finished & (runs.radius > _LEAST_RADIUS)


def _resize(runs: Runs, size: PerRun, length: PerRun, as_promised: np.ndarray) -> None:
    grown = np.where(as_promised, np.maximum(runs.radius, 2 * size), runs.radius)
    shrunk = np.where(length > 0.5, runs.radius, size * np.clip(1.5 * length, 0.1, 1))
    runs.radius = np.minimum(np.where(length == 1, grown, shrunk), 1.0)


def _steer_penalty(runs: Runs, rows: Rows, step: Step, stuck: np.ndarray) -> None:
    """Keep it just above the multipliers: a higher one lets only short steps pass."""
    needed = 2 * np.abs(step.duals[:, rows.limited]).max(axis=1, initial=0)
    lowered = np.maximum(needed, np.maximum(runs.penalty / 2, runs.most_penalty / _MOST_RAISES**2))
    raised = runs.penalty * np.where(stuck, 10, 2)
    runs.penalty = np.minimum(
        np.where(rows.within(step.values), lowered, raised), runs.most_penalty
    )
