"""An evolutionary method and MOPSO, each with half the population (Ramsami and Ah King, 2022)."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxorpd.optimizers.algorithms.moead import MOEAD
from jaxorpd.optimizers.algorithms.mopso import MOPSO
from jaxorpd.optimizers.algorithms.nsga2 import NSGA2
from jaxorpd.optimizers.algorithms.spea2 import SPEA2
from jaxorpd.optimizers.operators.swarm import ParetoState
from jaxorpd.optimizers.operators.variation import Evolution
from jaxorpd.optimizers.protocol import Members, Method, Positions, Space


class State(NamedTuple):
    evolution: Any
    swarm: ParetoState


@dataclass(frozen=True, kw_only=True)
class Hybrid(Method):
    evolution: Evolution
    swarm: MOPSO

    def init(self, key: PRNGKeyArray) -> State:
        first, second = jax.random.split(key)
        return State(self.evolution.init(first), self.swarm.init(second))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        """Evolution explores, and the swarm exploits the front that both have found."""
        first, second = jax.random.split(key)
        children, evolution = self.evolution.ask(first, state.evolution)
        particles, swarm = self.swarm.follow(second, state.swarm, self.front(state))
        return jnp.concatenate([children, particles]), State(evolution, swarm)

    def tell(self, state: State, told: Members) -> State:
        half = self.evolution.space.population
        swarm = self.swarm.tell(state.swarm, told.take(slice(half, None)))
        newcomers = told.take(slice(half)).join(swarm.archive)
        return State(self.evolution.tell(state.evolution, newcomers), swarm)

    def front(self, state: State) -> Members:
        return self.evolution.front(state.evolution)

    def swarm_repository(self, state: State) -> Members:
        return state.swarm.archive


def with_mopso(kind: type[Evolution], *, space: Space, **parameters: Any) -> Hybrid:
    def make(method: type, population: int) -> Any:
        taken = {f.name: parameters[f.name] for f in fields(method) if f.name in parameters}
        return method(space=replace(space, population=population), **taken)

    half = space.population // 2
    evolution = make(kind, space.population - half)
    return Hybrid(space=space, evolution=evolution, swarm=make(MOPSO, half))


nsga2_mopso = partial(with_mopso, NSGA2)
spea2_mopso = partial(with_mopso, SPEA2)
moead_mopso = partial(with_mopso, MOEAD)
