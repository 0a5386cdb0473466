"""Archives: a fixed number of places for the non-dominated candidates seen so far."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.protocol import Costs, Members
from jaxorpd_kernels.dominance import covered_by, non_dominated
from jaxorpd_kernels.fronts import crowding
from jaxorpd_kernels.sorting import order_by, places, rough_order, unsorted

_FAR = 1e100  # It exceeds any infeasible cost, yet its square is finite.


def merged(archive: Members, new: Members) -> Members:
    """Both sets in one, with the place of each dominated or repeated member left empty."""
    entering = new.only(non_dominated(new.cost) & ~covered_by(new.cost, archive.cost))
    return archive.only(~covered_by(archive.cost, entering.cost)).join(entering)


def least(members: Members, room: int, key: Float[Array, " n"]) -> Int[Array, " room"]:
    """The rows of the members of least ``key``, in that order, and then of any empty places."""
    return rough_order(jnp.where(members.filled, key, jnp.inf))[:room]


def filled_first(members: Members, room: int) -> Int[Array, " room"]:
    """The rows of the members as they stand, and then of any empty places. It needs no sort."""
    rows = jnp.arange(len(members.x), dtype=jnp.int32)
    so_far = jnp.cumsum(members.filled, dtype=jnp.int32)
    return unsorted(rows, jnp.where(members.filled, so_far - 1, so_far[-1] + rows - so_far))[:room]


def keep_spread(archive: Members, new: Members) -> Members:
    """Update an archive. When it overflows, the most crowded members go."""
    members = merged(archive, new)
    return members.take(least(members, len(archive.x), crowdedness(members)))


def crowdedness(members: Members) -> Float[Array, " n"]:
    return -crowding(members.cost, jnp.where(members.filled, 0, 1).astype(jnp.int32))


def tournament(draws: Draws, size: int | Array, *shape: int) -> Array:
    """The winners of binary tournaments among members that are in order from best to worst."""
    return jnp.minimum(draws.below(size, *shape), draws.below(size, *shape))


def crowded_order(cost: Costs, rank: Int[Array, " n"]) -> Int[Array, " n"]:
    """The rows from best to worst by Deb's crowded comparison."""
    return order_by([rank, places(-crowding(cost, rank))])


def scaled(cost: Costs, front: Members) -> Costs:
    """Costs with a front's best values at 0 and its worst at 1. They are all finite."""
    rows = front.filled[:, None]
    best = jnp.where(rows.any(), front.cost.min(axis=0), 0.0)
    span = jnp.where(rows, front.cost, -jnp.inf).max(axis=0) - best
    return jnp.minimum((cost - best) / jnp.where(span > 0, span, 1.0), _FAR)
