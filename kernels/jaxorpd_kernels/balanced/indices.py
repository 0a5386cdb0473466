"""Loss, voltage deviation and the L-index, each written for one candidate and mapped over all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxorpd_kernels.arrays import joined, namespace, pairs_of, scaled
from jaxorpd_kernels.balanced.admittance import Admittance, Changes
from jaxorpd_kernels.balanced.equations import NodeMask, Power, Voltage
from jaxorpd_kernels.sparse.rows import take
from jaxorpd_kernels.sparse.symbolic import Tape, build_tape
from jaxorpd_kernels.sparse.tape import factorise, substitute


def _per_candidate(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Map a kernel over the last axis. It reduces only its first, so NumPy needs no ``vmap``."""
    mapped = jax.vmap(kernel, in_axes=-1, out_axes=-1)
    return lambda *arrays: (kernel if namespace(arrays[0]) is np else mapped)(*arrays)


def smooth_magnitude(value: Complex[Array, "..."]) -> Float[Array, "..."]:
    """``abs`` with a finite derivative at zero, where an unloaded node or branch sits."""
    return namespace(value).sqrt(value.real**2 + value.imag**2 + 1e-60)


@_per_candidate
def loss(power: Complex[Array, " node"], shunt_draw: Float[Array, ""]) -> Float[Array, ""]:
    """The sum of the branch losses: all that is injected, less what shunts take."""
    return power.real.sum(axis=0) - shunt_draw


@_per_candidate
def voltage_deviation(deviation: Float[Array, " load"]) -> Float[Array, ""]:
    # XLA hands abs of float64 within a sum to a library that is slow at it.
    return namespace(deviation).where(deviation < 0, -deviation, deviation).sum(axis=0)


@_per_candidate
def sum_of_squares(values: Float[Array, " row"]) -> Float[Array, ""]:
    return (values * values).sum(axis=0)


@_per_candidate
def node_lindex(
    drop: Complex[Array, " load"], voltage_magnitude: Float[Array, " load"]
) -> Float[Array, " load"]:
    """The L-index (Kessel and Glavitsch 1986): the drop that the loads cause, over the voltage."""
    return smooth_magnitude(drop) / voltage_magnitude


@_per_candidate
def lindex(by_node: Float[Array, " load"]) -> Float[Array, ""]:
    return by_node.max(axis=0, initial=0.0)


@dataclass(frozen=True, eq=False)
class LoadNetwork:
    """The admittances among load nodes, Y_LL. One solve with them gives the L-index."""

    admittance: Admittance
    is_load: Bool[np.ndarray, " node"]

    @cached_property
    def _tape(self) -> Tape:
        return build_tape(2 * self.is_load, self.admittance.rows, self.admittance.columns)

    def drop(
        self, changes: Changes, voltage: Voltage, power: Power, holds: NodeMask | None = None
    ) -> Voltage:
        """``solve(Y_LL, I_L)`` at the load nodes, and zero elsewhere and wherever ``holds``."""
        xp = namespace(voltage)
        if not self.is_load.any():
            return xp.zeros_like(voltage)
        y = self.admittance
        mask = (self.is_load[:, None] if holds is None else ~holds).astype(float)
        current = scaled(power.conj() * voltage, mask / (voltage.real**2 + voltage.imag**2))

        def solve(transposed: bool, _: object, right_side: Voltage) -> Voltage:
            fixed = changes if xp is np else lax.stop_gradient(changes)
            tape = self._tape
            entry, equation, unknown = places = tape.transposed if transposed else tape.matrix
            slots = y.blocks(pairs_of(fixed), places)
            if holds is not None:
                row, column = y.rows[entry], y.columns[entry]
                unit = (entry >= 0) & (row == column) & (equation == unknown)
                slots = xp.where(take(holds, row) | take(holds, column), unit[:, None], slots)
            factors = factorise(tape, xp.asarray(slots))
            # The transposed real blocks are the conjugate transpose.
            conj = xp.conj if transposed else lambda value: value
            return conj(joined(substitute(tape, factors, pairs_of(conj(right_side)))))

        def y_ll(drop: Voltage) -> Voltage:
            currents = y.currents(pairs_of(changes), pairs_of(scaled(drop, mask)))
            return scaled(joined(currents), mask)

        if xp is np:
            return solve(False, None, current)
        return lax.custom_linear_solve(y_ll, current, partial(solve, False), partial(solve, True))
