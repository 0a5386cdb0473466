"""What each control does to each objective."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxorpd.problem.base import Problem
from jaxorpd.support.errors import InputError


def sensitivities(
    problem: Problem, x: Float[ArrayLike, " control"], objectives: Sequence[str] | str | None = None
) -> dict[str, dict[str, float]]:
    """The exact derivatives at one point, by objective and control.

    Each is in the objective's unit per unit of the control, and NaN if the point does not converge.
    """
    if not problem.differentiable:
        raise InputError(f"{problem.name} has no gradients, so it has no sensitivities")
    asked = problem.standard_objectives if objectives is None else objectives
    names = problem.check_objectives(asked)
    if np.shape(x) != (len(problem.controls),):
        raise InputError(
            f"sensitivities are taken at one point, of shape [{len(problem.controls)}], "
            f"not {list(np.shape(x))}"
        )
    table = np.asarray(_gradients(problem, names, np.asarray(x, float))) + 0.0  # no -0.0
    by_control = [dict(zip(problem.names, row, strict=True)) for row in table.tolist()]
    return dict(zip(names, by_control, strict=True))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _gradients(
    problem: Problem, names: tuple[str, ...], x: Float[Array, " control"]
) -> Float[Array, "objective control"]:
    def costs(x: Array) -> tuple[Array, Array]:
        out = problem.evaluate(x, names)
        return jnp.stack([out.objectives[name] for name in names]), out.converged

    gradients, converged = jax.jacrev(costs, has_aux=True)(x)
    return jnp.where(converged, gradients, jnp.nan)
