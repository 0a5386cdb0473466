"""Feeds a queue of power flows through a CPU's tile, refilling the lanes of those that finish.

Flows take from 5 to 25 iterations, so a tile that waited for its slowest would idle half the time.
A tile holds one switch configuration at a time, so the queue is sorted by configuration.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.three_phase.flow import Flow, State, Tile, begin, finish, iterate
from jaxorpd_kernels.three_phase.switched import LaneFactors
from jaxorpd_kernels.tiling import Out, map_tiles

Prepare = Callable[[Int[Array, ""], Float[Array, "column tile"]], Tile]
Summarise = Callable[[Flow, Float[Array, "column tile"]], Out]  # with the queue's own columns

_REFILL_SHARE = 0.25  # Refill once this share of the lanes is idle: it costs about half a pass.
_FACTORISING_SHARE = 0.75  # the same share, where a refill factorises each lane's matrix


class _Progress(NamedTuple):
    taken: Int[Array, ""]  # how many flows have left the queue
    flow: Int[Array, " tile"]  # the flow in each lane, or the length of the queue if it is idle
    state: State
    out: Any
    first: Flow | None


def solve_all(
    prepare: Prepare, summarise: Summarise[Out], rows: Float[Array, "flow column"], lanes: int
) -> Out:
    """Solve and summarise each flow, on all devices. A row's first number is its configuration."""
    order = jnp.argsort(rows[:, 0], stable=True)
    queues = min(len(placement.devices()), math.ceil(len(rows) / lanes))
    # Each queue takes every n-th flow, so that all have the same mix of hard and easy ones.
    length = math.ceil(len(rows) / queues / lanes) * lanes
    padding = (0, queues * length - len(rows)), (0, 0)
    padded = jnp.pad(rows[order], padding, constant_values=jnp.inf)
    dealt = padded.reshape(length, queues, -1).swapaxes(0, 1).reshape(queues * length, -1)
    out = map_tiles(lambda queue: solve_queue(prepare, summarise, queue, lanes)[0], dealt, length)
    rank = jnp.argsort(order)
    return jax.tree.map(lambda array: array[rank % queues * length + rank // queues], out)


def solve_queue(
    prepare: Prepare,
    summarise: Summarise[Out],
    queue: Float[Array, "column flow"],
    lanes: int,
    whole: int = 0,
) -> tuple[Out, Flow | None]:
    """Solve a queue. Gives the summaries with the flows last, and the first ``whole`` in full.

    The queue's first row is sorted, and infinite in any padding, which takes no time.
    """
    configurations, length = queue[0], queue.shape[1]
    count = jnp.isfinite(configurations).sum()
    is_last = configurations != jnp.append(configurations[1:], jnp.inf)
    ends = lax.cummin(jnp.where(is_last, jnp.arange(1, length + 1), length), reverse=True)

    def refill_and_run(old: _Progress) -> _Progress:
        busy = old.state.active
        # A flow of the configuration that the tile holds or, if it is idle, the next in the queue.
        member = jnp.where(busy.any(), old.taken - 1, old.taken)
        configuration, end = configurations[member].astype(int), ends[member]
        offered = old.taken + jnp.cumsum(~busy) - 1
        fresh = ~busy & (offered < end)
        flow = jnp.where(fresh, offered, jnp.where(busy, old.flow, length))
        taken = old.taken + fresh.sum()
        inputs = queue[:, jnp.minimum(flow, end - 1)]
        tile = prepare(configuration, inputs[1:])
        factorises = isinstance(tile.network.factors, LaneFactors)
        share = _FACTORISING_SHARE if factorises else _REFILL_SHARE
        fewest = jnp.where(taken < end, lanes - math.ceil(share * lanes), 0)
        state = lax.while_loop(
            lambda state: state.active.sum() > fewest,
            lambda state: iterate(tile, state),
            jax.tree.map(lambda new, kept: jnp.where(fresh, new, kept), begin(tile), old.state),
        )
        done = jnp.where(state.active, length, flow)
        finished = finish(tile, state)

        def stored(before: Any, new: Any) -> Any:
            return jax.tree.map(lambda a, b: a.at[..., done].set(b, mode="drop"), before, new)

        first = old.first
        if whole:
            first = lax.cond((done < whole).any(), stored, lambda a, _: a, first, finished)
        return _Progress(taken, flow, state, stored(old.out, summarise(finished, inputs)), first)

    def shapes() -> tuple[State, Out, Flow]:
        inputs = jnp.zeros((len(queue), lanes))
        tile = prepare(jnp.zeros((), int), inputs[1:])
        finished = finish(tile, begin(tile))
        return begin(tile), summarise(finished, inputs), finished

    def buffers(tree: Any, flows: int) -> Any:
        return jax.tree.map(lambda like: jnp.zeros((*like.shape[:-1], flows), like.dtype), tree)

    state, out, first = jax.eval_shape(shapes)
    start = _Progress(
        taken=jnp.zeros((), int),
        flow=jnp.full(lanes, length, int),
        state=jax.tree.map(jnp.zeros_like, state),
        out=buffers(out, length),
        first=buffers(first, whole) if whole else None,
    )
    end = lax.while_loop(
        lambda now: (now.taken < count) | now.state.active.any(), refill_and_run, start
    )
    return end.out, end.first
