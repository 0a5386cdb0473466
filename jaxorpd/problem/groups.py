"""Evaluates a population in groups, since its rows for all conditions may not fit in memory."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from jaxorpd_kernels.arrays import namespace

In = TypeVar("In")
Out = TypeVar("Out")


def in_groups(function: Callable[[In], Out], candidates: In, most: int) -> Out:
    """Apply ``function`` to groups of at most ``most``. All arrays have the candidates first."""
    arrays = jax.tree.leaves(candidates)
    count = len(arrays[0])
    if count <= most:
        return function(candidates)
    groups = math.ceil(count / most)
    size = math.ceil(count / groups)
    if all(namespace(each) is np for each in arrays):
        cuts = (itemgetter(slice(first, first + size)) for first in range(0, count, size))
        parts = [function(jax.tree.map(cut, candidates)) for cut in cuts]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)
    padded = np.minimum(np.arange(groups * size), count - 1).reshape(groups, size)
    out = lax.map(function, jax.tree.map(itemgetter(padded), candidates))
    return jax.tree.map(lambda a: a.reshape(groups * size, *a.shape[2:])[:count], out)
