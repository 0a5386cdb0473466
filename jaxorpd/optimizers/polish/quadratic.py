"""A batch of dense quadratic programmes with elastic rows, by Mehrotra's interior-point method.

Each minimises ``g·y + y·H·y / 2 + Σ price · (distance of J·y from [low, high])`` over the box
``-1 <= y <= 1``, so it always has a solution. If H is indefinite, the solution is a local one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

Vectors = Float[np.ndarray, "run variable"]
ByRow = Float[np.ndarray, "run row"]

_MOST_ITERATIONS = 50
_TO_BOUNDARY = 0.995
_SHARE_OF_GAIN = 1e-3  # a step need not be more exact than this share of what it gains
_SIDES = np.array([1.0, -1.0])[:, None]  # above `high`, below `low`


class Programme(NamedTuple):
    gradient: Vectors
    hessian: Float[np.ndarray, "run variable variable"]
    jacobian: Float[np.ndarray, "run row variable"]
    low: ByRow
    high: ByRow
    price: ByRow


def minimise(programme: Programme, precision: Float[np.ndarray, " run"]) -> tuple[Vectors, ByRow]:
    """The solutions, and each row's multiplier: positive at ``high``, negative at ``low``."""
    gradient, hessian, jacobian, low, high, price = programme
    reach = np.abs(jacobian).sum(axis=2)
    # A row that stays on one side of its bounds throughout the box is linear.
    multipliers = price * ((high < -reach).astype(float) - (low > reach))
    kinked = (np.abs(high) <= reach) | (np.abs(low) <= reach)
    kept = (kinked & (reach > 0)).any(axis=0)
    gradient = gradient + _times(multipliers * ~kept, jacobian)
    unit = np.where(reach > 0, reach, 1.0)[:, kept]
    low, high = (np.clip(bound[:, kept] / unit, -2, 2) for bound in (low, high))
    rows = jacobian[:, kept] / unit[..., None]
    path = _Path(Programme(gradient, hessian, rows, low, high, price[:, kept] * unit))
    for _ in range(_MOST_ITERATIONS):
        if not path.advance(precision):
            break
    multipliers[:, kept] = path.multipliers / unit
    return np.clip(path.y, -1, 1), multipliers


