"""The polish for problems too large for dense algebra: an augmented Lagrangian, by optax's L-BFGS.

It needs memory only in proportion to the network, but far more iterations than the SQP. Kinks are
rounded, less in each round, and limits are aimed at from a margin inside.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.polish.goal import Goal
from jaxorpd.optimizers.polish.probe import Places, Probe
from jaxorpd.optimizers.polish.rows import Rows, Values
from jaxorpd.optimizers.polish.sqp import Effort, Runs

_LENGTHS = np.array([2, 1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5])[:, None]
_MOST_ROUNDS, _STEPS_PER_ROUND = 30, 100
_MEMORY = 30
_SAMPLES = 16  # random directions, from which the rows' and the controls' sizes are estimated
_NUDGE = 1e-4
_LEAST_TOLERANCE = 3e-5


@dataclass
class _Lagrangian:
    rows: Rows
    goal: Goal
    stiffness: Float[np.ndarray, " limit"]
    multipliers: Float[np.ndarray, " limit"]
    widths: Float[np.ndarray, " part"]  # over which kinks are rounded

    def forces(self, values: Values) -> Float[np.ndarray, "trial limit"]:
        limits = self.rows.limits
        margin = np.minimum(limits.tolerance, (limits.upper - limits.lower) / 2)
        shifted = values[:, self.rows.limited] + self.multipliers / self.stiffness
        inside = np.clip(shifted, limits.lower + margin, limits.upper - margin)
        return self.stiffness * (shifted - inside)

    def __call__(self, values: Values) -> tuple[Float[np.ndarray, " trial"], Values]:
        """The value, and its derivative by each row."""
        parts, slopes = self.rows.smoothed(values, self.widths)
        objectives, forces = parts @ self.rows.mix.T, self.forces(values)
        value = self.goal.value(objectives) + (forces**2 / self.stiffness).sum(axis=1) / 2
        weights = self.rows.by_term(self.goal.weights(objectives) @ self.rows.mix)
        return np.where(np.isnan(value), np.inf, value), np.hstack([weights * slopes, forces])


def descend(probe: Probe, runs: Runs, effort: Effort) -> Runs:
    """Like ``converge``. A batch holds the step lengths of one run."""
    for k in np.flatnonzero(np.isfinite(runs.values).all(axis=1)):
        run = runs.take([k])
        if (run.lower < run.upper).any():
            _descend(probe, run, effort._replace(tolerance=max(effort.tolerance, _LEAST_TOLERANCE)))
            runs.put([k], run)
    return runs


def _descend(probe: Probe, run: Runs, effort: Effort) -> None:
    rows = probe.rows
    units, row_sizes = _scales(probe, run)
    widths = rows.typical_terms(run.values)[0] / 10
    lagrangian = _Lagrangian(rows, run.goal, row_sizes**-2.0, np.zeros_like(row_sizes), widths)
    weights = lagrangian(run.values)[1]
    weights[:, rows.limited] = 0.0
    lagrangian.stiffness *= np.linalg.norm(probe(run.places, weights).gradient * units) + 1e-30

    value, excess = np.inf, np.inf
    for _ in range(_MOST_ROUNDS):
        _minimise(probe, run, lagrangian, units)
        lagrangian.multipliers = lagrangian.forces(run.values)[0]
        (old_value, old_excess), (value, excess) = (value, excess), run.standing(rows)[:, 0]
        if excess == old_excess == 0 and abs(old_value - value) < run.precision(rows, effort)[0]:
            return
        if excess > old_excess / 4:
            lagrangian.stiffness *= 3
        lagrangian.widths = np.maximum(lagrangian.widths / 2, widths / 1000)


def _minimise(probe: Probe, run: Runs, lagrangian: _Lagrangian, units: Places) -> None:
    """Projected L-BFGS in place. A control that is pressed against a bound sits out."""
    import optax

    memory = optax.scale_by_lbfgs(_MEMORY).init(np.zeros(len(units)))
    (value,), weights = lagrangian(run.values)
    for _ in range(_STEPS_PER_ROUND):
        places, gradient = run.places[0], probe(run.places, weights).gradient[0]
        free = np.where(gradient > 0, places > run.lower[0], places < run.upper[0])
        direction, memory = _direction(free * gradient * units, memory, places / units)
        move = free * np.nan_to_num(np.asarray(direction)) * units
        move *= -np.sign(move @ gradient)
        trials = np.clip(places + _LENGTHS * move, run.lower, run.upper)
        values = probe(trials).values
        merits, trial_weights = lagrangian(values)
        best = merits.argmin()
        if not merits[best] < value:
            break
        run.places[0], run.values[0] = trials[best], values[best]
        value, weights = merits[best], trial_weights[best : best + 1]
    probe.on_iteration()


@jax.jit
def _direction(gradient: jax.Array, memory: object, at: jax.Array) -> tuple[jax.Array, object]:
    import optax

    return optax.scale_by_lbfgs(_MEMORY).update(gradient, memory, at)


def _scales(probe: Probe, run: Runs) -> tuple[Places, Float[np.ndarray, " limit"]]:
    """Units in which the controls move the limits alike, and the limits' gradients in them."""
    rows, random = probe.rows, np.random.default_rng(0)
    at, free = np.repeat(run.places, _SAMPLES, axis=0), (run.lower < run.upper)[0]

    def size(samples: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(np.mean(np.nan_to_num(samples) ** 2, axis=0))
        return np.maximum(sizes, 1e-4 * sizes.max(initial=0)) + (not sizes.any())

    def row_sizes(units: Places) -> np.ndarray:
        nudged = probe(at + _NUDGE * free * units * random.choice([-1, 1], at.shape)).values
        return size((nudged - run.values)[:, rows.limited] / _NUDGE)

    weights = np.zeros((_SAMPLES, rows.count))
    signs = random.choice([-1, 1], weights[:, rows.limited].shape)
    weights[:, rows.limited] = signs / row_sizes(np.ones(len(free)))
    units = 1 / size(probe(at, weights).gradient)
    units = np.minimum(units / np.median(units), 1.0)
    return units, row_sizes(units)
