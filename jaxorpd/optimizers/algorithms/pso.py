"""Particle swarm optimisation (Kennedy and Eberhart, 1995), with a falling inertia weight."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.swarm import Particles, Swarm, attraction
from jaxorpd.optimizers.protocol import Members, Positions


class State(NamedTuple):
    particles: Particles
    best: Members  # of each particle


@dataclass(frozen=True, kw_only=True)
class PSO(Swarm):
    c1: float
    c2: float

    def init(self, key: PRNGKeyArray) -> State:
        space = self.space
        return State(Particles.at_rest(space), Members.empty(space.population, space))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        draws, x = Draws(key), state.particles.x
        pbest, gbest = state.best.x, state.best.x[jnp.argmin(state.best.cost[:, 0])]
        pull = attraction(draws, self.c1, x, pbest) + attraction(draws, self.c2, x, gbest)
        particles = self.fly(draws, state.particles, pull, [pbest, gbest], state.best.size > 0)
        return particles.x, state._replace(particles=particles)

    def tell(self, state: State, told: Members) -> State:
        wins = told.cost[:, 0] <= state.best.cost[:, 0]
        return state._replace(best=state.best.replaced(wins, told))
