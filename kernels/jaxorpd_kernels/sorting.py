"""Sorts that are quick in XLA.

XLA sorts one array of integers five times as fast as anything else. So floats are compared by
their bits, and several keys and the row's index are packed into one number. No value may be NaN.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real

from jaxorpd_kernels import placement

_LARGEST = np.iinfo(np.int64).max


def as_integers(values: Real[Array, "*n"]) -> Int[Array, "*n"]:
    """Integers that compare as the values do."""
    if jnp.issubdtype(values.dtype, jnp.integer):
        return values
    bits = lax.bitcast_convert_type(jnp.where(values == 0, 0.0, values).astype(float), np.int64)
    return jnp.where(bits < 0, bits ^ _LARGEST, bits)


def ascending(integers: Int[Array, " n"]) -> Int[Array, " n"]:
    return lax.sort(integers, is_stable=False)


def count_below(
    rising: Real[Array, " n"], values: Real[Array, "*m"], or_equal: bool = False
) -> Int[Array, "*m"]:
    """NumPy's ``searchsorted``, by a bisection that is unrolled on a GPU."""
    halvings = len(rising).bit_length()

    def halve(step: Array, count: Array) -> Array:
        more = count + (np.int32(1 << halvings - 1) >> step)
        last = rising.at[more - 1].get(mode="clip", wrap_negative_indices=False)
        is_below = last <= values if or_equal else last < values
        return jnp.where(is_below & (more <= len(rising)), more, count)

    start = jnp.zeros(jnp.shape(values), np.int32)
    on_gpu = placement.accelerator_memory() is not None
    return lax.fori_loop(np.int32(0), np.int32(halvings), halve, start, unroll=on_gpu)


def places(values: Real[Array, " n"]) -> Int[Array, " n"]:
    """The rank of each value: how many of the others are lower."""
    integers = as_integers(values)
    return count_below(ascending(integers), integers)


def order_by(keys: Sequence[Int[Array, " n"]], limits: Sequence[int] = ()) -> Int[Array, " n"]:
    """The order of the rows by their first key, then their second, and so on. It is stable.

    A key is from 0 and below its limit, which is the number of rows unless given.
    """
    count = len(keys[0])
    index_limit = 1 << count.bit_length()
    packed, span = jnp.zeros(count, np.int64), 1
    limits = [*(limits or [count] * len(keys)), index_limit]
    for key, limit in zip([*keys, jnp.arange(count)], limits, strict=True):
        if span * limit > _LARGEST:
            packed, span = places(packed).astype(np.int64), count
        packed, span = packed * limit + key, span * limit
    return (ascending(packed) & (index_limit - 1)).astype(np.int32)


def rough_order(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """``argsort``, except that values within about ``n`` units of their last place may tie."""
    low = (1 << len(values).bit_length()) - 1
    return (ascending(as_integers(values) & ~low | jnp.arange(len(values))) & low).astype(np.int32)


def unsorted(values: Array, order: Int[Array, " n"]) -> Array:
    """The inverse of ``values[order]``."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)
