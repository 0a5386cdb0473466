"""What both solvers are given, and what they give back.

A plan is one candidate: the sizes and sites of the new units, and the state of the switches.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxorpd.feeder.circuit import Circuit, Configuration
from jaxorpd.feeder.planning.sites import ShuntSite, UpqcLine
from jaxorpd.feeder.planning.weather import Weather
from jaxorpd.feeder.planning.zones import ZoneGraph
from jaxorpd.feeder.settings import FeederFile

AS_GIVEN = 0  # in place of the number of a condition, which counts from 1


class Conditions(NamedTuple):
    """A study's conditions. All but the weights begin with an entry for the file's own load."""

    weights: Float[np.ndarray, " condition"]
    load_scale: Float[np.ndarray, " 1+condition"]
    weather: tuple[Weather, ...]  # each as long as the study's
    voltages: Complex[np.ndarray, "1+condition node"]  # without a plan, by OpenDSS
    tolerance: Float[np.ndarray, " 1+condition"]  # pu, which OpenDSS reached for them


@dataclass(frozen=True, eq=False)
class Planning:
    """All that a study has read: the circuit, its settings, and what a plan may choose from."""

    circuit: Circuit
    settings: FeederFile  # with every default filled in, and no units that the scenario lacks
    configurations: tuple[Configuration, ...]  # only the given one, if there is `zone_graph`
    given: int  # the index of the configuration in the file
    zone_graph: ZoneGraph | None  # for switch states that are too many to list
    pv_sites: tuple[ShuntSite, ...]
    capacitor_sites: tuple[ShuntSite, ...]
    upqc_lines: tuple[UpqcLine, ...]
    # These two have a row for each configuration, or with `zone_graph` for each entry of a zone.
    upqc_line_of: Int[np.ndarray, "row bus"]
    locks: Bool[np.ndarray, "row regulator"]
    weather: Weather  # the nominal weather, and then the samples if there are several
    conditions: Conditions | None = None

    def weather_in(self, condition: int) -> Weather:
        return self.conditions.weather[condition] if self.conditions else self.weather

    @property
    def weights(self) -> Float[np.ndarray, " condition"]:
        return self.conditions.weights if self.conditions else np.ones(1)

    @property
    def condition_numbers(self) -> Sequence[int]:
        """The conditions in which plans are evaluated. A plain study has only ``AS_GIVEN``."""
        return range(1, len(self.weights) + 1) if self.conditions else [AS_GIVEN]

    @property
    def weathers(self) -> int:
        return len(self.weather.irradiance)

    @property
    def samples(self) -> slice:
        """The weathers that objectives are averaged over: all but the nominal, if there are any."""
        return slice(1 if self.weathers > 1 else 0, None)

    @property
    def frozen(self) -> bool:
        return self.settings.frozen_controls or not self.circuit.controls_act

    @property
    def switches(self) -> tuple[str, ...]:
        return self.settings.switches or ()

    @cached_property
    def are_open(self) -> Bool[np.ndarray, "configuration switch"]:
        opened = [set(each.open) for each in self.configurations]
        return np.array([[name in each for name in self.switches] for each in opened], bool)

    @property
    def conductors(self) -> int:
        """The largest number of conductors in a line that can take a UPQC."""
        return max((len(line.acts) for line in self.upqc_lines), default=1)


class Plans(NamedTuple):
    """A population of plans, in NumPy or JAX arrays. A unit of size 0 is not installed."""

    configuration: Int[Any, " pop"]
    is_open: Bool[Any, "pop switch"]
    locked: Bool[Any, "pop regulator"]
    pv_kw: Float[Any, "pop pv"]
    pv_site: Int[Any, "pop pv"]
    upqc_kvar: Float[Any, "pop upqc"]  # units on one line are one, with the sum of their sizes
    upqc_line: Int[Any, "pop upqc"]
    capacitor_kvar: Float[Any, "pop capacitor"]
    capacitor_site: Int[Any, "pop capacitor"]

    def row(self, k: int) -> "Plans":
        return Plans(*(array[k] for array in self))


class Flows(NamedTuple):
    """Solved plans in volts and watts."""

    voltages: Complex[np.ndarray, "pop weather node"]
    loss: Float[np.ndarray, "pop weather"]
    taps: Float[np.ndarray, "pop weather regulator"]
    closed: Bool[np.ndarray, "pop weather capacitor"]
    boost: Complex[np.ndarray, "pop weather upqc conductor"]
    converged: Bool[np.ndarray, "pop weather"]

    def row(self, k: int) -> "Flows":
        return Flows(*(array[k] for array in self))

    @classmethod
    def unsolved(cls, planning: Planning, population: int, weathers: int) -> "Flows":
        circuit, shape = planning.circuit, (population, weathers)
        return cls(
            np.full((*shape, len(circuit.nodes)), np.nan, complex),
            np.full(shape, np.nan),
            np.ones((*shape, len(circuit.regulators))),
            np.zeros((*shape, len(circuit.capacitor_controls)), bool),
            np.zeros((*shape, planning.settings.upqc.count, planning.conductors), complex),
            np.zeros(shape, bool),
        )
