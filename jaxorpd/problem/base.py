"""A problem: a space of controls, and the evaluation of candidates in it."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxorpd.problem.capabilities import Capabilities
from jaxorpd.problem.controls import AnyCandidates, Candidates, ControlSpace, Vector
from jaxorpd.problem.evaluation import Evaluation, Limits, Objective
from jaxorpd.problem.point import Point
from jaxorpd.support.devices import explaining_lack_of_memory
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.programs import Program, compiled
from jaxorpd.support.tracing import trace
from jaxorpd_kernels import placement
from jaxorpd_kernels.tiling import in_pieces

Out = TypeVar("Out")
Evaluator = Callable[[Candidates], Evaluation]  # NumPy in, and NumPy out
# How an evaluator will be called: often with populations, often with one candidate, or so seldom
# and with so few candidates that compiling for their number does not pay.
Batch = Literal["many", "one", "few"]


@dataclass(eq=False, repr=False, kw_only=True)
class Problem(ControlSpace, ABC):
    """Controls, objectives and limits. Never changed once made, and hashed by identity."""

    objectives: Mapping[str, Objective]
    standard_objectives: tuple[str, ...]  # shown for every point
    default_objectives: tuple[str, ...]  # minimised unless others are asked for
    refused_objectives: Mapping[str, str] = field(default_factory=dict)  # with the reasons
    limits: Limits = field(default_factory=Limits)
    differentiable: bool = False
    compromise: Literal["fuzzy", "topsis"] = "fuzzy"
    best_known: Mapping[str, float] = field(default_factory=dict)  # for display only
    solvable: Vector | None = None  # a start, if `initial` diverges
    tile: int = 1  # a CPU evaluates this many candidates in the time of one
    backend: str = "jax"  # or "opendss"
    capabilities: Capabilities["Problem"] = field(default_factory=Capabilities)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {len(self.controls)} controls>"

    @property
    def start(self) -> Vector:
        """Where a local search begins."""
        return self.initial if self.solvable is None else self.solvable

    @property
    def units(self) -> dict[str, str]:
        return {name: objective.unit for name, objective in self.objectives.items()}

    def evaluate(
        self,
        x: Float[ArrayLike, "*pop control"],
        objectives: Sequence[str] | str | None = None,
        *,
        detail: bool = False,
    ) -> Evaluation:
        """Evaluate candidates exactly as given. Works under jit, vmap and, if smooth, grad."""
        if objectives is None:
            objectives = [name for name, each in self.objectives.items() if not each.only_if_named]
        names = self.check_objectives(objectives)
        with explaining_lack_of_memory():
            return self._for_any_shape(lambda rows: self._evaluate(rows, names, detail), x)

    @property
    def identity(self) -> Any:
        """A key for the cache of compiled code, or None if ``traced`` includes a user's code."""
        return None

    @abstractmethod
    def traced(self, x: AnyCandidates, objectives: tuple[str, ...], detail: bool) -> Evaluation:
        """The work behind ``evaluate`` as plain JAX code, for others to compile."""

    def evaluator(
        self, objectives: tuple[str, ...], detail: bool = False, batch: Batch = "many"
    ) -> Evaluator:
        """A function from NumPy candidates to their evaluation. It is made once, and kept."""
        key = objectives, detail, batch, placement.devices()[0]
        if key not in self._evaluators:
            self._evaluators[key] = self._new_evaluator(objectives, detail, batch)
        return self._evaluators[key]

    @abstractmethod
    def points(self, x: AnyCandidates, objectives: Sequence[str] = ()) -> list[Point]:
        """Evaluate for people: the standard objectives and those named, and every violation."""

    def check_objectives(self, objectives: Sequence[str] | str) -> tuple[str, ...]:
        names = (objectives,) if isinstance(objectives, str) else tuple(objectives)
        for name in names:
            if name in self.refused_objectives and name not in self.objectives:
                raise InputError(f"{self.name}: {self.refused_objectives[name]}")
            if name not in self.objectives:
                raise unknown_name("objective", name, self.objectives)
        return tuple(dict.fromkeys(names))

    def shown_objectives(self, asked: Sequence[str]) -> tuple[str, ...]:
        return self.check_objectives([*self.standard_objectives, *asked])

    def _new_evaluator(self, objectives: tuple[str, ...], detail: bool, batch: Batch) -> Evaluator:
        """Compiles ``traced`` for each size of population. A study has quicker ways."""
        if batch == "few":
            many = self.evaluator(objectives, detail)
            return lambda x: jax.tree.map(lambda array: array[: len(x)], many(padded(x)))

        @functools.cache
        def program(shape: tuple[int, ...]) -> Program:
            function = functools.partial(self.traced, objectives=objectives, detail=detail)
            return compiled(lambda: trace(function, jax.ShapeDtypeStruct(shape, float)))

        return lambda x: jax.tree.map(np.asarray, program(x.shape)(x))

    def _evaluate(self, x: AnyCandidates, objectives: tuple[str, ...], detail: bool) -> Evaluation:
        if self.identity is None or not self._is_on_host(x):
            return self._jitted(x, objectives, detail)
        return jax.device_put(self.evaluator(objectives, detail)(np.asarray(x)))

    @staticmethod
    def _is_on_host(x: Any) -> bool:
        return not isinstance(x, jax.core.Tracer) and placement.accelerator_memory() is None

    # Compiled code lives on the problem, and is freed with it.
    @functools.cached_property
    def _evaluators(self) -> dict[Any, Evaluator]:
        return {}

    @functools.cached_property
    def _jitted(self) -> Callable[[Array, tuple[str, ...], bool], Evaluation]:
        return jax.jit(self.traced, static_argnums=(1, 2))

    def _for_any_shape(self, function: Callable[[AnyCandidates], Out], x: Any) -> Out:
        """Apply a jitted function of a population to one candidate, or to a stack of any size."""
        candidates = self._as_candidates(x)
        batch = candidates.shape[:-1]
        if len(batch) == 1:
            return in_pieces(function, candidates)
        flat = in_pieces(function, candidates.reshape(math.prod(batch), len(self.controls)))
        return jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), flat)


def padded(x: Candidates) -> Float[np.ndarray, "row control"]:
    """Repeat the last row up to a power of four, so that most sizes share compiled code."""
    rows = 1 if len(x) == 1 else 4 ** max(3, math.ceil(math.log(len(x), 4)))
    return x[np.minimum(np.arange(max(rows, len(x))), len(x) - 1)]
