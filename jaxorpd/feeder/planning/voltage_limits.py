"""The voltage band of each node that is supplied."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxorpd.feeder.circuit import Circuit
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.planning.topology import Supply
from jaxorpd.feeder.settings import LimitSettings
from jaxorpd.problem.point import Violation

USUAL_BAND = (0.95, 1.05)
TOLERANCE = 1e-4  # pu, as for grids
_WIDENING = 0.005  # pu; a limit right at the base case would rule out the slightest change


class Band(NamedTuple):
    nodes: Int[np.ndarray, " watched"]  # the live phases; neutrals and dead nodes are left out
    references: Int[np.ndarray, " watched"]  # what each is measured against; the earth is last
    base_volts: Float[np.ndarray, " watched"]  # between the two
    given: Float[np.ndarray, " watched"]  # this and the limits in pu
    lower: Float[np.ndarray, " watched"]
    upper: Float[np.ndarray, " watched"]


def stated_band(limits: LimitSettings) -> tuple[float, float]:
    """Before any widening."""
    lower, upper = limits.vm_min, limits.vm_max
    return USUAL_BAND[0] if lower is None else lower, USUAL_BAND[1] if upper is None else upper


def voltage_band(planning: Planning) -> Band:
    """A limit that the study does not set is the usual one, widened to hold the base case."""
    circuit, limits = planning.circuit, planning.settings.limits
    service = circuit.service
    live = Supply(circuit, planning.switches).live(~planning.are_open)
    radial = [each.radial for each in planning.configurations]
    watched = (live[planning.given] | (live[radial].all(axis=0) & any(radial))) & circuit.at_voltage
    nodes = np.flatnonzero(watched[: circuit.given_nodes])
    voltages = planning.configurations[planning.given].voltages
    figures = _around(circuit, voltages, nodes, live[planning.given], limits)
    references = service.reference[nodes] % (len(circuit.nodes) + 1)
    return Band(nodes, references, service.volts[nodes], *figures)


def condition_bands(
    planning: Planning, band: Band
) -> Float[np.ndarray, "3 watched 1+condition"] | None:
    """``given``, ``lower`` and ``upper``, each from the feeder as given at that load."""
    if not planning.conditions:
        return None
    circuit, limits_in = planning.circuit, planning.settings.limits_in
    live = Supply(circuit, planning.switches).live(~planning.are_open[[planning.given]])[0]
    every = enumerate(planning.conditions.voltages)
    return np.stack([_around(circuit, v, band.nodes, live, limits_in(k)) for k, v in every], -1)


def _around(
    circuit: Circuit,
    voltages: Complex[np.ndarray, " node"],
    nodes: Int[np.ndarray, " watched"],
    live: Bool[np.ndarray, " node"],
    limits: LimitSettings,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    given = np.abs(circuit.service.per_unit(voltages))
    given = np.where(live, given, 1.0)[nodes]  # every plan supplies the others
    steps = np.round(given, 6) / _WIDENING
    lower = np.minimum(USUAL_BAND[0], np.round(np.floor(steps + 1e-9) * _WIDENING, 6))
    upper = np.maximum(USUAL_BAND[1], np.round(np.ceil(steps - 1e-9) * _WIDENING, 6))
    if limits.vm_min is not None:
        lower[:] = limits.vm_min
    if limits.vm_max is not None:
        upper[:] = limits.vm_max
    return given, lower, upper


def unsupplied(
    circuit: Circuit, band: Band, voltages: Complex[np.ndarray, "weather node"], lower: float
) -> list[Violation]:
    """The loads on phases that are cut off, and so have no limit in the band."""
    nodes = np.setdiff1d(circuit.load_nodes[circuit.is_phase[circuit.load_nodes]], band.nodes)
    vm = np.abs(circuit.service.per_unit(voltages))[:, nodes].min(axis=0)
    return [
        Violation("vm_min", circuit.node_name(node), value, lower)
        for node, value in zip(nodes.tolist(), vm.tolist(), strict=True)
        if lower - value > TOLERANCE
    ]
