"""The control ``qc``: the size of a shunt capacitor or reactor."""

from dataclasses import dataclass

from jaxorpd.grid.dispatch.device import ControlEntry, NodeDevice, Offer
from jaxorpd.grid.dispatch.inputs import Inputs
from jaxorpd.grid.network import Network


@dataclass(frozen=True)
class ShuntControl(NodeDevice):
    """A shunt at a node, in Mvar at 1 pu. A capacitor is positive."""

    prefix, label, field, mark = "qc", "shunt", "shunt", "shunt"

    admittance: complex  # pu for each Mvar

    def wire(self, row: int, inputs: Inputs) -> None:
        inputs.shunt(row, self.node, self.admittance, self.control.initial)

    def range_for(self, offer: Offer, entry: ControlEntry, network: Network) -> tuple[float, float]:
        lower, upper = super().range_for(offer, entry, network)
        if not offer.by_default and lower == upper and not {"min", "max"} & set(entry):
            raise ValueError(
                f"{self.control.name} is a new shunt, so give its max (or min, for a reactor) "
                "in Mvar"
            )
        return lower, upper
