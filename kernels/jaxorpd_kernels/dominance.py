"""Pareto dominance among rows of costs. Memory grows with the rows, never with their square.

Costs are minimised. They may be infinite, but not NaN. With up to two objectives, large sets are
sorted and swept in O(n log n). With more, they are compared pair by pair, in blocks.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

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
    if _is_swept(costs, rivals):
        left, right = (_least_before(costs, rivals, side) for side in ("left", "right"))
        return (left <= costs[:, -1]) | (right < costs[:, -1])
    return in_blocks(lambda row: dominates(rivals, row).any(), costs, len(rivals))


def covered_by(
    costs: Float[Array, "n objective"], rivals: Float[Array, "m objective"]
) -> Bool[Array, " n"]:
    """Whether some rival dominates each row or equals it."""
    if _is_swept(costs, rivals):
        return _least_before(costs, rivals, "right") <= costs[:, -1]
    return in_blocks(lambda row: _covers(rivals, row).any(), costs, len(rivals))


def non_dominated(costs: Float[Array, "n objective"]) -> Bool[Array, " n"]:
    """The rows that no other dominates. Of equal rows, only the first counts."""
    if costs.shape[1] <= 2:
        columns, order = _sorted(costs)
        least = lax.cummin(columns[-1])
        return _unsorted(jnp.pad(least[1:] < least[:-1], (1, 0), constant_values=True), order)
    index = jnp.arange(len(costs))

    def beaten(row_and_index: tuple[Array, Array]) -> Array:
        row, own = row_and_index
        return (_covers(costs, row) & ((index < own) | ~_covers(row, costs))).any()

    return ~in_blocks(beaten, (costs, index), len(costs))


def repeats(costs: Float[Array, "n objective"]) -> Bool[Array, " n"]:
    """The rows that equal an earlier one."""
    columns, order = _sorted(costs)
    return _unsorted(_equals_previous(columns), order)


def ranks(costs: Float[Array, "n objective"]) -> Int[Array, " n"]:
    """The front of each row, from 0.

    In lexicographic order a row comes after all that dominate it, so one pass is enough however
    many fronts there are. Peeling would take a pass per front, and infeasible rows have one each.
    """
    count = len(costs)
    columns, order = _sorted(costs)
    if _is_swept(costs, costs):
        return _unsorted(_swept_ranks(columns), order)

    def push_back(row: Array, rank: Array) -> Array:
        no_better = _all([column >= column[row] for column in columns])
        same = _all([column == column[row] for column in columns])
        return jnp.where(no_better & ~same, jnp.maximum(rank, rank[row] + 1), rank)

    return _unsorted(lax.fori_loop(0, count, push_back, jnp.zeros(count, jnp.int32)), order)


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


def _is_swept(costs: Array, rivals: Array) -> bool:
    return costs.shape[1] <= 2 and len(costs) * len(rivals) > _PAIRS_PER_BLOCK


def _least_before(costs: Array, rivals: Array, side: str) -> Float[Array, " n"]:
    """The least last cost of the rivals whose first is lower than a row's, or on the side "right"
    no higher. Where there is no such rival it is NaN, which fails every comparison.
    """
    first, last = lax.sort([rivals[:, 0], rivals[:, -1]])
    least = jnp.pad(lax.cummin(last), (1, 0), constant_values=jnp.nan)
    return least[jnp.searchsorted(first, costs[:, 0], side)]


def _swept_ranks(columns: list[Array]) -> Int[Array, " n"]:
    """Each sorted row joins the first front whose latest member has a higher last cost.

    Those costs rise from front to front, so bisection finds it.
    """
    count = len(columns[0])

    def place(fronts: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        (latest, previous), (value, is_repeat) = fronts, row
        rank = jnp.searchsorted(latest, value, "right").astype(jnp.int32)
        rank = jnp.where(is_repeat, previous, rank)
        return (latest.at[rank].set(value), rank), rank

    # As whole numbers, so that an infinite cost still comes before an unused front.
    values = jnp.searchsorted(jnp.sort(columns[-1]), columns[-1]).astype(jnp.int32)
    start = jnp.full(count, count, jnp.int32), jnp.zeros((), jnp.int32)
    return lax.scan(place, start, (values, _equals_previous(columns)))[1]


def _sorted(costs: Array) -> tuple[list[Array], Int[Array, " n"]]:
    """The columns in lexicographic order, and where each row came from. Ties keep their order."""
    *columns, order = lax.sort([*costs.T, jnp.arange(len(costs))], num_keys=costs.shape[1])
    return columns, order


def _unsorted(values: Array, order: Int[Array, " n"]) -> Array:
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


def _equals_previous(columns: list[Array]) -> Bool[Array, " n"]:
    return jnp.pad(_all([column[1:] == column[:-1] for column in columns]), (1, 0))


def _covers(a: Array, b: Array) -> Array:
    # Unrolled, because XLA vectorises along the rows but not along so short a last axis.
    return _all([a[..., k] <= b[..., k] for k in range(a.shape[-1])])


def _all(conditions: list[Array]) -> Array:
    return functools.reduce(operator.and_, conditions)
