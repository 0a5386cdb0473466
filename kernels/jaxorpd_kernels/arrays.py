"""Lets the same kernel run on JAX arrays, compiled, and on NumPy arrays, without compiling.

Compiling pays for a population. A single point is solved sooner without it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

State = TypeVar("State")
Controls = Float[Array, "control pop"]
Point = Float[np.ndarray, " control"]  # a number for each control, on the host
# Two real numbers for each row, such as a phasor's parts. XLA vectorises complex arrays poorly.
Pairs = Float[Array, "2 row pop"]


def namespace(array: Any) -> Any:
    """The module that suits an array: ``numpy`` or ``jax.numpy``. Callers name it ``xp``."""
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


def scaled(
    value: Complex[Array | np.ndarray, "..."], factor: Float[Array | np.ndarray, "..."]
) -> Array:
    """Complex times real, in two multiplications instead of four."""
    return complex_of(value.real * factor, value.imag * factor)


def while_loop(
    xp: Any, condition: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state
