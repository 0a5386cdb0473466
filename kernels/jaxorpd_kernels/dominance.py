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
from jaxorpd_kernels.sorting import as_integers, ascending, count_below, order_by, places, unsorted

_PAIRS_PER_BLOCK = 2**20
_FEW_PAIRS = 2**15  # Up to this many pairs, comparing them all is quicker than sorting.


class Sorted(NamedTuple):
    """Rows in lexicographic order, in which each comes after all that dominate it."""

    order: Int[Array, " n"]  # the original index of each row; ties keep their order
    columns: list[Int[Array, " n"]]  # integers that compare as the costs do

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
    return _no_worse(a, b) & ~_no_worse(b, a)


def covered_by(
    costs: Float[Array, "n objective"], rivals: Float[Array, "m objective"]
) -> Bool[Array, " n"]:
    """Whether some rival dominates each row or equals it."""
    if not _should_sweep(costs, rivals):
        return in_blocks(lambda row: _any(_no_worse(rivals, row)), costs, len(rivals))
    # The smaller set's first costs divide the axis into slots. A rival covers from its slot on.
    by_rivals = len(rivals) < len(costs)
    marks = ascending(as_integers((rivals if by_rivals else costs)[:, 0]))
    slot = count_below(marks, as_integers(costs[:, 0]), by_rivals)
    rivals_slot = count_below(marks, as_integers(rivals[:, 0]), by_rivals)
    least = jnp.full(len(marks) + 1, np.iinfo(np.int64).max)
    least = least.at[rivals_slot].min(as_integers(rivals[:, -1]))
    return lax.cummin(least)[slot] <= as_integers(costs[:, -1])


def non_dominated(costs: Float[Array, "n objective"]) -> Bool[Array, " n"]:
    """The rows that no other dominates. Of equal rows, only the first counts."""
    if _should_sweep(costs, costs):
        order, columns = Sorted.of(costs)
        least = lax.cummin(columns[-1])
        return unsorted(jnp.pad(least[1:] < least[:-1], (1, 0), constant_values=True), order)
    index = jnp.arange(len(costs))

    def is_dominated(row_and_index: tuple[Array, Array]) -> Array:
        row, row_index = row_and_index
        return _any(_no_worse(costs, row) & ((index < row_index) | ~_no_worse(row, costs)))

    return ~in_blocks(is_dominated, (costs, index), len(costs))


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


def _should_sweep(costs: Array, rivals: Array) -> bool:
    return costs.shape[1] <= 2 and len(costs) * len(rivals) > _FEW_PAIRS


def _no_worse(a: Array, b: Array) -> Array:
    # Unrolled, because XLA vectorises along the rows but not along so short a last axis.
    return all_of(a[..., k] <= b[..., k] for k in range(a.shape[-1]))


def _any(conditions: Bool[Array, " n"]) -> Bool[Array, ""]:
    """``any``, reduced as bytes, which XLA does twice as fast as booleans on a CPU."""
    return conditions.astype(np.int8).max() > 0
