"""Sorts that are quick in XLA.

It sorts one array of whole numbers five times as fast as anything else. So floats are compared by
their bits, and several keys and the row's index are packed into one number. No value may be NaN.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real

from jaxorpd_kernels import placement

LARGEST = np.iinfo(np.int64).max


def as_whole(values: Real[Array, "*n"]) -> Int[Array, "*n"]:
    """Whole numbers that compare as the values do."""
    if jnp.issubdtype(values.dtype, jnp.integer):
        return values
    bits = lax.bitcast_convert_type(jnp.where(values == 0, 0.0, values).astype(float), np.int64)
    return jnp.where(bits < 0, bits ^ LARGEST, bits)


def ascending(whole: Int[Array, " n"]) -> Int[Array, " n"]:
    return lax.sort(whole, is_stable=False)


def count_below(
    rising: Real[Array, " n"], values: Real[Array, "*m"], or_equal: bool = False
) -> Int[Array, "*m"]:
    """NumPy's ``searchsorted``. On a GPU it has no loop."""
    halvings = len(rising).bit_length()

    def halve(step: Array, count: Array) -> Array:
        more = count + (np.int32(1 << halvings - 1) >> step)
        last = rising.at[more - 1].get(mode="clip", wrap_negative_indices=False)
        is_below = last <= values if or_equal else last < values
        return jnp.where(is_below & (more <= len(rising)), more, count)

    none, on_gpu = jnp.zeros(jnp.shape(values), np.int32), placement.accelerator_memory()
    return lax.fori_loop(np.int32(0), np.int32(halvings), halve, none, unroll=on_gpu is not None)


def places(values: Real[Array, " n"]) -> Int[Array, " n"]:
    """How many of the others are lower than each."""
    whole = as_whole(values)
    return count_below(ascending(whole), whole)


def order_by(keys: Sequence[Int[Array, " n"]], limits: Sequence[int] = ()) -> Int[Array, " n"]:
    """The rows by their first key, then their second, and so on. Ties keep their order.

    A key is from 0 and below its limit, which is the number of rows unless given.
    """
    count = len(keys[0])
    room = 1 << count.bit_length()
    packed, span = jnp.zeros(count, np.int64), 1
    limits = [*(limits or [count] * len(keys)), room]
    for key, limit in zip([*keys, jnp.arange(count)], limits, strict=True):
        if span * limit > LARGEST:
            packed, span = places(packed).astype(np.int64), count
        packed, span = packed * limit + key, span * limit
    return (ascending(packed) & (room - 1)).astype(np.int32)


def rough_order(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """``argsort``, except that values within about ``n`` units of their last place may tie."""
    low = (1 << len(values).bit_length()) - 1
    return (ascending(as_whole(values) & ~low | jnp.arange(len(values))) & low).astype(np.int32)


def unsorted(values: Array, order: Int[Array, " n"]) -> Array:
    """The inverse of ``values[order]``."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)
