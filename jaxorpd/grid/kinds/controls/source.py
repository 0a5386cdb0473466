"""The control ``q``: the Q of storage, or of a generator that holds no voltage."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxorpd.grid.dispatch.device import ControlEntry, NodeDevice, Offer
from jaxorpd.grid.dispatch.inputs import Inputs
from jaxorpd.grid.network import FixedOutput, Network

_SAME_MVAR = 1e-9


class NoRange(ValueError):
    """Neither the network nor the study limits a source's Q."""


@dataclass(frozen=True)
class SourceControl(NodeDevice):
    """The Q of a reactive source, in Mvar with the element's own sign."""

    prefix, label, field, mark = "q", "reactive source", "q", "shunt"

    power: complex  # the pu that each Mvar injects
    of_generators: bool = False  # it is the total Q of the network's generators at that node

    def wire(self, row: int, inputs: Inputs) -> None:
        inputs.injection(row, self.node, self.power, self.control.initial)
        if self.of_generators:
            inputs.generator_q(row, self.node)

    @classmethod
    def name_for(cls, output: FixedOutput) -> str:
        """The name of the control that would move an output, or nothing if none could."""
        return f"{cls.prefix}:{output.where}" if output.is_source else ""

    @classmethod
    def offers(cls, network: Network, outputs: Iterable[FixedOutput]) -> dict[str, Offer]:
        """An offer for each source. The generators at one MATPOWER bus are one source."""
        groups: dict[str, list[FixedOutput]] = {}
        for each in outputs:
            if each.is_source:
                groups.setdefault(cls.name_for(each), []).append(each)
        return {name: _offer(units, network.base_mva) for name, units in groups.items()}

    def range_for(self, offer: Offer, entry: ControlEntry, network: Network) -> tuple[float, float]:
        """A study can narrow a source's own limits, but never pass them."""
        assert offer.lower is not None and offer.upper is not None
        name = self.control.name
        lower, upper = entry.get("min", offer.lower), entry.get("max", offer.upper)
        if lower < offer.lower - _SAME_MVAR or upper > offer.upper + _SAME_MVAR:
            raise ValueError(
                f"{name} has Q limits of {offer.lower:g} to {offer.upper:g} Mvar in the network, "
                f"so it cannot range from {lower:g} to {upper:g}"
            )
        if "power_factor" in entry and lower <= upper:
            reach = offer.active * math.tan(math.acos(entry["power_factor"]))
            if reach < lower or upper < -reach:
                raise ValueError(
                    f"at {offer.active:g} MW, the power_factor allows {name} no more than "
                    f"{reach:.4g} Mvar either way, but its range is {lower:g} to {upper:g}"
                )
            lower, upper = max(lower, 0.0 - reach), min(upper, reach)
        if not math.isfinite(upper - lower):
            raise NoRange(
                f"{name} has no Q limits in the network, so give it a power_factor, "
                "or a min and max in Mvar"
            )
        return lower, upper


def _offer(units: list[FixedOutput], base_mva: float) -> Offer:
    first = units[0]
    make = partial(
        SourceControl,
        node=first.node,
        power=(1j if first.what == "qg" else -1j) / base_mva,
        of_generators=isinstance(first.where, int),
    )
    totals = np.sum([(u.value, u.lower, u.upper, abs(u.active)) for u in units], axis=0)
    value, lower, upper, active = (totals.round(12) + 0.0).tolist()
    return Offer(make, value, "Mvar", lower, upper, active=active)
