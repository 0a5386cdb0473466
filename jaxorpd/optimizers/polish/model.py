"""The local model of a batch of runs: linear rows, and the curvature of the Lagrangian."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.optimizers.polish.goal import Goal
from jaxorpd.optimizers.polish.probe import Places, Probe
from jaxorpd.optimizers.polish.quadratic import Programme, minimise
from jaxorpd.optimizers.polish.rows import Rows, Values

PerRun = Float[np.ndarray, " run"]

_LEAST_WEIGHT = 1e-9  # of the largest: an elastic row needs a price


class Step(NamedTuple):
    move: Places
    # For a term, its part's slope at the solution; for a limit, its multiplier.
    duals: Values
    values: Values  # as the linear rows predict them
    cost: PerRun  # the predicted change of the goal


@dataclass(frozen=True)
class Model:
    """Absolute values and maxima keep their kinks, so that a step can land exactly on them."""

    rows: Rows
    free: Bool[np.ndarray, " control"]
    values: Values
    jacobian: Float[np.ndarray, "run row free"]
    hessian: Float[np.ndarray, "run free free"]
    weights: Float[np.ndarray, "run part"]

    @classmethod
    def at(
        cls,
        probe: Probe,
        goal: Goal,
        places: Places,
        values: Values,
        duals: Values,
        free: Bool[np.ndarray, " control"],
    ) -> "Model":
        rows, terms = probe.rows, probe.rows.limited.start
        objectives = rows.objectives(values)
        weights = goal.weights(objectives) @ rows.mix
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.max(axis=1, keepdims=True))
        jacobian, hessian = probe.derivatives(places, rows.multipliers(duals, weights), free)
        if len(rows.mix) > 1:
            gradients = (rows.by_term(rows.mix) * duals[:, None, :terms]) @ jacobian[:, :terms]
            hessian += gradients.swapaxes(1, 2) @ goal.curvature(objectives) @ gradients
        return cls(rows, free, values, jacobian, hessian, weights)

    def take(self, runs: Any) -> "Model":
        arrays = ("values", "jacobian", "hessian", "weights")
        return replace(self, **{name: getattr(self, name)[runs] for name in arrays})

    def first_penalty(self) -> PerRun:
        """A typical multiplier: the goal's gradient over a limit's."""
        rows = self.rows
        norms = np.linalg.norm(self.jacobian, axis=2)
        of_goal = (self.weights * rows.part_values(norms)).sum(axis=1)
        of_limit = norms[:, rows.limited].sum(axis=1) / max(len(rows.limits.names), 1)
        return np.where(of_goal > 0, of_goal, 1.0) / np.where(of_limit > 0, of_limit, 1.0)

    def slope(self, duals: Values) -> Places:
        """The gradient of the Lagrangian: what a control gains once the others have adapted."""
        slope = np.zeros((len(duals), len(self.free)))
        multipliers = self.rows.multipliers(duals, self.weights)
        slope[:, self.free] = (multipliers[:, None] @ self.jacobian)[:, 0]
        return slope

    def corrected(self, step: Step, found: Values) -> "Model":
        """With the rows shifted by what a step missed: a second-order correction."""
        return replace(self, values=self.values + np.nan_to_num(found - step.values))

    def step(self, least: Places, most: Places, penalty: PerRun, precision: PerRun) -> Step:
        """The best move within bounds, where a unit of excess over a limit costs ``penalty``."""
        middle, half = ((most + sign * least)[:, self.free] / 2 for sign in (1, -1))
        y, multipliers = minimise(self._programme(middle, half, penalty), precision)
        change = middle + half * y[:, : half.shape[1]]
        values = self.values + (self.jacobian @ change[..., None])[..., 0]
        parts = self.rows.part_values(values) - self.rows.part_values(self.values)
        bend = (change[:, None] @ self.hessian @ change[..., None])[:, 0, 0] / 2
        multipliers[:, : self.rows.limited.start] /= self.rows.by_term(self.weights)
        move = np.zeros_like(least)
        move[:, self.free] = change
        return Step(move, multipliers, values, (self.weights * parts).sum(axis=1) + bend)

    def _programme(self, middle: np.ndarray, half: np.ndarray, penalty: PerRun) -> Programme:
        """In variables from -1 to 1, and one more for the level of each maximum."""
        rows, (runs, free) = self.rows, half.shape
        size = free + sum(part.reduction == "max" for part in rows.parts)
        gradient, hessian = np.zeros((runs, size)), np.zeros((runs, size, size))
        jacobian = np.zeros((runs, rows.count, size))
        gradient[:, :free] = (self.hessian @ middle[..., None])[..., 0] * half
        hessian[:, :free, :free] = self.hessian * half[:, None] * half[..., None]
        jacobian[..., :free] = self.jacobian * half[:, None]
        values = self.values + (self.jacobian @ middle[..., None])[..., 0]

        low, high, price = -values, -values, np.empty_like(values)
        low[:, rows.limited] += rows.limits.lower
        high[:, rows.limited] += rows.limits.upper
        price[:, rows.limited] = penalty[:, None]
        price[:, : rows.limited.start] = rows.by_term(self.weights)
        level = free
        for part, weight in zip(rows.parts, self.weights.T, strict=True):
            if part.reduction != "abs":
                low[:, part.rows] = high[:, part.rows] = -np.inf  # always above: a linear cost
            if part.reduction == "max":
                terms, reach = values[:, part.rows], np.abs(jacobian[:, part.rows]).sum(axis=2)
                lowest, highest = (terms - reach).max(axis=1), (terms + reach).max(axis=1)
                high[:, part.rows] = (highest + lowest)[:, None] / 2 - terms
                jacobian[:, part.rows, level] = (lowest - highest)[:, None]
                gradient[:, level] = weight * (highest - lowest)
                price[:, part.rows] *= 2
                level += 1
        return Programme(gradient, hessian, jacobian, low, high, price)
