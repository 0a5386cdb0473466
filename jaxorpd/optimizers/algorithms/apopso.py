"""The hybrid of artificial physics and a particle swarm (Aljohani, Ebrahim and Mohammed, 2019).

Equation 38, with a product where the paper prints a minus: ``v = w v + β1 r1 F/m + β2 r2 (gbest
- x)``. With several objectives, particles are ordered by front and crowding, and each takes its
gbest from an archive.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxorpd.optimizers.operators.archive import crowded_order, keep_spread, tournament
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.physics import PhysicalSwarm
from jaxorpd.optimizers.operators.swarm import Particles, attraction
from jaxorpd.optimizers.protocol import Costs, Members, Positions
from jaxorpd_kernels.dominance import Sorted
from jaxorpd_kernels.fronts import ranks


class State(NamedTuple):
    particles: Particles
    cost: Costs
    archive: Members  # with one objective, only the best so far


@dataclass(frozen=True, kw_only=True)
class APOPSO(PhysicalSwarm):
    beta1: float
    beta2: float
    archive: int

    def init(self, key: PRNGKeyArray) -> State:
        space = self.space
        cost = jnp.zeros((space.population, space.objectives))
        places = self.archive if self._pareto else 1
        return State(Particles.at_rest(space), cost, Members.empty(places, space))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        draws, x = Draws(key), state.particles.x
        fitness, order = self._ranked(state.cost)
        gbest = state.archive.x
        if self._pareto:  # The archive is in order of crowding, so less crowded members win.
            gbest = gbest[tournament(draws, state.archive.size, len(x))]
        pull = self.beta1 * draws.uniform(*x.shape) * self.acceleration(x, fitness, order)
        pull += attraction(draws, self.beta2, x, gbest)
        guides = [self.better_particle(draws, x, order), gbest]
        particles = self.fly(draws, state.particles, pull, guides, state.archive.size > 0)
        return particles.x, state._replace(particles=particles)

    def tell(self, state: State, told: Members) -> State:
        if self._pareto:
            return State(state.particles, told.cost, keep_spread(state.archive, told))
        best = told.take(jnp.argmin(told.cost, axis=0))
        wins = best.cost[:, 0] <= state.archive.cost[:, 0]
        return State(state.particles, told.cost, state.archive.replaced(wins, best))

    def front(self, state: State) -> Members | None:
        return state.archive if self._pareto else None

    @property
    def _pareto(self) -> bool:
        return self.space.objectives > 1

    def _ranked(self, cost: Costs) -> tuple[Array, Array]:
        """Each particle's fitness, and the particles from best to worst."""
        if self._pareto:
            rank = ranks(Sorted.of(cost))
            return rank.astype(float), crowded_order(cost, rank)
        return cost[:, 0], jnp.argsort(cost[:, 0])
