"""What an optimiser is: three pure functions over the unit box, and the cost that it is told."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxorpd_kernels.arrays import namespace

# An infeasible candidate costs this times (1 + violation) in every objective. Plain comparison
# and plain Pareto dominance are then feasibility first, and no optimiser handles constraints.
INFEASIBLE = 1e30
GENERATOR = "threefry2x32"  # It is named so that no JAX setting changes what a seed means.
KEY_DATA = jax.ShapeDtypeStruct((2,), np.uint32)  # a random key, as a compiled program takes it

Positions = Float[Array, "pop dim"]  # in the unit box
Costs = Float[Array, "pop objective"]  # never NaN; inf for a candidate that did not converge


class AskTell(Protocol):
    """A user's own optimiser. This is public: see docs/own-algorithm.md.

    ``init`` also gets the keyword ``iterations`` if it takes that.
    ``ask`` returns positions, or a pair of them and a new state. ``cost`` has the shape [pop], or
    [pop, objective] if the object has ``multi_objective = True``.
    """

    def init(self, key: PRNGKeyArray, pop: int, dim: int, /) -> Any: ...
    def ask(self, key: PRNGKeyArray, state: Any, /) -> Positions | tuple[Positions, Any]: ...
    def tell(self, state: Any, x: Positions, cost: Array, /) -> Any: ...


class Members(NamedTuple):
    """A population or an archive: positions with their costs. An empty place has infinite costs."""

    x: Positions
    cost: Costs

    @classmethod
    def empty(cls, places: int, space: "Space") -> "Members":
        x = jnp.full((places, space.dim), 0.5, float)
        return cls(x, jnp.full((places, space.objectives), jnp.inf, float))

    @property
    def filled(self) -> Bool[Array, " pop"]:
        return self.cost[:, 0] < jnp.inf

    @property
    def size(self) -> Array:
        return self.filled.sum()

    def take(self, rows: Array | slice) -> "Members":
        return Members(self.x[rows], self.cost[rows])

    def join(self, other: "Members") -> "Members":
        return Members(jnp.concatenate([self.x, other.x]), jnp.concatenate([self.cost, other.cost]))

    def only(self, kept: Bool[Array, " pop"]) -> "Members":
        return Members(self.x, jnp.where(kept[:, None], self.cost, jnp.inf))

    def replaced(self, where: Bool[Array, " pop"], new: "Members") -> "Members":
        rows = where[:, None]
        return Members(jnp.where(rows, new.x, self.x), jnp.where(rows, new.cost, self.cost))


@dataclass(frozen=True)
class Space:
    """All that a built-in method knows of a run."""

    population: int
    iterations: int
    objectives: int
    levels: tuple[int, ...]  # per dimension: how many steps or choices, 0 if continuous
    categorical: tuple[bool, ...]  # per dimension: whether its values have no order

    @property
    def dim(self) -> int:
        return len(self.levels)

    @property
    def shape(self) -> tuple[int, int]:
        return self.population, self.dim

    @property
    def unordered(self) -> Bool[np.ndarray, " dim"]:
        return np.array(self.categorical)


@dataclass(frozen=True, kw_only=True)
class Searcher:
    """An optimiser bound to its parameters and a space."""

    space: Space
    penalty: float = 0.0  # Above 0, costs carry quadratic penalties instead of feasibility first.
    redraws: int = 0  # how often `ask` is repeated for the candidates that are infeasible
    draws_on_host: bool = False  # If so, each seed runs alone, with the global generators seeded.

    def remark(self, history: dict[str, np.ndarray]) -> str:
        """What the user should know about a finished run, if anything."""
        return ""


@dataclass(frozen=True, kw_only=True)
class Method(Searcher, ABC):
    """An optimiser as pure functions. Equal ones share a compiled step."""

    @property
    def identity(self) -> str | None:
        """All that its functions depend on, or None if that includes a user's code."""
        return f"{type(self).__module__}.{self!r}"

    @abstractmethod
    def init(self, key: PRNGKeyArray) -> Any: ...

    @abstractmethod
    def ask(self, key: PRNGKeyArray, state: Any) -> tuple[Positions, Any]: ...

    @abstractmethod
    def tell(self, state: Any, told: Members) -> Any: ...

    def front(self, state: Any) -> Members | None:
        """The non-dominated members, for a method that keeps them."""
        return None

    def swarm_repository(self, state: Any) -> Members | None:
        """MOPSO's repository, for a method that has one."""
        return None


def key_from(data: Array) -> PRNGKeyArray:
    return jax.random.wrap_key_data(data, impl=GENERATOR)


def feasibility_first(objectives: Costs, violation: Float[Array, " pop"]) -> Costs:
    xp, infeasible = namespace(violation), INFEASIBLE * (1.0 + violation[:, None])
    return xp.where(violation[:, None] > 0, infeasible, xp.minimum(objectives, INFEASIBLE / 2))


def is_feasible(cost: Float[Any, "pop objective"]) -> Bool[Any, " pop"]:
    return cost[:, 0] < INFEASIBLE
