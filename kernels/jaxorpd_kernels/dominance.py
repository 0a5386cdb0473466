"""Pareto dominance among rows of costs. Memory grows with the rows, never with their square.

Costs are minimised. They may be infinite, but not NaN.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_PAIRS_PER_BLOCK = 2**20


def dominates(a: Float[Array, "*rows objective"], b: Float[Array, "*rows objective"]) -> Array:
    """Whether ``a`` is nowhere worse than ``b``, and somewhere better. The rows broadcast."""
    return _covers(a, b) & ~_covers(b, a)


def dominated_by(
    costs: Float[Array, "n objective"], rivals: Float[Array, "m objective"]
) -> Bool[Array, " n"]:
    return in_blocks(lambda row: dominates(rivals, row).any(), costs, len(rivals))


def covered_by(
    costs: Float[Array, "n objective"], rivals: Float[Array, "m objective"]
) -> Bool[Array, " n"]:
    """Whether some rival dominates each row or equals it."""
    return in_blocks(lambda row: _covers(rivals, row).any(), costs, len(rivals))


def non_dominated(costs: Float[Array, "n objective"]) -> Bool[Array, " n"]:
    """The rows that no other dominates. Of equal rows, only the first counts."""
    index = jnp.arange(len(costs))

    def beaten(row_and_index: tuple[Array, Array]) -> Array:
        row, own = row_and_index
        return (_covers(costs, row) & ((index < own) | ~_covers(row, costs))).any()

    return ~in_blocks(beaten, (costs, index), len(costs))


def repeats(costs: Float[Array, "n objective"]) -> Bool[Array, " n"]:
    """The rows that equal an earlier one."""
    index = jnp.arange(len(costs))

    def repeated(row_and_index: tuple[Array, Array]) -> Array:
        row, own = row_and_index
        return (_covers(costs, row) & _covers(row, costs) & (index < own)).any()

    return in_blocks(repeated, (costs, index), len(costs))


def ranks(costs: Float[Array, "n objective"]) -> Int[Array, " n"]:
    """The front of each row, from 0.

    In lexicographic order a row comes after all that dominate it, so one pass is enough however
    many fronts there are. Peeling would take a pass per front, and infeasible rows have one each.
    """
    count = len(costs)
    *columns, order = lax.sort([*costs.T, jnp.arange(count)], num_keys=costs.shape[1])

    def place(row: Array, rank: Array) -> Array:
        no_worse = _all([column <= column[row] for column in columns])
        same = _all([column == column[row] for column in columns])
        return rank.at[row].set(jnp.where(no_worse & ~same, rank + 1, 0).max())

    rank = lax.fori_loop(0, count, place, jnp.zeros(count, jnp.int32))
    return jnp.zeros_like(rank).at[order].set(rank, unique_indices=True)


def crowding(costs: Float[Array, "n objective"], rank: Int[Array, " n"]) -> Float[Array, " n"]:
    """Deb's crowding distance within each front, averaged over the objectives."""
    count, objectives = costs.shape
    total = jnp.zeros(count)
    for column in costs.T:
        front, value, order = lax.sort([rank, column, jnp.arange(count)], num_keys=2)
        low = jax.ops.segment_min(value, front, count, indices_are_sorted=True)
        high = jax.ops.segment_max(value, front, count, indices_are_sorted=True)
        span = (high - low)[front]
        edge = jnp.pad(front[1:] != front[:-1], 1, constant_values=True)
        gap = jnp.where(edge[:-1] | edge[1:], jnp.inf, jnp.roll(value, -1) - jnp.roll(value, 1))
        total = total.at[order].add(jnp.where(span > 0, gap / span, 0.0), unique_indices=True)
    members = jnp.zeros(count, jnp.int32).at[rank].add(1)[rank]
    return jnp.where(members <= 2, jnp.inf, jnp.where(jnp.isnan(total), 0.0, total / objectives))


def in_blocks(per_row: Callable[..., Array], rows: Array | tuple[Array, ...], width: int) -> Array:
    """Map a function that works on ``width`` numbers per row, a block of rows at a time."""
    count = len(jax.tree.leaves(rows)[0])
    block = max(1, _PAIRS_PER_BLOCK // width)
    return jax.vmap(per_row)(rows) if count <= block else lax.map(per_row, rows, batch_size=block)


def _covers(a: Array, b: Array) -> Array:
    # Unrolled, because XLA vectorises along the rows but not along so short a last axis.
    return _all([a[..., k] <= b[..., k] for k in range(a.shape[-1])])


def _all(conditions: list[Array]) -> Array:
    return functools.reduce(operator.and_, conditions)
