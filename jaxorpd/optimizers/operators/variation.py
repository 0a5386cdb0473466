"""Crossover and mutation: what the evolutionary methods share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxorpd.optimizers.operators.archive import tournament
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.protocol import Members, Method, Positions


@dataclass(frozen=True, kw_only=True)
class Evolution(Method):
    """A method that breeds children from parents. Its ``tell`` also takes further rows after the
    children, which is how a hybrid hands over a swarm's repository.
    """

    crossover: float
    crossover_eta: float
    line: float
    mutation: float
    mutation_eta: float
    reset: float
    archive: int  # its number of places; in NSGA-II, how many parents survive

    @abstractmethod
    def front(self, state: Any) -> Members: ...

    def breed(self, draws: Draws, parents: Members, pairs: Int[Array, "2 pop"]) -> Positions:
        """A child for each pair of parents, or random positions until a parent has converged."""
        children = self._mutated(draws, self._crossed(draws, *parents.x[pairs]))
        return jnp.where(parents.size > 0, children, draws.uniform(*children.shape))

    def breed_by_tournament(self, draws: Draws, parents: Members) -> Positions:
        """A population of children, from parents that are in order from best to worst."""
        return self.breed(draws, parents, tournament(draws, parents.size, 2, self.space.population))

    def _crossed(self, draws: Draws, mothers: Positions, fathers: Positions) -> Positions:
        """Simulated binary crossover (Deb and Agrawal, 1995) on half of the controls.

        With the chance ``line``, it takes all controls with one spread instead. The child then lies
        on its parents' line, which follows controls that must move together, as voltages do.
        A category is never blended, but taken from either parent.
        """
        shape, per_child = mothers.shape, (len(mothers), 1)
        on_line = draws.uniform(*per_child) < self.line
        u = jnp.where(on_line, draws.uniform(*per_child), draws.uniform(*shape))
        spread = _root(jnp.where(u <= 0.5, 2 * u, 0.5 / (1 - u)), self.crossover_eta + 1)
        side = jnp.where(on_line | (draws.uniform(*shape) < 0.5), 0.5, -0.5)
        blend = jnp.clip((mothers + fathers) / 2 + side * spread * (mothers - fathers), 0.0, 1.0)
        chosen = (on_line & ~self.space.unordered) | (draws.uniform(*shape) < 0.5)
        crosses = chosen & (draws.uniform(*per_child) < self.crossover)
        return jnp.where(crosses, jnp.where(self.space.unordered, fathers, blend), mothers)

    def _mutated(self, draws: Draws, x: Positions) -> Positions:
        """Polynomial mutation, which seldom leaves a wide step or reaches a far category. So with
        the chance ``reset``, a stepped control moves a whole step and a category is drawn anew.
        """
        levels = np.array(self.space.levels)
        u, chance = 2 * draws.uniform(*x.shape) - 1, draws.uniform(*x.shape)
        mutates = (chance < self.mutation) & ~self.space.unordered
        resets = (chance < self.reset) & (levels > 0)
        distance = jnp.where(mutates, 1 - _root(jnp.abs(u), self.mutation_eta + 1), 0.0)
        distance = jnp.where(resets, jnp.maximum(distance, 1 / np.maximum(levels, 1)), distance)
        moved = jnp.clip(x + jnp.sign(u) * distance, 0.0, 1.0)
        return jnp.where(resets & self.space.unordered, jnp.abs(u), moved)


def _root(base: Array, degree: float) -> Array:
    """A root in float32, whose exp and log XLA vectorises. A random step needs no more digits."""
    return jnp.exp(jnp.log(base.astype(jnp.float32)) / degree).astype(float)
