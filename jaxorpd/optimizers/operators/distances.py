"""Distances among points: SPEA2's density and its truncation. No array over pairs is held."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.dominance import in_blocks

Out = TypeVar("Out")
Points = Float[Array, "n objective"]
Rows = Bool[Array, " n"]

_FARTHEST = 1e18  # Its square fits in float32.
_FLOAT32_BITS = 31  # of a positive number


def kth_distance(points: Points, k: int) -> Float[Array, " n"]:
    """Each point's distance to its k-th nearest, in float32, found by bisection on its bits."""
    points = jnp.minimum(points, _FARTHEST).astype(np.float32)
    on_gpu = placement.accelerator_memory() is not None

    def of(point: Array) -> Array:
        def squares() -> Int[Array, " n"]:
            total = sum((column - own) ** 2 for column, own in zip(points.T, point, strict=True))
            return lax.bitcast_convert_type(total, np.int32)

        kept = None if on_gpu else squares()  # A GPU would keep those of all points at once.

        def next_bit(done: Array, found: Array) -> Array:
            trial = found | np.int32(1 << _FLOAT32_BITS - 1) >> done
            nearer = ((squares() if kept is None else kept) < trial).sum(dtype=np.int32)
            return jnp.where(nearer <= k, trial, found)  # The count includes the point itself.

        return lax.fori_loop(np.int32(0), np.int32(_FLOAT32_BITS), next_bit, np.int32(0))

    squared = lax.bitcast_convert_type(in_blocks(of, points, len(points)), np.float32)
    return jnp.sqrt(squared).astype(float)


def truncate(points: Points, alive: Rows, places: int) -> Rows:
    """Remove, one at a time, the row nearest to another. Ties go by the next nearest, and so on."""
    if placement.accelerator_memory() is None:
        is_over = alive.sum() > places
        return lax.cond(is_over, lambda: _one_by_one(points, alive, places), lambda: alive)
    kept, is_sure = _many_at_once(points, alive, places)
    return _through_ties(points, jnp.where(is_sure, kept, alive), places)


def _squares_from(row: Array, points: Points, among: Rows) -> Float[Array, " n"]:
    """Squared distances from a row to the others ``among``, and infinity for the rest.

    Differences are rounded to half of their digits. Their squares are then exact, so that a
    distance is the same wherever it is computed, with a fused multiply-add or without.
    """
    squares = sum(lax.reduce_precision(column - column[row], 11, 25) ** 2 for column in points.T)
    return jnp.where(among & (jnp.arange(len(points)) != row), squares, jnp.inf)


def _for_all(per_row: Callable[[Array], Out], count: int) -> Out:
    return in_blocks(per_row, jnp.arange(count), count)


def _one_by_one(points: Points, alive: Rows, places: int) -> Rows:
    """``truncate`` for a CPU, with little arithmetic in many small steps."""

    def remove_one(_: Array, kept: tuple[Array, Array]) -> tuple[Array, Array]:
        alive, nearest = kept

        def squares_from(row: Array) -> Array:
            return _squares_from(row, points, alive)

        def more_crowded(row: Array, other: Array) -> Array:
            return jnp.where(_sorts_before(squares_from(row), squares_from(other)), row, other)

        tied = alive & (nearest == jnp.where(alive, nearest, jnp.inf).min())
        first = jnp.argmax(tied)
        removed = _for_each(tied.at[first].set(False), more_crowded, first)
        alive = alive.at[removed].set(False)
        stale = alive & (squares_from(removed) <= nearest)
        nearest = _for_each(stale, lambda row, n: n.at[row].set(squares_from(row).min()), nearest)
        return alive, nearest

    nearest = _for_all(lambda row: _squares_from(row, points, alive).min(), len(points))
    return lax.fori_loop(0, alive.sum() - places, remove_one, (alive, nearest))[0]


