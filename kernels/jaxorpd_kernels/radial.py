"""Repairs any choice of switches to open, so that the network is radial and every node is fed.

A switch is described by the independent loops that it lies on, one bit for each. Opening a set of
switches leaves a spanning tree exactly if their bits are a basis over GF(2). So elimination
tells, after each opening, which switches can still be opened.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxorpd_kernels.arrays import namespace, while_loop

WORD = 32  # bits
NONE = -1  # in place of a switch's number, where none is opened


def opened(
    loops: UInt32[np.ndarray, "word switch"], asked: Float[Array, "loop pop"]
) -> Int[Array, "loop pop"]:
    """The switches to open: for each asked for in turn, the nearest in number that is on a loop.

    A number beyond the last switch opens none, which is how a meshed network is stated.
    """
    xp, count = namespace(asked), loops.shape[1]
    numbers, turns = (np.arange(size, dtype=np.int32)[:, None] for size in (count, len(asked)))
    is_given = asked < count - 0.5
    wanted = xp.round(xp.where(is_given, xp.maximum(asked, 0), 0)).astype(np.int32)
    wanted = xp.where(is_given, wanted, NONE)

    def open_one(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        turn, remaining, chosen = state
        # One key holds the distance and the number, since XLA is slow at argmin.
        keys = xp.abs(numbers - chosen[turn]) * count + numbers
        nearest = xp.where((remaining != 0).any(axis=0), keys, count * count).min(axis=0) % count
        switch = xp.where(chosen[turn] == NONE, NONE, nearest)
        pivot = xp.where(numbers == switch, remaining, 0).max(axis=1)
        is_first = xp.cumsum(pivot != 0, axis=0) == 1
        lowest_bit = xp.where(is_first, pivot & (~pivot + np.uint32(1)), 0)
        on_loop = ((remaining & lowest_bit[:, None]) != 0).any(axis=0)
        remaining = xp.where(on_loop, remaining ^ pivot[:, None], remaining)
        return turn + 1, remaining, xp.where(turns == turn, switch, chosen)

    remaining = xp.broadcast_to(loops[..., None], (*loops.shape, asked.shape[1]))
    start = xp.zeros((), np.int32), remaining, wanted
    return while_loop(xp, lambda state: state[0] < len(asked), open_one, start)[2]
