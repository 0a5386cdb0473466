"""What every kind of control must define, and the edits that write it into a user's network."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from jaxorpd.grid.dispatch.inputs import Inputs
from jaxorpd.grid.network import FixedOutput, Network
from jaxorpd.problem.controls import Control

ControlEntry = Mapping[str, Any]  # what a study file says of one control, such as its min


class Edit(NamedTuple):
    """One change to the user's network, in terms that hold for every file format."""

    field: str  # vm, tap, shunt, q, new_unit or open
    element: str  # as the network's reader names it: 6-9, or trafo.0
    value: Any


def by_field(edits: Iterable[Edit], *fields: str) -> list[dict[str, Any]]:
    """For each field that a writer knows, the values by element. Any other field is refused."""
    groups: dict[str, dict[str, Any]] = {field: {} for field in fields}
    for field, element, value in edits:
        if field not in groups:
            raise NotImplementedError(f"this format's writer cannot set the {field} of {element}")
        groups[field][element] = value
    return list(groups.values())


class Offer(NamedTuple):
    """A control that a study may choose, with the range that the network gives it."""

    make: Callable[[Control], "Device"]
    initial: float
    unit: str
    lower: float | None = None
    upper: float | None = None
    step: float = 0.0
    by_default: bool = True  # otherwise it is a control only if a study names it
    whole_steps: bool = False  # it is a position of a real device, with nothing between or beyond
    remark: str = ""  # for the summary of a study that has this control
    active: float = 0.0  # a reactive source's MW, from which a power factor gives its range


@dataclass(frozen=True)
class Device(ABC):
    """An element of the network that a control sets. Each kind of control is a subclass."""

    prefix: ClassVar[str]  # of the control's name, as in tap:6-9
    label: ClassVar[str]  # a noun for a study's summary
    field: ClassVar[str]  # what its edits set
    mark: ClassVar[str] = "other"  # how a map draws it

    control: Control

    @abstractmethod
    def wire(self, row: int, inputs: Inputs) -> None:
        """Say what the control's value, in that row of the inputs, does to the power flow."""

    @abstractmethod
    def nodes(self, network: Network) -> tuple[int, ...]:
        """The node that it is at, or the two that it is between."""

    def edits(self, value: float) -> list[Edit]:
        """The changes that give the user's network this value."""
        return [Edit(self.field, self.control.parts.target, value)]

    @classmethod
    def offers(cls, network: Network, outputs: Iterable[FixedOutput]) -> dict[str, Offer]:
        """Controls of this kind by name, beyond those that the network's reader offers."""
        return {}

    def range_for(self, offer: Offer, entry: ControlEntry, network: Network) -> tuple[float, float]:
        """The control's min and max in a study. Raises ValueError for an entry that cannot hold."""
        if "power_factor" in entry:
            name = self.control.name
            raise ValueError(f"{name} takes no power_factor, which is for a source under q:")
        return entry.get("min", offer.lower or 0.0), entry.get("max", offer.upper or 0.0)

    def check(self, offer: Offer) -> None:  # noqa: B027 (most kinds take any range)
        """Raise ValueError if the control's final range or step does not suit the device."""

    @property
    def members(self) -> tuple[Self, ...]:
        """This device, and any others that take the same value."""
        return (self,)


@dataclass(frozen=True)
class NodeDevice(Device):
    """A device at one node."""

    node: int

    def nodes(self, network: Network) -> tuple[int, ...]:
        return (int(self.node),)


def check_per_unit(control: Control) -> None:
    """Refuse a range of a voltage or a ratio that was given in kV or in percent."""
    name, lower, upper = control.name, control.lower, control.upper
    if not 0 < lower <= upper <= 10:
        raise ValueError(f"{name} is in pu, so it cannot range from {lower:g} to {upper:g}")
