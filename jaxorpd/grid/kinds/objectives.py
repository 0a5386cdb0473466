"""What a dispatch can minimise.

The command's help and the reports read these definitions, so this file imports no JAX or NumPy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from jaxorpd.grid.dispatch.definition import Dispatch
    from jaxorpd.grid.kinds.quantities import Quantities, Values

STANDARD = ("loss", "vd", "lindex")  # shown for every point, and the terms of `weighted`
WEIGHTED = "weighted"
WORST_LINDEX = "lindex_worst"  # the largest L-index in any condition that has a weight


class ObjectiveKind(NamedTuple):
    """An objective: smooth terms, and how they are reduced to one number."""

    name: str
    label: str  # its title in reports
    unit: str
    # The sum of the terms, the sum of their absolute values, or the largest, if it is above zero.
    # IPOPT needs to know, since it gives each kink a variable of its own.
    reduction: Literal["sum", "abs", "max"]
    terms: Callable[[Quantities], Values] | None  # None for `weighted`, which adds up others
    # Says why a study cannot have this objective, or gives nothing if it can.
    refusal: Callable[[Dispatch], str] = lambda dispatch: ""
    uses_lindex: bool = False


def _inverse_stability_indices(flow: Quantities) -> Values:
    """One over the voltage stability index of each branch of a radial network."""
    branches = flow.network.branches
    z = branches.impedance[branches.live[flow.ends % len(branches.live)], None]
    # Each end is taken as the receiving one, and `is_fed` keeps those that are.
    sending = (flow.vm(branches.end_nodes[flow.other_ends]) / flow.ratio(flow.other_ends)) ** 2
    p, q, r, x = -flow.branch_p(flow.ends), -flow.branch_q(flow.ends), z.real, z.imag
    index = sending**2 - 4 * (p * x - q * r) ** 2 - 4 * (p * r + q * x) * sending
    index *= flow.ratio(flow.ends) ** 4  # a transformer is seen from its receiving side
    return flow.is_fed / flow.xp.fmax(index, 1e-9)  # the floor keeps a collapse the worst value


def _unless_radial(dispatch: Dispatch) -> str:
    if dispatch.siting.switching or dispatch.network.is_radial:
        return ""
    return (
        "vsi_inverse is defined for radial networks, and this one is meshed. "
        'Minimise lindex instead, or let switches = "all" choose a radial state'
    )


_KINDS = (
    ObjectiveKind("loss", "Loss", "MW", "sum", lambda flow: flow.loss),
    ObjectiveKind("vd", "Voltage deviation", "pu", "abs", lambda flow: flow.deviation),
    ObjectiveKind("lindex", "L-index", "", "max", lambda flow: flow.lindex, uses_lindex=True),
    ObjectiveKind("vd2", "Squared voltage deviation", "pu²", "sum", lambda flow: flow.deviation**2),
    ObjectiveKind(WEIGHTED, "Weighted sum", "", "sum", None),
    ObjectiveKind("qloss", "Reactive loss", "Mvar", "sum", lambda f: f.series_q * f.base_mva),
    ObjectiveKind(
        "vsi_inverse", "1 / least VSI", "", "max", _inverse_stability_indices, _unless_radial
    ),
)
OBJECTIVES = {kind.name: kind for kind in _KINDS}
# `evaluate` gives these unless it is told names. Any other is computed only if it is named.
UNASKED = (*STANDARD, "vd2", WEIGHTED, WORST_LINDEX)
