"""Lets one kernel run on JAX arrays, to be compiled, and on NumPy arrays, at once.

A population is worth compiling for. A single point is solved sooner without.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

State = TypeVar("State")


def namespace(array: Any) -> Any:
    """``numpy`` or ``jax.numpy``, which code calls ``xp``."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def complex_of(real: Any, imag: Any) -> Any:
    if namespace(real) is jnp or namespace(imag) is jnp:
        return lax.complex(real, imag)
    joined = np.empty(real.shape, np.result_type(real, 1j))
    joined.real, joined.imag = real, imag
    return joined


def while_loop(
    xp: Any, goes_on: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state
