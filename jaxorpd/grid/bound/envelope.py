"""The ranges that hold at every point that counts as feasible: each limit with its tolerance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.flow.constraints import constraints_of
from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.kinds.controls import ShuntControl, SourceControl, TapControl, VoltageControl
from jaxorpd.grid.network import PQ, PV, SLACK
from jaxorpd.problem.point import CONTROL_TOLERANCE
from jaxorpd_kernels.balanced.equations import TOLERANCE
from jaxorpd_kernels.balanced.schedule import Schedule

Ranges = Float[np.ndarray, "2 element"]  # the lower ends, and the upper ends

_CONTROLS = (VoltageControl, TapControl, ShuntControl, SourceControl)
_LIMITS = ("vm", "qg", "pg", "branch_mva", "angle")
_OUTWARD = np.array([[-1.0], [1.0]])
_MISMATCH_ROUND_OFF = 32 * np.finfo(float).eps  # of a node's admittances; Newton allows less


class NotCovered(Exception):
    """The relaxation does not cover the study. The message says why."""


class Envelope(NamedTuple):
    """The range of each quantity over all feasible points, in pu; infinite without a limit."""

    controls: Ranges
    vm: Ranges  # by node, as are the net injections
    p: Ranges
    q: Ranges
    rated: Int[np.ndarray, " rated"]  # among the live branches' from ends, and then their to ends
    rating: Float[np.ndarray, " rated"]
    angled: Int[np.ndarray, " angled"]  # branches
    angle: Ranges


def envelope_of(model: Model) -> Envelope:
    dispatch, equations = model.dispatch, model.equations
    check_controls(dispatch)
    limits = _enforced_limits(dispatch)
    kind, y = model.network.nodes.kind, equations.admittance

    def by_node(what: str) -> Ranges:
        ranges = _OUTWARD * np.full(len(kind), np.inf)
        at, given = limits[what]
        ranges[:, at] = given
        return ranges

    ends = [(each.lower, each.upper) for each in dispatch.controls]
    controls = np.transpose(ends) + _OUTWARD * CONTROL_TOLERANCE
    is_control = equations.set_point >= 0
    held = np.where(is_control, controls[:, equations.set_point], np.abs(equations.start))
    band = by_node("vm")
    # A generator that has switched is within its band, and one that has not at its set-point.
    has_q_limit = np.isfinite(dispatch.q_limits).any(axis=(0, 2))
    switches = dispatch.enforce_q_limits & (kind == PV) & has_q_limit
    either = [np.minimum(held[0], band[0]), np.maximum(held[1], band[1])]
    vm = np.maximum(np.where(kind == PQ, band, np.where(switches, either, held)), 0)

    admittances = np.bincount(y.rows, np.abs(y.values))
    mismatch = _OUTWARD * (2 * TOLERANCE + _MISMATCH_ROUND_OFF * admittances)
    scheduled = model.network.node_sums(model.network.generators.power.real)
    p, q = _injections(equations.schedule, controls)
    p += np.where(kind == SLACK, by_node("pg") - scheduled, 0)
    q += np.where(kind == PQ, 0, by_node("qg"))
    rated, (_, rating) = limits["branch_mva"]
    return Envelope(controls, vm, p + mismatch, q + mismatch, rated, rating, *limits["angle"])


def _injections(schedule: Schedule, controls: Ranges) -> Float[np.ndarray, "2 2 node"]:
    """The ranges of the scheduled P, and of the Q."""
    sources, ranges = schedule.sources, []
    for part in (np.real, np.imag):
        ends = np.sort(part(sources.power) * (controls[:, sources.control] - sources.given), axis=0)
        added = [np.bincount(sources.node, end, len(schedule.load)) for end in ends]
        ranges.append(part(schedule.as_given) + added)
    return np.array(ranges)


def check_controls(dispatch: Dispatch) -> None:
    if dispatch.conditions:
        raise NotCovered("the proof does not cover a study with conditions or outages")
    if dispatch.network.nodes.load_shares is not None:
        raise NotCovered("the relaxation has no model of loads that follow their voltage")
    unknown = [each.control for each in dispatch.devices if type(each) not in _CONTROLS]
    if unknown := [*unknown, *dispatch.siting.controls]:
        raise NotCovered(f"the relaxation has no model of a control like {unknown[0].name}")
    tapped = [each.branch for _, each in dispatch.members if isinstance(each, TapControl)]
    if len(set(tapped)) < len(tapped):
        raise NotCovered("the relaxation has no model of a branch with two controlled taps")


def _enforced_limits(dispatch: Dispatch) -> dict[str, tuple[Int[np.ndarray, " limit"], Ranges]]:
    """For each kind of limit, the elements that have it, and their ranges with the tolerance."""
    limits = {what: (np.zeros(0, int), np.zeros((2, 0))) for what in _LIMITS}
    for each in (each.in_variant(0) for each in constraints_of(dispatch) if each.enforced):
        if each.kind.name not in limits:
            raise NotCovered(f"the relaxation has no model of the limit {each.kind.name}")
        at, ranges = limits[each.kind.name]
        widened = np.array([each.lower, each.upper]) + _OUTWARD * each.tolerance
        limits[each.kind.name] = np.append(at, each.at), np.hstack([ranges, widened])
    return limits
