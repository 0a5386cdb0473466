"""A dispatch as the equations and the solvers of the kernels."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.network import PQ, PV, SLACK
from jaxorpd_kernels.arrays import namespace, while_loop
from jaxorpd_kernels.balanced.admittance import Admittance
from jaxorpd_kernels.balanced.anchor import choose_anchor
from jaxorpd_kernels.balanced.equations import Equations
from jaxorpd_kernels.balanced.indices import LoadNetwork
from jaxorpd_kernels.balanced.schedule import Schedule
from jaxorpd_kernels.balanced.solver import QLimits, Solver
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import row_sums, take


class Model:
    """The power-flow equations of a dispatch, with a careful solver and a quick one."""

    def __init__(self, dispatch: Dispatch) -> None:
        self.dispatch, self.network = dispatch, dispatch.network
        self.width = len(dispatch.controls) + dispatch.every_condition.data.shape[1]  # of a row
        kinds = dispatch.node_kinds
        may_be_load = (kinds == PQ).any(axis=1)
        self.equations = Equations(
            dispatch.inputs.admittance(),
            unknowns=np.select([may_be_load, kinds[:, 0] == PV], [2, 1], 0),
            schedule=self._schedule(),
            start=self.network.nodes.start,
            set_point=dispatch.inputs.set_points,
            holding=None if (kinds == kinds[:, :1]).all() else kinds != PQ,
        )
        lower, upper = dispatch.q_limits
        at_pv = QLimits(np.where(kinds == PV, lower, -np.inf), np.where(kinds == PV, upper, np.inf))
        # Plain Newton from the stored voltages.
        self.careful_solver = Solver(
            self.equations,
            anchor=None,
            pv_to_pq=at_pv if dispatch.enforce_q_limits else None,
            # The anchor's factors are no guide to another radial state, or with a generator out.
            predicts=not dispatch.siting.switching and self.equations.holding is None,
        )
        self.load_network = LoadNetwork(self.equations.admittance, may_be_load)

    @cached_property
    def quick_solver(self) -> Solver:
        """Starts from one solved anchor point, which is at the mean loading with nothing out."""
        dispatch, conditions = self.dispatch, self.dispatch.every_condition
        given = conditions.initial
        if dispatch.start:
            given = conditions.rows(np.array([dispatch.start]))[conditions.heaviest, : len(given)]
        middle = [(each.control.lower + each.control.upper) / 2 for each in dispatch.devices]
        data = conditions.with_nothing_out(conditions.powers.mean(axis=0))
        rows = np.r_[given, data], np.r_[middle, given[len(middle) :], data]
        anchor = choose_anchor(self.equations, *self.expanded(np.column_stack(rows)).T)
        return replace(self.careful_solver, anchor=anchor)

    @cached_property
    def series_admittance(self) -> Admittance:
        """Two-ports that take just the power that the branches' series impedances take."""
        y, branches = self.equations.admittance, self.network.branches
        z, closed, switched = branches.impedance[branches.live], y.branch_values, y.switches.branch
        # The series current that 1 pu at each end drives. If a switch opens only one end, the
        # voltage there follows from the other's.
        drives = np.column_stack([-closed[:, 1, 0], -1 / z])
        follows = -closed[:, [1, 0], [0, 1]] / closed[:, [1, 0], [1, 0]]
        is_connected = (closed[switched] + y.switches.change).diagonal(axis1=1, axis2=2) != 0
        when_open = is_connected * (drives + drives[:, ::-1] * follows)[switched]
        values = np.einsum("b,bi,bj->bij", z.conj(), drives.conj(), drives)
        opened = np.einsum("b,bi,bj->bij", z[switched].conj(), when_open.conj(), when_open)
        switches = y.switches._replace(change=opened - values[switched])
        return replace(y, branch_values=values, switches=switches)

    @cached_property
    def may_feed(self) -> Float[np.ndarray, "end 1"]:
        """1 at every end but the loose one of a line behind an open switch."""
        nodes = self.network.branches.end_nodes
        is_loose = ~np.isin(nodes, self.network.buses.node) & (np.bincount(nodes)[nodes] == 1)
        return 1.0 - is_loose[:, None]

    @cached_property
    def fed_as_given(self) -> Float[np.ndarray, "end 1"]:
        return self.fed_ends(np.ones((len(self.network.branches.end_nodes), 1), bool))

    def fed_ends(self, closed: Bool[Any, "end pop"]) -> Float[Any, "end pop"]:
        """1 at the ends through which a breadth-first search from the slacks reaches each node."""
        xp, nodes = namespace(closed), self.network.branches.end_nodes
        far, is_slack = np.roll(nodes, len(nodes) // 2), self.network.nodes.kind[:, None] == SLACK

        def step(state: tuple[Any, Any]) -> tuple[Any, Any]:
            found = xp.concatenate([state[0], xp.zeros_like(closed[:1])]).astype(np.int32)
            feeds = row_sums(nodes, len(is_slack), lambda k: take(found, k % len(found)), xp)
            is_reached = is_slack | (feeds > 0)
            new = closed & take(is_reached, far) & ~take(is_reached, nodes)
            return state[0] | new, new.any()

        start = xp.zeros_like(closed), xp.array(True)
        return while_loop(xp, lambda state: state[1], step, start)[0] * self.may_feed

    def expanded(self, x: Float[Any, "column pop"]) -> Float[Any, "row pop"]:
        """The kernels' inputs: each candidate's controls, and what follows from them below."""
        xp, count = namespace(x), len(self.dispatch.controls)
        siting, conditions = self.dispatch.siting, self.dispatch.conditions
        if not conditions:
            return materialise(lambda: siting.expanded(x), xp) if siting.controls else x
        return materialise(
            lambda: xp.concatenate([siting.expanded(x[:count]), conditions.expanded(x[count:])]), xp
        )

    def _schedule(self) -> Schedule:
        network, dispatch = self.network, self.dispatch
        nodes, given, sources = network.nodes, network.generators.power, dispatch.inputs.sources
        fixed_q = network.node_sums(given.imag) * (nodes.kind == PQ)
        generation = network.node_sums(given.real) + 1j * fixed_q
        variants = dispatch.every_condition.variants
        shares = [each.nodes.load_shares for each in variants if each.nodes.load_shares is not None]
        if not shares:
            return Schedule(generation, nodes.load, sources)
        steady_q = (dispatch.node_kinds != PQ) & np.any(shares, axis=(0, 1))[1][:, None]
        every = np.max(shares, axis=0)  # a variant has a node's own shares, or zeros
        steady = steady_q if steady_q.any() else None
        return Schedule(generation, nodes.load, sources, every, steady)
