"""Reactive sources: generators that hold no voltage, and storage. Their Q can be a control."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxorpd.grid.case import RATING_MARGIN, Case, FixedOutput, Offer, some
from jaxorpd.grid.dispatch import GridControl, SourceControl
from jaxorpd.support.errors import notify

EVERY_SOURCE = "q:*"
_SAME_MVAR = 1e-9


class NoRange(ValueError):
    """Neither the network nor the study limits a source's Q."""


def control_name(output: FixedOutput) -> str:
    return f"q:{output.where}" if output.is_source else ""


def with_source_offers(case: Case, outputs: Sequence[FixedOutput]) -> Case:
    """The generators at one MATPOWER bus are one source."""
    groups: dict[str, list[FixedOutput]] = {}
    for each in outputs:
        if each.is_source:
            groups.setdefault(control_name(each), []).append(each)
    offers = {name: _offer(units, case.network.base_mva) for name, units in groups.items()}
    return replace(case, offers={**case.offers, **offers})


def _offer(units: list[FixedOutput], base_mva: float) -> Offer:
    first = units[0]
    place = partial(
        SourceControl,
        node=first.node,
        power=(1j if first.what == "qg" else -1j) / base_mva,
        of_generators=isinstance(first.where, int),
    )
    totals = np.sum([(u.value, u.lower, u.upper, abs(u.active)) for u in units], axis=0)
    value, lower, upper, active = (totals.round(12) + 0.0).tolist()
    return Offer(place, value, "Mvar", lower, upper, active=active)


def source_range(name: str, offer: Offer, asked: dict[str, Any]) -> tuple[float, float]:
    """A study can narrow a source's own limits, but never pass them."""
    assert offer.lower is not None and offer.upper is not None
    lower, upper = asked.get("min", offer.lower), asked.get("max", offer.upper)
    own = f"{name} has Q limits of {offer.lower:g} to {offer.upper:g} Mvar in the network"
    if lower < offer.lower - _SAME_MVAR or upper > offer.upper + _SAME_MVAR:
        raise ValueError(f"{own}, so it cannot range from {lower:g} to {upper:g}")
    if "power_factor" in asked and lower <= upper:
        reach = offer.active * math.tan(math.acos(asked["power_factor"]))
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


def unchecked_ratings(
    outputs: Sequence[FixedOutput], controls: Sequence[GridControl]
) -> tuple[str, ...]:
    """Of the sources whose range reaches beyond their apparent power."""
    reach = {c.control.name: max(-c.control.lower, c.control.upper) for c in controls}
    beyond = [
        each.where
        for each in outputs
        if control_name(each) in reach
        and math.hypot(each.active, reach[control_name(each)]) > each.rating * RATING_MARGIN
    ]
    if not beyond:
        return ()
    notify(
        f"{some(beyond)}: the range of Q reaches beyond sn_mva, which is no limit, as in "
        "pandapower. To keep within it, give a narrower min and max under [controls]"
    )
    return (f"sn_mva of {some(beyond, 3)} under control",)
