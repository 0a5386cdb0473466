"""Newton-Raphson for a tile. A candidate's steps depend on nothing but its own mismatch."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxorpd_kernels.arrays import Pairs, namespace, while_loop
from jaxorpd_kernels.balanced.equations import Case, Equations, inverse_magnitude, turned
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.tape import Factors, factorise, substitute

Mask = Bool[Array, " pop"]


class Flow(NamedTuple):
    voltage: Pairs
    mismatch: Pairs
    error: Float[Array, " pop"]  # at most 1 once converged; NaN if no solution can exist


class Effort(NamedTuple):
    dtype: DTypeLike  # of the factors; mismatches and voltages are always double precision
    factorisations: int
    setbacks: int  # how many factorisations may leave the mismatch larger before giving up
    patience: int  # factors are kept while they promise convergence within this many steps


CAREFUL = Effort(np.float64, factorisations=25, setbacks=3, patience=1)


def measure(equations: Equations, case: Case, voltage: Pairs) -> Flow:
    mismatch = materialise(lambda: equations.mismatch(case, voltage), namespace(voltage))
    return Flow(voltage, mismatch, equations.error(case, mismatch))


def solve_carefully(equations: Equations, x: Float[Array, "control pop"]) -> Flow:
    """Plain double-precision Newton from the network's stored voltages."""
    case = equations.case(x)
    flow = measure(equations, case, equations.with_set_points(x, equations.start))
    return newton(equations, case, flow, namespace(x).ones(x.shape[1], bool), CAREFUL)


def newton(equations: Equations, case: Case, flow: Flow, active: Mask, effort: Effort) -> Flow:
    """Iterate the active candidates until each has converged or is given up."""
    State = tuple[Flow, Mask, Int[Array, " pop"], Int[Array, ""]]
    xp = namespace(flow.voltage)

    def refactorise(state: State) -> State:
        before, active, setbacks, count = state
        factors = factors_at(equations, case, before.voltage, before.mismatch, effort.dtype)
        flow = descend(equations, case, factors, before, active, effort.patience)
        setbacks += flow.error >= before.error
        return flow, active & unfinished(flow) & (setbacks <= effort.setbacks), setbacks, count + 1

    def goes_on(state: State) -> Bool[Array, ""]:
        return state[1].any() & (state[3] < effort.factorisations)

    state = (flow, active & unfinished(flow), xp.zeros(active.shape, int), xp.zeros((), int))
    return while_loop(xp, goes_on, refactorise, state)[0]


def factors_at(
    equations: Equations,
    case: Case,
    voltage: Pairs,
    mismatch: Pairs,
    dtype: DTypeLike,
    transposed: bool = False,
) -> Factors:
    tape, xp = equations.tape, namespace(voltage)
    slots = tape.transposed if transposed else tape.matrix
    return factorise(
        tape, materialise(lambda: equations.jacobian(slots, case, voltage, mismatch, dtype), xp)
    )


def descend(
    equations: Equations, case: Case, factors: Factors, flow: Flow, active: Mask, patience: int
) -> Flow:
    """Take one step with the given factors, and more for as long as they work well."""
    xp = namespace(flow.voltage)

    def advance(state: tuple[Flow, Mask]) -> tuple[Flow, Mask]:
        before, active = state
        inverse = inverse_magnitude(before.voltage.astype(factors.dtype))
        right_side = -inverse * equations.residual(case, before.mismatch).astype(factors.dtype)
        angle, size = materialise(
            lambda: xp.where(active, substitute(equations.tape, factors, right_side), 0), xp
        )
        stretch = 1 + (size * inverse).astype(float)
        flow = measure(equations, case, turned(before.voltage, stretch, angle))
        rate = flow.error / before.error
        return flow, active & (flow.error > 1) & (rate < 0.5) & (flow.error * rate**patience < 1)

    return while_loop(xp, lambda state: state[1].any(), advance, (flow, active))[0]


def unfinished(flow: Flow) -> Mask:
    return (flow.error > 1) & (flow.error < np.inf)
