"""A user's own ask/tell object, made to look like a built-in method."""

import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxorpd.optimizers.operators.archive import keep_spread
from jaxorpd.optimizers.own.authorship import users_code
from jaxorpd.optimizers.protocol import AskTell, Members, Method, Positions
from jaxorpd.support.errors import InputError


class State(NamedTuple):
    inner: Any
    archive: Members | None  # kept here, so that a multi-objective user need not keep a front
    asked_with: tuple[PRNGKeyArray, Any] | None = None  # only between an ask and its tell


def is_multi_objective(algorithm: AskTell) -> bool:
    return bool(getattr(algorithm, "multi_objective", False))


@dataclass(frozen=True, kw_only=True)
class UserAskTell(Method):
    algorithm: AskTell

    # It compares by identity, since the user may change the object between calls, and a loop
    # that was compiled for it earlier would ignore that.
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    @property
    def identity(self) -> None:
        return None

    def init(self, key: PRNGKeyArray) -> State:
        space = self.space
        archive = Members.empty(space.population, space) if space.objectives > 1 else None
        takes = inspect.signature(self.algorithm.init).parameters
        length = {"iterations": space.iterations} if "iterations" in takes else {}
        with users_code():
            inner = self.algorithm.init(key, *space.shape, **length)
            if self._holds_traced_values:  # It stored a constant, such as `jnp.ones(controls)`.
                with jax.ensure_compile_time_eval():
                    inner = self.algorithm.init(key, *space.shape, **length)
        return State(jax.tree.map(_typed, inner), archive)

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        before = jax.tree.map(lambda leaf: leaf, state.inner)  # `ask` may change a dict in place.
        with users_code():
            asked = self.algorithm.ask(key, state.inner)
        x, inner = asked if isinstance(asked, tuple) and len(asked) == 2 else (asked, state.inner)
        if getattr(x, "shape", None) != self.space.shape:
            found = list(x.shape) if hasattr(x, "shape") else type(x).__name__
            raise InputError(
                f"the algorithm's ask must return an array of shape {list(self.space.shape)} "
                f"(population, controls), or a pair of it and the state, not {found}"
            )
        asked_with = (key, before) if self._holds_traced_values else None
        return jnp.asarray(x, float), State(inner, state.archive, asked_with)

    def tell(self, state: State, told: Members) -> State:
        cost = told.cost if is_multi_objective(self.algorithm) else told.cost[:, 0]
        with users_code():
            if state.asked_with:  # What `ask` stored on the object is from an earlier trace.
                self.algorithm.ask(*state.asked_with)
            inner = self.algorithm.tell(state.inner, told.x, cost)
        return State(inner, None if state.archive is None else keep_spread(state.archive, told))

    def front(self, state: State) -> Members | None:
        return state.archive

    @property
    def _holds_traced_values(self) -> bool:
        values = getattr(self.algorithm, "__dict__", {}).values()
        return any(isinstance(each, jax.core.Tracer) for each in values)


def _typed(leaf: Any) -> jax.Array:
    """A leaf as an array without a weak type, which the first ``tell`` would change."""
    try:
        array = jnp.asarray(leaf)
    except TypeError:
        raise InputError(
            f"the algorithm's state may hold only arrays and numbers, not a {type(leaf).__name__}. "
            "Group them in a dict or a NamedTuple, and draw from `key` with jax.random, or write "
            "the algorithm as a plain function."
        ) from None
    return array.astype(array.dtype) if array.weak_type else array
