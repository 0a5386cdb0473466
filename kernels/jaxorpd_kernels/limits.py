"""How far candidates are outside their limits. The population is the last axis."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxorpd_kernels.arrays import Controls, Point, namespace

STRICT_SHARE = 0.01  # the share of a limit's tolerance that an optimiser may use


class Feasibility(NamedTuple):
    feasible: Bool[Array, " pop"]
    violation: Float[Array, " pop"]  # the sum of the excesses that are beyond their tolerance
    strict_violation: Float[Array, " pop"]  # the same, with STRICT_SHARE of each tolerance


def control_excess(
    x: Controls, lower: Point, upper: Point, step: Point, tolerance: float
) -> Float[Array, " pop"]:
    """How far the controls are out of range or off their steps, in shares of each range, summed."""
    xp = namespace(x)
    lower, upper, step = lower[:, None], upper[:, None], step[:, None]
    excess = xp.maximum(lower - x, x - upper)
    if step.any():
        nearest = lower + xp.round((x - lower) / np.where(step > 0, step, 1.0)) * step
        excess = xp.maximum(excess, xp.where(step > 0, xp.abs(x - nearest), 0.0))
    share = 1 / np.where(upper > lower, upper - lower, 1.0)
    return xp.where(excess <= tolerance, 0.0, excess * share).sum(axis=0)


def check_limits(
    values: Float[Array, "limit pop"],
    lower: Float[np.ndarray, " limit *pop"],
    upper: Float[np.ndarray, " limit *pop"],
    tolerance: Float[np.ndarray, " limit *pop"],
    converged: Bool[Array, " pop"],
    other_excess: Float[Array, " pop"] | float,
) -> Feasibility:
    """Check values against limits. Feasible is converged, within tolerance, and no other excess."""
    xp = namespace(values)
    lower, upper, allowed = (a[:, None] if a.ndim == 1 else a for a in (lower, upper, tolerance))
    excess = xp.maximum(lower - values, values - upper)
    strict = xp.where(excess <= STRICT_SHARE * allowed, 0.0, excess).sum(axis=0) + other_excess
    loose = xp.where(excess <= allowed, 0.0, excess).sum(axis=0) + other_excess
    valid = converged & ~xp.isnan(strict)
    return Feasibility(
        feasible=valid & (loose == 0),
        violation=xp.where(valid, loose, np.inf),
        strict_violation=xp.where(valid, strict, np.inf),
    )
