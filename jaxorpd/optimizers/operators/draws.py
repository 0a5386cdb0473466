"""Cheap random numbers: a keyed hash of a counter, in plain array operations.

JAX's threefry generator would cost more on a CPU than all the rest of a swarm's update.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxorpd_kernels.sorting import count_below

_BITS = 24


class Draws:
    """The random numbers of one key and stream. Each call goes on where the last one stopped."""

    def __init__(self, key: PRNGKeyArray, stream: int = 0) -> None:
        self._words = jax.random.key_data(key) ^ np.uint32(stream * 0x9E3779B9 % 2**32)
        self._used = 0

    def uniform(self, *shape: int) -> Array:
        """Uniform numbers strictly between 0 and 1."""
        count = math.prod(shape)
        counter = lax.iota(np.uint32, count).reshape(shape) + np.uint32(self._used % 2**32)
        self._used += count
        bits = _mix(_mix(counter + self._words[0]) ^ self._words[-1])
        # The bits go through int32, because AVX2 cannot convert unsigned integers.
        return ((bits >> (32 - _BITS)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-_BITS

    def below(self, limit: int | Array, *shape: int) -> Array:
        """Whole numbers from 0 to ``limit - 1``."""
        return (self.uniform(*shape) * limit).astype(jnp.int32)

    def weighted(self, weights: Array, count: int) -> Array:
        """Indices, each as likely as its weight. With no weight at all they are 0."""
        running = jnp.cumsum(weights)
        return count_below(running, self.uniform(count) * running[-1])


def _mix(bits: Array) -> Array:
    """The 32-bit finaliser of Appleby's MurmurHash3 (public domain)."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
