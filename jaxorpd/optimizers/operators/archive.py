"""Archives: a fixed number of places for the non-dominated candidates seen so far."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.protocol import Costs, Members, Positions
from jaxorpd_kernels.dominance import covered_by, crowding, dominated_by, non_dominated, ranks

_FAR = 1e100  # beyond any infeasible cost, yet its square is finite


def merged(archive: Members, new: Members) -> Members:
    """Both sets in one, with the place of each dominated or repeated member left empty."""
    stays = ~dominated_by(archive.cost, new.cost)
    enters = non_dominated(new.cost) & ~covered_by(new.cost, archive.cost)
    return archive.only(stays).join(new.only(enters))


def truncated(members: Members, places: int, surplus: Float[Array, " n"]) -> Members:
    """The members of least ``surplus``, in that order, and then any empty places."""
    return members.take(jnp.argsort(jnp.where(members.filled, surplus, jnp.inf))[:places])


def keep_spread(archive: Members, new: Members) -> Members:
    """Update an archive. When it overflows, the most crowded members go."""
    members = merged(archive, new)
    return truncated(members, len(archive.x), crowdedness(members))


def crowdedness(members: Members) -> Float[Array, " n"]:
    return -crowding(members.cost, jnp.where(members.filled, 0, 1).astype(jnp.int32))


def spread_leaders(draws: Draws, archive: Members, count: int) -> Positions:
    """Binary tournaments in an archive from ``keep_spread``, which is in order of crowding."""
    return archive.x[tournament(draws, archive.size, count)]


def tournament(draws: Draws, size: int | Array, *shape: int) -> Array:
    """The winners of binary tournaments among members that are in order from best to worst."""
    return jnp.minimum(draws.below(size, *shape), draws.below(size, *shape))


def crowded_order(cost: Costs) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Each row's front, and the rows from best to worst by Deb's crowded comparison."""
    rank = ranks(cost)
    return rank, lax.sort([rank, -crowding(cost, rank), jnp.arange(len(cost))], num_keys=2)[-1]


def scaled(cost: Costs, front: Members) -> Costs:
    """Costs with a front's best values at 0 and its worst at 1. They are all finite."""
    rows = front.filled[:, None]
    best = jnp.where(rows.any(), front.cost.min(axis=0), 0.0)
    span = jnp.where(rows, front.cost, -jnp.inf).max(axis=0) - best
    return jnp.minimum((cost - best) / jnp.where(span > 0, span, 1.0), _FAR)
