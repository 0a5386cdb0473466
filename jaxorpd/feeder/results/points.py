"""Turns the solved flows of one plan into a point: objectives, violations and details."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxorpd.feeder.kinds import LIMITS
from jaxorpd.feeder.planning.limits import TOLERANCE, FlowLimits, UpperLimit
from jaxorpd.feeder.planning.plans import AS_GIVEN, Flows, Plans
from jaxorpd.feeder.planning.quantities import Quantities, SolvedFlows
from jaxorpd.problem.combine import overall
from jaxorpd.problem.condition_results import ConditionResult, Element, worst_of_each_limit
from jaxorpd.problem.point import Point, Violation, unenforced


class PointBuilder:
    """Builds a plan's point from its flows at the file's own load, and then in each condition.

    ``unsolved`` is the point before any flow: the controls, their violations, and the names of the
    objectives to show. ``plan_costs`` are the objectives that need no flow.
    """

    def __init__(
        self,
        limits: FlowLimits,
        quantities: Quantities,
        unsolved: Point,
        plan_costs: Mapping[str, Float[np.ndarray, " 1"]],
        plan: Plans,
        flows: Flows,
    ) -> None:
        self._limits, self._quantities, self._planning = limits, quantities, quantities.planning
        self._unsolved, self._plan_costs, self._plan = unsolved, plan_costs, plan
        self._given = self._point_in(AS_GIVEN, flows)
        self._violations = list(unsolved.violations)
        self._unenforced: list[Violation] = []
        self._details: list[dict[str, Any]] = []
        self._results: list[ConditionResult] = []

    def add(self, condition: int, flows: Flows) -> None:
        """Take in the flows of the next condition."""
        point = self._point_in(condition, flows)
        keys = self._planning.settings.conditions[condition - 1]
        self._violations += [replace(each, condition=keys.name) for each in point.violations]
        reported = [replace(each, condition=keys.name) for each in unenforced(point)]
        self._unenforced = list(worst_of_each_limit([*self._unenforced, *reported]))
        self._details.append({k: v for k, v in point.details.items() if k != "unenforced"})
        result = {
            "name": keys.name,
            "weight": float(self._planning.weights[condition - 1]),
            **keys.model_dump(include={"load_scale", "irradiance"}, exclude_none=True),
            "converged": point.converged,
            "feasible": point.feasible,
            "objectives": {k: v for k, v in point.objectives.items() if k not in self._plan_costs},
            "binds": [],
        }
        if point.converged:
            result |= self._extremes(self._limits.at(condition), flows)
            result |= {key: point.details[key] for key in ("nominal_loss", "taps")}
        self._results.append(cast(ConditionResult, result))

    def point(self, with_condition_results: bool) -> Point:
        given, results, violations = self._given, self._results, self._violations
        if not results:
            feasible = given.feasible and not violations
            return replace(given, feasible=feasible, violations=violations + given.violations)
        if not all(each["converged"] for each in results):
            return replace(self._unsolved, violations=violations, details={"conditions": results})

        def mean(name: str, values: Sequence[float | None]) -> float:
            return float(overall(name, np.array(values), self._planning.weights))

        objectives: dict[str, float | None] = {
            name: float(self._plan_costs[name].mean())
            if name in self._plan_costs
            else mean(name, [each["objectives"][name] for each in results])
            for name in given.objectives
        }
        details = {k: v for k, v in given.details.items() if k in ("nominal_loss", "taps")}
        details["vm_min"] = min(each["vm_min"] for each in self._details)
        for key in ("vm_max", "unbalance", "loading", "violation_probability"):
            details[key] = max(each[key] for each in self._details)
        spreads = [each["spread"] for each in self._details]
        details["spread"] = {name: mean(name, [s[name] for s in spreads]) for name in objectives}
        details["unenforced"] = [each.to_dict() for each in self._unenforced]
        if with_condition_results:
            details["conditions"] = results
        return Point(given.controls, objectives, True, not violations, violations, details)

    def _point_in(self, condition: int, flows: Flows) -> Point:
        """The point in one condition, without the violations of the controls' ranges."""
        if not flows.converged.all():
            return replace(self._unsolved, violations=[])
        limits, quantities = self._limits.at(condition), self._quantities
        circuit, band, samples = self._planning.circuit, limits.band, self._planning.samples
        solved, every_vm = SolvedFlows.of(self._plan, flows), circuit.service.vm(flows.voltages)
        vm = every_vm[:, band.nodes].T
        violations = []
        if limits.enforces_voltage:
            violations = self._outside(band.nodes, vm, band.lower, band.upper)
        violations += [found for each in limits.upper_limits for found in each.violations(solved)]
        enforced = {(each.what, each.where) for each in violations}
        reported = self._beyond_usual_limits(condition, every_vm, solved)
        below, above = band.lower[:, None] - vm > TOLERANCE, vm - band.upper[:, None] > TOLERANCE
        costs = {**limits.costs(vm[:, samples], flows.loss[samples]), **self._plan_costs}
        shown, taps = self._unsolved.objectives, circuit.tap_numbers(flows.taps[0]).tolist()
        details = {
            "nominal_loss": float(flows.loss[0]) / 1e3,
            "vm_min": float(vm.min()),
            "vm_max": float(vm.max()),
            "unbalance": float(quantities.unbalance(solved).max(initial=0)),
            "loading": float(quantities.line_loading(solved).max(initial=0)),
            "violation_probability": float((below | above).any(axis=0)[samples].mean()),
            "spread": {name: float(costs[name].std()) for name in shown},
            "taps": dict(zip(circuit.regulated_names(), taps, strict=True)),
            "unenforced": [v.to_dict() for v in reported if (v.what, v.where) not in enforced],
        }
        objectives: dict[str, float | None] = {name: float(costs[name].mean()) for name in shown}
        return Point(self._unsolved.controls, objectives, True, not violations, violations, details)

    def _beyond_usual_limits(
        self, condition: int, vm: Float[np.ndarray, "weather node"], solved: SolvedFlows
    ) -> list[Violation]:
        """Voltages outside the band before widening, loads that are cut off, and overloads."""
        circuit, nodes = self._planning.circuit, self._limits.band.nodes
        lower, upper = self._planning.settings.limits_in(condition).stated_band
        cut_off = np.setdiff1d(circuit.load_nodes[circuit.is_phase[circuit.load_nodes]], nodes)
        found = self._outside(nodes, vm[:, nodes].T, lower, upper)
        found += self._outside(cut_off, vm[:, cut_off].T, lower, np.inf)
        for name, kind in LIMITS.items():
            if kind.reported_above is not None:
                quantity = getattr(self._quantities, name)
                found += UpperLimit(kind.what, quantity, kind.reported_above).violations(solved)
        return found

    def _outside(
        self,
        nodes: Int[np.ndarray, " node"],
        vm: Float[np.ndarray, "node weather"],
        lower: Float[ArrayLike, "#node"],
        upper: Float[ArrayLike, "#node"],
    ) -> list[Violation]:
        name, found = self._planning.circuit.node_name, []
        sides = ("vm_min", -1, vm.min(axis=1), lower), ("vm_max", 1, vm.max(axis=1), upper)
        for what, sign, worst, limit in sides:
            limits = np.broadcast_to(limit, worst.shape)
            for k in np.flatnonzero(sign * (worst - limits) > TOLERANCE):
                found.append(Violation(what, name(nodes[k]), float(worst[k]), float(limits[k])))
        return found

    def _extremes(self, limits: FlowLimits, flows: Flows) -> dict[str, Any]:
        """The extreme voltages in any weather, and the limits that bind."""
        circuit, band = self._planning.circuit, limits.band
        vm = circuit.service.vm(flows.voltages)[:, band.nodes]
        low, high = ends = np.array([vm.min(axis=0), vm.max(axis=0)])
        beyond = np.array([band.lower - low, high - band.upper])
        worst = np.unravel_index(beyond.argmax(), beyond.shape)
        places = {"lowest": (0, low.argmin()), "highest": (1, high.argmax()), "worst": worst}
        binds = [
            Element(what=("vm_min", "vm_max")[side], where=circuit.node_name(band.nodes[k]))
            for side, k in np.argwhere((np.abs(beyond) <= TOLERANCE) & limits.enforces_voltage)
        ]
        for upper in limits.upper_limits:
            names = upper.binding(SolvedFlows.of(self._plan, flows))
            binds += [Element(what=upper.what, where=name) for name in names]
        voltages = {
            f"{which}_voltage": {"bus": circuit.node_name(band.nodes[k]), "vm": float(ends[s, k])}
            for which, (s, k) in places.items()
        }
        return {**voltages, "binds": binds}
