"""A state of the switches, with where the controls and voltages stand in it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxorpd.feeder.circuit import Circuit, Element


class Controls(NamedTuple):
    """Where the regulators and the controlled capacitor banks stand."""

    taps: tuple[float, ...]  # ratios, in the order of the circuit's regulators
    banks: dict[str, tuple[str, tuple[int, ...]]]  # by control: its capacitor and step states

    def closed(self, circuit: Circuit) -> list[bool]:
        return [any(self.banks[control.name][1]) for control in circuit.capacitor_controls]


@dataclass(frozen=True, eq=False)
class Configuration:
    open: tuple[str, ...]  # of the study's switches
    moved: int  # how many are not as given
    radial: bool  # and feeding every load; only the feeder as given may not be
    elements: dict[str, Element]
    locked: tuple[bool, ...]  # by regulator: fed backwards, and so held at neutral
    start: Controls  # as in the file
    base: Controls  # where they settle without new devices
    voltages: Complex[np.ndarray, " node"]
    loss: float  # watts
    tolerance: float  # pu, to which OpenDSS could settle these voltages
