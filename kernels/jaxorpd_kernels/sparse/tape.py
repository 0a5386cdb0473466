"""Numeric LU: replays a tape for a whole tile, in the precision of its arguments."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import Pairs, namespace
from jaxorpd_kernels.sparse.packing import TERM, Packings, Run
from jaxorpd_kernels.sparse.rows import ROW_SCATTER, take, take_flat
from jaxorpd_kernels.sparse.symbolic import ONE, Tape

Factors = Float[Array | np.ndarray, "slot #pop"]
Rows = Float[Array, "row pop"]
Step = Int[Array, "operand width"]


def factorise(tape: Tape, slots: Float[Array, "slot pop"]) -> Factors:
    """Factorise matrices whose numbers are laid out as ``tape.matrix`` or ``tape.transposed``."""
    if isinstance(slots, np.ndarray):
        slots = np.concatenate([slots[:ONE], np.ones_like(slots[:1]), slots[ONE + 1 :]])
    else:
        slots = slots.at[ONE].set(1)

    def replay(slots: Rows, step: Step) -> Rows:
        operands = [step[k] for k in range(2, len(step))]
        a, b, c, e = ([take(slots, each) for each in operands[k::TERM]] for k in range(TERM))
        total = reduce(add, (a[k] * b[k] - c[k] * e[k] for k in range(len(a))))
        other = take(slots, step[1])
        return namespace(slots).where((step[0] == step[1])[:, None], other + total, total / other)

    for run in _runs_for(slots, tape.factorisation):
        slots = _replayed(replay, slots, run)
    return slots


def substitute(tape: Tape, factors: Factors, right_side: Pairs) -> Pairs:
    """Solve with each candidate's factors, or with one set for all. Absent unknowns give zero."""
    xp = namespace(right_side)

    def replay(y: Rows, step: Step, gains: Float[Array, "gain width 1"] | None = None) -> Rows:
        total = take(y, xp.minimum(step[0], len(y) - 1))
        for k in range(len(step) // 2):
            gain = take(factors, step[2 * k + 1]) if gains is None else gains[k]
            product = gain * take(y, step[2 * k + 2])
            total = total - product if k % 2 else total + product
        return total

    y = take_flat(right_side, tape.right_side)
    for run in _runs_for(y, tape.substitution):
        gains = [factors[run[:, 1::2]]] if namespace(factors) is not xp else []
        y = _replayed(replay, y, run, *gains)
    scale = 1 / take(factors, tape.divisor)
    diagonal, cross = (take(factors, slot) * scale for slot in (tape.diagonal, tape.cross))
    return diagonal * take(y, tape.rows) - cross * take(y, tape.rows[::-1])


def _runs_for(table: Rows, packings: Packings) -> tuple[Run, ...]:
    on_a_cpu = namespace(table) is jnp and placement.accelerator_memory() is None
    return packings.narrow if on_a_cpu else packings.wide


def _replayed(rows_of: Callable[..., Rows], table: Rows, run: Run, *more: Any) -> Rows:
    """Run the steps, which write to the rows in their first operand. Padding aims past the end."""
    if isinstance(table, np.ndarray):
        padded = np.concatenate([table, table[:1]])
        with np.errstate(divide="ignore", invalid="ignore"):  # Unused quotients may divide by 0.
            for step in run:
                padded[step[0]] = rows_of(padded, step)
        return padded[:-1]

    def replay(table: Rows, given: tuple[Any, ...]) -> tuple[Rows, None]:
        places, rows = given[0][0][:, None], rows_of(table, *given)
        if placement.accelerator_memory() is not None:
            rows = lax.optimization_barrier(rows)  # Else each gather is a launch of its own.
        return lax.scatter(table, places, rows, ROW_SCATTER, mode="drop"), None

    steps = tuple(map(jnp.asarray, (run, *more)))
    if len(run) > 1:
        return lax.scan(replay, table, steps)[0]
    # Without the barrier, XLA would spend a launch on filling each operand that is uniform.
    return replay(table, lax.optimization_barrier(tuple(each[0] for each in steps)))[0]
