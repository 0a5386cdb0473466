"""The power flow of a dispatch as casadi's expressions, in its polar voltages.

Each expression has a row for each node or branch end, and a column for each condition. So building
it takes no loop over any of them.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np
from jaxtyping import Int

from jaxorpd.grid.kinds.quantities import Indices, Quantities, Values
from jaxorpd.grid.network import PQ, SLACK
from jaxorpd.grid.nlp.unknowns import Unknowns
from jaxorpd.problem.nlp import Expression
from jaxorpd_kernels.balanced.admittance import Admittance

_PARTS = np.real, np.imag
_ROUNDING = 0.1  # of a rating: the radius that rounds the tip of |S|, far from the limit
_LINDEX_ROUNDING = 1e-4  # the same for the L-index of an unloaded bus


class _Power(NamedTuple):
    p: Expression
    q: Expression

    def plus(self, other: "_Power") -> "_Power":
        return _Power(self.p + other.p, self.q + other.q)

    def times_conjugate(self, real: Any, imag: Any) -> "_Power":
        return _Power(self.p * real + self.q * imag, self.q * real - self.p * imag)


class SymbolicFlow(Quantities):
    """One power flow's ``equations`` and quantities, as functions of its inputs and states."""

    def __init__(self, unknowns: Unknowns, x: Expression, states: Expression) -> None:
        super().__init__(unknowns.model.dispatch, casadi)
        self._unknowns, self._model, self._x = unknowns, unknowns.model, x
        self._variant = self.dispatch.every_condition.variants[unknowns.variant]
        equations, kind = unknowns.model.equations, unknowns.kind
        self._size, self._near = len(kind), self.network.branches.end_nodes
        blocks = casadi.vertsplit(states, np.cumsum([0, *map(len, unknowns.nodes)]).tolist())
        va, vm, self._rise, self._sag, *self._drop = map(self._at_nodes, unknowns.nodes, blocks)

        set_point, start = equations.set_point, equations.start
        controlled = np.flatnonzero((set_point >= 0) & (kind != PQ))
        held = self._at_nodes(controlled, _pick(x, set_point[controlled]))
        held += np.abs(start) * ((kind != PQ) & (set_point < 0))
        self._vm = vm + held + self._rise - self._sag
        self._va = va + np.angle(start) * (kind == SLACK)
        self._own, self._mutual = self._branch_powers(equations.admittance)
        self._at_ends = self._own.plus(self._mutual)
        self._surplus = self._summed(self._at_ends).plus(self._shunt_power).plus(self._net_load)
        balances = [_pick(self._surplus.p, unknowns.angles), _pick(self._surplus.q, unknowns.loads)]
        if unknowns.has_lindex:
            balances += [_pick(each, unknowns.drops) for each in self._drop_mismatch()]
        self.equations = casadi.veccat(*balances)

    def total(self, values: Values) -> Values:
        return casadi.sum1(values)

    def controls(self, rows: Indices) -> Values:
        return _pick(self._x, rows)

    def vm(self, nodes: Indices) -> Values:
        return _pick(self._vm, nodes)

    def held_vm(self, nodes: Indices) -> Values:
        return casadi.if_else(self.wide(self._holds(nodes)), self.wide(self.vm(nodes)), np.nan)

    def released_vm(self, nodes: Indices) -> Values:
        vm, exempt, limits = self.vm(nodes), self._unknowns.exempt[nodes], self.network.nodes
        if not exempt.any():  # every set-point is then within the limits anyway
            return vm
        inside = casadi.fmin(casadi.fmax(vm, limits.vm_min[nodes]), limits.vm_max[nodes])
        return vm + self._holds(nodes) * casadi.DM(exempt * 1.0) * (inside - vm)

    def pg(self, nodes: Indices) -> Values:
        scheduled = self.network.node_sums(self.network.generators.power.real)
        return _pick(self._surplus.p + scheduled, nodes)

    def qg(self, nodes: Indices) -> Values:
        return _pick(self._surplus.q, nodes)

    def is_closed(self, ends: Indices) -> Values:
        return 1 - _pick(self._are_open, ends % (len(self.ends) // 2))

    def ratio(self, ends: Indices) -> Values:
        return self.network.branches.end_ratios[ends] / _pick(self._taps[0], ends)

    def branch_p(self, ends: Indices) -> Values:
        return _pick(self._at_ends.p, ends)

    def branch_q(self, ends: Indices) -> Values:
        return _pick(self._at_ends.q, ends)

    def branch_load(self, ends: Indices) -> Values:
        """The load, exact at the rating, and rounded near zero, where |S| has no slope."""
        branches, live = self._variant.branches, self.network.branches.live
        by_current = np.tile(branches.rated_by_current[live], 2)[ends]
        divisor = 1 + by_current * 1.0 * (self.vm(self._near[ends]) - 1)
        p, q = self.branch_p(ends) / divisor, self.branch_q(ends) / divisor
        rating = np.nan_to_num(branches.rating[live].T.ravel()[ends], posinf=1.0)
        rounded = casadi.sqrt(p**2 + q**2 + (_ROUNDING * rating) ** 2 + 1e-20)
        return rounded - (np.hypot(1, _ROUNDING) - 1) * rating

    def angle(self, branches: Indices, when_open: np.ndarray) -> Values:
        start, end = self.network.branches.nodes[branches].T
        turn = _pick(self._va, start) - _pick(self._va, end)
        angle = casadi.atan2(casadi.sin(turn), casadi.cos(turn))
        is_open = _pick(self._are_open, np.searchsorted(self.network.branches.live, branches))
        return angle + is_open * (when_open - angle)

    @property
    def loss(self) -> Values:
        return casadi.sum1(self._at_ends.p * self.network.base_mva)

    @property
    def series_q(self) -> Values:
        own, mutual = self._branch_powers(self._model.series_admittance)
        return sum(casadi.vertsplit_n(own.q + mutual.q, 2))

    @property
    def is_fed(self) -> Values:
        closed = self.is_closed(self.ends)
        if not self.dispatch.siting.switching:
            return closed * self._model.fed_as_given
        # As in `Model.fed_ends`. All conditions have the same switches open.
        found, is_slack = casadi.MX.zeros(len(self.ends)), 1.0 * (self._unknowns.kind == SLACK)
        for _ in range(self._size - 1):
            is_reached = _pick(self._at_nodes(self._near, found) + is_slack, self._near) > 0
            found += closed[:, 0] * _pick(is_reached, self.other_ends) * (1 - is_reached)
        return found * self._model.may_feed

    @property
    def deviation(self) -> Values:
        nodes = self.dispatch.load_nodes
        deviation = self.vm(nodes) - self.dispatch.vd_reference
        return deviation * casadi.DM(1.0 * (self._unknowns.kind[nodes] == PQ))

    @property
    def lindex(self) -> Values:
        assert self._unknowns.has_lindex, "a kind that reads the L-index must set uses_lindex"
        real, imag = (_pick(each, self.dispatch.load_nodes) for each in self._drop)
        return casadi.sqrt(real**2 + imag**2 + _LINDEX_ROUNDING**2)

    @property
    def either_or(self) -> Expression:
        """Products that are zero if each generator is at its set-point or at a Q limit."""
        lower, upper = self.dispatch.q_limits[..., self._unknowns.variant]
        rising, sagging, q = self._unknowns.rising, self._unknowns.sagging, self._surplus.q
        return casadi.veccat(
            _pick(self._rise, rising) * casadi.fmax(_pick(q, rising) - lower[rising], -1),
            _pick(self._sag, sagging) * casadi.fmax(upper[sagging] - _pick(q, sagging), -1),
        )

    def wide(self, values: Expression) -> Expression:
        """The values with a column for each condition, even if they are the same in all."""
        count = self._x.size2()
        return values if values.size2() == count else casadi.repmat(values, 1, count)

    def _holds(self, nodes: Indices) -> Expression:
        return _pick(self._rise + self._sag, nodes) == 0

    @property
    def _are_open(self) -> Expression:
        """1 for each branch in service that a switch or an outage has opened."""
        row, branch, _ = self._model.equations.admittance.switches
        return _sums(branch, len(self._near) // 2, _pick(self._x, row))

    def _branch_powers(self, y: Admittance) -> tuple[_Power, _Power]:
        """What enters each end: the part from its own voltage, and that from the other end's."""
        factor, shift = self._taps
        size, angle = self.vm(self._near) * factor, _pick(self._va, self._near) - shift
        own, mutual = self._admittances(y, is_mutual=0), self._admittances(y, is_mutual=1)
        both, turn = size * _pick(size, self.other_ends), angle - _pick(angle, self.other_ends)
        product = _Power(both * casadi.cos(turn), both * casadi.sin(turn))
        square = size**2
        return _Power(square * own[0], square * -own[1]), product.times_conjugate(*mutual)

    @cached_property
    def _taps(self) -> tuple[Expression, Any]:
        """The factor on the voltage, and its turn, that the moved taps give at each end."""
        taps, ends = self._model.equations.admittance.taps, len(self._near)
        position, tapped = _pick(self._x, taps.control), taps.end * (ends // 2) + taps.branch
        real, imag = (part(taps.offset) + part(taps.slope) * position for part in _PARTS)
        factor = 1 + _sums(tapped, ends, 1 / casadi.sqrt(real**2 + imag**2) - 1)
        turns = taps.offset.imag.any() or taps.slope.imag.any()
        return factor, _sums(tapped, ends, casadi.atan2(imag, real)) if turns else 0

    def _admittances(self, y: Admittance, is_mutual: int) -> Any:
        """The real and imaginary parts of each end's own or mutual admittance."""
        control, branch, change = y.switches
        closed = np.r_[y.branch_values[:, 0, is_mutual], y.branch_values[:, 1, 1 - is_mutual]]
        if not len(branch):
            return [closed.real, closed.imag]
        ends = np.r_[branch, branch + len(closed) // 2]
        is_open = _pick(self._x, np.tile(control, 2))
        change = np.r_[change[:, 0, is_mutual], change[:, 1, 1 - is_mutual]]
        return [_sums(ends, len(closed), is_open * part(change)) + part(closed) for part in _PARTS]

    @cached_property
    def _shunt_power(self) -> _Power:
        y = self._model.equations.admittance
        moved = _pick(self._x, y.shunts.control) - y.shunts.given
        g, b = (
            self._at_nodes(y.shunts.node, moved * part(y.shunts.admittance)) + part(y.shunt_values)
            for part in _PARTS
        )
        return _Power(g * self._vm**2, -b * self._vm**2)

    @cached_property
    def _net_load(self) -> _Power:
        """The negative of the scheduled injection."""
        schedule, parts = self._model.equations.schedule, []
        shares = self._variant.nodes.load_shares
        control, node, power, given, steady = schedule.sources
        moved = _pick(self._x, control) - given
        for k, part in enumerate(_PARTS):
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
        near = [_pick(each, self._near) for each in self._drop]
        far = [_pick(each, self._near[self.other_ends]) for each in self._drop]
        at_ends = self._own.times_conjugate(*near).plus(self._mutual.times_conjugate(*far))
        caused = self._summed(at_ends).plus(self._shunt_power.times_conjugate(*self._drop))
        return caused.plus(self._net_load)

    def _summed(self, at_ends: _Power) -> _Power:
        return _Power(*(self._at_nodes(self._near, each) for each in at_ends))

    def _at_nodes(self, nodes: Int[np.ndarray, " value"], values: Expression) -> Expression:
        return _sums(nodes, self._size, values)


def _pick(table: Expression, rows: Int[np.ndarray, " pick"]) -> Expression:
    return table[rows.tolist(), :] if len(rows) else casadi.MX(0, 1)


def _sums(rows: Int[np.ndarray, " value"], size: int, values: Expression) -> Expression:
    """Each row of the values is added to the row that it names."""
    if not len(rows):
        return casadi.MX.zeros(size)
    pattern = casadi.Sparsity(size, len(rows), list(range(len(rows) + 1)), rows.tolist())
    return casadi.densify(casadi.DM(pattern, 1.0) @ values)
