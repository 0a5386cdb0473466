"""What a search needs to know of each power flow. In NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxorpd.feeder.planning.gauges import Gauge, Lines, Solved, Sources, Transformers, Unbalance
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.planning.voltage_limits import TOLERANCE, Band, condition_bands, voltage_band
from jaxorpd.problem.point import Violation
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import Verdict, judge
from jaxorpd_kernels.three_phase.devices import across, squared

Judged = tuple[dict[str, Float[Any, "*flow"]], Verdict]
# A percent or a kW counts as much as 0.01 pu of voltage, in tolerances and in violations.
_PU_PER_UNIT = 0.01


class Ceiling(NamedTuple):
    """An upper limit on all that a gauge reads."""

    what: str
    gauge: Gauge
    limit: float

    def violations(self, solved: Solved) -> list[Violation]:
        worst = self.gauge(solved).max(axis=1)
        return [
            Violation(self.what, self.gauge.names[k], float(worst[k]), self.limit)
            for k in np.flatnonzero((worst - self.limit) * _PU_PER_UNIT > TOLERANCE)
        ]

    def just_met(self, solved: Solved) -> list[str]:
        is_met = np.abs(self.gauge(solved).max(axis=1) - self.limit) * _PU_PER_UNIT <= TOLERANCE
        return [self.gauge.names[k] for k in np.flatnonzero(is_met)]


class Judge(NamedTuple):
    band: Band
    enforces_voltage: bool
    ceilings: tuple[Ceiling, ...]
    by_condition: Float[np.ndarray, "3 watched 1+condition"] | None

    @classmethod
    def of(cls, planning: Planning) -> "Judge":
        limits = planning.settings.limits
        optional: tuple[tuple[str, type[Gauge], float | None], ...] = (
            ("line_loading", Lines, limits.line_loading),
            ("transformer_loading", Transformers, limits.transformer_loading),
            ("unbalance_max", Unbalance, limits.unbalance),
            ("reverse_flow", Sources, limits.reverse_kw),
        )
        ceilings = [
            Ceiling(what, kind.of(planning), most)
            for what, kind, most in optional
            if most is not None
        ]
        band = voltage_band(planning)
        return cls(band, limits.voltage, tuple(ceilings), condition_bands(planning, band))

    def at(self, condition: int | Int[Any, " flow"]) -> "Judge":
        """With the band of one condition, or with that of each flow's."""
        if self.by_condition is None:
            return self
        xp = np if isinstance(condition, int) else namespace(condition)
        given, lower, upper = xp.asarray(self.by_condition)[:, :, condition]
        return self._replace(band=self.band._replace(given=given, lower=lower, upper=upper))

    def __call__(
        self, solved: Solved, watts: Float[Any, " flow"], converged: Bool[Any, " flow"]
    ) -> Judged:
        xp, band = namespace(solved.voltages), self.band
        served = across(solved.voltages, np.stack([band.nodes, band.references]))
        vm = xp.sqrt(squared(served)) * (1 / band.base_volts[:, None])
        limited, tolerance = slice(None if self.enforces_voltage else 0), np.full(1, TOLERANCE)
        limits, no_excess = (band.lower[limited], band.upper[limited]), xp.zeros_like(watts)
        verdict = judge(vm[limited], *limits, tolerance, converged, no_excess)
        for ceiling in self.ceilings:
            limits = np.full(1, -np.inf), np.full(1, ceiling.limit * _PU_PER_UNIT)
            values = ceiling.gauge(solved) * _PU_PER_UNIT
            more = judge(values, *limits, tolerance, converged, no_excess)
            verdict = Verdict(
                verdict.feasible & more.feasible,
                verdict.violation + more.violation,
                verdict.strict_violation + more.strict_violation,
            )
        return self.costs(vm, watts), verdict

    def costs(self, vm: Float[Any, "watched flow"], watts: Float[Any, " flow"]) -> dict[str, Any]:
        return {
            "loss": watts / 1e3,
            "vd": abs(vm - 1).sum(axis=0),
            "ivd": abs(vm - self.band.given.reshape(len(vm), -1)).sum(axis=0),
        }
