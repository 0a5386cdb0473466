"""The power flow of a dispatch as casadi's expressions, in its polar voltages.

Each expression has a row for each node or branch end, and a column for each condition. So building
it takes no loop over any of them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.kinds.limits import Constraint
from jaxorpd.grid.network import PQ, PV, SLACK
from jaxorpd.problem.nlp import Expression

_LEAST_VOLTAGE = 0.1  # pu; the equations also hold at zero
_ROUNDING = 0.1  # of a rating: the radius that rounds the tip of |S|, far from the limit
_LINDEX_ROUNDING = 1e-4
_HELD = 1e-9  # pu from a set-point


class _Power(NamedTuple):
    p: Expression
    q: Expression

    def plus(self, other: "_Power") -> "_Power":
        return _Power(self.p + other.p, self.q + other.q)

    def times_conjugate(self, real: Any, imag: Any) -> "_Power":
        return _Power(self.p * real + self.q * imag, self.q * real - self.p * imag)


class Unknowns:
    """The unknown states of one power flow, in one variant of the network."""

    def __init__(self, model: Model, variant: int, has_lindex: bool) -> None:
        self.model, self.variant, self.has_lindex = model, variant, has_lindex
        self.kind = kind = model.kinds[:, variant]
        self.turning, self.loads = np.flatnonzero(kind != SLACK), np.flatnonzero(kind == PQ)
        switching = model.careful_solver.pv_to_pq or np.full((2, *model.kinds.shape), np.inf)
        # A generator's voltage rises above its set-point at its least Q, and sags at its most.
        self.rising, self.sagging = (np.flatnonzero(np.isfinite(q[:, variant])) for q in switching)
        self.indexed = indexed = self.loads if has_lindex else self.loads[:0]
        self.nodes = self.turning, self.loads, self.rising, self.sagging, indexed, indexed
        sizes = [len(each) for each in self.nodes]
        self.least = np.repeat([-np.inf, _LEAST_VOLTAGE, 0, 0, -np.inf, -np.inf], sizes)

        # A generator with a continuous set-point can be set to the voltage that it would switch to.
        controls = (each.control for each in model.dispatch.controls)
        are_free = [c.lower < c.upper and not c.step and not model.conditions for c in controls]
        free = np.isin(model.equations.set_point, np.flatnonzero(are_free))
        self.exempt = _beyond_band(model) & (kind == PV)
        leaves = np.repeat([False, False, True, True, False, False], sizes)
        self.fixed_in_first_stage, self.discontinuous = (
            leaves & each[np.concatenate(self.nodes)] for each in (free, self.exempt)
        )

    def never_exceeded(self, constraints: Sequence[Constraint]) -> Bool[np.ndarray, " limit"]:
        switching = np.r_[self.rising, self.sagging]
        never_exceeded = (
            np.isin(each.at, switching) if each.what == "qg" else np.zeros(len(each.where), bool)
            for each in constraints
        )
        return np.concatenate([np.zeros(0, bool), *never_exceeded])

    def states(
        self,
        x: Float[np.ndarray, "*row column"],
        voltage: Complex[np.ndarray, "*row node"],
        drop: Complex[np.ndarray, "*row node"],
    ) -> Float[np.ndarray, "*row state"]:
        start, set_point = self.model.equations.start, self.model.equations.set_point
        off = np.abs(voltage) - np.where(set_point >= 0, x[..., set_point], np.abs(start))
        off[np.abs(off) < _HELD] = 0
        rise, sag = np.maximum(off, 0), np.maximum(-off, 0)
        parts = np.angle(voltage), np.abs(voltage), rise, sag, drop.real, drop.imag
        return np.concatenate(
            [a[..., at] for a, at in zip(parts, self.nodes, strict=True)], axis=-1
        )


class FlowExpressions:
    """In per unit. Branch ends are listed from ends first, and then to ends."""

    def __init__(self, unknowns: Unknowns, x: Expression, states: Expression) -> None:
        self._unknowns, self._model, self._x = unknowns, unknowns.model, x
        equations, kind = unknowns.model.equations, unknowns.kind
        self._size = len(kind)
        self._near = equations.admittance.branch_nodes.T.ravel()
        self._other_end = np.roll(np.arange(len(self._near)), len(self._near) // 2)
        parts = casadi.vertsplit(states, np.cumsum([0, *map(len, unknowns.nodes)]).tolist())
        va, vm, self._rise, self._sag, *self._drop = map(self._at_nodes, unknowns.nodes, parts)

        set_point, start = equations.set_point, equations.start
        controlled = np.flatnonzero((set_point >= 0) & (kind != PQ))
        held = self._at_nodes(controlled, _pick(x, set_point[controlled]))
        held += np.abs(start) * ((kind != PQ) & (set_point < 0))
        self._vm = vm + held + self._rise - self._sag
        self._va = va + np.angle(start) * (kind == SLACK)
        self._own, self._mutual = self._branch_powers()
        self._at_ends = self._own.plus(self._mutual)
        self._power = self._summed(self._at_ends).plus(self._shunt_power)
        self._surplus = self._power.plus(self._net_load)
        self.equations = casadi.veccat(
            _pick(self._surplus.p, unknowns.turning),
            _pick(self._surplus.q, unknowns.loads),
            *(
                _pick(e, unknowns.indexed)
                for e in (self._drop_mismatch() if unknowns.has_lindex else ())
            ),
        )

    @property
    def loss(self) -> Expression:
        return casadi.sum1(self._at_ends.p * self._model.network.base_mva)

    @property
    def vd(self) -> Expression:
        nodes = self._model.load_nodes
        deviation = _pick(self._vm, nodes) - self._model.dispatch.vd_reference
        return self._wide(deviation * casadi.DM(1.0 * (self._unknowns.kind[nodes] == PQ)))

    @property
    def vd2(self) -> Expression:
        return casadi.sum1(self.vd**2)

    @property
    def lindex(self) -> Expression:
        real, imag = (_pick(each, self._model.load_nodes) for each in self._drop)
        return self._wide(casadi.sqrt(real**2 + imag**2 + _LINDEX_ROUNDING**2))

    @property
    def either_or(self) -> Expression:
        """A generator leaves its set-point only at a Q limit."""
        lower, upper = (each[:, self._unknowns.variant] for each in self._model.q_limits)
        rising, sagging, q = self._unknowns.rising, self._unknowns.sagging, self._surplus.q
        return casadi.veccat(
            _pick(self._rise, rising) * casadi.fmax(_pick(q, rising) - lower[rising], -1),
            _pick(self._sag, sagging) * casadi.fmax(upper[sagging] - _pick(q, sagging), -1),
        )

    def limited(self, constraints: Sequence[Constraint]) -> Expression:
        each = (self._limited(table.of(self._unknowns.variant)) for table in constraints)
        return casadi.vertcat(*map(self._wide, [casadi.MX(0, 1), *each]))

    def _wide(self, values: Expression) -> Expression:
        """With a column for each condition, even if it is the same in all."""
        count = self._x.size2()
        return values if values.size2() == count else casadi.repmat(values, 1, count)

    def _limited(self, constraint: Constraint) -> Expression:
        model, at, exempt = self._model, constraint.at, self._unknowns.exempt
        match constraint.what:
            case "vm" if exempt[at].any():
                vm, held = _pick(self._vm, at), _pick(self._rise + self._sag, at) == 0
                nodes = model.network.nodes
                inside = casadi.fmin(casadi.fmax(vm, nodes.vm_min[at]), nodes.vm_max[at])
                return vm + held * casadi.DM(exempt[at] * 1.0) * (inside - vm)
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
                branches = model.variants[self._unknowns.variant].branches
                by_current = np.tile(branches.rated_by_current[model.live_branches], 2)
                divisor = 1 + by_current[at] * 1.0 * (_pick(self._vm, self._near[at]) - 1)
                p, q = (_pick(each, at) / divisor for each in self._at_ends)
                rating = np.nan_to_num(constraint.upper, posinf=1.0)
                rounded = casadi.sqrt(p**2 + q**2 + (_ROUNDING * rating) ** 2 + 1e-20)
                return rounded - (np.hypot(1, _ROUNDING) - 1) * rating
        raise NotImplementedError(f"the programme has no limit on {constraint.what}")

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
        shares = self._model.variants[self._unknowns.variant].nodes.load_shares
        control, node, power, given, steady = schedule.sources
        moved = _pick(self._x, control) - given
        for k, part in enumerate((np.real, np.imag)):
            load = part(schedule.load) - self._at_nodes(node, moved * part(power * ~steady))
            if shares is not None:
                current, impedance = shares[:, k]
                load *= 1 + (self._vm - 1) * current + (self._vm**2 - 1) * impedance
            if steady.any():
                load -= self._at_nodes(node, moved * part(power * steady))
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
    return (least < nodes.vm_min - _HELD) | (most > nodes.vm_max + _HELD)


def _pick(table: Expression, rows: Int[np.ndarray, " pick"]) -> Expression:
    return table[rows.tolist(), :] if len(rows) else casadi.MX(0, 1)


def _sums(rows: Int[np.ndarray, " value"], size: int, values: Expression) -> Expression:
    """Each row of the values is added to the row that it names."""
    if not len(rows):
        return casadi.MX.zeros(size)
    pattern = casadi.Sparsity(size, len(rows), list(range(len(rows) + 1)), rows.tolist())
    return casadi.densify(casadi.DM(pattern, 1.0) @ values)
