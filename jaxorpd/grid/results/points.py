"""Builds the point that people see from a candidate's solved power flows."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxorpd.grid.flow.candidates import CandidateSolver
from jaxorpd.grid.flow.constraints import Constraint
from jaxorpd.grid.flow.quantities import SolvedTile
from jaxorpd.grid.kinds.objectives import UNASKED
from jaxorpd.grid.network import PQ, PV
from jaxorpd.grid.results.power_flow import PowerFlow, power_flow_of
from jaxorpd.problem.base import Problem
from jaxorpd.problem.combine import binding, in_one_condition, overall
from jaxorpd.problem.condition_results import (
    MOST_CONDITION_RESULTS,
    WORST,
    ConditionResult,
    Element,
)
from jaxorpd.problem.controls import Candidates, Vector
from jaxorpd.problem.point import CONTROL_TOLERANCE, Point, Violation
from jaxorpd_kernels.balanced.equations import magnitude

_REMEMBERED_VOLTAGES = 2**16


class SolvedRows(NamedTuple):
    """One candidate's figures, with a row for each condition."""

    objectives: dict[str, Float[Any, " row"]]
    limited: list[Float[Any, "row limit"]]  # for each constraint
    vm: Float[Any, "row node"]
    lindex: Float[Any, "row load"]
    holds: Bool[Any, "row node"]  # which nodes hold their voltage
    converged: Bool[Any, " row"]
    flow: PowerFlow | None  # only in a plain study, whose files show this very flow


