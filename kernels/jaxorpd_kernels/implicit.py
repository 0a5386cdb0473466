"""Derivatives of a solved power flow by the implicit function theorem, never through iterations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxorpd_kernels.equations import Case, Equations, Power, Voltage, inverse_magnitude
from jaxorpd_kernels.rows import take
from jaxorpd_kernels.solver import Solution
from jaxorpd_kernels.tape import factorise, substitute

Pairs = Float[Array, "2 node pop"]  # the linear solve takes real arrays, whose transpose is plain


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_function_of(
    equations: Equations, x: Float[Array, "control pop"], solution: Solution
) -> tuple[Voltage, Power]:
    """The voltage and surplus of a solution, now differentiable in ``x`` to any order."""
    return solution.voltage, solution.surplus


@as_function_of.defjvp
def _derivative(
    equations: Equations, primals: tuple[Array, Solution], tangents: tuple[Array, Solution]
) -> tuple[tuple[Voltage, Power], tuple[Voltage, Power]]:
    (x, solution), (dx, _) = primals, tangents
    voltage, surplus = as_function_of(equations, x, solution)
    y, inverse = equations.admittance, inverse_magnitude(voltage)
    changes, d_changes = jax.jvp(y.changes, (x,), (dx,))
    power = surplus + equations.injection[:, None]
    has = (equations.unknowns > np.arange(2)[:, None])[..., None]
    if solution.holds is not None:
        has = has & jnp.stack([jnp.ones_like(solution.holds), ~solution.holds])

    def relative(step: Pairs) -> Complex[Array, "node pop"]:
        """dV / V for a step in angle and magnitude."""
        return lax.complex(step[1] * inverse, step[0])

    def power_change(ratio: Complex[Array, "node pop"]) -> Power:
        return ratio * power + voltage * y.currents(changes, ratio * voltage).conj()

    def equations_of(change: Power) -> Pairs:
        return jnp.stack([change.real, change.imag]) * (has * inverse)

    set_points = jnp.zeros(voltage.shape)
    if len(x):
        is_set = (equations.set_point >= 0)[:, None] & ~has[1]
        set_points = is_set * take(dx, np.maximum(equations.set_point, 0))
    direct = lax.complex(set_points * inverse, jnp.zeros(voltage.shape))
    by_admittance = voltage * y.change_currents(d_changes, voltage).conj()
    forced = power_change(direct) + by_admittance

    def solve(transposed: bool, _: object, right_side: Pairs) -> Pairs:
        # A switched node's surplus is scheduled, so that its mismatch is zero, as in Newton's.
        limit_q = None if solution.holds is None else jnp.where(has[1], solution.surplus.imag, 0)
        case = Case(lax.stop_gradient(changes), solution.holds, limit_q)
        mismatch = solution.surplus if limit_q is None else solution.surplus - 1j * limit_q
        jacobian = equations.jacobian(case, solution.voltage, mismatch, complex)
        factors = factorise(equations.tape, jacobian, transposed)
        step = substitute(equations.tape, factors, lax.complex(*(right_side * has)))
        return jnp.stack([step.real, step.imag]) * has

    step = lax.custom_linear_solve(
        lambda step: equations_of(power_change(relative(step * has))),
        -equations_of(forced),
        partial(solve, False),
        partial(solve, True),
    )
    induced = relative(step)
    return (voltage, surplus), ((direct + induced) * voltage, forced + power_change(induced))
