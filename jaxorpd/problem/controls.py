"""The controls of a problem: their ranges, steps and names, and candidates among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxorpd.problem.names import ControlName
from jaxorpd.problem.point import CONTROL_TOLERANCE, SWITCHES, Choice, Violation
from jaxorpd.problem.radial import Radial
from jaxorpd.support import jax_setup  # noqa: F401
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import control_excess

Vector = Float[np.ndarray, " control"]  # one candidate
Candidates = Float[np.ndarray, "pop control"]
AnyCandidates = Float[Any, "pop control"]  # in NumPy or in JAX
MOST_UNITS = 50  # new units of one kind
_ABSENT_SHARE = 0.1  # of the unit interval, for a size whose range does not start at 0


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
    def parts(self) -> ControlName:
        """The kind, the element and the condition that the name stands for."""
        return ControlName.parse(self.name)

    @property
    def levels(self) -> int:
        """How many values a stepped control can take; 0 for a continuous one."""
        return int((self.upper - self.lower) / self.step + 1e-9) + 1 if self.step else 0


class Unit(NamedTuple):
    """The places of a new unit's controls. A size of 0 leaves it out, whatever its range."""

    size: int
    site: int
    others: tuple[int, ...] = ()


@dataclass(eq=False, repr=False, kw_only=True)
class ControlSpace:
    """The controls of a problem, and all that can be done with candidates short of evaluating."""

    name: str
    controls: tuple[Control, ...]
    sited: tuple[Unit, ...] = ()
    radial: Radial | None = None  # the switches, whose controls are the last
    conditions: list[str] = field(default_factory=list)  # their names; empty for a plain study

    @property
    def switch_slots(self) -> slice:
        return slice(len(self.controls) - (self.radial.count if self.radial else 0), None)

    @cached_property
    def shown_controls(self) -> tuple[Control, ...]:
        """The controls as files show them, where all the open switches are one setting."""
        if not self.radial:
            return self.controls
        given = self.radial.named(self.initial[self.switch_slots])
        return *self.controls[: self.switch_slots.start], Control.categorical(SWITCHES, [given])

    def columns_of(self, name: str) -> slice:
        """The part of a candidate that one of the ``shown_controls`` sets."""
        if self.radial and name == SWITCHES:
            return self.switch_slots
        if name not in self._columns:
            raise unknown_name("control", name, [each.name for each in self.shown_controls])
        return self._columns[name]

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

    def from_unit(self, unit: Float[Any, "*pop control"]) -> Float[Any, "*pop control"]:
        """Map the unit box to physical values. Each step gets an equal share of the interval.

        The lowest tenth leaves a new unit out, unless the range of its size starts at 0 anyway.
        """
        if not (gapped := self._is_size & (self._ranges[0] > 0)).any():
            return self._spread(unit)
        xp, absent = namespace(unit), gapped * _ABSENT_SHARE
        return xp.where(gapped & (unit < absent), 0.0, self._spread((unit - absent) / (1 - absent)))

    def _spread(self, unit: Float[Any, "*pop control"]) -> Float[Any, "*pop control"]:
        xp, (lower, upper, step, levels) = namespace(unit), self._ranges
        unit = xp.minimum(xp.maximum(unit, 0.0), 1.0)
        above = unit * (upper - lower)
        if step.any():
            level = xp.minimum(xp.floor(unit * levels), levels - 1)
            above = xp.where(step > 0, level * step, above)
        return xp.minimum(lower + above, upper)

    def sample(self, key: PRNGKeyArray, population: int) -> AnyCandidates:
        """Uniform random candidates, in range and on the steps."""
        if not isinstance(population, int | np.integer) or population < 1:
            raise InputError(f"population must be a whole number from 1, not {population!r}")
        return self.from_unit(jax.random.uniform(key, (population, len(self.controls)), float))

    def snap(self, x: Float[ArrayLike, "*pop control"]) -> Float[Array, "*pop control"]:
        """Clip to the ranges, and round to the steps."""
        return self.snapped(jnp.asarray(self._as_candidates(x)))

    def snapped(self, x: Float[Any, "*pop control"]) -> Float[Any, "*pop control"]:
        """``snap`` without its checks. A NumPy array stays one."""
        xp, (lower, upper, step, levels) = namespace(x), self._ranges
        inside = xp.clip(x, lower, upper)
        level = xp.round((inside - lower) / np.where(step > 0, step, 1.0))
        on_step = lower + xp.minimum(level, levels - 1) * step
        nearest = xp.where(step > 0, xp.minimum(on_step, upper), inside)
        return xp.where(self._is_size & (x == 0), 0.0, nearest) if self.sited else nearest

    def repaired(self, x: Candidates) -> Candidates:
        """The candidates with the switches that are really open, in place of those asked for."""
        if not self.radial:
            return x
        asked = x[:, self.switch_slots]
        opened = self.radial.opened(asked.T).T
        return np.hstack([x[:, : self.switch_slots.start], np.where(opened < 0, asked, opened)])

    def radial_as_asked(self, x: Candidates) -> Float[np.ndarray, "some control"]:
        """The candidates whose switches need no repair."""
        return x[(x == self.repaired(x)).all(axis=1)]

    def named(self, x: Vector) -> dict[str, float | Choice]:
        """One vector as files show it."""
        first = self.switch_slots.start
        named = {
            c.name: c.choices[int(value)] if value in range(len(c.choices)) else float(value)
            for c, value in zip(self.controls[:first], x[:first].tolist(), strict=True)
        }
        return named | {SWITCHES: self.radial.named(x[first:])} if self.radial else named

    def vector(self, settings: Mapping[str, Any]) -> Float[np.ndarray, " control"]:
        """The inverse of ``named``. Controls that are left out keep their initial values."""
        x = self.initial
        for name, value in settings.items():
            columns = self.columns_of(name)
            if self.radial and name == SWITCHES:
                x[columns] = self.radial.controls_for(value)
            else:
                x[columns] = self._as_number(self.controls[columns.start], value)
        return x

    def control_violations(self, x: Vector) -> list[Violation]:
        found = []
        for c, value in zip(self.controls, self._with_absent_in_range(x).tolist(), strict=True):
            if value < c.lower - CONTROL_TOLERANCE:
                found.append(Violation("control_min", c.name, value, c.lower))
            elif value > c.upper + CONTROL_TOLERANCE:
                found.append(Violation("control_max", c.name, value, c.upper))
            if c.step and np.isfinite(value):
                nearest = round(c.lower + round((value - c.lower) / c.step) * c.step, 10)
                if abs(value - nearest) > CONTROL_TOLERANCE:
                    found.append(Violation("control_grid", c.name, value, nearest))
        # A switch's control beyond its range stands for a meshed network.
        slots = {control.name for control in self.controls[self.switch_slots]}
        slots |= {c.name for c in self.controls if c.name == SWITCHES and len(c.choices) > c.levels}
        meshed = [each for each in found if each.where in slots and each.what == "control_max"]
        others = [each for each in found if each not in meshed]
        return others + [replace(each, what="not_radial", where=SWITCHES) for each in meshed[:1]]

    def _control_excess(self, x: Float[Array, "control pop"]) -> Float[Array, " pop"]:
        """How far candidates are out of range or off their steps; 0 within the tolerance."""
        x = self._with_absent_in_range(x.T).T if self.lower[self._is_size].any() else x
        return control_excess(x, self.lower, self.upper, self.step, CONTROL_TOLERANCE)

    def _with_absent_in_range(self, x: Float[Any, "*pop control"]) -> Float[Any, "*pop control"]:
        return namespace(x).where(self._is_size & (x == 0), self.lower, x)

    @cached_property
    def _is_size(self) -> Bool[np.ndarray, " control"]:
        return np.isin(np.arange(len(self.controls)), [unit.size for unit in self.sited])

    @cached_property
    def _columns(self) -> dict[str, slice]:
        """A name without its condition stands for the control's values in all conditions."""
        columns: dict[str, slice] = {}
        for k, control in enumerate(self.controls):
            columns[control.name] = slice(k, k + 1)
            if self.conditions and control.parts.condition:
                first = columns.get(control.parts.shared, columns[control.name]).start
                columns[control.parts.shared] = slice(first, k + 1)
        return columns

    @cached_property
    def _ranges(self) -> tuple[np.ndarray, ...]:
        return self.lower, self.upper, self.step, self.levels

    def _as_number(self, control: Control, value: Any) -> float:
        if any(self.controls[unit.site] is control for unit in self.sited):
            return _bus_index(control, value)
        if control.choices:
            if value not in control.choices:
                raise unknown_name(f"value of {control.name}", value, map(str, control.choices))
            return control.choices.index(value)
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if not is_number or not abs(value) < 1e300:
            raise InputError(f"control {control.name!r} must be a finite number, not {value!r}")
        return float(value)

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


def loop_controls(radial: Radial) -> list[Control]:
    """A control for each loop of the network, which chooses its open switch."""
    given = enumerate(radial.given, 1)
    return [Control.categorical(f"open{k}", radial.names, switch) for k, switch in given]


def _bus_index(control: Control, value: Any) -> int:
    """A site's index, by its name in any letter case, or the number that a sheet made of it."""
    whole = isinstance(value, float) and value.is_integer()
    name = str(int(value) if whole else value).strip().lower()
    folded = [str(choice).lower() for choice in control.choices]
    if name not in folded:
        raise unknown_name(f"bus for {control.name}", name, map(str, control.choices))
    return folded.index(name)
