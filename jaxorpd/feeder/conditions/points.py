"""From what a plan gives in each condition to one point for people."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from jaxorpd.feeder.planning.gauges import Solved
from jaxorpd.feeder.planning.judging import Judge
from jaxorpd.feeder.planning.plans import Flows, Planning, Plans
from jaxorpd.feeder.planning.voltage_limits import TOLERANCE
from jaxorpd.problem.combine import Weights, overall
from jaxorpd.problem.condition_results import ConditionResult, Element, worst_of_each_limit
from jaxorpd.problem.point import Point, Violation, unenforced

_OF_THE_PLAN = "cost"  # the same in every condition


class Tally:
    """One plan's conditions, which are added in order. ``given`` is at the file's own load."""

    def __init__(
        self, planning: Planning, weights: Weights, given: Point, of_controls: list[Violation]
    ) -> None:
        self._planning, self._weights, self._given = planning, weights, given
        self._of_controls = of_controls
        self._violations: list[Violation] = []
        self._unenforced: list[Violation] = []
        self._details: list[dict[str, Any]] = []
        self._findings: list[ConditionResult] = []
        self._cost: float | None = None

    def add(self, own: Point, judge: Judge, plan: Plans, flows: Flows) -> None:
        row = len(self._findings)
        keys = self._planning.settings.conditions[row]
        broken = own.violations[len(self._of_controls) :]
        self._violations += [replace(each, condition=keys.name) for each in broken]
        reported = [replace(each, condition=keys.name) for each in unenforced(own)]
        self._unenforced = list(worst_of_each_limit([*self._unenforced, *reported]))
        self._details.append({k: v for k, v in own.details.items() if k != "unenforced"})
        self._cost = own.objectives[_OF_THE_PLAN]
        finding = {
            "name": keys.name,
            "weight": float(self._weights[row]),
            **keys.model_dump(include={"load_scale", "irradiance"}, exclude_none=True),
            "converged": own.converged,
            "feasible": own.converged and not broken,
            "objectives": {k: v for k, v in own.objectives.items() if k != _OF_THE_PLAN},
            "binds": [],
        }
        if own.converged:
            finding |= _against_limits(self._planning, judge, plan, flows)
            finding |= {key: own.details[key] for key in ("nominal_loss", "taps")}
        self._findings.append(cast(ConditionResult, finding))

    def point(self, with_condition_results: bool) -> Point:
        given, found = self._given, self._findings
        violations = [*self._of_controls, *self._violations]
        if not all(each["converged"] for each in found):
            unknown = dict.fromkeys(given.objectives)
            return Point(given.controls, unknown, False, False, violations, {"conditions": found})

        def mean(name: str, values: Sequence[float | None]) -> float:
            return float(overall(name, np.array(values), self._weights))

        objectives = {
            name: mean(name, [each["objectives"][name] for each in found])
            if name != _OF_THE_PLAN
            else self._cost
            for name in given.objectives
        }
        details = {k: v for k, v in given.details.items() if k in ("nominal_loss", "taps")}
        details["vm_min"] = min(each["vm_min"] for each in self._details)
        for key in ("vm_max", "unbalance", "loading", "violation_probability"):
            details[key] = max(each[key] for each in self._details)
        spreads = [each["spread"] for each in self._details]
        details["spread"] = {name: mean(name, [s[name] for s in spreads]) for name in objectives}
        details["unenforced"] = [each.to_dict() for each in self._unenforced]
        details |= {"conditions": found} if with_condition_results else {}
        return Point(given.controls, objectives, True, not violations, violations, details)


def joined_checks(given: dict[str, Any], own: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """OpenDSS's loss at the file's own load, and the largest differences in any condition."""
    checks = list(own.values())
    joined: dict[str, Any] = {"converged": all(each["converged"] for each in checks)}
    if all("loss" in each for each in checks):
        joined |= {
            "loss": given.get("loss"),
            "loss_difference": max((each["loss_difference"] for each in checks), key=abs),
            "vm_difference": max(each["vm_difference"] for each in checks),
            "same_taps": all(each["same_taps"] for each in checks),
        }
    return joined | {"conditions": own}


def _against_limits(planning: Planning, judge: Judge, plan: Plans, flows: Flows) -> dict[str, Any]:
    """The extreme voltages in any weather, and the limits that are just met."""
    circuit, band = planning.circuit, judge.band
    vm = np.abs(circuit.service.per_unit(flows.voltages))[:, band.nodes]
    low, high = ends = np.array([vm.min(axis=0), vm.max(axis=0)])
    beyond: Float[np.ndarray, "2 watched"] = np.array([band.lower - low, high - band.upper])
    worst = np.unravel_index(beyond.argmax(), beyond.shape)
    places = {"lowest": (0, low.argmin()), "highest": (1, high.argmax()), "worst": worst}
    binds = [
        Element(what=("vm_min", "vm_max")[side], where=circuit.node_name(band.nodes[k]))
        for side, k in np.argwhere((np.abs(beyond) <= TOLERANCE) & judge.enforces_voltage)
    ]
    for ceiling in judge.ceilings:
        met = ceiling.just_met(Solved.of(plan, flows))
        binds += [Element(what=ceiling.what, where=name) for name in met]
    voltages = {
        f"{which}_voltage": {"bus": circuit.node_name(band.nodes[k]), "vm": float(ends[side, k])}
        for which, (side, k) in places.items()
    }
    return {**voltages, "binds": binds}