def _sorts_before(a: Float[Array, " n"], b: Float[Array, " n"]) -> Array:
    """Whether sorted ``a`` comes before sorted ``b``. It looks only as far as they agree."""

    def agree(pair: tuple[Array, Array]) -> Array:
        return (pair[0].min() == pair[1].min()) & (pair[0].min() < jnp.inf)

    def without_least(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = pair
        return a.at[a.argmin()].set(jnp.inf), b.at[b.argmin()].set(jnp.inf)

    a, b = lax.while_loop(agree, without_least, (a, b))
    return a.min() < b.min()


def _for_each(rows: Rows, update: Callable[[Array, Array], Array], value: Array) -> Array:
    """Fold ``update(row, value)`` over the few rows that are set."""

    def next_row(_: Array, left: tuple[Array, Array]) -> tuple[Array, Array]:
        row = jnp.argmax(left[0])
        return left[0].at[row].set(False), update(row, left[1])

    return lax.fori_loop(0, rows.sum(), next_row, (rows, value))[1]


class _Removals(NamedTuple):
    """When each row is removed. Rows leave in order of nearest distance, so that is their time."""

    time: Float[Array, " n"]  # infinite for a row that is still there
    is_done: Bool[Array, ""]
    is_sure: Bool[Array, ""]  # No equal distances were met.


def _many_at_once(points: Points, alive: Rows, places: int) -> tuple[Rows, Bool[Array, ""]]:
    """``truncate`` for a GPU, in a few rounds. The flag is False if a tie leaves it in doubt."""
    surplus = alive.sum() - places

    def one_round(so_far: _Removals) -> _Removals:
        leaves, nearest, is_tied = _bound_to_leave(points, so_far.time)
        is_done = (alive & (so_far.time < nearest.min())).sum() >= surplus
        is_sure = is_done | ~is_tied
        return _Removals(jnp.where(leaves, nearest, so_far.time), is_done | is_tied, is_sure)

    start = _Removals(jnp.where(alive, jnp.inf, -jnp.inf), surplus <= 0, jnp.array(True))
    time, _, is_sure = lax.while_loop(lambda so_far: ~so_far.is_done, one_round, start)
    times = jnp.sort(jnp.where(alive, time, jnp.inf))
    coincide = (times[:-1] == times[1:]) & (jnp.arange(len(times) - 1) < surplus)
    return alive & (time >= times[jnp.maximum(surplus, 0)]), is_sure & ~coincide.any()


def _bound_to_leave(points: Points, time: Float[Array, " n"]) -> tuple[Rows, Array, Array]:
    """The rows whose removal nothing can prevent, each row's nearest distance, and if any tie.

    Of two rows that are each other's nearest, one leaves when the clock reaches their distance.
    It is the one whose second nearest is nearer, provided that this neighbour lasts until then.
    """
    count, there = len(points), time == jnp.inf

    def closest(distances: Array) -> tuple[Array, Array]:
        return distances.min(), distances.argmin()

    nearest, partner = _for_all(lambda row: closest(_squares_from(row, points, there)), count)

    def second_closest(row: Array) -> tuple[Array, Array]:
        others = (time >= nearest[row]) & (jnp.arange(count) != partner[row])
        return closest(_squares_from(row, points, others))

    second, neighbour = _for_all(second_closest, count)
    nearest = jnp.where(there, nearest, jnp.inf)
    is_mutual = there & (partner[partner] == jnp.arange(count))
    leaves = is_mutual & (second < second[partner]) & (nearest[neighbour] >= nearest)
    is_stuck = ~(leaves & (nearest == nearest.min())).any()
    return leaves, nearest, is_stuck | (leaves & (second == nearest)).any()


def _through_ties(points: Points, alive: Rows, places: int) -> Rows:
    """``truncate`` for a GPU if distances tie. A step compares the next ones, or removes a row."""
    count = len(points)

    def step(state: tuple[Rows, Rows, Array]) -> tuple[Rows, Rows, Array]:
        alive, tied, agreed = state

        def next_distance(row: Array) -> Array:
            distances = _squares_from(row, points, alive)
            return jnp.where(distances > agreed, distances, jnp.inf).min()

        least = jnp.where(tied, _for_all(next_distance, count), jnp.inf).min()
        often = _for_all(lambda row: (_squares_from(row, points, alive) == least).sum(), count)
        tied &= often == jnp.where(tied, often, 0).max()
        is_decided = (tied.sum() == 1) | (least == jnp.inf)
        alive &= ~is_decided | (jnp.arange(count) != jnp.argmax(tied))
        return alive, jnp.where(is_decided, alive, tied), jnp.where(is_decided, -jnp.inf, least)

    start = alive, alive, jnp.array(-jnp.inf, float)
    return lax.while_loop(lambda state: state[0].sum() > places, step, start)[0]
