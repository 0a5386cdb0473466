"""Replays a tape for a whole tile of candidates, in the precision of its arguments.

A pair of reals travels as one complex number: a node's two unknowns, its two equations, or one
column of a block. A complex matrix entry ``y`` is the block with the columns ``y`` and ``1j * y``.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxorpd_kernels.sparse.rows import take
from jaxorpd_kernels.sparse.tape_plan import ONE, Recipe, Tape

_ROW_SCATTER = lax.ScatterDimensionNumbers(
    update_window_dims=(1,), inserted_window_dims=(0,), scatter_dims_to_operand_dims=(0,)
)

Factors = Float[Array, "slot #pop"]


def factorise(
    tape: Tape, columns: Complex[Array, "column pop"], transposed: bool = False
) -> Factors:
    """Factorise the matrices with the block columns that the tape lists, or their transposes."""
    slots = _real_rows(tape.transposed if transposed else tape.matrix, columns)
    slots += (np.arange(len(slots)) == ONE).astype(slots.dtype)[:, None]

    def replay(slots: Factors, step: Int[Array, "7 width"]) -> tuple[Factors, None]:
        z, a, b, c, e, p = (take(slots, step[k]) for k in range(1, 7))
        return _put(slots, step[0], (z + a * b - c * e) / p), None

    return lax.scan(replay, slots, jnp.asarray(tape.factor_steps))[0]


def substitute(
    tape: Tape, factors: Factors, right_side: Complex[Array, "node pop"]
) -> Complex[Array, "node pop"]:
    """Solve with each candidate's factors, or with one set for all. Missing unknowns are zero."""
    factors = jnp.asarray(factors)

    def replay(y: Float[Array, "row pop"], step: Int[Array, "5 width"]) -> tuple[Array, None]:
        gain = take(factors, step[1]) * take(y, step[2])
        loss = take(factors, step[3]) * take(y, step[4])
        return _put(y, step[0], take(y, jnp.minimum(step[0], len(y) - 1)) + gain - loss), None

    steps = jnp.asarray(tape.substitution_steps)
    y = lax.scan(replay, _real_rows(tape.right_side, right_side), steps)[0]
    pair = [take(y, tape.rows[:, side]) for side in (0, 1)]
    scale = 1 / take(factors, tape.divisor)
    first, second = (
        take(factors, tape.own[:, side]) * pair[side]
        - take(factors, tape.cross[:, side]) * pair[1 - side]
        for side in (0, 1)
    )
    return lax.complex(first * scale, second * scale)


def complex_columns(
    tape: Tape, entries: Complex[Array, "entry pop"]
) -> Complex[Array, "column pop"]:
    """The block columns of a complex matrix."""
    return take(entries, tape.column_entry) * np.array([1, 1j])[tape.column_side, None]


def _real_rows(recipe: Recipe, table: Complex[Array, "source pop"]) -> Float[Array, "row pop"]:
    picked, weight = take(table, recipe.source), recipe.weight.astype(table.dtype)[:, None]
    return weight.real * picked.real - weight.imag * picked.imag


def _put(
    table: Float[Array, "row pop"], index: Int[Array, " width"], rows: Float[Array, "width pop"]
) -> Float[Array, "row pop"]:
    return lax.scatter(table, index[:, None], rows, _ROW_SCATTER, mode="drop")