class _Path:
    """The iterates. ``primal * dual`` tends to 0 in each of four blocks: the rows' slack and
    excess on both sides, and the distances to the box's lower and upper faces."""

    def __init__(self, programme: Programme) -> None:
        self.programme = programme
        runs, rows, variables = programme.jacobian.shape
        self.y = np.zeros((runs, variables))
        self.bounds = np.stack([programme.high, -programme.low], axis=1)
        self.cuts = np.cumsum([0, 2 * rows, 2 * rows, variables, variables]).tolist()
        self.start_cost = self._penalty(-self.bounds)
        self.damping, self.pull = np.zeros_like(self.y), np.zeros_like(self.y)
        self.open = np.ones(runs, bool)

        # Start on the central path of the rows, for a barrier that outweighs the gradient.
        price = programme.price[:, None]
        scale = np.abs(programme.gradient).sum(axis=1) + self.start_cost
        barrier = (scale / variables + 1e-3 * price.sum(axis=(1, 2)) / max(rows, 1) + 1e-30)[
            :, None
        ]
        ratio = 2 * barrier[..., None] / price
        near = (ratio + ratio**2 / (np.hypot(self.bounds, ratio) + np.abs(self.bounds))) / 2
        slack, excess = near + np.maximum(self.bounds, 0), near + np.maximum(-self.bounds, 0)
        self.primal = _joined(slack, excess, 1 + self.y, 1 - self.y)
        self.dual = barrier / self.primal

    @property
    def multipliers(self) -> ByRow:
        held = self._blocks(self.dual)[0]
        return held[:, 0] - held[:, 1]

    def advance(self, precision: np.ndarray) -> bool:
        """One predictor and corrector step of the unfinished runs, if there are any."""
        gradient, hessian, jacobian = self.programme[:3]
        outside = _SIDES * _apply(jacobian, self.y)[:, None] - self.bounds
        bent = _apply(hessian, self.y)
        slope = gradient + bent + self.damping * self.y - self.pull
        slope += _times(self.multipliers, jacobian)
        slack, excess, above, below = self._blocks(self.primal)
        held, spare, at_lower, at_upper = self._blocks(self.dual)
        gap = (self.primal * self.dual).sum(axis=1)
        error = gap + np.abs(slope - at_lower + at_upper).sum(axis=1)
        cost = ((gradient + bent / 2) * self.y).sum(axis=1)
        gain = np.minimum(self.start_cost - self._penalty(outside) - cost, np.abs(cost))
        enough = np.maximum(precision, _SHARE_OF_GAIN * gain)
        self.open &= (error > enough) & (gap > 1e-4 * enough)
        if not self.open.any():
            return False

        stiffness = 1 / (slack / held + excess / spare)
        factors = self._factorise(stiffness.sum(axis=1), at_lower / above + at_upper / below)

        def direction(target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Newton's step towards ``primal * dual = target``."""
            for_slack, for_excess, for_lower, for_upper = self._blocks(target)
            miss = outside + for_slack / held - for_excess / spare
            force = for_lower / above - for_upper / below - slope
            force -= _times((_SIDES * stiffness * miss).sum(axis=1), jacobian)
            dy = np.zeros_like(force)
            for run, factor in factors.items():
                dy[run] = dpotrs(factor, force[run], lower=True)[0]
            d_held = stiffness * (_SIDES * _apply(jacobian, dy)[:, None] + miss)
            d_primal = _joined(
                (for_slack - slack * d_held) / held - slack,
                (for_excess + excess * d_held) / spare - excess,
                dy,
                -dy,
            )
            d_lower = (for_lower - at_lower * dy) / above - at_lower
            d_upper = (for_upper + at_upper * dy) / below - at_upper
            return dy, d_primal, _joined(d_held, -d_held, d_lower, d_upper)

        _, d_primal, d_dual = direction(np.zeros_like(self.primal))
        length = self._longest(d_primal, d_dual)
        reached = ((self.primal + length * d_primal) * (self.dual + length * d_dual)).sum(axis=1)
        centre = np.clip((reached / gap) ** 3, 1e-3, 1) * gap / self.primal.shape[1]
        dy, d_primal, d_dual = direction(centre[:, None] - length * d_primal * d_dual)
        length = _TO_BOUNDARY * self._longest(d_primal, d_dual)
        self.open &= np.isfinite(length[:, 0])
        for state, change in ((self.y, dy), (self.primal, d_primal), (self.dual, d_dual)):
            np.add(state, length * change, out=state, where=self.open[:, None])
        return True

    def _factorise(self, by_row: ByRow, by_variable: Vectors) -> dict[int, np.ndarray]:
        """Cholesky factors. Negative curvature is met by a pull to the present iterate."""
        factors = {}
        for run in np.flatnonzero(self.open).tolist():
            hessian = self.programme.hessian[run]
            rows = self.programme.jacobian[run] * np.sqrt(by_row[run])[:, None]
            matrix = dsyrk(1.0, rows.T, 1.0, hessian.T, lower=True) if len(rows) else hessian.copy()
            diagonal = np.einsum("ii->i", matrix)
            diagonal += by_variable[run] + self.damping[run]
            for _ in range(40):
                factor, failed = dpotrf(matrix, lower=True, clean=False)
                if not failed:
                    factors[run] = factor
                    break
                own = np.abs(hessian.diagonal())
                more = 3 * self.damping[run] + 1e-5 * (own + 1e-3 * own.mean()) + 1e-14 * diagonal
                diagonal += more
                self.damping[run] += more
                self.pull[run] += more * self.y[run]
            else:
                self.open[run] = False
        return factors

    def _longest(self, d_primal: np.ndarray, d_dual: np.ndarray) -> Float[np.ndarray, "run 1"]:
        shrink = np.minimum(d_primal / self.primal, d_dual / self.dual).min(axis=1, keepdims=True)
        return 1 / np.maximum(-shrink, 1.0)

    def _penalty(self, outside: Float[np.ndarray, "run 2 row"]) -> Float[np.ndarray, " run"]:
        return (self.programme.price[:, None] * np.maximum(outside, 0)).sum(axis=(1, 2))

    def _blocks(self, joined: np.ndarray) -> list[np.ndarray]:
        blocks = [joined[:, self.cuts[k] : self.cuts[k + 1]] for k in range(4)]
        return [block.reshape(self.bounds.shape) for block in blocks[:2]] + blocks[2:]


def _joined(*blocks: np.ndarray) -> np.ndarray:
    return np.concatenate([block.reshape(len(block), -1) for block in blocks], axis=1)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _times(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (vectors[:, None] @ matrices)[:, 0]
