"""Replays a tape for a whole tile of candidates, in the precision of its arguments.

A pair of reals travels as one complex number: a node's two unknowns, its two equations, or one
column of a block. A complex matrix entry ``y`` is the block with the columns ``y`` and ``1j * y``.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxorpd_kernels.arrays import complex_of, namespace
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

    def replay(slots: Factors, step: Int[Array, "7 width"]) -> Float[Array, "width pop"]:
        z, a, b, c, e, p = (take(slots, step[k]) for k in range(1, 7))
        return (z + a * b - c * e) / p

    return _replayed(replay, slots, tape.factor_steps)


def substitute(
    tape: Tape, factors: Factors, right_side: Complex[Array, "node pop"]
) -> Complex[Array, "node pop"]:
    """Solve with each candidate's factors, or with one set for all. Missing unknowns are zero."""
    xp = namespace(right_side)
    factors = xp.asarray(factors)

    def replay(y: Float[Array, "row pop"], step: Int[Array, "5 width"]) -> Array:
        gain = take(factors, step[1]) * take(y, step[2])
        loss = take(factors, step[3]) * take(y, step[4])
        return take(y, xp.minimum(step[0], len(y) - 1)) + gain - loss

    y = _replayed(replay, _real_rows(tape.right_side, right_side), tape.substitution_steps)
    pair = [take(y, tape.rows[:, side]) for side in (0, 1)]
    scale = 1 / take(factors, tape.divisor)
    first, second = (
        take(factors, tape.own[:, side]) * pair[side]
        - take(factors, tape.cross[:, side]) * pair[1 - side]
        for side in (0, 1)
    )
    return complex_of(first * scale, second * scale)


def complex_columns(
    tape: Tape, entries: Complex[Array, "entry pop"]
) -> Complex[Array, "column pop"]:
    """The block columns of a complex matrix."""
    return take(entries, tape.column_entry) * np.array([1, 1j])[tape.column_side, None]


def _real_rows(recipe: Recipe, table: Complex[Array, "source pop"]) -> Float[Array, "row pop"]:
    picked, weight = take(table, recipe.source), recipe.weight.astype(table.dtype)[:, None]
    return weight.real * picked.real - weight.imag * picked.imag


def _replayed(
    rows_of: Callable[[Array, Array], Float[Array, "width pop"]],
    table: Float[Array, "row pop"],
    steps: Int[np.ndarray, "step operand width"],
) -> Float[Array, "row pop"]:
    """Each step writes its rows where its first operand says. Padding aims one past the end."""
    if isinstance(table, np.ndarray):
        padded = np.concatenate([table, table[:1]])
        for step in steps:
            padded[step[0]] = rows_of(padded, step)
        return padded[:-1]

    def replay(table: Array, step: Array) -> tuple[Array, None]:
        rows = rows_of(table, step)
        return lax.scatter(table, step[0][:, None], rows, _ROW_SCATTER, mode="drop"), None

    return lax.scan(replay, table, jnp.asarray(steps))[0]
