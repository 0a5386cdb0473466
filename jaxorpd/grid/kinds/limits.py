"""The limits that a dispatch must keep, or only reports.

The terminal and the reports read these definitions, so this file imports no JAX.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.network import PQ, PV, SLACK, ElementId
from jaxorpd.problem.point import CONTROL_TOLERANCE, LimitLabel

if TYPE_CHECKING:
    from jaxorpd.grid.dispatch.definition import Dispatch
    from jaxorpd.grid.kinds.quantities import Indices, Quantities, Values

VOLTAGE_TOLERANCE = 1e-4  # pu
ANGLE_TOLERANCE = np.deg2rad(1e-2)
_NO_LIMITS = np.array([-np.inf, np.inf])[:, None, None]


class Bounds(NamedTuple):
    """The elements that a limit applies to, and its two bounds in pu or radians.

    Each bound is one number, an array by element, or an array by element and variant. It is
    infinite where there is no limit.
    """

    at: Int[np.ndarray, " element"]  # nodes, branches or ends, for the kind's `values`
    where: Sequence[ElementId]  # how a violation names each element
    lower: Any = -np.inf
    upper: Any = np.inf
    tolerance: float | None = None  # by default that of a power: 0.01 MVA, or 1 % of a small limit
    enforced: Any = True  # or only reported; one flag, or an array by element


class LimitKind(NamedTuple):
    """A limit on one quantity. Its violations are called ``<name>_min`` and ``<name>_max``."""

    name: str
    label: LimitLabel  # its unit must be one that flow/constraints.py can convert from pu
    bounds: Callable[[Dispatch], Bounds | None]  # None if the study has no such limit
    values: Callable[[Quantities, Indices], Values]  # given the elements' `at`
    # Its words in a study's summary, with {key} for a key under [limits]. They are empty if
    # setup/summary.py has a sentence of its own.
    listed_as: str
    has_sides: bool = True  # otherwise a violation is called by the name alone
    penalised: bool = False  # its excess adds to the objective `weighted`
    of_controls_alone: bool = False  # so that it is the same in every condition
    uses_lindex: bool = False


def _at_nodes(
    dispatch: Dispatch, chosen: Any, band: Float[np.ndarray, "2 node variant"], **options: Any
) -> Bounds:
    """Bounds at the nodes that a mask or an array of indices chooses."""
    nodes = np.arange(band.shape[1])[chosen]
    names = [dispatch.bus_of_node.get(node, f"node {node}") for node in nodes.tolist()]
    return Bounds(nodes, names, *band[:, nodes], **options)


def _load_voltages(dispatch: Dispatch) -> Bounds:
    band = np.where(dispatch.node_kinds == PQ, dispatch.voltage_limits, _NO_LIMITS)
    return _at_nodes(dispatch, dispatch.load_nodes, band, tolerance=VOLTAGE_TOLERANCE)


def _generator_band(dispatch: Dispatch) -> tuple[np.ndarray, np.ndarray]:
    """The voltage limits of PV and slack nodes, and which of them a condition has narrowed."""
    band = np.where(dispatch.node_kinds != PQ, dispatch.voltage_limits, _NO_LIMITS)
    outward = np.sign(_NO_LIMITS)
    return band, outward * band < outward * dispatch.voltage_limits[..., :1]


def _released_voltages(dispatch: Dispatch) -> Bounds:
    """A set-point is checked as a control, so only PV-to-PQ switching or a condition needs more."""
    band, is_narrowed = _generator_band(dispatch)
    may_switch = dispatch.enforce_q_limits & (dispatch.network.nodes.kind == PV)
    chosen = is_narrowed.any(axis=(0, 2)) | may_switch
    return _at_nodes(dispatch, chosen, band, tolerance=CONTROL_TOLERANCE)


def _fixed_voltages(dispatch: Dispatch) -> Bounds:
    """A set-point that is no control is only reported, since no search can mend it."""
    band, is_narrowed = _generator_band(dispatch)
    band = np.where(is_narrowed, dispatch.voltage_limits[..., :1], band)
    chosen = (dispatch.network.nodes.kind != PQ) & (dispatch.inputs.set_points < 0)
    return _at_nodes(dispatch, chosen, band, tolerance=VOLTAGE_TOLERANCE, enforced=False)


def _generator_q(dispatch: Dispatch) -> Bounds:
    kind = dispatch.network.nodes.kind
    band = np.where(dispatch.node_kinds != PQ, dispatch.q_limits, _NO_LIMITS)
    enforced = (kind == PV) | dispatch.limits["slack_q"]
    return _at_nodes(dispatch, kind != PQ, band, enforced=enforced[kind != PQ])


def _slack_p(dispatch: Dispatch) -> Bounds:
    band = dispatch.by_variant(
        lambda each: [each.node_sums(each.generators.p_min), each.node_sums(each.generators.p_max)]
    )
    is_slack = dispatch.network.nodes.kind == SLACK
    return _at_nodes(dispatch, is_slack, band, enforced=dispatch.limits["slack_p"])


def _new_generation(dispatch: Dispatch) -> Bounds | None:
    base = dispatch.network.base_mva
    for place, fleet in enumerate(dispatch.siting.fleets):
        if fleet.most_total < np.inf:
            upper, tolerance = fleet.most_total / base, fleet.total_tolerance / base
            return Bounds(np.array([place]), ["total"], upper=upper, tolerance=tolerance)
    return None


def _total_size(flow: Quantities, fleets: Indices) -> Values:
    sizes = np.array([unit.size for unit in flow.dispatch.siting.fleets[fleets[0]].units])
    return flow.total(flow.controls(sizes)) / flow.base_mva


def _ratings(dispatch: Dispatch) -> Bounds:
    branches = dispatch.network.branches
    live = branches.live
    rating = dispatch.by_variant(lambda each: each.branches.rating[live].ravel())
    ends = np.arange(2 * len(live)).reshape(2, -1).T.ravel()  # branch by branch, as the ratings go
    names = [branches.ids[k] for k in live.repeat(2)]
    return Bounds(ends, names, upper=rating, enforced=dispatch.limits["branches"])


def _angles(dispatch: Dispatch) -> Bounds | None:
    branches = dispatch.network.branches
    if branches.angle_limits is None:
        return None
    every, (lower, upper) = np.arange(len(branches.ids)), branches.angle_limits.T
    return Bounds(every, branches.ids, lower, upper, ANGLE_TOLERANCE, dispatch.limits["branches"])


def _angle_across(flow: Quantities, branches: Indices) -> Values:
    """An open branch has no limit, so it counts as at the allowed angle that is nearest to 0."""
    assert flow.network.branches.angle_limits is not None
    return flow.angle(branches, np.clip(0, *flow.network.branches.angle_limits[branches].T))


_RANGE = "out of range"
_VM = LimitLabel("voltage at bus {}", "pu", "voltage", "voltages", _RANGE)
_QG = LimitLabel("generator Q at bus {}", "Mvar", "generator's Q", "generators' Q", _RANGE)
_PG = LimitLabel("generator P at bus {}", "MW", "generator's P", "generators' P", _RANGE)
_DG = LimitLabel("the new generators' {}", "MW")
_MVA = LimitLabel("flow in branch {}", "MVA", "branch", "branches", "overloaded")
_ANGLE = LimitLabel("angle across branch {}", "degrees", "branch angle", "branch angles", _RANGE)

# Seeded results depend on this order, so a new kind goes last.
LIMITS = (
    LimitKind("vm", _VM, _load_voltages, lambda flow, at: flow.vm(at), "", penalised=True),
    LimitKind("vm", _VM, _released_voltages, lambda f, at: f.released_vm(at), "", penalised=True),
    LimitKind("vm", _VM, _fixed_voltages, lambda flow, at: flow.held_vm(at), ""),
    LimitKind("qg", _QG, _generator_q, lambda flow, at: flow.qg(at), "", penalised=True),
    LimitKind("pg", _PG, _slack_p, lambda flow, at: flow.pg(at), ""),
    LimitKind("dg", _DG, _new_generation, _total_size, "", of_controls_alone=True),
    LimitKind(
        "branch_mva",
        _MVA,
        _ratings,
        lambda flow, at: flow.branch_load(at),
        "branch ratings",
        has_sides=False,
    ),
    LimitKind("angle", _ANGLE, _angles, _angle_across, "branch angles"),
)
# Storage and loads have limits too. No control moves them, so setup/outputs.py checks them once.
LABELS = {kind.name: kind.label for kind in LIMITS} | {
    "pd": LimitLabel("P drawn by {}", "MW", "load's P", "loads' P", _RANGE),
    "qd": LimitLabel("Q drawn by {}", "Mvar", "load's Q", "loads' Q", _RANGE),
}
