"""The one interface between power systems and optimisers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxorpd import jax_setup  # noqa: F401
from jaxorpd.errors import InputError, unknown_name
from jaxorpd.point import Choice, Point, Violation
from jaxorpd_kernels.limits import control_excess
from jaxorpd_kernels.tiling import in_pieces

Out = TypeVar("Out")

CONTROL_TOLERANCE = 1e-6  # in the control's own unit, on its range and its steps


@dataclass(frozen=True)
class Control:
    """One decision variable, in physical units.

    A stepped control takes the values ``lower + k * step``. A categorical one has ``choices``:
    in arrays it is an index (lower 0, step 1), and in files the choice itself.
    """

    name: str
    lower: float
    upper: float
    initial: float | None = None  # the lower bound if not given
    step: float = 0.0
    unit: str = ""
    choices: tuple[Choice, ...] = ()

    def __post_init__(self) -> None:
        if not np.isfinite([self.lower, self.upper, self.step, self.initial or 0.0]).all():
            raise InputError(f"control {self.name!r}: its range, step and value must be finite")
        if self.lower > self.upper:
            raise InputError(f"control {self.name!r}: min {self.lower} is above max {self.upper}")
        if self.step < 0:
            raise InputError(f"control {self.name!r}: step {self.step} is negative")

    @classmethod
    def categorical(cls, name: str, choices: Sequence[Choice], initial: int = 0) -> "Control":
        return cls(name, 0, len(choices) - 1, initial, step=1, choices=tuple(choices))

    @property
    def levels(self) -> int:
        """How many values a stepped control can take; 0 for a continuous one."""
        return int((self.upper - self.lower) / self.step + 1e-9) + 1 if self.step else 0


@dataclass(frozen=True)
class Objective:
    """A cost to minimise: the sum, the sum of absolute values, or the largest of smooth terms."""

    unit: str = ""
    description: str = ""
    reduction: Literal["sum", "abs", "max"] = "sum"
    # If given, the objective equals this weighted sum of others wherever the limits hold.
    mix: Mapping[str, float] | None = None


class Limits(NamedTuple):
    """Bounds on the smooth quantities in ``Evaluation.limited``; infinite where there is none."""

    names: tuple[str, ...] = ()
    lower: Float[np.ndarray, " limit"] = np.zeros(0)
    upper: Float[np.ndarray, " limit"] = np.zeros(0)
    tolerance: Float[np.ndarray, " limit"] = np.zeros(0)  # this far outside is still feasible


class Evaluation(NamedTuple):
    """What a population costs. A candidate that did not converge has NaN objectives."""

    objectives: dict[str, Float[Array, " pop"]]
    violation: Float[Array, " pop"]  # summed excess over limits; 0 if feasible, inf if diverged
    converged: Bool[Array, " pop"]
    feasible: Bool[Array, " pop"]
    # What optimisers rank by. It allows only 1 % of each tolerance, so that an optimum does not
    # sit where round-off decides the verdict.
    strict_violation: Float[Array, " pop"]
    # The controls really in force, where they differ from those given (PV-to-PQ switching).
    held: Float[Array, "pop control"] | None = None
    # Only with detail=True: each objective's smooth terms, and the quantities that have limits.
    terms: dict[str, Float[Array, "pop _term"]] | None = None
    limited: Float[Array, "pop limit"] | None = None


@dataclass(eq=False, repr=False, kw_only=True)
class Problem(ABC):
    """Controls, objectives and limits. Never changed once made, and hashed by identity."""

    name: str
    controls: tuple[Control, ...]
    objectives: Mapping[str, Objective]
    standard_objectives: tuple[str, ...]  # shown for every point
    default_objectives: tuple[str, ...]  # minimised unless others are asked for
    limits: Limits = field(default_factory=Limits)
    differentiable: bool = False
    compromise: Literal["fuzzy", "topsis"] = "fuzzy"
    best_known: Mapping[str, float] = field(default_factory=dict)  # for display only

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {len(self.controls)} controls>"

    @property
    def names(self) -> list[str]:
        return [control.name for control in self.controls]

    @property
    def lower(self) -> Float[np.ndarray, " control"]:
        return np.array([control.lower for control in self.controls], float)

    @property
    def upper(self) -> Float[np.ndarray, " control"]:
        return np.array([control.upper for control in self.controls], float)

    @property
    def step(self) -> Float[np.ndarray, " control"]:
        return np.array([control.step for control in self.controls], float)

    @property
    def initial(self) -> Float[np.ndarray, " control"]:
        return np.array([c.lower if c.initial is None else c.initial for c in self.controls], float)

    @property
    def levels(self) -> np.ndarray:
        return np.array([control.levels for control in self.controls], int)

    @property
    def units(self) -> dict[str, str]:
        return {name: objective.unit for name, objective in self.objectives.items()}

    def from_unit(self, unit: Float[Array, "*pop control"]) -> Float[Array, "*pop control"]:
        """Map the unit box to physical values. Each step gets an equal share of the interval."""
        unit = jnp.clip(unit, 0.0, 1.0)
        level = jnp.minimum(jnp.floor(unit * self.levels), self.levels - 1)
        x = self.lower + jnp.where(self.step > 0, level * self.step, unit * self._span)
        return jnp.minimum(x, self.upper)

    def to_unit(self, x: Float[ArrayLike, "*pop control"]) -> Float[Array, "*pop control"]:
        """The inverse of ``from_unit``; a step maps to the middle of its share."""
        stepped = self.step > 0
        width = np.where(stepped, self.levels * self.step, self._span)
        unit = (jnp.asarray(x) - self.lower + self.step / 2) / np.where(width > 0, width, 1.0)
        return jnp.clip(unit, 0.0, 1.0)

    def sample(self, key: PRNGKeyArray, population: int) -> Float[Array, "pop control"]:
        """Uniform random candidates, in range and on the steps."""
        if not isinstance(population, int | np.integer) or population < 1:
            raise InputError(f"population must be a whole number from 1, not {population!r}")
        return self.from_unit(jax.random.uniform(key, (population, len(self.controls)), float))

    def snap(self, x: Float[ArrayLike, "*pop control"]) -> Float[Array, "*pop control"]:
        """Clip to the ranges, and round to the steps."""
        inside = jnp.clip(self._as_candidates(x), self.lower, self.upper)
        stepped = self.step > 0
        level = jnp.round((inside - self.lower) / np.where(stepped, self.step, 1.0))
        on_step = self.lower + jnp.minimum(level, self.levels - 1) * self.step
        return jnp.where(stepped, jnp.minimum(on_step, self.upper), inside)

    def evaluate(
        self,
        x: Float[ArrayLike, "*pop control"],
        objectives: Sequence[str] | str | None = None,
        *,
        detail: bool = False,
    ) -> Evaluation:
        """Evaluate candidates exactly as given. Works under jit, vmap and, if smooth, grad."""
        names = tuple(self.objectives) if objectives is None else self.check_objectives(objectives)
        return self._for_any_shape(lambda rows: self._evaluate(rows, names, detail), x)

    @abstractmethod
    def _evaluate(
        self, x: Float[Array, "pop control"], objectives: tuple[str, ...], detail: bool
    ) -> Evaluation:
        """The jitted work behind ``evaluate``, on checked arguments."""

    @abstractmethod
    def points(
        self, x: Float[ArrayLike, "pop control"], objectives: Sequence[str] = ()
    ) -> list[Point]:
        """Evaluate for people: the standard objectives and those named, and every violation."""

    def check_objectives(self, objectives: Sequence[str] | str) -> tuple[str, ...]:
        names = (objectives,) if isinstance(objectives, str) else tuple(objectives)
        for name in names:
            if name not in self.objectives:
                raise unknown_name("objective", name, self.objectives)
        return tuple(dict.fromkeys(names))

    def shown_objectives(self, asked: Sequence[str]) -> tuple[str, ...]:
        return self.check_objectives([*self.standard_objectives, *asked])

    def named(self, x: Float[np.ndarray, " control"]) -> dict[str, float | Choice]:
        """One vector as files show it."""
        return {
            c.name: c.choices[int(value)] if value in range(len(c.choices)) else float(value)
            for c, value in zip(self.controls, x.tolist(), strict=True)
        }

    def vector(self, settings: Mapping[str, Any]) -> Float[np.ndarray, " control"]:
        """The inverse of ``named``. Controls that are left out keep their initial values."""
        x, position = self.initial, {name: k for k, name in enumerate(self.names)}
        for name, value in settings.items():
            if name not in position:
                raise unknown_name("control", name, position)
            x[position[name]] = self._as_number(self.controls[position[name]], value)
        return x

    def control_violations(self, x: Float[np.ndarray, " control"]) -> list[Violation]:
        found = []
        for c, value in zip(self.controls, x.tolist(), strict=True):
            if value < c.lower - CONTROL_TOLERANCE:
                found.append(Violation("control_min", c.name, value, c.lower))
            elif value > c.upper + CONTROL_TOLERANCE:
                found.append(Violation("control_max", c.name, value, c.upper))
            if c.step and np.isfinite(value):
                nearest = round(c.lower + round((value - c.lower) / c.step) * c.step, 10)
                if abs(value - nearest) > CONTROL_TOLERANCE:
                    found.append(Violation("control_grid", c.name, value, nearest))
        return found

    def _control_excess(self, x: Float[Array, "control pop"]) -> Float[Array, " pop"]:
        """How far candidates are out of range or off their steps; 0 within the tolerance."""
        return control_excess(x, self.lower, self.upper, self.step, CONTROL_TOLERANCE)

    @property
    def _span(self) -> Float[np.ndarray, " control"]:
        return self.upper - self.lower

    def _as_number(self, control: Control, value: Any) -> float:
        if control.choices:
            if value not in control.choices:
                raise unknown_name(f"value of {control.name}", value, map(str, control.choices))
            return control.choices.index(value)
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if not is_number or not abs(value) < 1e300:
            raise InputError(f"control {control.name!r} must be a finite number, not {value!r}")
        return float(value)

    def _for_any_shape(self, function: Callable[[Float[Array, "pop control"]], Out], x: Any) -> Out:
        """Apply a jitted function of a population to one candidate, or to a stack of any size."""
        candidates = self._as_candidates(x)
        batch = candidates.shape[:-1]
        if len(batch) == 1:
            return in_pieces(function, candidates)
        flat = in_pieces(function, candidates.reshape(math.prod(batch), len(self.controls)))
        return jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), flat)

    def _as_candidates(self, x: Any) -> Any:
        """A checked float64 array. Data on the host stays there, so that it is not copied whole."""
        count = len(self.controls)
        on_device = isinstance(x, jax.Array) or (
            isinstance(x, list | tuple)
            and any(isinstance(a, jax.Array) for a in jax.tree.leaves(x))
        )
        try:
            candidates = (jnp if on_device else np).asarray(x, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"candidates must be an array of numbers: {error}") from None
        if candidates.shape[-1:] != (count,) or 0 in candidates.shape[:-1]:
            raise InputError(
                f"{self.name} has {count} controls, so candidates need the shape "
                f"[population, {count}] with a population of at least 1, "
                f"not {list(candidates.shape)}"
            )
        return candidates
