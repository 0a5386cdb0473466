"""The grey wolf optimiser (Mirjalili, Mirjalili and Lewis, 2014), as a user would write it."""

import jax
import jax.numpy as jnp
import numpy as np


def grey_wolf(cost, controls, population, iterations, rng, reach=2.0):
    wolves = rng.random((population, controls))
    leaders, scores = wolves[:3], np.full(3, np.inf)
    for step in range(iterations):
        pool = np.vstack([leaders, wolves])
        costs = np.concatenate([scores, cost(wolves)])
        best = np.argsort(costs, kind="stable")[:3]
        leaders, scores = pool[best], costs[best]
        a = reach * (1 - step / iterations) * (2 * rng.random((3, *wolves.shape)) - 1)
        c = 2 * rng.random((3, *wolves.shape))
        prey = leaders[:, None]
        wolves = np.clip((prey - a * abs(c * prey - wolves)).mean(axis=0), 0, 1)


class GreyWolf:
    def __init__(self, reach=2.0):
        self.reach = reach

    def init(self, key, population, controls, iterations):
        self.iterations = iterations
        wolves = jax.random.uniform(key, (population, controls))
        return wolves, wolves[:3], jnp.full(3, jnp.inf), 0

    def ask(self, key, state):
        wolves, leaders, _, step = state
        a, c = 2 * jax.random.uniform(key, (2, 3, *wolves.shape))
        a = self.reach * (1 - step / self.iterations) * (a - 1)
        prey = leaders[:, None]
        moved = jnp.clip((prey - a * abs(c * prey - wolves)).mean(axis=0), 0, 1)
        return jnp.where(step == 0, wolves, moved)

    def tell(self, state, x, cost):
        _, leaders, scores, step = state
        pool, costs = jnp.vstack([leaders, x]), jnp.concatenate([scores, cost])
        best = jnp.argsort(costs)[:3]
        return x, pool[best], costs[best], step + 1
