"""SPEA2 (Zitzler, Laumanns and Thiele, 2001)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxorpd.optimizers.operators.archive import scaled
from jaxorpd.optimizers.operators.distances import kth_distance, truncate
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.variation import Evolution
from jaxorpd.optimizers.protocol import Members, Positions
from jaxorpd_kernels.dominance import Sorted, dominates, in_blocks, repeats
from jaxorpd_kernels.sorting import rough_order


class State(NamedTuple):
    archive: Members  # in order of fitness
    fitness: Float[Array, " place"]  # below 1 if non-dominated


@dataclass(frozen=True, kw_only=True)
class SPEA2(Evolution):
    def init(self, key: PRNGKeyArray) -> State:
        return State(Members.empty(self.archive, self.space), jnp.zeros(self.archive))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        return self.breed_by_tournament(Draws(key), state.archive), state

    def tell(self, state: State, told: Members) -> State:
        everyone = told.join(state.archive)
        everyone = everyone.only(~repeats(Sorted.of(everyone.cost)))
        raw = raw_fitness(everyone.cost)
        non_dominated = (raw == 0) & everyone.filled
        points = scaled(everyone.cost, everyone.only(non_dominated))
        fitness = raw + 1 / (kth_distance(points, math.isqrt(len(points))) + 2)
        dropped = non_dominated & ~truncate(points, non_dominated, self.archive)
        survivors = rough_order(jnp.where(dropped, jnp.inf, fitness))[: self.archive]
        return State(everyone.take(survivors), fitness[survivors])

    def front(self, state: State) -> Members:
        return state.archive.only(state.fitness < 1)


def raw_fitness(cost: Float[Array, "n objective"]) -> Float[Array, " n"]:
    """The summed strength of a row's dominators. A strength is the number of rows dominated."""
    strength = in_blocks(lambda row: dominates(row, cost).sum(dtype=jnp.int32), cost, len(cost))
    # A GPU would otherwise keep the comparisons of all pairs, to use them again.
    again, strength = lax.optimization_barrier((cost, strength))
    whole = jnp.int32 if len(cost) ** 2 < 2**31 else jnp.int64

    def of(row: Array) -> Array:
        return jnp.where(dominates(again, row), strength, 0).sum(dtype=whole)

    return in_blocks(of, again, len(cost)).astype(float)
