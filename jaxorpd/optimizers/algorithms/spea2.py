"""SPEA2 (Zitzler, Laumanns and Thiele, 2001)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxorpd.optimizers.operators.archive import scaled, tournament
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.variation import Evolution
from jaxorpd.optimizers.protocol import Members, Positions
from jaxorpd_kernels.dominance import dominates, repeats

Distances = Float[Array, "n n"]  # squared; infinite on the diagonal


class State(NamedTuple):
    archive: Members  # in order of fitness
    fitness: Float[Array, " place"]  # below 1 if non-dominated


@dataclass(frozen=True, kw_only=True)
class SPEA2(Evolution):
    archive: int

    def init(self, key: PRNGKeyArray) -> State:
        archive = Members.empty(self.archive, self.space)
        return State(archive, jnp.zeros(self.archive))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        draws, archive = Draws(key), state.archive
        pairs = tournament(draws, archive.size, 2, self.space.population)
        return self.breed(draws, archive, pairs), state

    def tell(self, state: State, told: Members) -> State:
        everyone = told.join(state.archive)
        everyone = everyone.only(~repeats(everyone.cost))
        raw = raw_fitness(everyone.cost)
        non_dominated = (raw == 0) & everyone.filled
        distances = squared_distances(scaled(everyone.cost, everyone.only(non_dominated)))
        fitness = raw + _density(distances)
        dropped = non_dominated & ~truncate(distances, non_dominated, self.archive)
        survivors = jnp.argsort(jnp.where(dropped, jnp.inf, fitness))[: self.archive]
        return State(everyone.take(survivors), fitness[survivors])

    def front(self, state: State) -> Members:
        return state.archive.only(state.fitness < 1)


def raw_fitness(cost: Float[Array, "n objective"]) -> Float[Array, " n"]:
    """The summed strength of a row's dominators. A strength is the number of rows dominated."""
    beats = dominates(cost[:, None], cost[None, :]).astype(float)
    return beats.sum(axis=1) @ beats


def squared_distances(points: Float[Array, "n objective"]) -> Distances:
    squares = sum((column[:, None] - column[None, :]) ** 2 for column in points.T)
    return jnp.where(jnp.eye(len(points), dtype=bool), jnp.inf, squares)


def truncate(distances: Distances, alive: Bool[Array, " n"], places: int) -> Bool[Array, " n"]:
    """Remove, one at a time, the row nearest to another. Ties go by the next nearest, and so on."""

    def remove_one(_: Array, kept: tuple[Array, Array]) -> tuple[Array, Array]:
        alive, nearest = kept

        def seen_from(row: Array) -> Array:
            return jnp.where(alive, distances[row], jnp.inf)

        def more_crowded(row: Array, champion: Array) -> Array:
            return jnp.where(_sorts_before(seen_from(row), seen_from(champion)), row, champion)

        tied = alive & (nearest == jnp.where(alive, nearest, jnp.inf).min())
        first = jnp.argmax(tied)
        victim = _for_each(tied.at[first].set(False), more_crowded, first)
        alive = alive.at[victim].set(False)
        bereft = alive & (distances[victim] <= nearest)
        return alive, _for_each(bereft, lambda row, n: n.at[row].set(seen_from(row).min()), nearest)

    nearest = jnp.where(alive, distances, jnp.inf).min(axis=1)
    return lax.fori_loop(0, alive.sum() - places, remove_one, (alive, nearest))[0]


def _density(distances: Distances) -> Float[Array, " n"]:
    """``1 / (d + 2)``, with d the distance to the k-th nearest row, and k² the number of rows."""
    k = math.isqrt(len(distances))
    # XLA has a fast top_k only for float32.
    farthest = -lax.top_k(-distances.astype(jnp.float32), k)[0].min(axis=1)
    return 1 / (jnp.sqrt(farthest).astype(float) + 2)


def _sorts_before(a: Float[Array, " n"], b: Float[Array, " n"]) -> Array:
    """Whether sorted ``a`` comes before sorted ``b``. It looks only as far as they agree."""

    def agree(pair: tuple[Array, Array]) -> Array:
        return (pair[0].min() == pair[1].min()) & (pair[0].min() < jnp.inf)

    def without_least(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = pair
        return a.at[a.argmin()].set(jnp.inf), b.at[b.argmin()].set(jnp.inf)

    a, b = lax.while_loop(agree, without_least, (a, b))
    return a.min() < b.min()


def _for_each(
    rows: Bool[Array, " n"], update: Callable[[Array, Array], Array], value: Array
) -> Array:
    """Fold ``update(row, value)`` over the few rows that are set."""

    def next_row(_: Array, left: tuple[Array, Array]) -> tuple[Array, Array]:
        row = jnp.argmax(left[0])
        return left[0].at[row].set(False), update(row, left[1])

    return lax.fori_loop(0, rows.sum(), next_row, (rows, value))[1]
