"""How far candidates are outside their limits. The population is the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

STRICT_SHARE = 0.01  # of a tolerance: what an optimiser may use up


class Verdict(NamedTuple):
    feasible: Bool[Array, " pop"]
    violation: Float[Array, " pop"]
    strict_violation: Float[Array, " pop"]


def control_excess(
    x: Float[Array, "control pop"],
    lower: Float[np.ndarray, " control"],
    upper: Float[np.ndarray, " control"],
    step: Float[np.ndarray, " control"],
    tolerance: float,
) -> Float[Array, " pop"]:
    """Distance out of range or off the steps, as a share of each range, summed."""
    lower, upper, step = lower[:, None], upper[:, None], step[:, None]
    excess = jnp.maximum(lower - x, x - upper)
    if step.any():
        nearest = lower + jnp.round((x - lower) / np.where(step > 0, step, 1.0)) * step
        excess = jnp.maximum(excess, jnp.where(step > 0, jnp.abs(x - nearest), 0.0))
    share = 1 / np.where(upper > lower, upper - lower, 1.0)
    return jnp.where(excess <= tolerance, 0.0, excess * share).sum(axis=0)


def judge(
    values: Float[Array, "limit pop"],
    lower: Float[np.ndarray, " limit"],
    upper: Float[np.ndarray, " limit"],
    tolerance: Float[np.ndarray, " limit"],
    converged: Bool[Array, " pop"],
    other_excess: Float[Array, " pop"],
) -> Verdict:
    """Feasible means converged, every value within its tolerance, and no other excess."""
    excess = jnp.maximum(lower[:, None] - values, values - upper[:, None])
    allowed = tolerance[:, None]
    strict = jnp.where(excess <= STRICT_SHARE * allowed, 0.0, excess).sum(axis=0) + other_excess
    loose = jnp.where(excess <= allowed, 0.0, excess).sum(axis=0) + other_excess
    valid = converged & ~jnp.isnan(strict)
    return Verdict(
        feasible=valid & (loose == 0),
        violation=jnp.where(valid, loose, jnp.inf),
        strict_violation=jnp.where(valid, strict, jnp.inf),
    )
