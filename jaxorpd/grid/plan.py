"""What a study may build or switch, and the values that follow from its controls.

The kernels know only devices that are linear in one number each. So a candidate is expanded: below
its controls stand the power at every possible site, and whether each switch is open.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxorpd.problem.controls import Unit
from jaxorpd.problem.radial import Radial
from jaxorpd_kernels.arrays import namespace

DG, CAPACITOR = "dg", "cap"
_LEAST_SQUARE = 1e-24  # keeps the slope of Q finite at a power factor of 1


class Fleet(NamedTuple):
    """The new units of one kind."""

    kind: str
    nodes: Int[np.ndarray, " site"]
    units: tuple[Unit, ...]  # a unit's `others` hold its power factor, if that is a control
    q_per_p: float = 0.0  # of a generator; with a power factor to choose, only its sign counts
    most_total: float = np.inf  # MW

    @property
    def has_q(self) -> bool:
        return bool(self.q_per_p)

    def sizes(self, x: Any) -> list[list[Any]]:
        """Each unit's size, and for generators that give Q, each one's Q. Also in casadi."""
        sizes = [x[unit.size] for unit in self.units]
        ratios = [
            np.sign(self.q_per_p) * _tangent(x[unit.others[0]]) if unit.others else self.q_per_p
            for unit in self.units
        ]
        reactive = [size * ratio for size, ratio in zip(sizes, ratios, strict=True)]
        return [sizes, reactive] if self.has_q else [sizes]


class Switching(NamedTuple):
    """The network has every switch closed. Their controls are the study's last."""

    radial: Radial
    branches: Int[np.ndarray, " switch"]
    when_open: Complex[np.ndarray, "switch 2 2"]  # a line that is open at one end is still charged


@dataclass(frozen=True)
class Plan:
    fleets: tuple[Fleet, ...] = ()
    switching: Switching | None = None

    @property
    def units(self) -> tuple[Unit, ...]:
        return tuple(unit for fleet in self.fleets for unit in fleet.units)

    def site_rows(self, controls: int) -> list[tuple[Fleet, int, Int[np.ndarray, " site"]]]:
        """Where an expanded candidate has each fleet's sizes, as part 0, and its Q, as part 1."""
        blocks = [(fleet, part) for fleet in self.fleets for part in range(1 + fleet.has_q)]
        starts = controls + np.cumsum([0, *(len(fleet.nodes) for fleet, _ in blocks)])
        return [(*block, np.arange(*starts[k : k + 2])) for k, block in enumerate(blocks)]

    def switch_rows(self, controls: int) -> Int[np.ndarray, " switch"]:
        first = controls + sum(len(rows) for *_, rows in self.site_rows(controls))
        return first + np.arange(len(self.switching.branches) if self.switching else 0)

    def expanded(self, x: Float[Any, "control pop"]) -> Float[Any, "row pop"]:
        xp, rows = namespace(x), [x]
        for fleet in self.fleets:
            sites = np.arange(len(fleet.nodes))[:, None]
            at = [
                xp.round(xp.clip(x[unit.site], 0, len(sites) - 1)) == sites for unit in fleet.units
            ]
            for sizes in fleet.sizes(x):
                rows.append(sum(here * size for here, size in zip(at, sizes, strict=True)))
        if self.switching:
            radial = self.switching.radial
            rows.append(radial.are_open(x[-radial.count :]).astype(float))
        return xp.concatenate(rows)


def _tangent(power_factor: Any) -> Any:
    square = 1 - power_factor**2
    return (square * (square > 0) + _LEAST_SQUARE) ** 0.5 / power_factor
