"""The forces of artificial physics: a particle is drawn to better ones and pushed from worse."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.swarm import Swarm
from jaxorpd.optimizers.protocol import Positions
from jaxorpd_kernels import placement
from jaxorpd_kernels.dominance import in_blocks
from jaxorpd_kernels.sorting import unsorted

PerParticle = Float[Array, " pop"]
Order = Int[Array, " pop"]  # the particles from best to worst

_CLOSEST = 1e-6  # the least distance, since exponents below 2 are singular at 0
_FEW_NUMBERS = 10_000  # A swarm of up to so many stays in the CPU's cache for several passes.


@dataclass(frozen=True, kw_only=True)
class PhysicalSwarm(Swarm):
    g: float
    h: float
    q: float
    radius: float
    mass: str

    def acceleration(self, x: Positions, fitness: PerParticle, order: Order) -> Positions:
        """Force over mass, per dimension."""
        mass = self.g * self._masses(fitness[order])
        if self.h == 3 and (self.q == 3 or self.radius == 1):
            by_loop = placement.accelerator_memory() is None and x.size > _FEW_NUMBERS
            acceleration = (linear_by_loop if by_loop else linear_by_sums)(x, mass, order)
        else:
            acceleration = self._pairwise(x[order], mass)[_inverse(order)]
        is_best = jnp.arange(len(x)) == order[0]
        return jnp.where(is_best[:, None], 0.0, acceleration)

    def better_particle(self, draws: Draws, x: Positions, order: Order) -> Positions:
        """For each particle, one of those that attract it."""
        return x[order[draws.below(_inverse(order), len(x))]]

    def _masses(self, fitness: PerParticle) -> PerParticle:
        """``exp((best - f) / (worst - best))`` for fitness in rising order, scaled to sum to 1."""
        if self.mass == "rank":
            by_rank = np.exp(-np.linspace(0.0, 1.0, len(fitness)))
            return jnp.asarray(by_rank / by_rank.sum())
        spread = jnp.where(fitness < jnp.inf, fitness - fitness[0], 0.0)
        share = spread / jnp.where(spread.max() > 0, spread.max(), 1.0)
        return jax.nn.softmax(-jnp.where(fitness < jnp.inf, share, 1.0))

    def _pairwise(self, x: Positions, mass: PerParticle) -> Positions:
        """``sign(r) G(r) m / r²`` summed over all pairs, for particles from best to worst."""
        place = jnp.arange(len(x))

        def on(particle: tuple[Array, Array]) -> Array:
            position, its_place = particle
            r = x - position
            distance = jnp.maximum(jnp.abs(r), _CLOSEST) / self.radius
            exponent = jnp.where(distance <= 1, self.h, self.q) - 2
            size = self.radius * distance**exponent
            signed_mass = jnp.where(place < its_place, mass, -mass)
            return (signed_mass[:, None] * jnp.sign(r) * size).sum(axis=0)

        return in_blocks(on, (x, place), x.size)


def linear_by_sums(x: Positions, mass: PerParticle, order: Order) -> Positions:
    """The acceleration under a force that is linear in r, from two running sums and no pairs."""
    moment, total = jnp.cumsum(mass[:, None] * x[order], axis=0), jnp.cumsum(mass)[:, None]
    pull_of_better = (moment - total * x[order])[_inverse(order)]
    return 2 * pull_of_better - (moment[-1] - total[-1] * x)


def linear_by_loop(x: Positions, mass: PerParticle, order: Order) -> Positions:
    """``linear_by_sums`` in one pass, for a CPU. A GPU would launch a kernel for each row."""

    def visit(place: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moment, total, pulls = sums
        particle = order[place]
        moment, total = moment + mass[place] * x[particle], total + mass[place]
        pull = moment - total * x[particle]
        return moment, total, lax.dynamic_update_index_in_dim(pulls, pull, particle, 0)

    start = jnp.zeros(x.shape[1]), jnp.zeros(()), jnp.zeros_like(x)
    moment, total, pull_of_better = lax.fori_loop(0, len(x), visit, start)
    return 2 * pull_of_better - (moment - total * x)


def _inverse(order: Order) -> Order:
    return unsorted(jnp.arange(len(order), dtype=order.dtype), order)
