"""The voltage band of each node that is supplied."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.planning.topology import Supply

USUAL_BAND = (0.95, 1.05)
TOLERANCE = 1e-4  # pu, as for grids
_WIDENING = 0.005  # pu; a limit right at the base case would rule out the slightest change


class Band(NamedTuple):
    nodes: Int[np.ndarray, " watched"]  # the live phases; neutrals and dead nodes are left out
    base_volts: Float[np.ndarray, " watched"]
    given: Float[np.ndarray, " watched"]  # this and the limits in pu
    lower: Float[np.ndarray, " watched"]
    upper: Float[np.ndarray, " watched"]


def voltage_band(planning: Planning) -> Band:
    """A limit that the study does not set is the usual one, widened to hold the base case."""
    circuit, limits = planning.circuit, planning.settings.limits
    nodes = np.flatnonzero(Supply(circuit, ()).live([()])[0] & circuit.at_voltage)
    base_volts = circuit.base_volts[nodes]
    given = np.abs(planning.configurations[planning.given].voltages[nodes]) / base_volts
    steps = np.round(given, 6) / _WIDENING
    lower = np.minimum(USUAL_BAND[0], np.round(np.floor(steps + 1e-9) * _WIDENING, 6))
    upper = np.maximum(USUAL_BAND[1], np.round(np.ceil(steps - 1e-9) * _WIDENING, 6))
    if limits.vm_min is not None:
        lower[:] = limits.vm_min
    if limits.vm_max is not None:
        upper[:] = limits.vm_max
    return Band(nodes, base_volts, given, lower, upper)
