"""One candidate's figures in every condition, as a point for people."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxorpd.grid.conditions.arrays import Conditions
from jaxorpd.grid.flow.evaluator import Judge
from jaxorpd.grid.flow.model import Model, State
from jaxorpd.grid.kinds.limits import Constraint
from jaxorpd.grid.network import PQ, PV
from jaxorpd.grid.setup.study_file import OBJECTIVES
from jaxorpd.problem.combine import binding, in_one_condition, overall
from jaxorpd.problem.condition_results import WORST, ConditionResult, Element
from jaxorpd.problem.point import Choice, Point, Violation
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.balanced.equations import magnitude

_OF_THE_PLAN = "dg"  # a limit on the controls alone, which is the same in every condition


class Glance(NamedTuple):
    """Of one candidate, each array begins with the conditions."""

    objectives: dict[str, Float[Any, " row"]]
    limited: list[Float[Any, "row limit"]]
    vm: Float[Any, "row node"]
    lindex: Float[Any, "row load"]
    holds: Bool[Any, "row node"]
    converged: Bool[Any, " row"]


def glance(judge: Judge, state: State) -> Glance:
    costs, vm = judge.costs(state), magnitude(state.voltage)
    holds: Array = judge.model.kinds[:, :1] != PQ if state.holds is None else state.holds
    return Glance(
        {name: getattr(costs, name) for name in in_one_condition(OBJECTIVES)},
        [each.values(state) for each in judge.constraints],
        vm,
        costs.lindex_by_load,
        namespace(vm).broadcast_to(holds, vm.shape),
        state.converged,
    )


class Inspector:
    """``elsewhere`` is any one candidate's glance, which tells the conditions that are alike."""

    def __init__(self, judge: Judge, conditions: Conditions, elsewhere: Glance) -> None:
        self._judge, self._conditions, self._elsewhere = judge, conditions, elsewhere
        self._settings = np.unique(conditions.picks, axis=0, return_inverse=True)[1].ravel()

    def point(
        self,
        controls: dict[str, float | Choice],
        of_controls: list[Violation],
        seen: Glance,
        shown: Sequence[str],
        with_condition_results: bool,
    ) -> Point:
        model, conditions = self._judge.model, self._conditions
        violations, unenforced = self._violations(seen)
        violations = [*of_controls, *model.dispatch.fixed_violations, *violations]
        converged = bool(seen.converged.all())
        objectives: dict[str, float | None] = dict.fromkeys(shown)
        for name in shown if converged else ():
            each = seen.objectives[name.removesuffix(WORST)]
            objectives[name] = float(overall(name, each, conditions.weights))
        details: dict[str, Any] = {}
        if converged and len(model.load_nodes):
            row, k = np.unravel_index(seen.lindex.argmax(), seen.lindex.shape)
            details["weakest_bus"] = {
                "bus": model.bus_of_node[model.load_nodes[k]],
                "lindex": float(seen.lindex[row, k]),
                "vm": float(seen.vm[row, model.load_nodes[k]]),
                "condition": conditions.names[row],
            }
        if switched := list(_switched(model, conditions, seen)):
            details["switched"] = switched
        details |= model.dispatch.caveats(unenforced)
        if with_condition_results or not converged:
            broken = {each.condition for each in violations}
            found = _findings(model, conditions, seen, shown, broken, self._binds(seen))
            details["conditions"] = list(found)
        feasible = converged and not violations
        return Point(controls, objectives, converged, feasible, violations, details)

    def _violations(self, seen: Glance) -> tuple[list[Violation], list[Violation]]:
        """Those of enforced limits by condition, and those that are only reported."""
        conditions, shared, unenforced = self._conditions, list[Violation](), list[Violation]()
        broken: list[list[Violation]] = [[] for _ in conditions.names]
        for k, constraint in enumerate(self._judge.constraints):
            values, excess = seen.limited[k], self._beyond(k, seen).max(axis=0)
            values = np.where(seen.converged[:, None], values, np.nan)
            if not constraint.enforced:
                unenforced += _where_worst(constraint, conditions, values, excess)
            elif constraint.what == _OF_THE_PLAN:
                shared += constraint.of(0).violations(seen.limited[k][0])
            else:
                for row in np.flatnonzero((excess >= 1).any(axis=1)).tolist():
                    own = constraint.of(conditions.variant[row])
                    names = [conditions.names[row]] * len(own.where)
                    broken[row] += own.violations(values[row], names)
        return shared + [each for own in broken for each in own], unenforced

    def _binds(self, seen: Glance) -> list[list[Element]]:
        binds: list[list[Element]] = [[] for _ in self._conditions.names]
        for k, constraint in enumerate(self._judge.constraints):
            if not constraint.enforced or constraint.what == _OF_THE_PLAN:
                continue
            counts = _can_bind(self._judge.model, constraint, seen)
            here, elsewhere = (self._beyond(k, each) for each in (seen, self._elsewhere))
            here = np.where(counts, here, np.nan)
            is_tight = binding(here, elsewhere, self._conditions.weights, self._settings)
            for side, row, limit in np.argwhere(is_tight).tolist():
                element = Element(what=constraint.sides[side], where=constraint.where[limit])
                binds[row] += [element] * (element not in binds[row])  # a branch has two ends
        return binds

    def _beyond(self, k: int, seen: Glance) -> Float[np.ndarray, "2 condition limit"]:
        """How far below and above its limits each value is, in tolerances."""
        constraint, variant = self._judge.constraints[k], self._conditions.variant
        values = np.where(seen.converged[:, None], seen.limited[k], np.nan)
        beyond = constraint.lower.T[variant] - values, values - constraint.upper.T[variant]
        return np.array(beyond) / constraint.tolerance.T[variant]