class PointBuilder:
    """Solves candidates afresh, and lists their objectives and every violation."""

    def __init__(self, study: Problem, solver: CandidateSolver) -> None:
        self._study, self._solver, self._conditions = study, solver, solver.conditions
        self._dispatch, self._constraints = solver.rows.dispatch, solver.rows.constraints
        # Every run asks for the point as given. The last bits of a row depend on the others that
        # are solved with it, so only the very same request is answered from memory.
        self._remembered = lru_cache(maxsize=3)(self._solved_together)
        self._latest_flows: dict[bytes, PowerFlow] = {}

    def points(self, x: Candidates, shown: Sequence[str]) -> list[Point]:
        has_room = len(x) * len(self._conditions.names) <= MOST_CONDITION_RESULTS or len(x) == 1
        pairs = zip(x, self.solved(x, shown), strict=True)
        return [self._point(row, solved, shown, has_room) for row, solved in pairs]

    def solved(self, x: Candidates, objectives: Sequence[str] = ()) -> Iterator[SolvedRows]:
        names = in_one_condition([*UNASKED, *objectives])
        if not self._conditions.is_plain:
            return self._one_by_one(x, names)
        every = self._remembered(x.tobytes(), names)
        for row, solved in zip(x, every, strict=True):
            self._latest_flows[row.tobytes()] = jax.tree.map(itemgetter(0), solved.flow)
        room = max(4, _REMEMBERED_VOLTAGES // len(self._dispatch.network.nodes.kind))
        self._latest_flows = dict(list(self._latest_flows.items())[-room:])
        return iter(every)

    def written_controls(self, x: Vector) -> Vector:
        """The controls of the written network. Those with several values stay as given."""
        values = dict(zip(self._study.names, np.asarray(x).tolist(), strict=True))
        return np.array([values.get(c.name, c.initial) for c in self._dispatch.controls], float)

    def written_flow(self, x: Vector) -> PowerFlow:
        """The power flow of the written network, at the load as given and with nothing out."""
        controls, conditions = self.written_controls(x), self._conditions
        if controls.tobytes() in self._latest_flows:
            return self._latest_flows[controls.tobytes()]
        if conditions.is_plain:
            return jax.tree.map(itemgetter(0), next(self.solved(controls[None])).flow)
        row = np.r_[controls, conditions.with_nothing_out(conditions.given)]
        flow = self._solver.rows.solver("numpy", "power flow", power_flow_of)(row[None])
        return jax.tree.map(itemgetter(0), flow)

    def _solved_together(self, rows: bytes, names: tuple[str, ...]) -> list[SolvedRows]:
        x = np.frombuffer(rows).reshape(-1, len(self._study.controls))
        return list(self._one_by_one(x, names))

    def _one_by_one(self, x: Candidates, names: tuple[str, ...]) -> Iterator[SolvedRows]:
        return self._solver.one_by_one(("points", names), partial(self._of_tile, names), x)

    def _of_tile(self, objectives: Sequence[str], flow: SolvedTile) -> SolvedRows:
        vm = magnitude(flow.voltage)
        holds = self._dispatch.node_kinds[:, :1] != PQ if flow.holds is None else flow.holds
        return SolvedRows(
            {name: self._solver.rows.objective(name, flow) for name in objectives},
            [each.values(flow) for each in self._constraints],
            vm,
            flow.lindex,
            flow.xp.broadcast_to(holds, vm.shape),
            flow.converged,
            power_flow_of(flow) if self._conditions.is_plain else None,
        )

    def _point(self, x: Vector, solved: SolvedRows, shown: Sequence[str], has_room: bool) -> Point:
        dispatch, conditions = self._dispatch, self._conditions
        controls, violations = self._study.named(x), self._study.control_violations(x)
        converged = bool(solved.converged.all())
        objectives: dict[str, float | None] = dict.fromkeys(shown)
        if conditions.is_plain and not converged:
            return Point(controls, objectives, False, False, violations)
        if converged:
            for name in shown:
                each = solved.objectives[name.removesuffix(WORST)]
                objectives[name] = float(overall(name, each, conditions.weights))
        broken, unenforced = self._violations(solved)
        violations += [*dispatch.fixed_violations, *broken]
        at_limit = self._off_set_point(x, solved) if conditions.is_plain else self._switched(solved)
        given = {
            "weakest_bus": self._weakest_bus(solved) if converged else None,
            "switched": list(at_limit),
            "unmendable": len(dispatch.fixed_violations),
            "unchecked": list(dispatch.unchecked),
        }
        details: dict[str, Any] = {key: value for key, value in given.items() if value}
        details["unenforced"] = [v.to_dict() for v in (*dispatch.fixed_unenforced, *unenforced)]
        if not conditions.is_plain and (has_room or not converged):
            failing = {each.condition for each in violations}
            details["conditions"] = list(self._condition_results(solved, shown, failing))
        feasible = converged and not violations
        return Point(controls, objectives, converged, feasible, violations, details)

    def _violations(self, solved: SolvedRows) -> tuple[list[Violation], list[Violation]]:
        """The violations of enforced limits, by condition, and those that are only reported."""
        names, variant = self._conditions.names, self._conditions.variant
        shared, unenforced = list[Violation](), list[Violation]()
        broken: list[list[Violation]] = [[] for _ in names]
        for k, constraint in enumerate(self._constraints):
            values, excess = solved.limited[k], self._beyond(k, solved).max(axis=0)
            if constraint.kind.of_controls_alone and not self._conditions.is_plain:
                found = constraint.in_variant(0).violations(values[0], [""] * len(values[0]))
                (shared if constraint.enforced else unenforced).extend(found)
            elif constraint.enforced:
                for row in np.flatnonzero((excess >= 1).any(axis=1)).tolist():
                    own = constraint.in_variant(variant[row])
                    broken[row] += own.violations(values[row], [names[row]] * len(own.where))
            elif (excess >= 1).any():
                # Each element is listed where it is worst, so a year of overloads stays short.
                rows = np.nan_to_num(excess, nan=-np.inf).argmax(axis=0)
                worst = np.where(solved.converged[rows], values[rows, np.arange(len(rows))], np.nan)
                own = constraint.in_variant(variant[rows])
                unenforced += own.violations(worst, [names[row] for row in rows])
        return shared + [each for own in broken for each in own], unenforced

    def _beyond(self, k: int, solved: SolvedRows) -> Float[np.ndarray, "2 condition limit"]:
        """How far below and above its limits each value of a constraint is, in tolerances."""
        constraint, variant = self._constraints[k], self._conditions.variant
        values = np.where(solved.converged[:, None], solved.limited[k], np.nan)
        beyond = constraint.lower.T[variant] - values, values - constraint.upper.T[variant]
        return np.array(beyond) / constraint.tolerance.T[variant]

    def _weakest_bus(self, solved: SolvedRows) -> dict[str, Any] | None:
        if not solved.lindex.size:
            return None
        row, k = np.unravel_index(solved.lindex.argmax(), solved.lindex.shape)
        node = self._dispatch.load_nodes[k]
        if solved.flow:  # among equals, a plain study names the first bus of the file
            node = self._dispatch.network.buses.node[np.nanargmax(solved.flow.lindex)]
        weakest = {
            "bus": self._dispatch.bus_of_node[node],
            "lindex": float(solved.lindex[row, k]),
            "vm": float(solved.vm[row, node]),
        }
        name = self._conditions.names[row]
        return weakest | {"condition": name} if name else weakest

    def _off_set_point(self, x: Vector, solved: SolvedRows) -> Iterator[dict[str, Any]]:
        """In a plain study, the buses at a Q limit that hold another voltage than ``x`` asks."""
        nodes, buses = self._dispatch.network.nodes, self._dispatch.network.buses
        row, vm = self._dispatch.inputs.set_points, solved.vm[0]
        asked = np.where(row >= 0, x[row], np.abs(nodes.start))
        is_off = (nodes.kind == PV) & (np.abs(vm - asked) > CONTROL_TOLERANCE)
        for k in np.flatnonzero((buses.node >= 0) & is_off[buses.node]):
            yield {"bus": buses.ids[k], "vm": float(vm[buses.node[k]])}

    def _switched(self, solved: SolvedRows) -> Iterator[dict[str, Any]]:
        """Each bus that reaches a Q limit, in the first condition in which it does."""
        is_pv = self._dispatch.node_kinds.T[self._conditions.variant] == PV
        has_switched = is_pv & ~solved.holds & solved.converged[:, None]
        for node in np.flatnonzero(has_switched.any(axis=0)).tolist():
            row = int(has_switched[:, node].argmax())
            bus = self._dispatch.bus_of_node.get(node, f"node {node}")
            name = self._conditions.names[row]
            yield {"bus": bus, "vm": float(solved.vm[row, node]), "condition": name}

    def _condition_results(
        self, solved: SolvedRows, shown: Sequence[str], failing: Collection[str | None]
    ) -> Iterator[ConditionResult]:
        conditions, bus_of = self._conditions, self._dispatch.bus_of_node
        nodes = np.array(sorted(node for node in bus_of if node >= 0))
        vm, binds = solved.vm[:, nodes], self._binding_limits(solved)
        lower, upper = self._dispatch.voltage_limits[:, nodes].swapaxes(1, 2)[:, conditions.variant]
        margin = np.where(solved.holds[:, nodes], np.inf, np.minimum(vm - lower, upper - vm))
        places = {"lowest": vm.argmin(1), "highest": vm.argmax(1), "worst": margin.argmin(1)}
        costs = {name: solved.objectives[name].tolist() for name in in_one_condition(shown)}
        for row, converged in enumerate(solved.converged.tolist()):
            voltages = {
                f"{which}_voltage": {"bus": bus_of[nodes[k[row]]], "vm": float(vm[row, k[row]])}
                for which, k in places.items()
                if converged
            }
            result = {
                "name": conditions.names[row],
                "weight": float(conditions.weights[row]),
                **conditions.facts[row],
                "converged": converged,
                "feasible": converged and conditions.names[row] not in failing,
                "objectives": {name: v[row] if converged else None for name, v in costs.items()},
                **voltages,
                "binds": binds[row],
            }
            yield cast(ConditionResult, result)

    def _binding_limits(self, solved: SolvedRows) -> list[list[Element]]:
        """For each condition, the limits that it just meets."""
        conditions, settings = self._conditions, self._settings
        binds: list[list[Element]] = [[] for _ in conditions.names]
        for k, constraint in enumerate(self._constraints):
            if not constraint.enforced or constraint.kind.of_controls_alone:
                continue
            here = np.where(self._can_bind(constraint, solved), self._beyond(k, solved), np.nan)
            is_tight = binding(here, self._beyond(k, self._at_start), conditions.weights, settings)
            for side, row, limit in np.argwhere(is_tight).tolist():
                element = Element(what=constraint.sides[side], where=constraint.where[limit])
                if element not in binds[row]:  # a branch has two ends
                    binds[row].append(element)
        return binds

    def _can_bind(self, constraint: Constraint, solved: SolvedRows) -> Any:
        """False for a set-point at the end of its range, and a Q at which a generator switches."""
        if constraint.kind.name == "vm":
            return ~solved.holds[:, constraint.at]
        if constraint.kind.name == "qg" and self._dispatch.enforce_q_limits:
            return self._dispatch.node_kinds[constraint.at, 0] != PV
        return True

    @cached_property
    def _settings(self) -> Int[np.ndarray, " condition"]:
        """A number for each condition, equal among those in which the same controls apply."""
        return np.unique(self._conditions.picks, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def _at_start(self) -> SolvedRows:
        """The figures of a second candidate, which tell the conditions that are alike."""
        return next(self.solved(self._study.start[None]))
