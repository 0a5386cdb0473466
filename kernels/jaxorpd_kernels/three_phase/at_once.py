"""Solves all flows side by side, for an accelerator, where every iteration waits for the host.

Each lane has its own switch configuration, so there are only as many iterations as the slowest
flow needs. The price is that lanes which have finished are carried along.
"""

import math
from functools import partial

from jax import lax

from jaxorpd_kernels import placement
from jaxorpd_kernels.three_phase.flow import Flow, Tile, begin, finish, iterate

_MEMORY_SHARE = 0.25
_BYTES_PER_NODE, _BYTES_PER_UNIT = 200, 2000  # of one flow: about twice what XLA allots
_FEWEST_SHARED = 2**18  # voltages on a device: 4 MB, which take about as long to read as a launch


def solve_at_once(tile: Tile) -> Flow:
    end = lax.while_loop(lambda state: state.active.any(), partial(iterate, tile), begin(tile))
    return finish(tile, end)


def lanes_for(flows: int, nodes: int, units: int, memory: int) -> int:
    """A tile for each device if all then have enough to do, and more only if memory is short."""
    devices = len(placement.devices())
    tiles = devices if flows * nodes >= devices * _FEWEST_SHARED else 1
    room = int(_MEMORY_SHARE * memory / (nodes * _BYTES_PER_NODE + units * _BYTES_PER_UNIT))
    return max(1, min(math.ceil(flows / tiles), room))
