"""The control ``tap``: a transformer's ratio, or the position of its tap changer."""

import math
from dataclasses import dataclass
from typing import Self

from jaxorpd.grid.dispatch.device import ControlEntry, Device, Offer, check_per_unit
from jaxorpd.grid.dispatch.inputs import Inputs
from jaxorpd.grid.network import Network


@dataclass(frozen=True)
class TapControl(Device):
    """An ideal transformer of ratio ``offset + slope * x`` at one end of a branch.

    The defaults suit a MATPOWER tap, whose x is the ratio. A tap position needs both figures.
    """

    prefix, label, field, mark = "tap", "tap", "tap", "tap"

    branch: int
    end: int = 0  # 0 for the from end, 1 for the to end
    offset: complex = 0.0
    slope: complex = 1.0
    followers: tuple[Self, ...] = ()  # other taps, which take the same value

    def wire(self, row: int, inputs: Inputs) -> None:
        # The branch's admittances hold the ratio as given, so only the change from it counts.
        given = self.offset + self.slope * (self.control.initial or 0.0)
        inputs.tap(row, self.branch, self.end, self.offset / given, self.slope / given)

    def nodes(self, network: Network) -> tuple[int, ...]:
        return tuple(network.branches.nodes[self.branch].tolist())

    @property
    def members(self) -> tuple[Self, ...]:
        return self, *self.followers

    def range_for(self, offer: Offer, entry: ControlEntry, network: Network) -> tuple[float, float]:
        ends, name = super().range_for(offer, entry, network), self.control.name
        if offer.whole_steps and offer.lower is None and not {"min", "max"} <= set(entry):
            raise ValueError(
                f"the network gives no range for {name}, so give its min and max position"
            )
        return ends

    def check(self, offer: Offer) -> None:
        if offer.whole_steps:
            self._check_positions(offer)
        else:
            check_per_unit(self.control)
        for end in (self.control.lower, self.control.upper):
            if (self.offset + self.slope * end).real <= 0:
                raise ValueError(f"{self.control.name} has no positive ratio at position {end:g}")

    def _check_positions(self, offer: Offer) -> None:
        name, lower, upper = self.control.name, self.control.lower, self.control.upper
        first = math.floor(lower) if offer.lower is None else offer.lower
        last = upper if offer.upper is None else offer.upper
        if lower < first or upper > last:
            raise ValueError(
                f"{name} is a position from {first:g} to {last:g}, "
                f"so it cannot range from {lower:g} to {upper:g}"
            )
        if self.control.step and (self.control.step % 1 or (lower - first) % 1):
            raise ValueError(f"{name} is a position, so its min and step must be whole numbers")
