"""MOPSO, with its repository on an adaptive grid (Coello Coello, Pulido and Lechuga, 2004)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxorpd.optimizers.operators.archive import least, merged, scaled
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.swarm import ParetoState as State
from jaxorpd.optimizers.operators.swarm import Particles, Swarm, attraction, remember
from jaxorpd.optimizers.protocol import Members, Positions
from jaxorpd_kernels.sorting import order_by, unsorted

Counts = Int[Array, " n"]
_DRAW_LEVELS = 2**24


@dataclass(frozen=True, kw_only=True)
class MOPSO(Swarm):
    c1: float
    c2: float
    repository: int
    divisions: int
    turbulence: float

    def init(self, key: PRNGKeyArray) -> State:
        return State.empty(key, self.space, self.repository)

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        return self.follow(key, state, state.archive)

    def follow(self, key: PRNGKeyArray, state: State, leaders: Members) -> tuple[Positions, State]:
        """Move the particles towards leaders that are drawn from a front."""
        draws, x, pbest = Draws(key), state.particles.x, state.best.x
        # A cube's chance is 1 / its members, who share it equally.
        _, crowd = self._in_cubes(leaders, jnp.zeros(len(leaders.x)))
        leader = leaders.x[draws.weighted(leaders.filled / crowd**2, len(x))]
        pull = attraction(draws, self.c1, x, pbest) + attraction(draws, self.c2, x, leader)
        particles = self.fly(draws, state.particles, pull, [pbest, leader], leaders.filled.any())
        x = self._mutated(draws, particles)
        return x, state._replace(key=key, particles=particles._replace(x=x))

    def tell(self, state: State, told: Members) -> State:
        draws, members = Draws(state.key, stream=1), merged(state.archive, told)
        # Keeping the first of every cube, then the second, ... empties the fullest cubes first.
        draw = draws.uniform(len(members.x))
        place, _ = self._in_cubes(members, draw)
        repository = members.take(least(members, self.repository, place + draw))
        return State(state.key, state.particles, remember(draws, state.best, told), repository)

    def front(self, state: State) -> Members:
        return state.archive

    swarm_repository = front

    def _in_cubes(self, members: Members, draw: Float[Array, " n"]) -> tuple[Counts, Counts]:
        """Each member's place in its grid cube, in order of ``draw``, and the cube's count."""
        count = len(draw)
        share = jnp.where(members.filled[:, None], scaled(members.cost, members), -1.0)
        # Empty places share the cube at 0 of every axis, which no member has.
        cube = 1 + jnp.clip(jnp.floor(share * self.divisions), -1, self.divisions - 1).astype(int)
        limits = [self.divisions + 1] * cube.shape[1] + [_DRAW_LEVELS]
        order = order_by([*cube.T, (draw * _DRAW_LEVELS).astype(int)], limits)
        opens = jnp.pad((jnp.diff(cube[order], axis=0) != 0).any(axis=1), (1, 0))
        label = jnp.cumsum(opens, dtype=jnp.int32)
        sizes = jnp.zeros(count, jnp.int32).at[label].add(1)
        place = jnp.arange(count) - (jnp.cumsum(sizes) - sizes)[label]
        return unsorted(place, order), unsorted(sizes[label], order)

    def _mutated(self, draws: Draws, particles: Particles) -> Positions:
        """The paper's mutation of one control. Both its chance and its reach fade with time."""
        if not self.turbulence:
            return particles.x
        x, (count, dim) = particles.x, self.space.shape
        reach = (1 - particles.step / (self.space.iterations + 1)) ** (5 / self.turbulence)
        hit = (draws.uniform(count, 1) < reach) & (draws.below(dim, count, 1) == jnp.arange(dim))
        reach = jnp.where(self.space.unordered, 1.0, reach)
        low, high = jnp.maximum(x - reach, 0.0), jnp.minimum(x + reach, 1.0)
        return jnp.where(hit, low + draws.uniform(count, 1) * (high - low), x)
