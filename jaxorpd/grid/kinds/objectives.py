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


_KINDS = (
    ObjectiveKind("loss", "Loss", "MW", "sum", lambda flow: flow.loss),
    ObjectiveKind("vd", "Voltage deviation", "pu", "abs", lambda flow: flow.deviation),
    ObjectiveKind("lindex", "L-index", "", "max", lambda flow: flow.lindex, uses_lindex=True),
    ObjectiveKind("vd2", "Squared voltage deviation", "pu²", "sum", lambda flow: flow.deviation**2),
    ObjectiveKind(WEIGHTED, "Weighted sum", "", "sum", None),
)
OBJECTIVES = {kind.name: kind for kind in _KINDS}
# `evaluate` gives these unless it is told names. Any other is computed only if it is named.
UNASKED = (*STANDARD, "vd2", WEIGHTED, WORST_LINDEX)
