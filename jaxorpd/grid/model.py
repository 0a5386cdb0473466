"""A dispatch problem as the arrays that the kernels take."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxorpd.grid.dispatch import (
    Dispatch,
    PlanControl,
    ShuntControl,
    SourceControl,
    TapControl,
    VoltageControl,
)
from jaxorpd.grid.network import PQ, PV, SLACK
from jaxorpd.grid.plan import CAPACITOR, DG, Plan
from jaxorpd_kernels.arrays import joined, namespace, pairs_of
from jaxorpd_kernels.balanced.admittance import Admittance, Shunts, Switches, Taps
from jaxorpd_kernels.balanced.anchor import choose_anchor
from jaxorpd_kernels.balanced.equations import Equations, Power, Voltage, magnitude
from jaxorpd_kernels.balanced.indices import LoadNetwork, node_lindex
from jaxorpd_kernels.balanced.schedule import Schedule, Sources
from jaxorpd_kernels.balanced.solver import QLimits, Solver
from jaxorpd_kernels.fusion import stored
from jaxorpd_kernels.sparse.rows import take


class State(NamedTuple):
    """One solved tile in per unit, differentiable in ``x``."""

    x: Float[Array, "control pop"]  # with a plan, expanded
    voltage: Voltage
    surplus: Power  # the Q of the generators that hold a voltage, and the slack's extra P
    converged: Bool[Array, " pop"]
    holds: Bool[Array, "node pop"] | None

    def vm(self, nodes: Int[np.ndarray, " pick"]) -> Float[Array, "pick pop"]:
        return magnitude(take(self.voltage, nodes))


class Model:
    def __init__(self, dispatch: Dispatch) -> None:
        self.dispatch = dispatch
        self.network = network = dispatch.network
        self.plan = dispatch.plan or Plan()
        kind, generators = network.nodes.kind, network.generators
        self.live_branches = np.flatnonzero(network.branches.nodes[:, 0] >= 0)
        self.bus_of_node = network.buses.first_by_node()
        # A star point or an open line end is no bus of the user's, and counts in no index.
        self.load_nodes = np.array(
            [node for node in np.flatnonzero(kind == PQ) if node in self.bus_of_node], int
        )

        set_point = np.full(len(kind), -1)
        for k, each in enumerate(dispatch.controls):
            if isinstance(each, VoltageControl):
                set_point[each.node] = k
        self.equations = Equations(
            self._admittance(),
            unknowns=np.select([kind == SLACK, kind == PV], [0, 1], 2),
            schedule=self._schedule(),
            start=network.nodes.start,
            set_point=set_point,
        )
        self.q_limits = self.node_sums(generators.q_min), self.node_sums(generators.q_max)
        switching = QLimits(
            np.where(kind == PV, self.q_limits[0], -np.inf)[:, None],
            np.where(kind == PV, self.q_limits[1], np.inf)[:, None],
        )
        self.careful_solver = Solver(
            self.equations,
            anchor=None,
            switching=switching if dispatch.enforce_q_limits else None,
            predicts=not self.plan.switching,  # the anchor's factors are another tree's
        )
        self._load_network = LoadNetwork(self.equations.admittance, kind == PQ)

    @cached_property
    def quick_solver(self) -> Solver:
        controls = [each.control for each in self.dispatch.controls]
        given = np.array(self.dispatch.start or [control.initial for control in controls], float)
        middle = np.array([(control.lower + control.upper) / 2 for control in controls], float)
        middle = np.where(
            [isinstance(c, PlanControl) for c in self.dispatch.controls], given, middle
        )
        points = self.expanded(np.column_stack([given, middle])).T
        return replace(self.careful_solver, anchor=choose_anchor(self.equations, *points))

    def expanded(self, x: Float[Any, "control pop"]) -> Float[Any, "row pop"]:
        """The candidates as the kernels take them."""
        return stored(lambda: self.plan.expanded(x), namespace(x)) if self.dispatch.plan else x

    def node_sums(self, by_generator: Float[np.ndarray, " gen"]) -> Float[np.ndarray, " node"]:
        node = self.network.generators.node
        count = len(self.network.nodes.kind)
        return np.bincount(node[node >= 0], by_generator[node >= 0], minlength=count)

    def power(self, state: State) -> Power:
        """The net injection at each node."""
        schedule = self.equations.schedule
        return state.surplus + joined(
            schedule.powers(schedule.added(state.x), pairs_of(state.voltage))
        )

    def lindex(self, state: State) -> Float[Array, "load pop"]:
        changes = self.equations.admittance.changes(state.x)
        drop = self._load_network.drop(changes, state.voltage, self.power(state))
        return node_lindex(take(drop, self.load_nodes), state.vm(self.load_nodes))

    def held(self, state: State) -> Float[Array, "control pop"] | None:
        """The controls with each switched generator's real voltage as its set-point.

        A stepped set-point stays as it is, since the real voltage lies between its steps.
        """
        if state.holds is None:
            return None
        controlled = np.flatnonzero(self.equations.set_point >= 0)
        x = state.x[: len(self.dispatch.controls)]
        node = np.full(len(x), -1)
        node[self.equations.set_point[controlled]] = controlled
        node[[each.control.step > 0 for each in self.dispatch.controls]] = -1
        switched = (node >= 0)[:, None] & ~take(state.holds, np.maximum(node, 0)) & state.converged
        return namespace(x).where(switched, state.vm(np.maximum(node, 0)), x)

    def _schedule(self) -> Schedule:
        nodes, given = self.network.nodes, self.network.generators.power
        generation = self.node_sums(given.real) + 1j * self.node_sums(given.imag) * (
            nodes.kind == PQ
        )
        rows = [
            (k, each.node, each.power, each.control.initial)
            for k, each in self.dispatch.devices
            if isinstance(each, SourceControl)
        ]
        for fleet, part, places in self.plan.site_rows(len(self.dispatch.controls)):
            if fleet.kind == DG:
                power = (1, 1j)[part] / self.network.base_mva
                rows += [(k, node, power, 0.0) for k, node in zip(places, fleet.nodes, strict=True)]
        sources = Sources(
            *_columns([(*row, False) for row in rows], int, int, complex, float, bool)
        )
        return Schedule(generation, nodes.load, sources, nodes.load_shares)

    def _admittance(self) -> Admittance:
        live_row = {branch: row for row, branch in enumerate(self.live_branches.tolist())}
        taps, shunts = [], []
        for k, each in self.dispatch.devices:
            given = each.control.initial or 0.0
            if isinstance(each, TapControl):
                ratio = each.offset + each.slope * given
                taps.append(
                    (k, live_row[each.branch], each.end, each.offset / ratio, each.slope / ratio)
                )
            elif isinstance(each, ShuntControl):
                shunts.append((k, each.node, each.admittance, given))
        branches, count = self.network.branches, len(self.dispatch.controls)
        for fleet, _, places in self.plan.site_rows(count):
            if fleet.kind == CAPACITOR:
                per_mvar = 1j / self.network.base_mva
                shunts += [
                    (k, node, per_mvar, 0.0) for k, node in zip(places, fleet.nodes, strict=True)
                ]
        _, switched, when_open = self.plan.switching or (None, np.zeros(0, int), 0)
        return Admittance.build(
            branches.nodes[self.live_branches],
            branches.admittance[self.live_branches],
            self.network.nodes.shunt,
            Taps(*_columns(taps, int, int, int, complex, complex)),
            Shunts(*_columns(shunts, int, int, complex, float)),
            Switches(
                self.plan.switch_rows(count),
                np.searchsorted(self.live_branches, switched),
                when_open - branches.admittance[switched],
            ),
        )


def _columns(rows: list, *dtypes: type) -> list[np.ndarray]:
    return [np.array([row[k] for row in rows], dtype) for k, dtype in enumerate(dtypes)]
