"""The control ``vg``: a generator's voltage set-point."""

from dataclasses import dataclass

import numpy as np

from jaxorpd.grid.dispatch.device import ControlEntry, NodeDevice, Offer, check_per_unit
from jaxorpd.grid.dispatch.inputs import Inputs
from jaxorpd.grid.network import USUAL_BAND, Network


@dataclass(frozen=True)
class VoltageControl(NodeDevice):
    """The set-point of a PV or slack node, in pu."""

    prefix, label, field, mark = "vg", "generator voltage", "vm", "voltage"

    def wire(self, row: int, inputs: Inputs) -> None:
        inputs.set_point(row, self.node)

    def range_for(self, offer: Offer, entry: ControlEntry, network: Network) -> tuple[float, float]:
        """By default the bus's own limits, or the usual band where those are as good as none."""
        lower, upper = (float(v[self.node]) for v in (network.nodes.vm_min, network.nodes.vm_max))
        if not lower > 0:
            lower = min(USUAL_BAND[0], offer.initial, upper if upper > 0 else np.inf)
        if not upper < 2:
            upper = max(USUAL_BAND[1], offer.initial, lower)
        if offer.lower is not None and not {"min", "max"} & set(entry):  # the network pins it
            lower = upper = min(max(offer.lower, lower), upper)
        return super().range_for(offer._replace(lower=lower, upper=upper), entry, network)

    def check(self, offer: Offer) -> None:
        check_per_unit(self.control)
