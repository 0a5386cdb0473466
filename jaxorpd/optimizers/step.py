"""One step of a method (init or tell, and then ask) as a program that serves every problem."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxorpd.optimizers.evaluated import Objectives
from jaxorpd.optimizers.protocol import KEY_DATA, Members, Positions, key_from
from jaxorpd.optimizers.search import Search, Status
from jaxorpd.support.programs import Program, compiled
from jaxorpd.support.tracing import Trace, is_key, trace
from jaxorpd_kernels.fusion import QUICK_TO_COMPILE

Key = UInt32[Any, "2"]

_KEYS_AT_ONCE = 256
_FEW_NUMBERS = 20_000  # Up to so many in a population, quick compiling matters more than speed.
# Each array that passes between NumPy and JAX costs microseconds, so a step's inputs are packed in
# one. Its header is the step's key, a flag for the first step, and the key of `init`.
_HEADER = 5
_NOT_FIRST = np.zeros(3)


class Asked(NamedTuple):
    unit: Float[np.ndarray, "pop dim"]
    state: list[Array]  # its leaves, after the ask
    status: Status  # before the ask, with its figures in NumPy


class _Step(NamedTuple):
    unit: Positions
    state: list[Array]
    front: Members | None
    sizes: dict[str, None]  # only their names
    figures: Float[Array, " figure"] | None  # the sizes, and then the compromise's objectives


def step_program(search: Search) -> Program:
    identity = (search.method.identity, search.compromise) if search.method.identity else None
    options = QUICK_TO_COMPILE if math.prod(search.space.shape) <= _FEW_NUMBERS else None
    return compiled(lambda: _trace_step(search), identity, options)


class Stepper:
    """One seed's run of a method, driven from the host."""

    def __init__(self, program: Program, seed: int) -> None:
        self._program = program
        self._derived = compiled(_trace_keys, "keys")
        first, self._key = self._keys_from(np.array(divmod(seed, 2**32), np.uint32), 0)[:2]
        self._keys = self._keys_from(self._key, 0)
        self._generation = 0
        (length,), _ = program.takes[0]
        self._told = [np.ones(1), first, np.zeros(length - _HEADER)]
        self._state: list[Any] = [np.zeros(*each) for each in program.takes[1:]]

    def ask(self, attempt: int | None = None) -> Asked:
        """Propose a generation. This changes nothing, so it can be repeated as another attempt."""
        key = self._keys[self._generation % _KEYS_AT_ONCE]
        key = key if attempt is None else self._keys_from(key, attempt)[0]
        step = self._program(np.concatenate([key, *self._told], axis=None), *self._state)
        figures = [] if step.figures is None else np.asarray(step.figures).tolist()
        sizes = {name: int(figures.pop(0)) for name in step.sizes}
        status = Status(sizes, step.front, figures or None)
        return Asked(np.asarray(step.unit), step.state, status)

    def tell(self, asked: Asked, unit: np.ndarray, cost: Objectives) -> None:
        """Store a generation's costs. The method's own ``tell`` runs within the next ``ask``."""
        self._told, self._state = [_NOT_FIRST, unit, cost], asked.state
        self._generation += 1
        if self._generation % _KEYS_AT_ONCE == 0:
            self._keys = self._keys_from(self._key, self._generation)

    def _keys_from(self, key: Key, first: int) -> UInt32[np.ndarray, "key 2"]:
        return np.asarray(self._derived(key, np.uint32(first)))


def _trace_keys() -> Trace:
    def keys(data: Key, first: Array) -> Array:
        numbers = first + jnp.arange(_KEYS_AT_ONCE, dtype=np.uint32)
        return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key_from(data), numbers))

    return trace(keys, KEY_DATA, jax.ShapeDtypeStruct((), np.uint32))


def _trace_step(search: Search) -> Trace:
    method, space = search.method, search.space
    generators: list[Any] = []  # for each leaf of the state: its generator if it is a key
    trees: list[Any] = []

    def first_state(data: Key) -> list[Array]:
        state = method.ask(key_from(data), method.init(key_from(data)))[1]
        leaves, tree = jax.tree.flatten(state)
        generators.extend(jax.random.key_impl(a) if is_key(a) else None for a in leaves)
        trees.append(tree)
        return _leaves(state)

    def state_from(leaves: tuple[Array, ...]) -> Any:
        return trees[0].unflatten(
            leaf if impl is None else jax.random.wrap_key_data(leaf, impl=impl)
            for leaf, impl in zip(leaves, generators, strict=True)
        )

    def step(told: Float[Array, " number"], *leaves: Array) -> _Step:
        key, is_first, first_key, x, cost = jnp.split(told, [2, 3, _HEADER, _HEADER + size])
        members = Members(x.reshape(space.shape), cost.reshape(space.population, -1))
        state = lax.cond(
            is_first[0] > 0,
            lambda: method.init(key_from(first_key.astype(np.uint32))),
            lambda: method.tell(state_from(leaves), members),
        )
        unit, after = method.ask(key_from(key.astype(np.uint32)), state)
        sizes, front, chosen = search.status(state)
        figures = jnp.hstack(jax.tree.leaves([sizes, chosen])) if sizes else None
        return _Step(unit, _leaves(after), front, dict.fromkeys(sizes), figures)

    size = math.prod(space.shape)
    told = jax.ShapeDtypeStruct((_HEADER + size + space.population * space.objectives,), float)
    leaves = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in jax.eval_shape(first_state, KEY_DATA)]
    return trace(step, told, *leaves)


def _leaves(state: Any) -> list[Array]:
    """The leaves of a state as plain arrays, with each random key as its data."""
    return [jax.random.key_data(a) if is_key(a) else a for a in jax.tree.leaves(state)]
