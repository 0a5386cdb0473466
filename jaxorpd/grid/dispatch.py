"""What a dispatch study is made of: a network, the controls on it, and which limits count."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxorpd.grid.conditions.arrays import Conditions
from jaxorpd.grid.network import ElementId, Network
from jaxorpd.grid.plan import DG, Plan
from jaxorpd.problem.controls import Control
from jaxorpd.problem.point import Violation
from jaxorpd.problem.study import Table


@dataclass(frozen=True)
class VoltageControl:
    """The set-point of a PV or slack node, in pu."""

    control: Control
    node: int


@dataclass(frozen=True)
class TapControl:
    """An ideal transformer of ratio ``offset + slope * x`` at one end of a branch.

    With t the ratio at x over the ratio at ``control.initial``, the branch sees that end's
    voltage divided by t. A MATPOWER tap is the default; a tap position needs both figures.
    """

    control: Control
    branch: int
    end: int = 0  # 0 for the from end, 1 for the to end
    offset: complex = 0.0
    slope: complex = 1.0
    followers: tuple["TapControl", ...] = ()  # other taps, which take the same value


@dataclass(frozen=True)
class ShuntControl:
    """Adds ``admittance * (x - control.initial)`` to a node's shunt, in pu."""

    control: Control
    node: int
    admittance: complex


@dataclass(frozen=True)
class SourceControl:
    """Adds ``power * (x - control.initial)`` to what a node injects, in pu."""

    control: Control
    node: int
    power: complex
    of_generators: bool = False  # x is the total Q of the network's generators at that node


@dataclass(frozen=True)
class PlanControl:
    """A new unit's size, site or power factor, or an open switch. The plan says what it does."""

    control: Control


Device = VoltageControl | TapControl | ShuntControl | SourceControl
GridControl = Device | PlanControl


class NewUnit(NamedTuple):
    name: str
    kind: str
    bus: ElementId
    mw: float
    mvar: float  # supplied; by a capacitor, at 1 pu


class Setting(NamedTuple):
    """All that one candidate changes in the user's network."""

    values: Mapping[str, float]  # by the name of each voltage, tap, shunt or source
    units: Sequence[NewUnit] = ()
    opened: Collection[str] = ()  # the study's other switches are closed


class Extra(NamedTuple):
    """A control that the study could turn on."""

    what: str
    entry: str  # the line or the table of a study file that does it


class Source(Protocol):
    """The user's network in its own format. It can be pickled."""

    @property
    def labels(self) -> Mapping[str, Table]:
        """The columns that identify each of the "buses", "generators" and "branches"."""

    def coordinates(self) -> Mapping[ElementId, tuple[float, float]]:
        """The x and y of each bus that the file places."""

    def export(
        self, setting: Setting, vm: list[float], va_deg: list[float], qg: list[float]
    ) -> dict[str, str]:
        """Text by file name, with a setting applied and the solved voltage of each bus stored.

        ``qg`` tells how the generators at a bus share the Q that a setting gives them.
        """


@dataclass(frozen=True)
class Dispatch:
    """The network holds every control at its initial value, and the voltage and Q limits."""

    name: str
    network: Network
    controls: tuple[GridControl, ...]
    source: Source
    title: str = ""
    summary: tuple[str, ...] = ()
    objectives: tuple[str, ...] = ("loss",)
    vd_reference: float = 1.0  # pu
    weights: tuple[float, float, float] = (1.0, 0.0, 100.0)  # of loss, vd, lindex in `weighted`
    enforce_q_limits: bool = False  # by PV-to-PQ switching, instead of as constraints
    limit_slack_q: bool = True
    limit_slack_p: bool = False  # limits that are not enforced are still reported
    limit_branches: bool = False  # their ratings and their angle limits
    # Of outputs that no control moves, so every point has them.
    fixed_violations: tuple[Violation, ...] = ()
    fixed_unenforced: tuple[Violation, ...] = ()
    unchecked: tuple[str, ...] = ()  # limits in the network that no point is tested against
    start: tuple[float, ...] = ()  # where to search from, if the network as given diverges
    best_known: Mapping[str, float] = field(default_factory=dict)
    extras: tuple[Extra, ...] = ()
    plan: Plan | None = None
    conditions: Conditions | None = None

    @property
    def devices(self) -> list[tuple[int, Device]]:
        """The network's own that the controls set, each with the place of its control."""
        return [
            (k, device)
            for k, each in enumerate(self.controls)
            if not isinstance(each, PlanControl)
            for device in (each, *(each.followers if isinstance(each, TapControl) else ()))
        ]

    def caveats(self, unenforced: Sequence[Violation]) -> dict[str, Any]:
        """For a point's details: what no search can mend, and what is not enforced."""
        given = {"unmendable": len(self.fixed_violations), "unchecked": list(self.unchecked)}
        reported = [each.to_dict() for each in (*self.fixed_unenforced, *unenforced)]
        return {key: value for key, value in given.items() if value} | {"unenforced": reported}

    def setting(self, x: Float[np.ndarray, " control"]) -> Setting:
        values = {each.control.name: float(x[k]) for k, each in self.devices}
        plan, units = self.plan or Plan(), []
        bus_named = {str(bus): bus for bus in self.network.buses.ids}
        for fleet in plan.fleets:
            for unit, size, *reactive in zip(fleet.units, *fleet.sizes(x), strict=True):
                site = self.controls[unit.site].control
                bus = bus_named[str(site.choices[round(np.clip(x[unit.site], 0, site.upper))])]
                mw, mvar = (size, sum(reactive)) if fleet.kind == DG else (0, size)
                name = site.name.partition(":")[0]
                # At a power factor of 1, what is left of Q is only the guard of its slope.
                new = NewUnit(name, fleet.kind, bus, float(mw), round(float(mvar), 10))
                units += [new] * bool(size)
        radial = plan.switching and plan.switching.radial
        return Setting(values, units, radial.named(x[-radial.count :]) if radial else ())
