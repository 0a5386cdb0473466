"""Numbers that depend on the switch configuration."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

# On the host its first axis is the configuration. Inside a tile that is gone, and the lanes, or an
# axis of one for them all, come last.
Table = Array | np.ndarray
Configuration = Int[Array, "*tile"]  # one for the whole tile, or one for each lane


def of_lanes(table: Table, index: Configuration) -> Array:
    if not index.ndim:
        return lax.dynamic_index_in_dim(jnp.asarray(table), index, keepdims=False)[..., None]
    by_entry = np.moveaxis(np.asarray(table), 0, -1)
    if len(table) == 1:
        return jnp.asarray(by_entry)
    # Number by number: XLA would store whole entries lane after lane, and then transpose them.
    at = jnp.arange(0, table.size, len(table), np.int32)[:, None] + index
    numbers = jnp.asarray(by_entry.ravel()).at[at]
    picked = numbers.get(mode="promise_in_bounds", wrap_negative_indices=False)
    return picked.reshape(*table.shape[1:], len(index))
