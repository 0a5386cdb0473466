"""Pareto optimality PSO (Taher and Pakdel, 2013)."""

from dataclasses import dataclass

import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxorpd.optimizers.operators.archive import crowdedness, filled_first, least, merged
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.swarm import ParetoState as State
from jaxorpd.optimizers.operators.swarm import Swarm, attraction, remember
from jaxorpd.optimizers.protocol import Members, Positions


@dataclass(frozen=True, kw_only=True)
class POPSO(Swarm):
    c1: float
    c2: float
    archive: int

    def init(self, key: PRNGKeyArray) -> State:
        return State.empty(key, self.space, self.archive)

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        """The particles stay where they are until `tell`, because a move may be drawn again."""
        draws, x, pbest = Draws(key), state.particles.x, state.best.x
        guide = state.archive.x[draws.below(state.archive.size, len(x))]
        pull = attraction(draws, self.c1, x, pbest) + attraction(draws, self.c2, x, guide)
        moved = self.fly(draws, state.particles, pull, [pbest, guide], state.archive.size > 0)
        return moved.x, state._replace(key=key)

    def tell(self, state: State, told: Members) -> State:
        draws, members = Draws(state.key, stream=1), merged(state.archive, told)
        # Dropping at random would lose the thin parts of a front, which the paper's archive keeps.
        kept = lax.cond(
            members.size > self.archive,
            lambda: least(members, self.archive, crowdedness(members)),
            lambda: filled_first(members, self.archive),
        )
        archive = members.take(kept)
        particles = self.landed(state.particles, told.x, state.archive.size > 0)
        return State(state.key, particles, remember(draws, state.best, told), archive)

    def front(self, state: State) -> Members:
        return state.archive

    def remark(self, history: dict[str, np.ndarray]) -> str:
        full = np.flatnonzero(history["archive_size"] == self.archive)
        if self.space.objectives == 1 or not len(full):
            return ""
        return (
            f"popso's archive of {self.archive} places filled at iteration {full[0] + 1}, and then "
            "dropped its most crowded points. The paper's has no limit: raise `archive`."
        )
