"""A dispatch as a sparse nonlinear programme in its controls and its polar voltages.

Each expression covers all nodes or all branches at once, so building it takes no loop over them.
"""

import operator
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxorpd.grid import evaluator
from jaxorpd.grid.constraints import Constraint
from jaxorpd.grid.model import Model
from jaxorpd.grid.network import PQ, PV, SLACK
from jaxorpd.problem.programme import Expression, Programme

_LEAST_VOLTAGE = 0.1  # pu; the equations also hold at zero
_ROUNDING = 0.1  # of a rating: the radius that rounds the tip of |S|, far from the limit
_LINDEX_ROUNDING = 1e-4
_HELD = 1e-9  # pu from a set-point


def programme_of(
    model: Model, constraints: Sequence[Constraint], objectives: Collection[str]
) -> Programme:
    x = casadi.MX.sym("x", len(model.dispatch.controls))
    # IPOPT damps all unknowns alike where it meets a saddle. In Mvar, shunts would crawl.
    units = np.array([max(c.control.upper - c.control.lower, 1.0) for c in model.dispatch.controls])
    flow = _Flow(model, x, units, with_lindex="lindex" in objectives)
    return Programme(
        controls=x,
        units=units,
        states=flow.states,
        least_states=flow.least_states,
        spare=flow.spare,
        jumpy=flow.jumpy,
        states_at=flow.states_at,
        equations=flow.equations,
        terms={name: getattr(flow, name) for name in objectives},
        limited=casadi.vertcat(casadi.MX(0, 1), *map(flow.limited, constraints)),
        firm=np.concatenate([np.zeros(0, bool), *map(flow.firm, constraints)]),
        elements=[(each.sides, where) for each in constraints for where in each.where],
        either_or=flow.either_or,
    )


class _Power(NamedTuple):
    p: Expression
    q: Expression

    def plus(self, other: "_Power") -> "_Power":
        return _Power(self.p + other.p, self.q + other.q)

    def times_conjugate(self, real: Any, imag: Any) -> "_Power":
        return _Power(self.p * real + self.q * imag, self.q * real - self.p * imag)


