"""Pareto dominance among rows of costs. Memory grows with the rows, never with their square.

Costs are minimised. They may be infinite, but not NaN. With up to two objectives, large sets are
sorted and swept in O(n log n). With more, they are compared pair by pair.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.sorting import (
    LARGEST,
    as_whole,
    ascending,
    count_below,
    order_by,
    places,
    unsorted,
)

_PAIRS_PER_BLOCK = 2**20
_FEW_PAIRS = 2**15  # which are compared sooner than their rows are sorted


class Sorted(NamedTuple):
    """Rows in lexicographic order, in which each comes after all that dominate it."""

    order: Int[Array, " n"]  # where each came from; ties keep their order
    columns: list[Int[Array, " n"]]  # whole numbers that compare as the costs do

    @classmethod
    def of(cls, costs: Float[Array, "n objective"]) -> "Sorted":
        columns = [places(column) for column in costs.T]
        order = order_by(columns)
        return cls(order, [column[order] for column in columns])

    @property
    def equals_previous(self) -> Bool[Array, " n"]:
        return jnp.pad(all_of(column[1:] == column[:-1] for column in self.columns), (1, 0))


def dominates(a: Float[Array, "*rows objective"], b: Float[Array, "*rows objective"]) -> Array:
    """Whether ``a`` is nowhere worse than ``b``, and somewhere better. The rows broadcast."""
    return _covers(a, b) & ~_covers(b, a)


def covered_by(
    costs: Float[Array, "n objective"], rivals: Float[Array, "m objective"]
) -> Bool[Array, " n"]:
    """Whether some rival dominates each row or equals it."""
    if not _is_swept(costs, rivals):
        return in_blocks(lambda row: _any(_covers(rivals, row)), costs, len(rivals))
    # The first costs of the smaller set mark off slots, and a rival counts from its own slot on.
    by_rivals = len(rivals) < len(costs)
    marks = ascending(as_whole((rivals if by_rivals else costs)[:, 0]))
    slot, rivals_slot = (count_below(marks, as_whole(c[:, 0]), by_rivals) for c in (costs, rivals))
    least = jnp.full(len(marks) + 1, LARGEST).at[rivals_slot].min(as_whole(rivals[:, -1]))
    return lax.cummin(least)[slot] <= as_whole(costs[:, -1])


def non_dominated(costs: Float[Array, "n objective"]) -> Bool[Array, " n"]:
    """The rows that no other dominates. Of equal rows, only the first counts."""
    if _is_swept(costs, costs):
        order, columns = Sorted.of(costs)
        least = lax.cummin(columns[-1])
        return unsorted(jnp.pad(least[1:] < least[:-1], (1, 0), constant_values=True), order)
    index = jnp.arange(len(costs))

    def beaten(row_and_index: tuple[Array, Array]) -> Array:
        row, own = row_and_index
        return _any(_covers(costs, row) & ((index < own) | ~_covers(row, costs)))

    return ~in_blocks(beaten, (costs, index), len(costs))


def repeats(rows: Sorted) -> Bool[Array, " n"]:
    """The rows that equal an earlier one."""
    return unsorted(rows.equals_previous, rows.order)


def in_blocks(per_row: Callable[..., Any], rows: Array | tuple[Array, ...], width: int) -> Any:
    """Map a function that reduces ``width`` numbers per row, without holding those of all rows.

    A CPU takes a block of rows at a time. A GPU's compiler fuses the numbers into their reduction.
    """
    count, block = len(jax.tree.leaves(rows)[0]), max(1, _PAIRS_PER_BLOCK // width)
    if count <= block or placement.accelerator_memory() is not None:
        return jax.vmap(per_row)(rows)
    return lax.map(per_row, rows, batch_size=block)


def all_of(conditions: Iterable[Array]) -> Array:
    return functools.reduce(operator.and_, conditions)


def _is_swept(costs: Array, rivals: Array) -> bool:
    return costs.shape[1] <= 2 and len(costs) * len(rivals) > _FEW_PAIRS


def _covers(a: Array, b: Array) -> Array:
    # Unrolled, because XLA vectorises along the rows but not along so short a last axis.
    return all_of(a[..., k] <= b[..., k] for k in range(a.shape[-1]))


def _any(conditions: Bool[Array, " n"]) -> Bool[Array, ""]:
    """On a CPU, XLA reduces bytes twice as fast as booleans."""
    return conditions.astype(np.int8).max() > 0
