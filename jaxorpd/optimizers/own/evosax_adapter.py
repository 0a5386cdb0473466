"""Any evosax strategy as a method. It gains bounds, and costs that are always finite.

A strategy works in coordinates in which its usual first step of 1 is a quarter of a range. One that
samples from a distribution sees the box through a sine, so that an optimum on a bound is smooth and
no sample needs repair. One that keeps a population is told its candidates clipped to the box.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxorpd.optimizers.parameters import Value, real_number
from jaxorpd.optimizers.protocol import INFEASIBLE, Members, Method, Positions, Space
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.programs import compiled
from jaxorpd.support.tracing import is_key, trace

_HALF_BOX = 2.0
_INFEASIBLE_FITNESS = 100.0  # above the inverse sinh of any feasible cost


class State(NamedTuple):
    inner: Any
    asked: Float[Array, "pop dim"]  # in the strategy's coordinates
    key: PRNGKeyArray  # for its `tell`
    started: Bool[Array, ""]


def is_strategy(algorithm: object) -> bool:
    """Whether this is an evosax class or an instance of one. It does not import evosax."""
    kind = algorithm if isinstance(algorithm, type) else type(algorithm)
    return any(base.__module__.startswith("evosax.algorithms") for base in kind.__mro__)


def fixed_population(strategy: Any) -> int | None:
    """The population that an instance was made with, or None for a class."""
    if isinstance(strategy, type):
        return None
    return strategy.population_size * getattr(strategy, "num_populations", 1)


def cma_es(*, space: Space, spread: float, penalty: float) -> "Evosax":
    changes = (("std_init", 2 * _HALF_BOX * spread),)
    return Evosax(space=space, strategy="CMA_ES", changes=changes, penalty=penalty)


@dataclass(frozen=True, kw_only=True)
class Evosax(Method):
    strategy: Any  # an instance, a class, or a class's name in evosax.algorithms
    changes: tuple[tuple[str, Value], ...] = ()  # to the strategy's default parameters

    @property
    def identity(self) -> str | None:
        from importlib.metadata import version

        return f"{self!r} {version('evosax')}" if isinstance(self.strategy, str) else None

    def check(self) -> None:
        """Refuse a strategy that does not fit the run, before anything is compiled."""
        size, dim = fixed_population(self._strategy), self._strategy.num_dims
        if (size, dim) != self.space.shape:
            raise InputError(
                f"the evosax strategy was made for {size} candidates of {dim} controls, but "
                f"the run has {self.space.population} of {self.space.dim}. Pass its class instead."
            )
        _ = self._parameters

    def init(self, key: PRNGKeyArray) -> State:
        first, key = jax.random.split(key)
        asked = jax.random.uniform(first, self.space.shape, float, -_HALF_BOX, _HALF_BOX)
        inner = self._start(key, asked, jnp.full(len(asked), _INFEASIBLE_FITNESS, float))
        # A scan needs the types that the state has after a generation.
        cost = asked[:, 0]
        later = jax.eval_shape(lambda: self._tell(key, asked, cost, self._ask(key, inner)[1]))
        return State(_typed_like(inner, later), asked, key, jnp.array(not self._keeps_population))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Positions, State]:
        now, later = jax.random.split(key)
        asked, inner = self._ask(now, state.inner)
        asked = jnp.where(state.started, jnp.nan_to_num(asked), state.asked)
        if self._keeps_population:
            asked = jnp.clip(asked, -_HALF_BOX, _HALF_BOX)
        centred = asked / _HALF_BOX if self._keeps_population else jnp.sin(asked / _HALF_BOX)
        inner = _typed_like(inner, state.inner)
        return (1 + centred) / 2, State(inner, asked, later, state.started)

    def tell(self, state: State, told: Members) -> State:
        cost = jnp.minimum(told.cost[:, 0], 1e300)
        # The fitness keeps the order of the costs, at a size that a strategy can average.
        outside = _INFEASIBLE_FITNESS + jnp.log(jnp.maximum(cost / INFEASIBLE, 1.0))
        fitness = jnp.where(cost < INFEASIBLE, jnp.arcsinh(cost), outside)
        inner = self._tell(state.key, state.asked, fitness, state.inner)
        if self._keeps_population:
            first = self._start(state.key, state.asked, fitness)
            inner = jax.tree.map(lambda a, b: jnp.where(state.started, a, b), inner, first)
        return state._replace(inner=_typed_like(inner, state.inner), started=jnp.array(True))

    def _start(self, key: PRNGKeyArray, candidates: Array, fitness: Array) -> Any:
        if self._keeps_population:
            return self._strategy.init(key, self._solutions(candidates), fitness, self._parameters)
        means = self._solutions(candidates[: getattr(self._strategy, "num_populations", 1)] / 2)
        if not hasattr(self._strategy, "num_populations"):
            means = jax.tree.map(lambda leaf: leaf[0], means)
        return self._strategy.init(key, means, self._parameters)

    def _ask(self, key: PRNGKeyArray, inner: Any) -> tuple[Array, Any]:
        asked, inner = self._strategy.ask(key, inner, self._parameters)
        leaves = [leaf.reshape(self.space.population, -1) for leaf in jax.tree.leaves(asked)]
        return jnp.concatenate(leaves, axis=1).astype(float), inner

    def _tell(self, key: PRNGKeyArray, asked: Array, fitness: Array, inner: Any) -> Any:
        return self._strategy.tell(key, self._solutions(asked), fitness, inner, self._parameters)[0]

    def _solutions(self, rows: Float[Array, "n dim"]) -> Any:
        """The rows in the shape of the solution that the strategy was made with."""
        from jax.flatten_util import ravel_pytree

        flat, unravel = ravel_pytree(self._strategy.solution)
        return jax.vmap(unravel)(rows.astype(flat.dtype))

    @cached_property
    def _parameters(self) -> Any:
        defaults = self._default_parameters()
        known = [field.name for field in dataclasses.fields(defaults)]
        for name, value in self.changes:
            if name not in known:
                raise unknown_name("parameter", name, known)
            if jnp.ndim(getattr(defaults, name)):
                raise InputError(f"the evosax parameter {name} is an array, and cannot be set")
            if not isinstance(value, bool):
                real_number(name, value, -float("inf"))
        return defaults.replace(**dict(self.changes))

    def _default_parameters(self) -> Any:
        strategy = self._strategy
        if not isinstance(self.strategy, str):
            with jax.ensure_compile_time_eval():  # some strategies take sizes from them
                return strategy.default_params
        # One program is compiled, or each of CMA-ES's many small operations would be.
        with jax.core.eval_context():
            return jax.device_get(compiled(lambda: trace(lambda: strategy.default_params))())

    @property
    def _keeps_population(self) -> bool:
        return hasattr(self._strategy, "get_population")

    @cached_property
    def _strategy(self) -> Any:
        kind = self.strategy
        # Importing evosax starts the back end and makes arrays, even while a loop is being traced.
        with jax.ensure_compile_time_eval():
            if isinstance(kind, str):
                from evosax import algorithms

                kind = getattr(algorithms, kind)
            if not isinstance(kind, type):
                return kind
            try:
                return kind(self.space.population, solution=np.zeros(self.space.dim))
            except (AssertionError, TypeError, ValueError) as error:
                raise InputError(
                    f"evosax cannot make {kind.__name__} with a population of "
                    f"{self.space.population}: {error}. You can also pass an instance."
                ) from None


def _typed_like(tree: Any, like: Any) -> Any:
    def typed(leaf: Any, other: Any) -> Array:
        if is_key(other):
            return leaf
        return jnp.broadcast_to(jnp.asarray(leaf, other.dtype), other.shape)

    return jax.tree.map(typed, tree, like)
