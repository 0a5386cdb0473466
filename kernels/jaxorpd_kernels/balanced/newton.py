"""Newton-Raphson for a tile. A candidate's steps depend on nothing but its own mismatch."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels.arrays import namespace, while_loop
from jaxorpd_kernels.balanced.equations import (
    Case,
    Equations,
    Power,
    Voltage,
    inverse_magnitude,
    moved,
    scaled,
)
from jaxorpd_kernels.fusion import stored
from jaxorpd_kernels.sparse.tape import Factors, factorise, substitute

Mask = Bool[Array, " pop"]


class Flow(NamedTuple):
    voltage: Voltage
    mismatch: Power
    error: Float[Array, " pop"]  # at most 1 once converged


class Effort(NamedTuple):
    dtype: DTypeLike  # of the factors; mismatches and voltages are always double precision
    factorisations: int
    setbacks: int  # how many factorisations may leave the mismatch larger before giving up
    patience: int  # factors are kept while they promise convergence within this many steps


CAREFUL = Effort(np.complex128, factorisations=25, setbacks=3, patience=1)


def measure(equations: Equations, case: Case, voltage: Voltage) -> Flow:
    mismatch = stored(lambda: equations.mismatch(case, voltage), namespace(voltage))
    return Flow(voltage, mismatch, equations.error(case, mismatch))


def solve_carefully(equations: Equations, x: Float[Array, "control pop"]) -> Flow:
    """Plain double-precision Newton from the network's stored voltages."""
    case = Case(equations.admittance.changes(x))
    flow = measure(equations, case, equations.with_set_points(x, equations.start))
    return newton(equations, case, flow, namespace(x).ones(x.shape[1], bool), CAREFUL)


def newton(equations: Equations, case: Case, flow: Flow, active: Mask, effort: Effort) -> Flow:
    """Iterate the active candidates until each has converged or is given up."""
    State = tuple[Flow, Mask, Int[Array, " pop"], Int[Array, ""]]
    xp = namespace(flow.voltage)

    def refactorise(state: State) -> State:
        before, active, setbacks, count = state
        jacobian = stored(
            lambda: equations.jacobian(case, before.voltage, before.mismatch, effort.dtype), xp
        )
        factors = factorise(equations.tape, jacobian)
        flow = descend(equations, case, factors, before, active, effort.patience)
        setbacks += flow.error >= before.error
        return flow, active & unfinished(flow) & (setbacks <= effort.setbacks), setbacks, count + 1

    def goes_on(state: State) -> Bool[Array, ""]:
        return state[1].any() & (state[3] < effort.factorisations)

    state = (flow, active & unfinished(flow), xp.zeros(active.shape, int), xp.zeros((), int))
    return while_loop(xp, goes_on, refactorise, state)[0]


def descend(
    equations: Equations, case: Case, factors: Factors, flow: Flow, active: Mask, patience: int
) -> Flow:
    """Take one step with the given factors, and more for as long as they work well."""
    xp = namespace(flow.voltage)

    def advance(state: tuple[Flow, Mask]) -> tuple[Flow, Mask]:
        before, active = state
        step = xp.where(active, _step(equations, case, factors, before), 0)
        flow = measure(equations, case, moved(before.voltage, step))
        rate = flow.error / before.error
        return flow, active & (flow.error > 1) & (rate < 0.5) & (flow.error * rate**patience < 1)

    return while_loop(xp, lambda state: state[1].any(), advance, (flow, active))[0]


def unfinished(flow: Flow) -> Mask:
    return (flow.error > 1) & (flow.error < np.inf)


def _step(
    equations: Equations, case: Case, factors: Factors, flow: Flow
) -> Complex[Array, "node pop"]:
    dtype = np.result_type(factors.dtype, np.complex64)
    residual = equations.residual(case, flow.mismatch).astype(dtype)
    right_side = scaled(residual, -inverse_magnitude(flow.voltage.astype(dtype)))
    return substitute(equations.tape, factors, right_side)
