"""How particles move: what every swarm method shares."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.protocol import Members, Method, Positions, Space
from jaxorpd_kernels.dominance import dominates


class Particles(NamedTuple):
    step: Array
    x: Positions
    v: Float[Array, "pop dim"]

    @classmethod
    def at_rest(cls, space: Space) -> "Particles":
        return cls(jnp.zeros((), int), jnp.zeros(space.shape), jnp.zeros(space.shape))


class ParetoState(NamedTuple):
    """The state of a swarm with personal bests and a Pareto archive."""

    key: PRNGKeyArray  # of the latest ask, from which its tell draws too
    particles: Particles
    best: Members  # of each particle
    archive: Members

    @classmethod
    def empty(cls, key: PRNGKeyArray, space: Space, places: int) -> "ParetoState":
        best, archive = (Members.empty(n, space) for n in (space.population, places))
        return cls(key, Particles.at_rest(space), best, archive)


@dataclass(frozen=True, kw_only=True)
class Swarm(Method):
    w_start: float
    w_end: float
    max_speed: float
    bounce: float
    reset: float

    def fly(
        self, draws: Draws, particles: Particles, pull: Array, guides: list[Array], guided: Array
    ) -> Particles:
        """``v = w v + pull`` and ``x = x + v``, or a random scatter until the swarm is ``guided``
        by some candidate that converged.

        ``guides`` are the positions behind the pull. Only categorical dimensions use them.
        """
        step, x, v = particles
        w = self.w_start + (self.w_end - self.w_start) * (step / max(self.space.iterations - 1, 1))
        v = jnp.clip(w * v + pull, -self.max_speed, self.max_speed)
        moved = x + v
        v = jnp.where((moved < 0) | (moved > 1), -self.bounce * v, v)
        moved = jnp.clip(moved, 0.0, 1.0)
        if self.space.unordered.any():
            moved = jnp.where(self.space.unordered, self._choose(draws, [x, *guides]), moved)
        moved = jnp.where(guided, moved, draws.uniform(*x.shape))
        return Particles(step + 1, moved, jnp.where(guided, v, 0.0))

    def landed(self, particles: Particles, x: Positions, guided: Array) -> Particles:
        """The particles after a move to ``x``, with the velocities that this move implies."""
        v = jnp.where((x == 0) | (x == 1), -self.bounce, 1.0) * (x - particles.x)
        return Particles(particles.step + 1, x, jnp.where(guided, v, 0.0))

    def _choose(self, draws: Draws, sources: list[Array]) -> Positions:
        """Copy each category from one of the sources, or draw a new one. They cannot be blended."""
        shape = self.space.shape
        source = draws.below(len(sources), *shape)
        copied = jnp.select([source == k for k in range(len(sources))], sources)
        return jnp.where(draws.uniform(*shape) < self.reset, draws.uniform(*shape), copied)


def attraction(draws: Draws, strength: float, x: Positions, target: Array) -> Positions:
    """A random share of the way to a target, drawn per particle and per dimension."""
    return strength * draws.uniform(*x.shape) * (target - x)


def remember(draws: Draws, best: Members, new: Members) -> Members:
    """Personal bests by dominance, or by the toss of a coin where neither dominates."""
    heads = draws.uniform(len(new.x)) < 0.5
    wins = dominates(new.cost, best.cost) | (~dominates(best.cost, new.cost) & heads)
    return best.replaced(wins, new)
