"""What a search needs to know of each power flow. In NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.planning.voltage_limits import TOLERANCE, Band, voltage_band
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import Verdict, judge
from jaxorpd_kernels.three_phase.devices import across, squared

Judged = tuple[dict[str, Float[Any, "*flow"]], Verdict]


class Judge(NamedTuple):
    band: Band
    enforces_voltage: bool

    @classmethod
    def of(cls, planning: Planning) -> "Judge":
        return cls(voltage_band(planning), planning.settings.limits.voltage)

    def __call__(
        self,
        voltages: Complex[Any, "node flow"],  # the last node is the earth
        watts: Float[Any, " flow"],
        converged: Bool[Any, " flow"],
    ) -> Judged:
        xp, band = namespace(voltages), self.band
        served = across(voltages, np.stack([band.nodes, band.references]))
        vm = xp.sqrt(squared(served)) * (1 / band.base_volts[:, None])
        limited = slice(None if self.enforces_voltage else 0)
        limits = band.lower[limited], band.upper[limited], np.full(1, TOLERANCE)
        return self.costs(vm, watts), judge(vm[limited], *limits, converged, xp.zeros_like(watts))

    def costs(self, vm: Float[Any, "watched flow"], watts: Float[Any, " flow"]) -> dict[str, Any]:
        return {
            "loss": watts / 1e3,
            "vd": abs(vm - 1).sum(axis=0),
            "ivd": abs(vm - self.band.given[:, None]).sum(axis=0),
        }
