"""What a dispatch study is made of: a network, the controls on it, and which limits count."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from jaxorpd.grid.network import ElementId, Network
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


GridControl = VoltageControl | TapControl | ShuntControl | SourceControl


class Extra(NamedTuple):
    """A control that the study could turn on."""

    what: str
    entry: str  # the line under [controls] that does it


class Source(Protocol):
    """The user's network in its own format. It can be pickled."""

    @property
    def labels(self) -> Mapping[str, Table]:
        """The columns that identify each of the "buses", "generators" and "branches"."""

    def coordinates(self) -> Mapping[ElementId, tuple[float, float]]:
        """The x and y of each bus that the file places."""

    def export(
        self, settings: Mapping[str, float], vm: list[float], va_deg: list[float], qg: list[float]
    ) -> dict[str, str]:
        """Text by file name, with settings applied and the solved voltage of each bus stored.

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

    @property
    def devices(self) -> list[tuple[int, GridControl]]:
        """All that the controls set, each with the place of its control."""
        return [
            (k, device)
            for k, each in enumerate(self.controls)
            for device in (each, *(each.followers if isinstance(each, TapControl) else ()))
        ]
