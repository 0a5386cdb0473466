"""Non-dominated sorting and crowding (Deb et al., 2002).

A row's front is the length of the longest chain of rows that leads to it, each dominating the
next. One pass over the sorted rows finds that, however many fronts there are. Peeling would take
a pass per front, and infeasible rows have one each.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.dominance import Sorted, all_of
from jaxorpd_kernels.sorting import count_below, order_by, places, unsorted

_BISECTION_ROWS = 1024  # Beyond this many rows, bisection is quicker on a CPU.
_BLOCKS = 20  # in a GPU's pass; more blocks cost more launches, and fewer more arithmetic
_LONGEST_BLOCK = 4096  # rows
_MEMORY_PER_CHAIN = 64  # bytes of device memory for each pair of rows in a block; under 16 used
_NO_CHAIN = np.int16(-(2**14))  # Stays negative when any length is added; twice it still fits.


def ranks(rows: Sorted) -> Int[Array, " n"]:
    """The front of each row, counted from 0, in the rows' original order."""
    # Numbering the distinct rows in place of the first cost keeps equal rows in one front.
    distinct = jnp.cumsum(~rows.equals_previous, dtype=np.int32) - 1
    keys = [distinct, *rows.columns[1:]]
    if len(keys) == 1:
        rank = distinct
    elif (memory := placement.accelerator_memory()) is not None:
        rank = _block_by_block(jnp.stack(keys), memory)
    elif len(keys) == 2 and len(distinct) > _BISECTION_ROWS:
        rank = _by_bisection(keys[1], rows.equals_previous)
    else:
        rank = _row_by_row(keys)
    return unsorted(rank, rows.order)


def crowding(costs: Float[Array, "n objective"], rank: Int[Array, " n"]) -> Float[Array, " n"]:
    """Deb's crowding distance within each front, averaged over the objectives."""
    count, objectives = costs.shape
    sizes = jnp.zeros(count, np.int32).at[rank].add(1)
    ends, place = jnp.cumsum(sizes), jnp.arange(count)
    total = jnp.zeros(count)
    for column in costs.T:
        order = order_by([rank, places(column)])
        value, front = column[order], rank[order]
        first, last = (ends - sizes)[front], ends[front] - 1
        span, gap = value[last] - value[first], jnp.roll(value, -1) - jnp.roll(value, 1)
        gap = jnp.where((place == first) | (place == last), jnp.inf, gap)
        total = total.at[order].add(jnp.where(span > 0, gap / span, 0.0), unique_indices=True)
    distance = jnp.where(jnp.isnan(total), 0.0, total / objectives)
    return jnp.where(sizes[rank] <= 2, jnp.inf, distance)


def _dominates(a: Sequence[Array] | Array, b: Sequence[Array] | Array) -> Bool[Array, "..."]:
    """Whether row ``a`` dominates row ``b``, given the keys of sorted rows."""
    return all_of([a[0] < b[0], *(a[k] <= b[k] for k in range(1, len(a)))])


def _row_by_row(keys: list[Int[Array, " n"]]) -> Int[Array, " n"]:
    def push_back(row: Array, rank: Array) -> Array:
        dominated = _dominates([key[row] for key in keys], keys)
        return jnp.where(dominated, jnp.maximum(rank, rank[row] + 1), rank)

    return lax.fori_loop(0, len(keys[0]), push_back, jnp.zeros_like(keys[0]))


def _by_bisection(second: Int[Array, " n"], is_repeat: Bool[Array, " n"]) -> Int[Array, " n"]:
    """Ranks for two objectives: a row joins the first front whose latest second cost is higher.

    Those costs rise from front to front, so bisection finds it.
    """

    def place(
        fronts: tuple[Array, Array], row: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (latest, previous), (value, repeated) = fronts, row
        rank = jnp.where(repeated, previous, count_below(latest, value, or_equal=True))
        return (latest.at[rank].set(value), rank), rank

    start = jnp.full_like(second, len(second)), jnp.zeros((), np.int32)
    return lax.scan(place, start, (second, is_repeat))[1]


def _block_by_block(keys: Int[Array, "key n"], memory: int) -> Int[Array, " n"]:
    """Ranks on a GPU: a chain enters a block from earlier ones, and takes the longest way in it."""
    count = keys.shape[1]
    longest = np.clip(memory // _MEMORY_PER_CHAIN // count, 1, _LONGEST_BLOCK)
    blocks = max(_BLOCKS, math.ceil(count / longest))
    keys = _split(keys, blocks)
    chains = _longest_chains(keys)

    def rank_block(block: Array, rank: Int[Array, "block row"]) -> Array:
        dominated = _dominates(keys[:, :, None], keys[:, block, :, None])  # [block, row, rival]
        # In two stages, since XLA stores all pairs for a reduction that has few results.
        entry = lax.optimization_barrier(jnp.where(dominated, rank[:, None] + 1, 0).max(axis=0))
        entry = entry.max(axis=1)
        within = chains[block]
        return rank.at[block].set(jnp.where(within >= 0, entry[:, None] + within, 0).max(axis=0))

    unranked = jnp.full(keys.shape[1:], -1, np.int32)
    return lax.fori_loop(0, blocks, rank_block, unranked).ravel()[:count]


def _longest_chains(keys: Int[Array, "key block row"]) -> Int[Array, "block row row"]:
    """The length of the longest chain between any two rows of a block, by recursive halving."""
    _, blocks, size = keys.shape
    if size == 1:
        return jnp.zeros((blocks, 1, 1), np.int16)
    halves = _split(keys, 2)
    within = _longest_chains(halves.reshape(len(keys), 2 * blocks, -1))
    early, late = within[0::2], within[1::2]
    crosses = _dominates(halves[:, :, 0, :, None], halves[:, :, 1, None, :])
    across = _max_plus(_max_plus(early, jnp.where(crosses, np.int16(1), _NO_CHAIN)), late)
    return jnp.block([[early, across], [jnp.full_like(late, _NO_CHAIN), late]])[:, :size, :size]


def _max_plus(first: Int[Array, "block row row"], then: Int[Array, "block row row"]) -> Array:
    """The longest chains that follow one of ``first`` by one of ``then``: a max-plus product."""
    longest = (first[..., None] + then[:, None]).max(axis=2)
    return jnp.where(longest < 0, _NO_CHAIN, longest)


def _split(keys: Int[Array, "*key row"], parts: int) -> Int[Array, "*key part _row"]:
    """Split the rows into equal parts, padded with copies of the last, which lengthen no chain."""
    *leading, size = keys.shape
    padded = jnp.pad(keys, [(0, 0)] * len(leading) + [(0, -size % parts)], "edge")
    return padded.reshape(*leading, parts, -1)