class _Flow:
    """One power flow, in per unit. Branch ends are listed from ends first, and then to ends."""

    def __init__(
        self, model: Model, symbol: Expression, units: np.ndarray, with_lindex: bool
    ) -> None:
        self._model, self._symbol, self._units = model, symbol, units
        self._x = x = _expanded(model, symbol * units)
        kind, start = model.network.nodes.kind, model.equations.start
        self._size = len(kind)
        self._near = model.equations.admittance.branch_nodes.T.ravel()
        self._other_end = np.roll(np.arange(len(self._near)), len(self._near) // 2)
        self._turning, self._loads = np.flatnonzero(kind != SLACK), np.flatnonzero(kind == PQ)
        switching = model.careful_solver.switching or np.full((2, self._size), np.inf)
        # A generator's voltage rises above its set-point at its least Q, and sags at its most.
        self._rising, self._sagging = (np.flatnonzero(np.isfinite(each)) for each in switching)
        self._indexed = indexed = self._loads if with_lindex else self._loads[:0]
        nodes = self._turning, self._loads, self._rising, self._sagging, indexed, indexed
        sizes = [len(each) for each in nodes]
        self.states = casadi.MX.sym("states", sum(sizes))
        self.least_states = np.repeat([-np.inf, _LEAST_VOLTAGE, 0, 0, -np.inf, -np.inf], sizes)
        parts = casadi.vertsplit(self.states, np.cumsum([0, *sizes]).tolist())
        va, vm, self._rise, self._sag, *self._drop = map(self._at_nodes, nodes, parts)

        set_point = model.equations.set_point
        # A generator with a continuous set-point can be set to the voltage that it would switch to.
        controls = (each.control for each in model.dispatch.controls)
        free = np.isin(
            set_point, np.flatnonzero([c.lower < c.upper and not c.step for c in controls])
        )
        self._exempt = _beyond_band(model)
        leaves = np.repeat([False, False, True, True, False, False], sizes)
        self.spare, self.jumpy = (
            leaves & each[np.concatenate(nodes)] for each in (free, self._exempt)
        )
        controlled = np.flatnonzero(set_point >= 0)
        self._held = self._at_nodes(controlled, _pick(x, set_point[controlled]))
        self._held += np.abs(start) * ((kind != PQ) & (set_point < 0))
        self._vm = vm + self._held + self._rise - self._sag
        self._va = va + np.angle(start) * (kind == SLACK)
        self._own, self._mutual = self._branch_powers()
        self._at_ends = self._own.plus(self._mutual)
        self._power = self._summed(self._at_ends).plus(self._shunt_power)
        self._surplus = self._power.plus(self._net_load)
        self.equations = casadi.vertcat(
            _pick(self._surplus.p, self._turning),
            _pick(self._surplus.q, self._loads),
            *(_pick(each, indexed) for each in (self._drop_mismatch() if with_lindex else ())),
        )

    @property
    def loss(self) -> Expression:
        return casadi.sum1(self._at_ends.p * self._model.network.base_mva)

    @property
    def vd(self) -> Expression:
        return _pick(self._vm, self._model.load_nodes) - self._model.dispatch.vd_reference

    @property
    def vd2(self) -> Expression:
        return casadi.sumsqr(self.vd)

    @property
    def lindex(self) -> Expression:
        real, imag = (_pick(each, self._model.load_nodes) for each in self._drop)
        return casadi.sqrt(real**2 + imag**2 + _LINDEX_ROUNDING**2)

    @property
    def either_or(self) -> Expression:
        """A generator leaves its set-point only at a Q limit."""
        lower, upper = self._model.q_limits
        rising, sagging, q = self._rising, self._sagging, self._surplus.q
        return casadi.vertcat(
            _pick(self._rise, rising) * casadi.fmax(_pick(q, rising) - lower[rising], -1),
            _pick(self._sag, sagging) * casadi.fmax(upper[sagging] - _pick(q, sagging), -1),
        )

    def firm(self, constraint: Constraint) -> Bool[np.ndarray, " limit"]:
        if constraint.what != "qg":
            return np.zeros(len(constraint.where), bool)
        return np.isin(constraint.at, np.r_[self._rising, self._sagging])

    def limited(self, constraint: Constraint) -> Expression:
        model, at = self._model, constraint.at
        match constraint.what:
            case "vm" if self._exempt[at].any():
                vm, held = _pick(self._vm, at), _pick(self._rise + self._sag, at) == 0
                inside = casadi.fmin(casadi.fmax(vm, constraint.lower), constraint.upper)
                return vm + held * casadi.DM(self._exempt[at] * 1.0) * (inside - vm)
            case "vm":
                return _pick(self._vm, at)
            case "qg":
                return _pick(self._surplus.q, at)
            case "pg":
                scheduled = model.node_sums(model.network.generators.power.real)
                return _pick(self._surplus.p + scheduled, at)
            case "angle":
                start, end = model.network.branches.nodes[at].T
                turn = _pick(self._va, start) - _pick(self._va, end)
                control, branch, _ = model.equations.admittance.switches
                is_open = _sums(
                    model.live_branches[branch],
                    len(model.network.branches.ids),
                    _pick(self._x, control),
                )
                angle = casadi.atan2(casadi.sin(turn), casadi.cos(turn))
                return angle + _pick(is_open, at) * (
                    np.clip(0, constraint.lower, constraint.upper) - angle
                )
            case "dg":
                return casadi.sum1(_pick(self._x, at) / model.network.base_mva)
            case "branch_mva":
                by_current = np.tile(
                    model.network.branches.rated_by_current[model.live_branches], 2
                )
                divisor = 1 + by_current[at] * 1.0 * (_pick(self._vm, self._near[at]) - 1)
                p, q = (_pick(each, at) / divisor for each in self._at_ends)
                rating = constraint.upper
                rounded = casadi.sqrt(p**2 + q**2 + (_ROUNDING * rating) ** 2 + 1e-20)
                return rounded - (np.hypot(1, _ROUNDING) - 1) * rating
        raise NotImplementedError(f"the programme has no limit on {constraint.what}")

    def states_at(self, x: Float[np.ndarray, "run control"]) -> Float[np.ndarray, "run state"]:
        """From the power flow, or from the stored voltages where that diverges."""
        start, set_point = self._model.equations.start, self._model.equations.set_point
        solved, converged = evaluator.in_numpy(self._model, lambda s: (s.voltage, s.converged), x)
        voltage = np.where(converged[:, None], solved, start)
        off = np.abs(voltage) - np.where(set_point >= 0, x[:, set_point], np.abs(start))
        off[np.abs(off) < _HELD] = 0
        known = [
            np.angle(voltage[:, self._turning]),
            np.abs(voltage[:, self._loads]),
            np.maximum(off, 0)[:, self._rising],
            np.maximum(-off, 0)[:, self._sagging],
        ]
        drops = np.zeros((len(x), 2 * len(self._indexed)))
        if drops.size:
            drops = self._drops((x / self._units).T, np.hstack([*known, drops]).T).full().T
        return np.hstack([*known, drops])

    @cached_property
    def _drops(self) -> casadi.Function:
        """Their equations are linear, so one Newton step from zero solves them."""
        count = 2 * len(self._indexed)
        mismatch = self.equations[-count:]
        slope = casadi.jacobian(mismatch, self.states)[:, -count:] + 1e-12 * casadi.DM.eye(count)
        step = -casadi.solve(slope, mismatch, "csparse")
        return casadi.Function("drops", [self._symbol, self.states], [step])

    def _branch_powers(self) -> tuple[_Power, _Power]:
        """What enters each end: the part from its own voltage, and that from the other end's."""
        y = self._model.equations.admittance
        taps, ends = y.taps, len(self._near)
        position, tapped = _pick(self._x, taps.control), taps.end * (ends // 2) + taps.branch
        real, imag = (
            part(taps.offset) + part(taps.slope) * position for part in (np.real, np.imag)
        )
        shrink = 1 + _sums(tapped, ends, 1 / casadi.sqrt(real**2 + imag**2) - 1)
        size, angle = _pick(self._vm, self._near) * shrink, _pick(self._va, self._near)
        if taps.offset.imag.any() or taps.slope.imag.any():
            angle -= _sums(tapped, ends, casadi.atan2(imag, real))
        own, mutual = (
            np.r_[y.branch_values[:, 0, k], y.branch_values[:, 1, 1 - k]] for k in (0, 1)
        )
        own, mutual = (self._switched(each, k) for k, each in enumerate((own, mutual)))
        both, turn = size * _pick(size, self._other_end), angle - _pick(angle, self._other_end)
        product = _Power(both * casadi.cos(turn), both * casadi.sin(turn))
        square = size**2
        return (
            _Power(square * own[0], square * -own[1]),
            product.times_conjugate(*mutual),
        )

    def _switched(self, closed: Complex[np.ndarray, " end"], is_mutual: int) -> Any:
        """The real and imaginary parts of each end's admittance."""
        control, branch, change = self._model.equations.admittance.switches
        if not len(branch):
            return [closed.real, closed.imag]
        ends, is_open = (
            np.r_[branch, branch + len(closed) // 2],
            _pick(self._x, np.tile(control, 2)),
        )
        change = np.r_[change[:, 0, is_mutual], change[:, 1, 1 - is_mutual]]
        return [
            _sums(ends, len(closed), is_open * part(change)) + part(closed)
            for part in (np.real, np.imag)
        ]

    @cached_property
    def _shunt_power(self) -> _Power:
        y = self._model.equations.admittance
        moved = _pick(self._x, y.shunts.control) - y.shunts.given
        g, b = (
            self._at_nodes(y.shunts.node, moved * part(y.shunts.admittance)) + part(y.shunt_values)
            for part in (np.real, np.imag)
        )
        return _Power(g * self._vm**2, -b * self._vm**2)

    @cached_property
    def _net_load(self) -> _Power:
        """The negative of the scheduled injection."""
        schedule, parts = self._model.equations.schedule, []
        control, node, power, given, _ = schedule.sources
        moved = _pick(self._x, control) - given
        for k, part in enumerate((np.real, np.imag)):
            load = part(schedule.load) - self._at_nodes(node, moved * part(power))
            if schedule.shares is not None:
                current, impedance = schedule.shares[:, k]
                load *= 1 + (self._vm - 1) * current + (self._vm**2 - 1) * impedance
            parts.append(load - part(schedule.generation))
        return _Power(*parts)

    def _drop_mismatch(self) -> _Power:
        """Y_LL (V - E) = I_L for the no-load voltages E, times the voltage.

        The unknown drop is (V - E) / V, whose magnitude is the L-index.
        """
        near, far = (
            [_pick(each, nodes) for each in self._drop]
            for nodes in (self._near, self._near[self._other_end])
        )
        at_ends = self._own.times_conjugate(*near).plus(self._mutual.times_conjugate(*far))
        caused = self._summed(at_ends).plus(self._shunt_power.times_conjugate(*self._drop))
        return caused.plus(self._net_load)

    def _summed(self, at_ends: _Power) -> _Power:
        return _Power(*(self._at_nodes(self._near, each) for each in at_ends))

    def _at_nodes(self, nodes: Int[np.ndarray, " value"], values: Expression) -> Expression:
        return _sums(nodes, self._size, values)


def _beyond_band(model: Model) -> Bool[np.ndarray, " node"]:
    """Where a set-point may lie outside the voltage limits, which count only once it is left."""
    nodes, set_point = model.network.nodes, model.equations.set_point
    ranges = np.array([(c.control.lower, c.control.upper) for c in model.dispatch.controls])
    least, most = np.where(set_point >= 0, ranges[set_point].T, np.abs(model.equations.start))
    return (nodes.kind == PV) & ((least < nodes.vm_min - _HELD) | (most > nodes.vm_max + _HELD))


def _expanded(model: Model, x: Expression) -> Expression:
    """As ``Plan.expanded``, for choices that are fixed and switches that need no repair."""

    def chosen(control: int, count: int) -> Expression:
        return casadi.fabs(x[control] - np.arange(count)) < 0.5

    rows, plan = [x], model.plan
    for fleet in plan.fleets:
        at = [chosen(unit.site, len(fleet.nodes)) for unit in fleet.units]
        rows += [sum(map(operator.mul, at, sizes)) for sizes in fleet.sizes(x)]
    if plan.switching:
        radial = plan.switching.radial
        rows.append(sum(chosen(-k - 1, len(radial.switches)) for k in range(radial.count)))
    return casadi.vertcat(*rows)


def _pick(column: Expression, rows: Int[np.ndarray, " pick"]) -> Expression:
    return column[rows.tolist(), 0] if len(rows) else casadi.MX(0, 1)


def _sums(rows: Int[np.ndarray, " value"], size: int, values: Expression) -> Expression:
    """A column in which each value is added to its row."""
    if not len(rows):
        return casadi.MX.zeros(size)
    pattern = casadi.Sparsity(size, len(rows), list(range(len(rows) + 1)), rows.tolist())
    return casadi.densify(casadi.DM(pattern, 1.0) @ values)
