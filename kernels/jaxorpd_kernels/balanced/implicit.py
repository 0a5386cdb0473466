"""Derivatives of a solved power flow by the implicit function theorem, never through iterations."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels.arrays import Controls, joined, pairs_of, scaled
from jaxorpd_kernels.balanced.equations import Case, Power, Voltage, magnitude
from jaxorpd_kernels.balanced.newton import factors_at
from jaxorpd_kernels.balanced.solver import Solution, Solver
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import take
from jaxorpd_kernels.sparse.tape import substitute

Packed = Complex[Array, "node pop"]  # a node's two unknowns or equations, as one number
LinearMap = Callable[[Packed], Packed]

_ACCURACY = 1e-9  # of a linear solve, relative to its right side
_MOST_REFINEMENTS = 12


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(solver: Solver, x: Controls, solution: Solution) -> tuple[Voltage, Power]:
    """The voltage and surplus of a solution, made differentiable in ``x`` to any order."""
    return solution.voltage, solution.surplus


@differentiable.defjvp
def _derivative(
    solver: Solver, primals: tuple[Array, Solution], tangents: tuple[Array, Solution]
) -> tuple[tuple[Voltage, Power], tuple[Voltage, Power]]:
    (x, solution), (dx, _) = primals, tangents
    equations = solver.switchable
    voltage, surplus = differentiable(solver, x, solution)
    y, inverse = equations.admittance, materialise(lambda: 1 / magnitude(voltage))
    changes, d_changes = jax.jvp(y.changes, (x,), (dx,))
    schedule, added = equations.schedule, equations.schedule.added(x)
    power = surplus + joined(schedule.powers(added, pairs_of(voltage)))
    load_slopes = schedule.slopes(added, 1 / inverse)
    has_p, has_q = (equations.unknowns > np.arange(2)[:, None])[..., None]
    if solution.holds is not None:
        has_q = has_q & ~solution.holds

    def masked(pairs: Packed) -> Packed:
        return lax.complex(pairs.real * has_p, pairs.imag * has_q)

    def relative(step: Packed) -> Complex[Array, "node pop"]:
        """The relative change dV / V for a step in angle and magnitude."""
        return lax.complex(step.imag * inverse, step.real)

    def power_change(ratio: Complex[Array, "node pop"]) -> Power:
        """The change of the surplus when the voltages change by ``ratio * voltage``."""
        change = ratio * power + voltage * y.transposable_currents(changes, ratio * voltage).conj()
        if load_slopes is not None:
            change -= scaled(joined(load_slopes), ratio.real / inverse)
        return change

    def jacobian_times(step: Packed) -> Packed:
        return masked(scaled(power_change(relative(masked(step))), inverse))

    def solve(transposed: bool, product: LinearMap, right_side: Packed) -> Packed:
        # A node at its Q limit has that Q scheduled, so that its mismatch is zero, as in Newton.
        limit_q = None if solution.holds is None else jnp.where(has_q, solution.surplus.imag, 0)
        case = Case(*lax.stop_gradient((pairs_of(changes), added)), solution.holds, limit_q)
        mismatch = solution.surplus if limit_q is None else solution.surplus - 1j * limit_q
        point = pairs_of(solution.voltage), pairs_of(mismatch)
        factors = factors_at(equations, case, *point, solver.dtype, transposed)
        # JAX transposes a complex function with conjugates on both sides.
        conj = jnp.conj if transposed else lambda pairs: pairs

        def solve_roughly(residual: Packed) -> Packed:
            pairs = pairs_of(conj(residual)).astype(factors.dtype)
            return conj(joined(substitute(equations.tape, factors, pairs).astype(float)))

        return masked(_refined(solve_roughly, product, masked(right_side)))

    set_points = jnp.zeros(voltage.shape)
    if len(x):
        is_set = (equations.set_point >= 0)[:, None] & ~has_q
        set_points = is_set * take(dx, np.maximum(equations.set_point, 0))
    direct = lax.complex(set_points * inverse, jnp.zeros(voltage.shape))
    explicit = power_change(direct) + voltage * y.change_currents(d_changes, voltage).conj()
    if added is not None:
        _, d_scheduled = jax.jvp(
            lambda x: schedule.powers(schedule.added(x), pairs_of(voltage)), (x,), (dx,)
        )
        explicit -= joined(d_scheduled)
    # The implicit function theorem: J step = -(the change of the mismatch at fixed unknowns).
    rhs = masked(scaled(explicit, -inverse))
    step = lax.custom_linear_solve(jacobian_times, rhs, partial(solve, False), partial(solve, True))
    induced = relative(step)
    return (voltage, surplus), ((direct + induced) * voltage, explicit + power_change(induced))


def _refined(solve_roughly: LinearMap, product: LinearMap, right_side: Packed) -> Packed:
    """Iterative refinement, which gives double precision from single-precision factors."""
    State = tuple[Packed, Float[Array, " pop"], Bool[Array, " pop"], Int[Array, ""]]

    def norm(pairs: Packed) -> Float[Array, " pop"]:
        return materialise(lambda: jnp.abs(pairs.real) + jnp.abs(pairs.imag)).max(axis=0)

    scale = norm(right_side)
    scale = jnp.where(scale > 0, scale, 1.0)
    unit = materialise(lambda: scaled(right_side, 1 / scale))  # within the range of float32

    def refine(state: State) -> State:
        solved, before, active, count = state
        residual = lax.cond(count == 0, lambda: unit, lambda: unit - product(solved))
        remaining = norm(residual)
        solved += jnp.where(active, solve_roughly(residual), 0)
        # This step shrinks the residual by about as much as the last one did.
        active &= (count == 0) | (remaining * remaining > _ACCURACY * before)
        return solved, remaining, active, count + 1

    def is_unfinished(state: State) -> Bool[Array, ""]:
        return state[2].any() & (state[3] < _MOST_REFINEMENTS)

    state = jnp.zeros_like(unit), jnp.ones_like(scale), jnp.ones(scale.shape, bool), jnp.array(0)
    return scaled(lax.while_loop(is_unfinished, refine, state)[0], scale)
