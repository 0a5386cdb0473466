"""Cuts a population into tiles that fit the cache, and spreads them over the devices.

No candidate's result depends on its neighbours. On a CPU the width of a tile depends only on the
population, so results do not depend on the number of cores. Each GPU gets at least one tile.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxorpd_kernels import placement

Out = TypeVar("Out")
Population = Float[Array, "pop control"]
OfTile = Callable[[Float[Array, "control tile"]], Out]
OfBlock = Callable[[Float[Array, "tiles control tile"]], Out]

CPU_TILE = 64  # XLA's CPU code for rows under 32 is up to three times slower per candidate
_VECTOR = 8  # A tile's width is a multiple of this, so that it fills the vector registers.
_FEWEST_SHARDED_TILES = 2
_WIDEST_TILE = 2**16
_PIECE_BYTES = 2**25


def tile_width(bytes_per_candidate: int, on_a_cpu: int) -> int:
    """The candidates in a tile: as given on a CPU, and up to a quarter of a GPU's memory."""
    memory = placement.accelerator_memory()
    if memory is None:
        return on_a_cpu
    return int(np.clip(memory // 4 // bytes_per_candidate, _VECTOR, _WIDEST_TILE))


def in_pieces(function: Callable[[Population], Out], x: Any) -> Out:
    """Call a jitted function on a huge population piece by piece, so that none is copied whole."""
    if isinstance(x, jax.core.Tracer):
        return function(x)
    piece_bytes = max(_PIECE_BYTES, (placement.accelerator_memory() or 0) // 32)
    rows = max(CPU_TILE, piece_bytes // (8 * max(1, x.shape[1])))
    if len(x) <= 2 * rows:
        return function(_uncommitted(x))
    rows = math.ceil(len(x) / math.ceil(len(x) / rows))
    cut = lax.dynamic_slice_in_dim if isinstance(x, jax.Array) else lambda a, k, n: a[k : k + n]
    pieces = []
    for first in range(0, len(x), rows):
        start = min(first, len(x) - rows)  # the last piece overlaps, and keeps the compiled shape
        out = jax.block_until_ready(function(_uncommitted(cut(x, start, rows))))
        pieces.append(jax.tree.map(lambda array, done=first - start: array[done:], out))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)


def map_tiles(function: OfTile[Out], x: Population, tile: int, fewest_sharded: int = 0) -> Out:
    """Apply ``function`` tile by tile. It has the candidates last; the result has them first."""
    return map_blocks(lambda tiles: lax.map(function, tiles), x, tile, 1, fewest_sharded)


def map_blocks(
    function: OfBlock[Out], x: Population, tile: int, tiles_per_block: int, fewest_sharded: int
) -> Out:
    """Like ``map_tiles``, for a function of several tiles at once.

    Padding repeats the last candidate, so it takes no more iterations than a real one.
    """
    population, controls = x.shape
    fewest_tiles = 1
    if placement.accelerator_memory() is not None and population >= fewest_sharded:
        fewest_tiles = len(_usable_devices())
    even_width = math.ceil(population / max(fewest_tiles, math.ceil(population / tile)))
    tile = population if population < _VECTOR else _VECTOR * math.ceil(even_width / _VECTOR)
    tiles = math.ceil(population / tile)
    # All devices are used or none, because one compiled program cannot mix sets of them.
    devices = _usable_devices()
    has_enough = tiles >= max(_FEWEST_SHARDED_TILES, len(devices) // 2)
    is_sharded = len(devices) > 1 and has_enough and population >= fewest_sharded
    shards = len(devices) if is_sharded else 1
    blocks = shards * math.ceil(tiles / shards / tiles_per_block)
    shape = (blocks, math.ceil(tiles / blocks), tile, controls)

    def of_blocks(stack: Float[Array, "block tiles tile control"]) -> Out:
        return lax.map(lambda block: function(block.swapaxes(1, 2)), stack)

    def candidates_first(array: Array) -> Array:
        moved = jnp.moveaxis(array, -1, 2)
        return moved.reshape(math.prod(shape[:3]), *moved.shape[3:])[:population]

    padded = jnp.pad(x, ((0, math.prod(shape[:3]) - population), (0, 0)), mode="edge")
    run = _sharded(of_blocks, devices) if is_sharded else of_blocks
    return jax.tree.map(candidates_first, run(padded.reshape(shape)))


def with_mapped_axis_as_candidates(function: OfBlock[Out], *tiling: int) -> OfBlock[Out]:
    """Wrap ``function`` so that ``vmap`` fills tiles from its axis. It then has no derivative."""
    mappable = jax.custom_batching.custom_vmap(function)

    @mappable.def_vmap
    def _(
        size: int, _: object, stack: Float[Array, "mapped tiles control tile"]
    ) -> tuple[Out, Any]:
        _, tiles, controls, width = stack.shape
        x = stack.swapaxes(2, 3).reshape(size * tiles * width, controls)
        again = with_mapped_axis_as_candidates(function, *tiling)
        out = jax.tree.map(
            lambda array: jnp.moveaxis(array.reshape(size, tiles, width, *array.shape[1:]), 2, -1),
            map_blocks(again, x, *tiling),
        )
        return out, jax.tree.map(lambda _: True, out)

    return mappable


def _usable_devices() -> list[jax.Device]:
    user_has_mesh = not jax.sharding.get_abstract_mesh().empty
    return placement.devices()[: 1 if user_has_mesh else None]


def _sharded(function: Callable[[Array], Out], devices: list[jax.Device]) -> Callable[[Array], Out]:
    """Split the first axis over devices, inside ``function`` only, so that no sum depends on it."""
    mesh = Mesh(np.array(devices), ("population",))
    split, replicated = PartitionSpec("population"), NamedSharding(mesh, PartitionSpec())
    sharded = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return lambda blocks: lax.with_sharding_constraint(
        sharded(lax.with_sharding_constraint(blocks, replicated)), replicated
    )


def _uncommitted(x: Any) -> Any:
    """Move an array that is committed to some CPU devices to the host, so that all can use it."""
    on_cpu = isinstance(x, jax.Array) and next(iter(x.devices())).platform == "cpu"
    return np.asarray(x) if on_cpu and x.committed else x
