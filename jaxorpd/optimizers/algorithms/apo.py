"""Artificial physics optimisation, as Aljohani, Ebrahim and Mohammed (2019) state it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.physics import PhysicalSwarm
from jaxorpd.optimizers.operators.swarm import Particles
from jaxorpd.optimizers.protocol import Members, Positions


class State(NamedTuple):
    particles: Particles
    cost: Float[Array, " pop"]


@dataclass(frozen=True, kw_only=True)
class APO(PhysicalSwarm):
    def init(self, key: PRNGKeyArray) -> State:
        return State(Particles.at_rest(self.space), jnp.full(self.space.population, jnp.inf, float))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        draws, x, order = Draws(key), state.particles.x, jnp.argsort(state.cost)
        pull = draws.uniform(*x.shape) * self.acceleration(x, state.cost, order)
        guides = [self.better_particle(draws, x, order)]
        particles = self.fly(draws, state.particles, pull, guides, state.cost.min() < jnp.inf)
        return particles.x, state._replace(particles=particles)

    def tell(self, state: State, told: Members) -> State:
        return state._replace(cost=told.cost[:, 0])
