"""Cuts a population into tiles that fit the cache, and spreads them over the devices."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Out = TypeVar("Out")

_PIECE_BYTES = 2**25
CPU_TILE = 64  # XLA's CPU code for narrower rows is up to three times slower per candidate


def in_pieces(function: Callable[[Float[Array, "pop control"]], Out], x: Any) -> Out:
    """Call a jitted function on a huge population piece by piece, so that none is copied whole."""
    rows = max(CPU_TILE, _PIECE_BYTES // (8 * max(1, x.shape[1])))
    if isinstance(x, jax.core.Tracer) or len(x) <= 2 * rows:
        return function(x)
    rows = math.ceil(len(x) / math.ceil(len(x) / rows))
    cut = lax.dynamic_slice_in_dim if isinstance(x, jax.Array) else lambda a, k, n: a[k : k + n]
    pieces = []
    for first in range(0, len(x), rows):
        start = min(first, len(x) - rows)  # the last piece overlaps, and keeps the compiled shape
        out = jax.block_until_ready(function(cut(x, start, rows)))
        pieces.append(jax.tree.map(lambda array, done=first - start: array[done:], out))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)


def map_tiles(
    function: Callable[[Float[Array, "control tile"]], Out],
    x: Float[Array, "pop control"],
    tile: int,
) -> Out:
    """Apply a function whose arrays have the candidates last; the result has them first."""
    return map_blocks(lambda tiles: lax.map(function, tiles), x, tile, tiles_per_block=1)


def map_blocks(
    function: Callable[[Float[Array, "tiles control tile"]], Out],
    x: Float[Array, "pop control"],
    tile: int,
    tiles_per_block: int,
) -> Out:
    """Like ``map_tiles``, for a function of several tiles at once.

    Padding repeats the last candidate, so it takes no more iterations than a real one.
    """
    population, controls = x.shape
    tiles = math.ceil(population / tile)
    if population > 8:
        tile = 8 * math.ceil(population / tiles / 8)  # as even as whole vectors allow
        tiles = math.ceil(population / tile)
    else:
        tile = population
    blocks = math.ceil(tiles / tiles_per_block)
    shape = (blocks, math.ceil(tiles / blocks), tile, controls)
    padded = jnp.pad(x, ((0, math.prod(shape[:3]) - population), (0, 0)), mode="edge")
    out = lax.map(lambda block: function(block.swapaxes(1, 2)), padded.reshape(shape))

    def candidates_first(array: Array) -> Array:
        moved = jnp.moveaxis(array, -1, 2)
        return moved.reshape(math.prod(shape[:3]), *moved.shape[3:])[:population]

    return jax.tree.map(candidates_first, out)
