"""The unknown states of a power flow in the sparse programme."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.flow.constraints import Constraint
from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.network import PQ, PV, SLACK

_LEAST_VOLTAGE = 0.1  # pu; the equations also hold at zero
_HELD = 1e-9  # pu; a voltage this near to its set-point is at it


class Unknowns:
    """The states of one power flow, in one variant of the network.

    They are six blocks: the angles; the PQ nodes' voltages; how far a generator's voltage rises
    above its set-point at its least Q, and sags below it at its most; and the real and imaginary
    parts of the voltage drop that gives the L-index.
    """

    def __init__(self, model: Model, variant: int, has_lindex: bool) -> None:
        self.model, self.variant, self.has_lindex = model, variant, has_lindex
        dispatch = model.dispatch
        self.kind = kind = dispatch.node_kinds[:, variant]
        self.angles, self.loads = np.flatnonzero(kind != SLACK), np.flatnonzero(kind == PQ)
        q_limits = model.careful_solver.pv_to_pq or np.full(dispatch.q_limits.shape, np.inf)
        self.rising, self.sagging = (np.flatnonzero(np.isfinite(q[:, variant])) for q in q_limits)
        self.drops = drops = self.loads if has_lindex else self.loads[:0]
        self.nodes = self.angles, self.loads, self.rising, self.sagging, drops, drops
        sizes, nodes = [len(each) for each in self.nodes], np.concatenate(self.nodes)
        self.least = np.repeat([-np.inf, _LEAST_VOLTAGE, 0, 0, -np.inf, -np.inf], sizes)

        # A generator with a continuous set-point can be set to the voltage that it would switch to.
        is_free = dispatch.has_free_set_point & (dispatch.conditions is None)
        self.exempt = _may_hold_beyond_limits(dispatch) & (kind == PV)
        is_switching = np.repeat([False, False, True, True, False, False], sizes)
        self.fixed_in_first_stage = is_switching & is_free[nodes]
        self.discontinuous = is_switching & self.exempt[nodes]

    def never_exceeded(self, constraints: Sequence[Constraint]) -> Bool[np.ndarray, " limit"]:
        """True for the Q limits that PV-to-PQ switching keeps."""
        switching = np.r_[self.rising, self.sagging]
        kept = (np.isin(each.at, switching) & (each.kind.name == "qg") for each in constraints)
        return np.concatenate([np.zeros(0, bool), *kept])

    def states(
        self,
        x: Float[np.ndarray, "*row column"],
        voltage: Complex[np.ndarray, "*row node"],
        drop: Complex[np.ndarray, "*row node"],
    ) -> Float[np.ndarray, "*row state"]:
        """The states of solved power flows."""
        start, set_point = self.model.equations.start, self.model.equations.set_point
        off = np.abs(voltage) - np.where(set_point >= 0, x[..., set_point], np.abs(start))
        off[np.abs(off) < _HELD] = 0
        rise, sag = np.maximum(off, 0), np.maximum(-off, 0)
        blocks = np.angle(voltage), np.abs(voltage), rise, sag, drop.real, drop.imag
        picked = [block[..., at] for block, at in zip(blocks, self.nodes, strict=True)]
        return np.concatenate(picked, axis=-1)


def _may_hold_beyond_limits(dispatch: Dispatch) -> Bool[np.ndarray, " node"]:
    """Where a set-point may lie outside the voltage limits, which count only once it is left."""
    nodes, set_point = dispatch.network.nodes, dispatch.inputs.set_points
    ranges = np.array([(each.lower, each.upper) for each in dispatch.controls])
    least, most = np.where(set_point >= 0, ranges[set_point].T, np.abs(nodes.start))
    return (least < nodes.vm_min - _HELD) | (most > nodes.vm_max + _HELD)