def _where_worst(
    constraint: Constraint, conditions: Conditions, values: np.ndarray, excess: np.ndarray
) -> list[Violation]:
    """Each element once, so that a year of overloads stays a short list."""
    row = np.nan_to_num(excess, nan=-np.inf).argmax(axis=0)
    worst, names = values[row, np.arange(len(row))], [conditions.names[k] for k in row]
    return constraint.of(conditions.variant[row]).violations(worst, names)


def _can_bind(
    model: Model, constraint: Constraint, seen: Glance
) -> Bool[np.ndarray, "#row #limit"]:
    """Not a set-point at the end of its range, nor a Q at which a generator just switches."""
    if constraint.what == "vm":
        return ~seen.holds[:, constraint.at]
    if constraint.what == "qg" and model.dispatch.enforce_q_limits:
        return model.kinds[None, constraint.at, 0] != PV
    return np.ones((1, 1), bool)


def _switched(model: Model, conditions: Conditions, seen: Glance) -> Iterator[dict[str, Any]]:
    """Each bus in the first condition in which it leaves its set-point."""
    has_left = (model.kinds.T[conditions.variant] == PV) & ~seen.holds & seen.converged[:, None]
    for node in np.flatnonzero(has_left.any(axis=0)).tolist():
        row = int(has_left[:, node].argmax())
        bus, vm = model.bus_of_node.get(node, f"node {node}"), float(seen.vm[row, node])
        yield {"bus": bus, "vm": vm, "condition": conditions.names[row]}


def _findings(
    model: Model,
    conditions: Conditions,
    seen: Glance,
    shown: Sequence[str],
    broken: Collection[str | None],
    binds: list[list[Element]],
) -> Iterator[ConditionResult]:
    nodes = np.array(sorted(node for node in model.bus_of_node if node >= 0))
    vm = seen.vm[:, nodes]
    bands = model.by_variant(lambda each: np.array([each.nodes.vm_min, each.nodes.vm_max]))
    lower, upper = bands[:, nodes].swapaxes(1, 2)[:, conditions.variant]
    margin = np.where(seen.holds[:, nodes], np.inf, np.minimum(vm - lower, upper - vm))
    places = {"lowest": vm.argmin(1), "highest": vm.argmax(1), "worst": margin.argmin(1)}
    costs = {name: seen.objectives[name].tolist() for name in in_one_condition(shown)}
    for row, converged in enumerate(seen.converged.tolist()):
        voltages = {
            f"{which}_voltage": {
                "bus": model.bus_of_node[nodes[k[row]]],
                "vm": float(vm[row, k[row]]),
            }
            for which, k in places.items()
            if converged
        }
        finding = {
            "name": conditions.names[row],
            "weight": float(conditions.weights[row]),
            **conditions.facts[row],
            "converged": converged,
            "feasible": converged and conditions.names[row] not in broken,
            "objectives": {name: each[row] if converged else None for name, each in costs.items()},
            **voltages,
            "binds": binds[row],
        }
        yield cast(ConditionResult, finding)
