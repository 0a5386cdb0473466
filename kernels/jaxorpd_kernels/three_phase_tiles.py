"""Sorts candidates into tiles that each hold one switch configuration."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxorpd_kernels.tiling import map_tiles

Out = TypeVar("Out")


def map_groups(
    function: Callable[[Int[Array, ""], Float[Array, "column tile"]], Out],
    groups: Int[Array, " pop"],
    x: Float[Array, "pop column"],
    most_groups: int,
    group_count: int,
    tile: int,
) -> Out:
    """Like ``map_tiles``, for a function that also takes the one group of its tile.

    Of the ``group_count`` groups, no more than ``most_groups`` occur. A group's last tile is filled
    up with copies of its last candidate, and tiles that no group needs are skipped.
    """
    if group_count == 1:
        return map_tiles(lambda columns: function(jnp.zeros((), np.int32), columns), x, tile)
    order = jnp.argsort(groups, stable=True)
    first = jnp.searchsorted(groups[order], np.arange(group_count + 1), method="scan_unrolled")
    counts = jnp.diff(first)
    slot_ends = jnp.cumsum(-(-counts // tile) * tile)
    slot_starts = jnp.append(0, slot_ends)
    slots = np.arange((len(x) + most_groups * (tile - 1)) // tile * tile)
    tile_group = (slots[::tile, None] >= slot_ends).sum(axis=1)  # group_count if it is not needed
    group = jnp.repeat(tile_group, tile)
    rank = jnp.minimum(slots - slot_starts[group], counts.at[group].get(mode="clip") - 1)
    rows = x[order.at[first[group] + rank].get(mode="clip")]

    def one_tile(columns: Float[Array, "column+1 tile"]) -> Out:
        def work() -> Out:
            return function(columns[0, 0].astype(np.int32), columns[1:])

        def skip() -> Out:
            return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(work))

        return lax.cond(columns[0, 0] < group_count, work, skip)

    out = map_tiles(one_tile, jnp.column_stack([group, rows]), tile)
    place = slot_starts[groups] + jnp.argsort(order) - first[groups]
    return jax.tree.map(lambda array: array[place], out)
