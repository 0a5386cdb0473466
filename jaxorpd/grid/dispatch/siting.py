"""The new units that a study may site and size, and the switches that it may open.

The kernels know only inputs that are linear in one number each. So a candidate is expanded: below
its controls stand the power at every possible site, and whether each switch is open.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxorpd.grid.dispatch.device import Edit
from jaxorpd.grid.dispatch.inputs import Inputs
from jaxorpd.grid.network import ElementId, Network
from jaxorpd.problem.controls import Control, Unit, Vector
from jaxorpd.problem.point import CONTROL_TOLERANCE
from jaxorpd.problem.radial import Radial
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import STRICT_SHARE

DG, CAPACITOR = "dg", "cap"
_LEAST_SQUARE = 1e-24  # keeps the slope of Q finite at a power factor of 1


class NewUnit(NamedTuple):
    """A generator or capacitor to add to the user's network."""

    kind: str
    bus: ElementId
    mw: float
    mvar: float  # supplied; by a capacitor, at 1 pu


@dataclass(frozen=True)
class Fleet:
    """The new units of one kind."""

    kind: str
    nodes: Int[np.ndarray, " site"]
    units: tuple[Unit, ...]  # a unit's `others` hold its power factor, if that is a control
    q_per_p: float = 0.0  # of a generator; with a power factor to choose, only its sign counts
    most_total: float = np.inf  # MW

    @property
    def total_tolerance(self) -> float:
        """The MW by which the total may pass its limit, so that rounded sizes are feasible."""
        return CONTROL_TOLERANCE * len(self.units) / STRICT_SHARE

    def sizes(self, x: Any) -> list[list[Any]]:
        """Each unit's size, and for generators that give Q, each one's Q. Works in casadi too."""
        sizes = [x[unit.size] for unit in self.units]
        ratios = [
            np.sign(self.q_per_p) * _tangent(x[unit.others[0]]) if unit.others else self.q_per_p
            for unit in self.units
        ]
        reactive = [size * ratio for size, ratio in zip(sizes, ratios, strict=True)]
        return [sizes, reactive] if self.q_per_p else [sizes]

    def wire(self, inputs: Inputs, base_mva: float) -> None:
        """Take a row for each possible site, for each of the lists that ``sizes`` gives."""
        if self.kind == CAPACITOR:
            inputs.shunt(inputs.new_rows(len(self.nodes)), self.nodes, 1j / base_mva, 0.0)
            return
        for power in (1, 1j) if self.q_per_p else (1,):
            inputs.injection(inputs.new_rows(len(self.nodes)), self.nodes, power / base_mva, 0.0)


@dataclass(frozen=True)
class Switching:
    """The switches on loops. The network has them all closed, and their controls are the last."""

    radial: Radial
    branches: Int[np.ndarray, " switch"]
    when_open: Complex[np.ndarray, "switch 2 2"]  # a line that is open at one end is still charged


@dataclass(frozen=True)
class SitingAndSwitching:
    """The controls that choose sites, sizes and open switches. Most studies have none."""

    controls: tuple[Control, ...] = ()
    fleets: tuple[Fleet, ...] = ()
    switching: Switching | None = None

    def wire(self, inputs: Inputs, base_mva: float) -> None:
        """Take the rows that ``expanded`` adds."""
        for fleet in self.fleets:
            fleet.wire(inputs, base_mva)
        if self.switching:
            branches = self.switching.branches
            inputs.branch_change(inputs.new_rows(len(branches)), branches, self.switching.when_open)

    def expanded(self, x: Float[Any, "control pop"]) -> Float[Any, "row pop"]:
        """The controls, then the size at each possible site, and then 1 for each open switch."""
        xp, rows = namespace(x), [x]
        for fleet in self.fleets:
            sites = np.arange(len(fleet.nodes))[:, None]
            at = [xp.round(xp.clip(x[u.site], 0, len(sites) - 1)) == sites for u in fleet.units]
            for sizes in fleet.sizes(x):
                rows.append(sum(here * size for here, size in zip(at, sizes, strict=True)))
        if self.switching:
            radial = self.switching.radial
            rows.append(radial.are_open(x[-radial.count :]).astype(float))
        return xp.concatenate(rows)

    def edits(self, x: Vector, controls: Sequence[Control], network: Network) -> list[Edit]:
        """The units to add and the switches to open. ``controls`` are all those of ``x``."""
        edits, bus_named = [], {str(bus): bus for bus in network.buses.ids}
        for fleet in self.fleets:
            for unit, size, *reactive in zip(fleet.units, *fleet.sizes(x), strict=True):
                site = controls[unit.site]
                bus = bus_named[str(site.choices[round(np.clip(x[unit.site], 0, site.upper))])]
                mw, mvar = (size, sum(reactive)) if fleet.kind == DG else (0, size)
                if size:
                    # Rounding removes the trace of Q that _LEAST_SQUARE leaves.
                    new = NewUnit(fleet.kind, bus, float(mw), round(float(mvar), 10))
                    edits.append(Edit("new_unit", site.parts.prefix, new))
        if self.switching:
            radial = self.switching.radial
            edits += [Edit("open", name, True) for name in radial.named(x[-radial.count :])]
        return edits


def _tangent(power_factor: Any) -> Any:
    square = 1 - power_factor**2
    return (square * (square > 0) + _LEAST_SQUARE) ** 0.5 / power_factor
