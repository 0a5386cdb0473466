"""Differential evolution (Storn and Price, 1997): DE/best/1/bin and DE/rand/1/bin."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.protocol import Members, Method, Positions


class State(NamedTuple):
    members: Members
    started: Bool[Array, ""]


@dataclass(frozen=True, kw_only=True)
class DE(Method):
    base: str
    crossover: float
    weight: float

    def init(self, key: PRNGKeyArray) -> State:
        return State(Members.empty(self.space.population, self.space), jnp.array(False))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        draws, (x, cost), (population, dim) = Draws(key), state.members, self.space.shape
        plus, minus, third = distinct_others(draws, population)
        base = x[jnp.argmin(cost[:, 0])] if self.base == "best" else x[third]
        mutant = jnp.clip(base + self.weight * (x[plus] - x[minus]), 0.0, 1.0)
        chance = draws.uniform(population, dim)
        forced = jnp.arange(dim) == draws.below(dim, population, 1)
        trial = jnp.where((chance < self.crossover) | forced, mutant, x)
        return jnp.where(state.started, trial, chance), state

    def tell(self, state: State, told: Members) -> State:
        wins = told.cost[:, 0] <= state.members.cost[:, 0]
        return State(state.members.replaced(wins, told), jnp.array(True))


def distinct_others(draws: Draws, population: int) -> list[Int[Array, " pop"]]:
    """Three different other members for each. A draw steps over the places already taken."""
    a, b, c = (1 + draws.below(population - taken, population) for taken in (1, 2, 3))
    b += b >= a
    c += c >= jnp.minimum(a, b)
    c += c >= jnp.maximum(a, b)
    return [(jnp.arange(population) + ahead) % population for ahead in (a, b, c)]
