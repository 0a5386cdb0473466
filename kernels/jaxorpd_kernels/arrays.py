"""Lets one kernel run on JAX arrays, to be compiled, and on NumPy arrays, at once.

A population is worth compiling for. A single point is solved sooner without.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

State = TypeVar("State")
# Two real numbers for each row, such as a phasor's parts. XLA vectorises complex arrays poorly.
Pairs = Float[Array, "2 row pop"]


def namespace(array: Any) -> Any:
    """``numpy`` or ``jax.numpy``, which code calls ``xp``."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def complex_of(real: Any, imag: Any) -> Any:
    if namespace(real) is jnp or namespace(imag) is jnp:
        return lax.complex(real, imag)
    value = np.empty(real.shape, np.result_type(real, 1j))
    value.real, value.imag = real, imag
    return value


def pairs_of(value: Complex[Array | np.ndarray, "row pop"]) -> Pairs:
    return namespace(value).stack([value.real, value.imag])


def joined(pairs: Pairs) -> Complex[Array, "row pop"]:
    return complex_of(pairs[0], pairs[1])


def while_loop(
    xp: Any, goes_on: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state
