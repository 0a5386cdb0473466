"""A user's own ask/tell object, made to look like a built-in method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxorpd.optimizers.operators.archive import keep_spread
from jaxorpd.optimizers.protocol import AskTell, Members, Method, Positions
from jaxorpd.support.errors import InputError


class State(NamedTuple):
    own: Any
    archive: Members | None  # kept here, so that a multi-objective user need not keep a front


def is_multi_objective(algorithm: AskTell) -> bool:
    return bool(getattr(algorithm, "multi_objective", False))


@dataclass(frozen=True, kw_only=True)
class Foreign(Method):
    algorithm: AskTell

    # By identity: the user may change the object between calls, and a loop compiled for it
    # earlier would ignore that.
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    @property
    def identity(self) -> None:
        return None

    def init(self, key: PRNGKeyArray) -> State:
        space = self.space
        archive = Members.empty(space.population, space) if space.objectives > 1 else None
        return State(jax.tree.map(_typed, self.algorithm.init(key, *space.shape)), archive)

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        asked = self.algorithm.ask(key, state.own)
        x, own = asked if isinstance(asked, tuple) and len(asked) == 2 else (asked, state.own)
        if getattr(x, "shape", None) != self.space.shape:
            found = list(x.shape) if hasattr(x, "shape") else type(x).__name__
            raise InputError(
                f"the algorithm's ask must return an array of shape {list(self.space.shape)} "
                f"(population, controls), or a pair of it and the state, not {found}"
            )
        return jnp.asarray(x, float), state._replace(own=own)

    def tell(self, state: State, told: Members) -> State:
        cost = told.cost if is_multi_objective(self.algorithm) else told.cost[:, 0]
        own = self.algorithm.tell(state.own, told.x, cost)
        if _layout(own) != _layout(state.own):
            raise InputError(
                "the algorithm's tell must return a state with the same structure and shapes as "
                f"init's: {_layout(state.own)}, not {_layout(own)}"
            )
        return State(own, None if state.archive is None else keep_spread(state.archive, told))

    def front(self, state: State) -> Members | None:
        return state.archive


def _typed(leaf: Any) -> jax.Array:
    """Without JAX's weak types, which the first ``tell`` would change."""
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if array.weak_type else array


def _layout(state: Any) -> str:
    return str(jax.tree.map(lambda leaf: list(jnp.shape(leaf)), state))
