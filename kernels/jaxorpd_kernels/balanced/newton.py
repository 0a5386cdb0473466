"""Newton-Raphson for a tile. A candidate's steps depend on nothing but its own mismatch."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxorpd_kernels.arrays import Controls, Pairs, namespace, while_loop
from jaxorpd_kernels.balanced.equations import Case, Equations, inverse_magnitude, rotated
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.tape import Factors, factorise, substitute

Mask = Bool[Array, " pop"]


class Flow(NamedTuple):
    voltage: Pairs
    mismatch: Pairs
    error: Float[Array, " pop"]  # in tolerances, so converged at 1 or less; NaN if unsolvable


class Options(NamedTuple):
    dtype: DTypeLike  # of the factors; mismatches and voltages are always double precision
    factorisations: int  # at most
    setbacks: int  # how many factorisations may leave the mismatch larger before giving up
    patience: int  # Factors are reused while they promise convergence within this many steps.


FULL_NEWTON = Options(np.float64, factorisations=25, setbacks=3, patience=1)


def flow_at(equations: Equations, case: Case, voltage: Pairs) -> Flow:
    mismatch = materialise(lambda: equations.mismatch(case, voltage), namespace(voltage))
    return Flow(voltage, mismatch, equations.error(case, mismatch))


def full_newton(equations: Equations, x: Controls) -> Flow:
    """Newton-Raphson in double precision, from the network's stored voltages."""
    case = equations.case(x)
    flow = flow_at(equations, case, equations.with_set_points(x, equations.start))
    return iterate(equations, case, flow, namespace(x).ones(x.shape[1], bool), FULL_NEWTON)


def iterate(equations: Equations, case: Case, flow: Flow, active: Mask, options: Options) -> Flow:
    """Iterate the active candidates until each has converged or is given up."""
    State = tuple[Flow, Mask, Int[Array, " pop"], Int[Array, ""]]
    xp = namespace(flow.voltage)

    def refactorise(state: State) -> State:
        before, active, setbacks, count = state
        factors = factors_at(equations, case, before.voltage, before.mismatch, options.dtype)
        flow = chord_steps(equations, case, factors, before, active, options.patience)
        setbacks += flow.error >= before.error
        return flow, active & unfinished(flow) & (setbacks <= options.setbacks), setbacks, count + 1

    def any_active(state: State) -> Bool[Array, ""]:
        return state[1].any() & (state[3] < options.factorisations)

    state = (flow, active & unfinished(flow), xp.zeros(active.shape, int), xp.zeros((), int))
    return while_loop(xp, any_active, refactorise, state)[0]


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
    jacobian = materialise(lambda: equations.jacobian(slots, case, voltage, mismatch, dtype), xp)
    return factorise(tape, jacobian)


def chord_steps(
    equations: Equations, case: Case, factors: Factors, flow: Flow, active: Mask, patience: int
) -> Flow:
    """Chord steps: one with the given factors, and more while the mismatch falls fast enough."""
    xp = namespace(flow.voltage)

    def advance(state: tuple[Flow, Mask]) -> tuple[Flow, Mask]:
        before, active = state
        inverse = inverse_magnitude(before.voltage.astype(factors.dtype))
        right_side = -inverse * equations.residual(case, before.mismatch).astype(factors.dtype)
        d_angle, d_vm = materialise(
            lambda: xp.where(active, substitute(equations.tape, factors, right_side), 0), xp
        )
        scale = 1 + (d_vm * inverse).astype(float)
        flow = flow_at(equations, case, rotated(before.voltage, scale, d_angle))
        rate = flow.error / before.error
        return flow, active & (flow.error > 1) & (rate < 0.5) & (flow.error * rate**patience < 1)

    return while_loop(xp, lambda state: state[1].any(), advance, (flow, active))[0]


def unfinished(flow: Flow) -> Mask:
    return (flow.error > 1) & (flow.error < np.inf)
