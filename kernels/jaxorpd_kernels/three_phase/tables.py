"""Numbers that depend on the switch configuration."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

# On the host, a table's first axis is the configuration. `of_lanes` drops that axis, and adds a
# last one for the lanes, of length one if they share a configuration.
Table = Array | np.ndarray
Configuration = Int[Array, "*tile"]  # one for the whole tile, or one for each lane


def of_lanes(table: Table, index: Configuration) -> Array:
    if not index.ndim:
        return lax.dynamic_index_in_dim(jnp.asarray(table), index, keepdims=False)[..., None]
    by_entry = np.moveaxis(np.asarray(table), 0, -1)
    if len(table) == 1:
        return jnp.asarray(by_entry)
    # Gather single numbers, or XLA would store whole entries by lane and then transpose them.
    at = jnp.arange(0, table.size, len(table), np.int32)[:, None] + index
    numbers = jnp.asarray(by_entry.ravel()).at[at]
    picked = numbers.get(mode="promise_in_bounds", wrap_negative_indices=False)
    return picked.reshape(*table.shape[1:], len(index))
