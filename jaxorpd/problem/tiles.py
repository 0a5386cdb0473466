"""One compiled program for populations of every size, on a CPU.

The program has room for a fixed number of tiles, and is told how many of them are filled. A
candidate's result depends neither on its place nor on its neighbours.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxorpd.support.programs import compiled
from jaxorpd.support.tracing import Trace, trace
from jaxorpd_kernels import placement
from jaxorpd_kernels.fusion import ONE_THREAD, materialise

Out = TypeVar("Out")

_RESULTS_PER_CALL = 2**15  # numbers; each call zeroes this many, however few are filled
_INPUTS_PER_CALL = 2**22  # numbers; many, as each call of a large network maps scratch memory
_MOST_TILES = 64
_ALIGNMENT = 64  # bytes; JAX reads such an array in place, and copies any other
_OPTIONS = ONE_THREAD | {"xla_cpu_prefer_vector_width": 512}


class Tiles(Generic[Out]):
    """Applies a function of ``[column, width]``, whose results have the candidates last.

    It is called with NumPy rows ``[candidate, column]``, and gives the candidates first.
    """

    def __init__(
        self,
        function: Callable[[Float[Array, "column width"]], Out],
        shape: tuple[int, int],
        identity: Any,
        fewest_shared: int = 0,  # Fewer candidates than this are done before other cores wake.
    ) -> None:
        self._function, self._fewest_shared = function, fewest_shared
        self._columns, self._width = shape
        self._program = compiled(self._trace, identity and (identity, shape), _OPTIONS)
        self._capacity = self._program.takes[0][0][0]
        self._cores = len(placement.devices())

    def __call__(self, rows: Float[np.ndarray, "pop column"]) -> Out:
        tree = self._program.tree
        cores = self._cores if len(rows) >= self._fewest_shared else 1
        if len(rows) <= self._capacity * self._width and cores == 1:
            return tree.unflatten([np.asarray(a)[: len(rows)].copy() for a in self._results(rows)])
        gives = jax.tree.leaves(self._program.gives)
        outputs = [np.empty((len(rows), *each.shape[1:]), each.dtype) for each in gives]
        tiles = math.ceil(len(rows) / self._width)
        calls = cores * math.ceil(tiles / cores / self._capacity)
        size = self._width * math.ceil(tiles / calls)

        def fill(first: int) -> None:
            some = rows[first : first + size]
            for array, part in zip(outputs, self._results(some), strict=True):
                array[first : first + size] = np.asarray(part)[: len(some)]

        on_cores(fill, range(0, len(rows), size), cores)
        return tree.unflatten(outputs)

    def _results(self, rows: Float[np.ndarray, "pop column"]) -> list[Array]:
        full, rest = divmod(len(rows), self._width)
        block = _aligned((self._capacity, self._columns, self._width))
        lanes = block.swapaxes(1, 2)
        lanes[:full] = rows[: len(rows) - rest].reshape(lanes[:full].shape)
        if rest:  # Padding repeats a real candidate, so it adds no iterations.
            lanes[full, :rest], lanes[full, rest:] = rows[-rest:], rows[-1]
        return self._program.leaves(block, np.int32(full + bool(rest)))

    def _trace(self) -> Trace:
        width = self._width
        of_tile = trace(self._function, jax.ShapeDtypeStruct((self._columns, width), float))
        results = sum(each.size for each in jax.tree.leaves(of_tile.gives))
        inputs = max(1, self._columns * width)
        capacity = min(_RESULTS_PER_CALL // results, _INPUTS_PER_CALL // inputs)
        capacity = int(np.clip(capacity, 1, _MOST_TILES)) if width > 1 else 1

        def program(block: Float[Array, "tile column width"], filled: Int[Array, ""]) -> Out:
            def add(tile: Array, outputs: list[Array]) -> list[Array]:
                x = materialise(lambda: lax.dynamic_index_in_dim(block, tile, keepdims=False))
                parts = jax.tree.leaves(of_tile(x))
                return [
                    lax.dynamic_update_slice_in_dim(old, jnp.moveaxis(new, -1, 0), tile * width, 0)
                    for old, new in zip(outputs, parts, strict=True)
                ]

            shapes, tree = jax.tree.flatten(of_tile.gives)
            empty = [jnp.zeros((capacity * width, *each.shape[:-1]), each.dtype) for each in shapes]
            return jax.tree.unflatten(tree, lax.fori_loop(np.int32(0), filled, add, empty))

        block = jax.ShapeDtypeStruct((capacity, self._columns, width), float)
        traced = trace(program, block, jax.ShapeDtypeStruct((), np.int32))
        return traced.packed() if width == 1 else traced


def _aligned(shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
    buffer = np.empty(math.prod(shape) + _ALIGNMENT // 8)
    first = -buffer.ctypes.data % _ALIGNMENT // 8
    return buffer[first : first + math.prod(shape)].reshape(shape)


def on_cores(function: Callable[[int], Out], items: range, cores: int) -> list[Out]:
    """Map a function over the items in threads. Compiled code releases Python's lock."""
    return list((_threads(cores).map if min(cores, len(items)) > 1 else map)(function, items))


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "jaxorpd")
