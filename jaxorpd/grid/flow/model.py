"""A dispatch problem as the arrays that the kernels take."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxorpd.grid.dispatch import (
    Dispatch,
    PlanControl,
    ShuntControl,
    SourceControl,
    TapControl,
    VoltageControl,
)
from jaxorpd.grid.network import PQ, PV, Network
from jaxorpd.grid.plan import CAPACITOR, DG, Plan
from jaxorpd_kernels.arrays import joined, namespace, pairs_of
from jaxorpd_kernels.balanced.admittance import Admittance, Shunts, Switches, Taps
from jaxorpd_kernels.balanced.anchor import choose_anchor
from jaxorpd_kernels.balanced.equations import Equations, Power, Voltage, magnitude
from jaxorpd_kernels.balanced.indices import LoadNetwork, node_lindex
from jaxorpd_kernels.balanced.schedule import Schedule, Sources
from jaxorpd_kernels.balanced.solver import QLimits, Solver
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import of_variant, take


class State(NamedTuple):
    """One solved tile in per unit, differentiable in ``x``."""

    x: Float[Array, "control pop"]  # with a plan or conditions, expanded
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
        self.conditions = conditions = dispatch.conditions
        self.variants = conditions.variants if conditions else (network,)
        self.width = len(dispatch.controls) + (conditions.data.shape[1] if conditions else 0)
        self.live_branches = np.flatnonzero(network.branches.nodes[:, 0] >= 0)
        self.bus_of_node = network.buses.first_by_node()
        self.kinds = kinds = self.by_variant(lambda each: each.nodes.kind)
        may_be_load = (kinds == PQ).any(axis=1)
        # A star point or an open line end is no bus of the user's, and counts in no index.
        self.load_nodes = np.array(
            [node for node in np.flatnonzero(may_be_load) if node in self.bus_of_node], int
        )

        set_point = np.full(len(kinds), -1)
        for k, each in enumerate(dispatch.controls):
            if isinstance(each, VoltageControl):
                set_point[each.node] = k
        self.equations = Equations(
            self._admittance(),
            unknowns=np.select([may_be_load, kinds[:, 0] == PV], [2, 1], 0),
            schedule=self._schedule(),
            start=network.nodes.start,
            set_point=set_point,
            holding=None if (kinds == kinds[:, :1]).all() else kinds != PQ,
        )
        self.q_limits = QLimits(
            self.by_variant(lambda each: self.node_sums(each.generators.q_min, each)),
            self.by_variant(lambda each: self.node_sums(each.generators.q_max, each)),
        )
        switching = QLimits(
            np.where(kinds == PV, self.q_limits.lower, -np.inf),
            np.where(kinds == PV, self.q_limits.upper, np.inf),
        )
        self.careful_solver = Solver(
            self.equations,
            anchor=None,
            pv_to_pq=switching if dispatch.enforce_q_limits else None,
            # The anchor's factors may be another tree's, or hold a voltage that is free.
            predicts=not self.plan.switching and self.equations.holding is None,
        )
        self._load_network = LoadNetwork(self.equations.admittance, may_be_load)

    @cached_property
    def quick_solver(self) -> Solver:
        controls = [each.control for each in self.dispatch.controls]
        given = np.array(self.dispatch.start or [control.initial for control in controls], float)
        middle = np.array([(control.lower + control.upper) / 2 for control in controls], float)
        data = np.zeros(0)
        if conditions := self.conditions:  # at the mean loading, with nothing out
            if self.dispatch.start:
                given = conditions.rows(given[None])[conditions.heaviest, : len(controls)]
            data = conditions.with_nothing_out(conditions.powers.mean(axis=0))
        middle = np.where(
            [isinstance(c, PlanControl) for c in self.dispatch.controls], given, middle
        )
        points = self.expanded(np.column_stack([np.r_[given, data], np.r_[middle, data]])).T
        return replace(self.careful_solver, anchor=choose_anchor(self.equations, *points))

    def expanded(self, x: Float[Any, "column pop"]) -> Float[Any, "row pop"]:
        """The candidates as the kernels take them."""
        xp, count, conditions = namespace(x), len(self.dispatch.controls), self.conditions
        if not conditions:
            return materialise(lambda: self.plan.expanded(x), xp) if self.dispatch.plan else x
        return materialise(
            lambda: xp.concatenate([self.plan.expanded(x[:count]), conditions.expanded(x[count:])]),
            xp,
        )

    def by_variant(self, of: Callable[[Network], np.ndarray]) -> Shaped[np.ndarray, "... variant"]:
        return np.stack([of(each) for each in self.variants], axis=-1)

    def node_sums(
        self, by_generator: Float[np.ndarray, " gen"], variant: Network | None = None
    ) -> Float[np.ndarray, " node"]:
        node = (variant or self.network).generators.node
        count = len(self.network.nodes.kind)
        return np.bincount(node[node >= 0], by_generator[node >= 0], minlength=count)

    def where_loads(
        self, state: State, values: Float[Array, "load pop"]
    ) -> Float[Array, "load pop"]:
        """Zero at those of the ``load_nodes`` whose generators are in service."""
        if self.equations.holding is None:
            return values
        return values * ~of_variant(self.equations.holding[self.load_nodes], state.x)

    def power(self, state: State) -> Power:
        """The net injection at each node."""
        schedule = self.equations.schedule
        return state.surplus + joined(
            schedule.powers(schedule.added(state.x), pairs_of(state.voltage))
        )

    def drop(self, state: State) -> Voltage:
        """What the loads take off each voltage."""
        changes, holds = self.equations.admittance.changes(state.x), self.equations.holds(state.x)
        return self._load_network.drop(changes, state.voltage, self.power(state), holds)

    def lindex(self, state: State) -> Float[Array, "load pop"]:
        return node_lindex(take(self.drop(state), self.load_nodes), state.vm(self.load_nodes))

    def held(self, state: State) -> Float[Array, "control pop"] | None:
        """The controls with each switched generator's real voltage as its set-point.

        A stepped set-point stays as it is, since the real voltage lies between its steps. So does
        one that serves several conditions.
        """
        if state.holds is None or self.conditions:
            return None
        controlled = np.flatnonzero(self.equations.set_point >= 0)
        x = state.x[: len(self.dispatch.controls)]
        node = np.full(len(x), -1)
        node[self.equations.set_point[controlled]] = controlled
        node[[each.control.step > 0 for each in self.dispatch.controls]] = -1
        switched = (node >= 0)[:, None] & ~take(state.holds, np.maximum(node, 0)) & state.converged
        return namespace(x).where(switched, state.vm(np.maximum(node, 0)), x)

    @property
    def _first_of_conditions(self) -> int:
        """Where their rows begin in an expanded candidate."""
        return len(self.plan.expanded(np.zeros((len(self.dispatch.controls), 1))))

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
        if self.conditions:
            own = self.conditions.sources
            own = own._replace(control=self._first_of_conditions + own.control)
            sources = Sources._make(map(np.concatenate, zip(sources, own, strict=True)))
        shares = [v.nodes.load_shares for v in self.variants if v.nodes.load_shares is not None]
        if not shares:
            return Schedule(generation, nodes.load, sources)
        steady_q = (self.kinds != PQ) & np.any(shares, axis=(0, 1))[1][:, None]
        every = np.max(shares, axis=0)  # a variant has a node's own shares, or zeros
        return Schedule(
            generation, nodes.load, sources, every, steady_q if steady_q.any() else None
        )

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
        rows = self.plan.switch_rows(count)
        if self.conditions and len(self.conditions.branches):  # such a study has no switches
            switched = self.conditions.branches
            rows = self._first_of_conditions + len(self.conditions.given) + np.arange(len(switched))
        return Admittance.build(
            branches.nodes[self.live_branches],
            branches.admittance[self.live_branches],
            self.network.nodes.shunt,
            Taps(*_columns(taps, int, int, int, complex, complex)),
            Shunts(*_columns(shunts, int, int, complex, float)),
            Switches(
                rows,
                np.searchsorted(self.live_branches, switched),
                when_open - branches.admittance[switched],
            ),
        )


def _columns(rows: list, *dtypes: type) -> list[np.ndarray]:
    return [np.array([row[k] for row in rows], dtype) for k, dtype in enumerate(dtypes)]
