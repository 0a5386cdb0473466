"""The quantities of solved power flows as arrays, in NumPy or in JAX."""

from functools import cached_property

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.kinds.quantities import Indices, Quantities, Values
from jaxorpd_kernels.arrays import joined, namespace, pairs_of
from jaxorpd_kernels.balanced import indices
from jaxorpd_kernels.balanced.equations import Power, Voltage, magnitude
from jaxorpd_kernels.balanced.solver import Solution
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import of_variant, take


class SolvedTile(Quantities):
    """Power flows that were solved together, with a column for each. Differentiable in ``x``.

    A study's numbers enter as arrays, since a Python float would be compiled in.
    """

    def __init__(self, model: Model, x: Float[Array, "row pop"], solution: Solution) -> None:
        super().__init__(model.dispatch, namespace(x))
        self.model, self._y = model, model.equations.admittance
        self.x = x  # the expanded candidates
        self.voltage, self.converged = solution.voltage, solution.converged
        # The Q of the generators that hold a voltage, and the slack's P beyond its schedule.
        self.surplus = solution.surplus
        self.holds = solution.holds  # which nodes hold their voltage; None if that never changes

    def total(self, values: Values) -> Values:
        return values.sum(axis=0, keepdims=True)

    def controls(self, rows: Indices) -> Values:
        return take(self.x, rows)

    def vm(self, nodes: Indices) -> Values:
        return magnitude(take(self.voltage, nodes))

    def held_vm(self, nodes: Indices) -> Values:
        vm = self.vm(nodes)
        return vm if self.holds is None else self.xp.where(take(self.holds, nodes), vm, np.nan)

    def released_vm(self, nodes: Indices) -> Values:
        vm = self.vm(nodes)
        inside = self.xp.clip(vm, *self.dispatch.voltage_limits[:, nodes, :1])
        return inside if self.holds is None else self.xp.where(take(self.holds, nodes), inside, vm)

    def pg(self, nodes: Indices) -> Values:
        scheduled = self.network.node_sums(self.network.generators.power.real)
        return take(self.surplus, nodes).real + scheduled[nodes, None]

    def qg(self, nodes: Indices) -> Values:
        return take(self.surplus, nodes).imag

    def is_closed(self, ends: Indices) -> Values:
        return 1 - take(self._y.are_open(self.x), ends % len(self._y.branch_nodes))

    def ratio(self, ends: Indices) -> Values:
        moved = magnitude(take(self.xp.concatenate(self._y.tap_factors(self.x)), ends))
        return self.network.branches.end_ratios[ends, None] / moved

    def branch_p(self, ends: Indices) -> Values:
        return take(self.xp.concatenate(self.branch_powers).real, ends)

    def branch_q(self, ends: Indices) -> Values:
        return take(self.xp.concatenate(self.branch_powers).imag, ends)

    def branch_load(self, ends: Indices) -> Values:
        return take(self.branch_loads, ends)

    def angle(self, branches: Indices, when_open: np.ndarray) -> Values:
        start, end = self.network.branches.nodes[branches].T
        angle = self.xp.angle(take(self.voltage, start) * take(self.voltage, end).conj())
        if not len(self._y.switches.branch):
            return angle
        rows = np.searchsorted(self.network.branches.live, branches)
        return self.xp.where(take(self._y.are_open(self.x), rows) > 0, when_open[:, None], angle)

    @cached_property
    def loss(self) -> Values:
        loss = indices.loss(self._injected, self._y.shunt_draw(self.x, self.voltage))
        return (loss * np.array([self.network.base_mva]))[None]

    @property
    def series_q(self) -> Values:
        at_from, at_to = self.model.series_admittance.branch_powers(self.x, self.voltage)
        return (at_from + at_to).imag

    @property
    def is_fed(self) -> Values:
        closed = self.is_closed(self.ends) > 0
        if self.dispatch.siting.switching:
            return self.model.fed_ends(closed)
        # An outage of a radial network can only take one of several parallel branches.
        return closed * self.model.fed_as_given

    @cached_property
    def deviation(self) -> Values:
        loads, holding = self.dispatch.load_nodes, self.model.equations.holding

        def compute() -> Values:
            deviation = self.vm(loads) - np.array([[self.dispatch.vd_reference]])
            return deviation if holding is None else deviation * ~of_variant(holding[loads], self.x)

        return materialise(compute, self.xp)

    @cached_property
    def lindex(self) -> Values:
        loads = self.dispatch.load_nodes
        return indices.node_lindex(take(self.drop, loads), self.vm(loads))

    @property
    def drop(self) -> Voltage:
        """What the loads take off the voltage that each node would have without them."""
        changes, holds = self._y.changes(self.x), self.model.equations.holds(self.x)
        return self.model.load_network.drop(changes, self.voltage, self._injected, holds)

    @cached_property
    def branch_powers(self) -> list[Complex[Array, "branch pop"]]:
        """The power that enters each branch in service at its from end, and at its to end."""
        return self._y.branch_powers(self.x, self.voltage)

    @cached_property
    def branch_loads(self) -> Float[Array, "end pop"]:
        """``branch_load`` at every end."""
        branches = self.network.branches
        flags = self.dispatch.by_variant(lambda each: each.branches.rated_by_current[branches.live])
        by_current = of_variant(np.tile(flags, (2, 1)), self.x)
        apparent = indices.smooth_magnitude(self.xp.concatenate(self.branch_powers))
        return apparent / self.xp.where(by_current, self.vm(branches.end_nodes), 1.0)

    @property
    def _injected(self) -> Power:
        """The net injection at each node."""
        schedule = self.model.equations.schedule
        scheduled = schedule.powers(schedule.added(self.x), pairs_of(self.voltage))
        return self.surplus + joined(scheduled)
