"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxorpd.optimizers.operators.archive import crowded_order
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.variation import Evolution
from jaxorpd.optimizers.protocol import Members, Positions
from jaxorpd_kernels.dominance import Sorted, repeats
from jaxorpd_kernels.fronts import ranks


class State(NamedTuple):
    parents: Members  # from best to worst
    rank: Int[Array, " parent"]


@dataclass(frozen=True, kw_only=True)
class NSGA2(Evolution):
    def init(self, key: PRNGKeyArray) -> State:
        return State(Members.empty(self.archive, self.space), jnp.zeros(self.archive, jnp.int32))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        return self.breed_by_tournament(Draws(key), state.parents), state

    def tell(self, state: State, told: Members) -> State:
        everyone = told.join(state.parents)
        rows = Sorted.of(everyone.cost)
        is_repeat = repeats(rows)
        rank = jnp.where(is_repeat, len(is_repeat) - 1, ranks(rows))  # Repeats rank last.
        survivors = crowded_order(everyone.cost, rank)[: self.archive]
        return State(everyone.only(~is_repeat).take(survivors), rank[survivors])

    def front(self, state: State) -> Members:
        return state.parents.only(state.rank == 0)
