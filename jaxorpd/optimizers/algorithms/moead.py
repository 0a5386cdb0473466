"""MOEA/D with Tchebycheff scalarising (Zhang and Li, 2007), a whole generation at a time."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxorpd.optimizers.operators.archive import keep_spread, scaled
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.variation import Evolution
from jaxorpd.optimizers.protocol import Members, Positions
from jaxorpd_kernels.dominance import in_blocks

Subproblems = tuple[Float[np.ndarray, "pop objective"], Int[np.ndarray, "pop near"]]

_LEAST_WEIGHT = 1e-3  # With a weight of 0, a subproblem would accept a dominated point.


class State(NamedTuple):
    solutions: Members  # one per subproblem
    archive: Members  # the paper's external population


@dataclass(frozen=True, kw_only=True)
class MOEAD(Evolution):
    neighbours: int

    def init(self, key: PRNGKeyArray) -> State:
        return State(*(Members.empty(n, self.space) for n in (self.space.population, self.archive)))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        draws, (_, near) = Draws(key), self._subproblems
        count, size = near.shape
        first = draws.below(size, count)
        second = (first + 1 + draws.below(size - 1, count)) % size
        pairs = jnp.asarray(near)[jnp.arange(count), jnp.stack([first, second])]
        return self.breed(draws, state.solutions, pairs), state

    def tell(self, state: State, told: Members) -> State:
        """Each subproblem takes the best of its own solution and its neighbours' children."""
        weights, near = self._subproblems
        count = len(near)
        archive = keep_spread(state.archive, told)
        pool = told.join(state.solutions)
        points = scaled(pool.cost, archive)
        offered = [jnp.asarray(near), len(told.x) + jnp.arange(count)[:, None]]
        if len(from_swarm := points[count : len(told.x)]):
            best = in_blocks(
                lambda weight: _tchebycheff(weight, from_swarm).argmin(),
                jnp.asarray(weights),
                len(from_swarm),
            )
            offered.insert(1, count + best[:, None])
        rows = jnp.hstack(offered)
        winner = _tchebycheff(weights[:, None], points[rows]).argmin(axis=1)
        return State(pool.take(rows[jnp.arange(count), winner]), archive)

    def front(self, state: State) -> Members:
        return state.archive

    @property
    def _subproblems(self) -> Subproblems:
        return subproblems(self.space.population, self.space.objectives, self.neighbours)


def _tchebycheff(weights: Any, points: Float[Array, "*n objective"]) -> Float[Array, "*n"]:
    terms = (weights[..., k] * points[..., k] for k in range(points.shape[-1]))
    return functools.reduce(jnp.maximum, terms)


@functools.lru_cache(maxsize=8)
def subproblems(count: int, objectives: int, neighbours: int) -> Subproblems:
    """Evenly spread weight vectors, and for each the nearest ones, itself among them."""
    from scipy.spatial import KDTree

    # With one objective all subproblems are alike, and only need an order.
    weights = _simplex(count, max(objectives, 2))
    _, near = KDTree(weights).query(weights, range(1, min(neighbours, count) + 1))
    return np.maximum(weights, _LEAST_WEIGHT) if objectives > 1 else np.ones((count, 1)), near


def _simplex(count: int, objectives: int) -> Float[np.ndarray, "count objective"]:
    """Das and Dennis's lattice, thinned evenly to ``count`` points. The corners stay."""
    bars = objectives - 1
    divisions = next(n for n in itertools.count(1) if math.comb(n + bars, bars) >= count)
    cuts = np.array(list(itertools.combinations(range(divisions + bars), bars)))
    lattice = (np.diff(cuts, prepend=-1, append=divisions + bars) - 1) / divisions
    is_corner = lattice.max(axis=1) == 1
    inner = lattice[~is_corner]
    kept = np.linspace(0, len(inner) - 1, max(count - objectives, 0)).round().astype(int)
    return np.concatenate([lattice[is_corner], inner[kept]])[:count]
