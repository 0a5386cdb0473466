"""The limits that each power flow must meet, and its objectives. In NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxorpd.feeder.circuit import Voltages
from jaxorpd.feeder.kinds import LIMITS, OBJECTIVES, FlowFigures
from jaxorpd.feeder.planning.plans import AS_GIVEN, Planning
from jaxorpd.feeder.planning.quantities import Quantities, Quantity, SolvedFlows
from jaxorpd.feeder.planning.topology import Supply
from jaxorpd.feeder.settings import USUAL_BAND
from jaxorpd.problem.point import Violation
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import Feasibility, check_limits
from jaxorpd_kernels.three_phase.devices import across, squared

FlowResults = tuple[dict[str, Float[Any, "*flow"]], Feasibility]  # the objectives, and the verdict
TOLERANCE = 1e-4  # pu, as for grids
_WIDENING = 0.005  # pu; a limit right at the base case would rule out the slightest change
# A percent or a kW counts as much as 0.01 pu of voltage, in tolerances and in violations.
_PU_PER_UNIT = 0.01


class VoltageBand(NamedTuple):
    """The voltage limits of the live phases. Neutrals and dead nodes have none."""

    nodes: Int[np.ndarray, " phase"]
    references: Int[np.ndarray, " phase"]  # what each is measured against; the earth is last
    base_volts: Float[np.ndarray, " phase"]  # between the two
    given: Float[np.ndarray, " phase"]  # pu, without a plan
    lower: Float[np.ndarray, " phase"]
    upper: Float[np.ndarray, " phase"]


class UpperLimit(NamedTuple):
    """One upper limit on a quantity, for all of its elements."""

    what: str
    quantity: Quantity
    limit: float

    def violations(self, solved: SolvedFlows) -> list[Violation]:
        worst = self.quantity(solved).max(axis=1)
        return [
            Violation(self.what, self.quantity.names[k], float(worst[k]), self.limit)
            for k in np.flatnonzero((worst - self.limit) * _PU_PER_UNIT > TOLERANCE)
        ]

    def binding(self, solved: SolvedFlows) -> list[str]:
        """The elements that are at the limit, within the tolerance."""
        gaps = np.abs(self.quantity(solved).max(axis=1) - self.limit) * _PU_PER_UNIT
        return [self.quantity.names[k] for k in np.flatnonzero(gaps <= TOLERANCE)]


class FlowLimits(NamedTuple):
    """A study's limits. Calling it gives the objectives and the verdict of solved flows."""

    band: VoltageBand
    enforces_voltage: bool
    upper_limits: tuple[UpperLimit, ...]
    by_condition: Float[np.ndarray, "3 phase 1+condition"] | None  # given, lower and upper

    @classmethod
    def of(cls, planning: Planning) -> "FlowLimits":
        limits, quantities = planning.settings.limits, Quantities(planning)
        upper_limits = tuple(
            UpperLimit(kind.what, getattr(quantities, name), limit)
            for name, kind in LIMITS.items()
            if (limit := getattr(limits, kind.key)) is not None
        )
        bands, by_condition = _voltage_bands(planning), None
        if planning.conditions:
            by_condition = np.stack([(b.given, b.lower, b.upper) for b in bands], axis=-1)
        return cls(bands[AS_GIVEN], limits.voltage, upper_limits, by_condition)

    def at(self, condition: int | Int[Any, " flow"]) -> "FlowLimits":
        """The limits in one condition, or in the condition of each flow."""
        if self.by_condition is None:
            return self
        xp = np if isinstance(condition, int) else namespace(condition)
        given, lower, upper = xp.asarray(self.by_condition)[:, :, condition]
        return self._replace(band=self.band._replace(given=given, lower=lower, upper=upper))

    def __call__(
        self, solved: SolvedFlows, watts: Float[Any, " flow"], converged: Bool[Any, " flow"]
    ) -> FlowResults:
        xp, band = namespace(solved.voltages), self.band
        served = across(solved.voltages, np.stack([band.nodes, band.references]))
        vm = xp.sqrt(squared(served)) * (1 / band.base_volts[:, None])
        limited, tolerance = slice(None if self.enforces_voltage else 0), np.full(1, TOLERANCE)
        limits, no_excess = (band.lower[limited], band.upper[limited]), xp.zeros_like(watts)
        verdict = check_limits(vm[limited], *limits, tolerance, converged, no_excess)
        for upper in self.upper_limits:
            limits = np.full(1, -np.inf), np.full(1, upper.limit * _PU_PER_UNIT)
            values = upper.quantity(solved) * _PU_PER_UNIT
            more = check_limits(values, *limits, tolerance, converged, no_excess)
            verdict = Feasibility(
                verdict.feasible & more.feasible,
                verdict.violation + more.violation,
                verdict.strict_violation + more.strict_violation,
            )
        return self.costs(vm, watts), verdict

    def costs(self, vm: Float[Any, "phase flow"], watts: Float[Any, " flow"]) -> dict[str, Any]:
        """Every objective that depends on the power flow."""
        figures = FlowFigures(vm, self.band.given.reshape(len(vm), -1), watts)
        return {name: kind.of_flow(figures) for name, kind in OBJECTIVES.items() if kind.of_flow}


def _voltage_bands(planning: Planning) -> list[VoltageBand]:
    """The band at the file's own load, and then in each condition.

    A limit that the study does not set is the usual one, widened to hold the feeder as given.
    """
    circuit, service = planning.circuit, planning.circuit.service
    live = Supply(circuit, planning.switches).live(~planning.are_open)
    radial = [each.radial for each in planning.configurations]
    supplied = live[planning.given] | (live[radial].all(axis=0) & any(radial))
    nodes = np.flatnonzero((supplied & service.is_energised)[: circuit.given_nodes])
    references = service.reference[nodes] % (len(circuit.nodes) + 1)
    base_volts = service.volts[nodes]

    def band(condition: int, voltages: Voltages) -> VoltageBand:
        limits = planning.settings.limits_in(condition)
        # A node that only plans supply counts as 1 pu.
        given = np.where(live[planning.given], service.vm(voltages), 1.0)[nodes]
        steps = np.round(given, 6) / _WIDENING
        lower = np.minimum(USUAL_BAND[0], np.round(np.floor(steps + 1e-9) * _WIDENING, 6))
        upper = np.maximum(USUAL_BAND[1], np.round(np.ceil(steps - 1e-9) * _WIDENING, 6))
        if limits.vm_min is not None:
            lower[:] = limits.vm_min
        if limits.vm_max is not None:
            upper[:] = limits.vm_max
        return VoltageBand(nodes, references, base_volts, given, lower, upper)

    if planning.conditions:
        return [band(k, voltages) for k, voltages in enumerate(planning.conditions.voltages)]
    return [band(AS_GIVEN, planning.configurations[planning.given].voltages)]
