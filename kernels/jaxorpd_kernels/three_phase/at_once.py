"""Solves all flows side by side on an accelerator, where every iteration waits for the host.

Each lane has its own switch configuration, so there are only as many iterations as the slowest
flow needs. The price is that lanes which have finished are carried along.
"""

import math
from functools import partial

from jax import lax
from jaxtyping import Array, Float

from jaxorpd_kernels import placement
from jaxorpd_kernels.three_phase.flow import Flow, Tile, begin, finish, iterate
from jaxorpd_kernels.tiling import OfTile, Out, map_tiles

_MEMORY_SHARE = 0.25
_BYTES_PER_NODE, _BYTES_PER_UNIT = 200, 2000  # for one flow; about twice what XLA allocates
_FEWEST_SHARED = 2**18  # voltages on each device (4 MB); with fewer, launches outweigh the work


def solve_at_once(tile: Tile) -> Flow:
    end = lax.while_loop(lambda state: state.active.any(), partial(iterate, tile), begin(tile))
    return finish(tile, end)


def map_flows(
    function: OfTile[Out], rows: Float[Array, "flow column"], nodes: int, units: int, memory: int
) -> Out:
    """Apply ``function`` in one tile, or one for each device, or in more if memory is short."""
    devices = len(placement.devices())
    fewest_shared = math.ceil(devices * _FEWEST_SHARED / nodes)
    share = math.ceil(len(rows) / devices) if len(rows) >= fewest_shared else len(rows)
    capacity = int(_MEMORY_SHARE * memory / (nodes * _BYTES_PER_NODE + units * _BYTES_PER_UNIT))
    return map_tiles(function, rows, max(1, min(share, capacity)), fewest_shared)
