"""A network with too many switch states to list, so that each lane factorises its own matrix.

The pattern is that of the network with every switch closed. A closed switch is added, and never
taken away, since its admittance may be a million times that of the lines beside it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels.arrays import joined, pairs_of
from jaxorpd_kernels.sparse.rows import row_sums, take
from jaxorpd_kernels.sparse.symbolic import Slots, Tape, build_tape
from jaxorpd_kernels.sparse.tape import factorise, substitute


class Terms(NamedTuple):
    """Values that depend on a switch. The condition k means switch k is closed, and ~k open."""

    place: Int[np.ndarray, " term"]
    condition: Int[np.ndarray, " term"]
    value: np.ndarray

    def sums(self, is_open: Bool[Array, "switch tile"], count: int) -> Float[Array, "place tile"]:
        holds = jnp.concatenate([~is_open, is_open[::-1]]).astype(float)
        rows, values = np.append(self.condition % len(holds), 0), np.append(self.value, 0.0)
        return row_sums(self.place, count, lambda k: take(holds, rows[k]) * values[k][:, None])


class LaneFactors(NamedTuple):
    tape: Tape
    factors: Float[Array | np.ndarray, "slot tile"]

    def solve(self, right_side: Complex[Array, "node tile"]) -> Complex[Array, "node tile"]:
        return joined(substitute(self.tape, self.factors, pairs_of(right_side)))


class Switched(NamedTuple):
    rows: Int[np.ndarray, " entry"]  # of a symmetric pattern with the whole diagonal
    columns: Int[np.ndarray, " entry"]
    fixed: Complex[np.ndarray, " entry"]
    admittances: Terms  # by entry
    loss_weights: Terms  # by the network's pairs
    source_currents: Complex[np.ndarray, " node"]

    def factorised(self, is_open: Bool[Array, "switch tile"]) -> LaneFactors:
        tape = build_tape(np.full(len(self.source_currents), 2), self.rows, self.columns)
        slots, terms = tape.matrix, self.admittances
        filled = np.flatnonzero(slots.entry >= 0)
        slots_of = filled[np.argsort(slots.entry[filled], kind="stable")].reshape(-1, 4)
        at = slots_of[terms.place].ravel()
        values = _real_parts(Slots(*(each[at] for each in slots)), terms.value.repeat(4))
        varying = Terms(at, terms.condition.repeat(4), values).sums(is_open, len(slots.entry))
        fixed = _real_parts(slots, np.append(self.fixed, 0)[slots.entry])
        return LaneFactors(tape, factorise(tape, varying + fixed[:, None]))


def _real_parts(slots: Slots, values: Complex[np.ndarray, " slot"]) -> Float[np.ndarray, " slot"]:
    """The number in each slot, where a complex entry is the block [[g, -b], [b, g]]."""
    across = slots.equation - slots.unknown
    return np.where(across == 0, values.real, across * values.imag)
