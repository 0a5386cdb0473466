"""Derivatives of a solved power flow by the implicit function theorem, never through iterations."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels.arrays import joined, pairs_of
from jaxorpd_kernels.balanced.equations import Case, Power, Voltage, magnitude, scaled
from jaxorpd_kernels.balanced.newton import factors_at
from jaxorpd_kernels.balanced.solver import Solution, Solver
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import take
from jaxorpd_kernels.sparse.tape import Factors, substitute
from jaxorpd_kernels.sparse.tape_plan import Tape

Packed = Complex[Array, "node pop"]  # a node's two unknowns or equations, as one number

_ACCURACY = 1e-9  # of a linear solve, relative to its right side
_MOST_REFINEMENTS = 12


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_function_of(
    solver: Solver, x: Float[Array, "control pop"], solution: Solution
) -> tuple[Voltage, Power]:
    """The voltage and surplus of a solution, now differentiable in ``x`` to any order."""
    return solution.voltage, solution.surplus


@as_function_of.defjvp
def _derivative(
    solver: Solver, primals: tuple[Array, Solution], tangents: tuple[Array, Solution]
) -> tuple[tuple[Voltage, Power], tuple[Voltage, Power]]:
    (x, solution), (dx, _) = primals, tangents
    equations = solver.switchable
    voltage, surplus = as_function_of(solver, x, solution)
    y, inverse = equations.admittance, materialise(lambda: 1 / magnitude(voltage))
    changes, d_changes = jax.jvp(y.changes, (x,), (dx,))
    schedule, added = equations.schedule, equations.schedule.added(x)
    power = surplus + joined(schedule.powers(added, pairs_of(voltage)))
    load_slopes = schedule.slopes(added, 1 / inverse)
    has_p, has_q = (equations.unknowns > np.arange(2)[:, None])[..., None]
    if solution.holds is not None:
        has_q = has_q & ~solution.holds

    def present(pairs: Packed) -> Packed:
        return lax.complex(pairs.real * has_p, pairs.imag * has_q)

    def relative(step: Packed) -> Complex[Array, "node pop"]:
        """dV / V for a step in angle and magnitude."""
        return lax.complex(step.imag * inverse, step.real)

    def power_change(ratio: Complex[Array, "node pop"]) -> Power:
        """Of the surplus."""
        change = ratio * power + voltage * y.transposable_currents(changes, ratio * voltage).conj()
        if load_slopes is not None:
            change -= scaled(joined(load_slopes), ratio.real / inverse)
        return change

    def jacobian_times(step: Packed) -> Packed:
        return present(scaled(power_change(relative(present(step))), inverse))

    def solve(transposed: bool, product: Callable[[Packed], Packed], right_side: Packed) -> Packed:
        # A switched node's surplus is scheduled, so that its mismatch is zero, as in Newton's.
        limit_q = None if solution.holds is None else jnp.where(has_q, solution.surplus.imag, 0)
        case = Case(*lax.stop_gradient((pairs_of(changes), added)), solution.holds, limit_q)
        mismatch = solution.surplus if limit_q is None else solution.surplus - 1j * limit_q
        point = pairs_of(solution.voltage), pairs_of(mismatch)
        factors = factors_at(equations, case, *point, solver.dtype, transposed)
        # JAX transposes a complex function with conjugates on both sides.
        mirror = jnp.conj if transposed else lambda pairs: pairs
        return present(
            _refined(
                lambda residual: mirror(_substituted(equations.tape, factors, mirror(residual))),
                product,
                present(right_side),
            )
        )

    set_points = jnp.zeros(voltage.shape)
    if len(x):
        is_set = (equations.set_point >= 0)[:, None] & ~has_q
        set_points = is_set * take(dx, np.maximum(equations.set_point, 0))
    direct = lax.complex(set_points * inverse, jnp.zeros(voltage.shape))
    forced = power_change(direct) + voltage * y.change_currents(d_changes, voltage).conj()
    if added is not None:
        _, more = jax.jvp(
            lambda x: schedule.powers(schedule.added(x), pairs_of(voltage)), (x,), (dx,)
        )
        forced -= joined(more)
    step = lax.custom_linear_solve(
        jacobian_times,
        present(scaled(forced, -inverse)),
        partial(solve, False),
        partial(solve, True),
    )
    induced = relative(step)
    return (voltage, surplus), ((direct + induced) * voltage, forced + power_change(induced))


def _substituted(tape: Tape, factors: Factors, right_side: Packed) -> Packed:
    solved = substitute(tape, factors, pairs_of(right_side).astype(factors.dtype))
    return joined(solved.astype(float))


def _refined(
    roughly: Callable[[Packed], Packed], product: Callable[[Packed], Packed], right_side: Packed
) -> Packed:
    """Iterative refinement, which gives double precision from single-precision factors."""
    State = tuple[Packed, Float[Array, " pop"], Bool[Array, " pop"], Int[Array, ""]]

    def size(pairs: Packed) -> Float[Array, " pop"]:
        return materialise(lambda: jnp.abs(pairs.real) + jnp.abs(pairs.imag)).max(axis=0)

    whole = size(right_side)
    whole = jnp.where(whole > 0, whole, 1.0)
    unit = materialise(lambda: scaled(right_side, 1 / whole))  # within the range of float32

    def refine(state: State) -> State:
        solved, before, active, count = state
        residual = lax.cond(count == 0, lambda: unit, lambda: unit - product(solved))
        left = size(residual)
        solved += jnp.where(active, roughly(residual), 0)
        # This step shrinks the residual by about as much as the last one did.
        active &= (count == 0) | (left * left > _ACCURACY * before)
        return solved, left, active, count + 1

    def goes_on(state: State) -> Bool[Array, ""]:
        return state[2].any() & (state[3] < _MOST_REFINEMENTS)

    state = jnp.zeros_like(unit), jnp.ones_like(whole), jnp.ones(whole.shape, bool), jnp.array(0)
    return scaled(lax.while_loop(goes_on, refine, state)[0], whole)
