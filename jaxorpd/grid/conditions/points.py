"""One candidate's figures in every condition, as a point for people."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxorpd.grid.conditions.arrays import Conditions
from jaxorpd.grid.constraints import Constraint
from jaxorpd.grid.judge import Judge
from jaxorpd.grid.model import Model, State
from jaxorpd.grid.network import PQ, PV
from jaxorpd.grid.study_file import OBJECTIVES
from jaxorpd.problem.conditions.combine import binding, in_one_condition, overall
from jaxorpd.problem.conditions.findings import Element, Finding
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


def point_of(
    judge: Judge,
    conditions: Conditions,
    controls: dict[str, float | Choice],
    of_controls: list[Violation],
    seen: Glance,
    shown: Sequence[str],
) -> Point:
    model, names = judge.model, conditions.names
    broken: list[list[Violation]] = [[] for _ in names]
    binds: list[list[Element]] = [[] for _ in names]
    violations, unenforced = [*of_controls, *model.dispatch.fixed_violations], []
    for constraint, values in zip(judge.constraints, seen.limited, strict=True):
        values = np.where(seen.converged[:, None], values, np.nan)
        limits = (bound.T[conditions.variant] for bound in (constraint.lower, constraint.upper))
        beyond = np.array([next(limits) - values, values - next(limits)])
        tolerance = constraint.tolerance.T[conditions.variant]
        excess = np.nan_to_num(beyond.max(axis=0) - tolerance, nan=-np.inf)
        if not constraint.enforced or constraint.what == _OF_THE_PLAN:
            found = _where_worst(constraint, conditions, values, excess)
            unenforced += found * (not constraint.enforced)
            violations += [replace(each, condition=None) for each in found] * constraint.enforced
            continue
        for row in np.flatnonzero((excess > 0).any(axis=1)).tolist():
            own = constraint.of(conditions.variant[row])
            broken[row] += own.violations(values[row], [names[row]] * len(own.where))
        is_tight = binding(beyond / tolerance, conditions.weights)
        is_tight &= _can_bind(model, constraint, seen)
        for side, row, k in np.argwhere(is_tight).tolist():
            element = Element(what=constraint.sides[side], where=constraint.where[k])
            binds[row] += [element] * (element not in binds[row])

    converged = bool(seen.converged.all())
    violations += [each for own in broken for each in own]
    objectives = {
        name: float(overall(name, seen.objectives[part], conditions.weights)) if converged else None
        for name in shown
        for part in in_one_condition([name])
    }
    details: dict[str, Any] = {}
    if converged and len(model.load_nodes):
        row, k = np.unravel_index(seen.lindex.argmax(), seen.lindex.shape)
        node = model.load_nodes[k]
        figures = {"lindex": float(seen.lindex[row, k]), "vm": float(seen.vm[row, node])}
        details["weakest_bus"] = {
            "bus": model.bus_of_node[node],
            **figures,
            "condition": names[row],
        }
    if switched := list(_switched(model, conditions, seen)):
        details["switched"] = switched
    details |= model.dispatch.caveats(unenforced)
    details["conditions"] = list(_findings(model, conditions, seen, shown, broken, binds))
    return Point(controls, objectives, converged, converged and not violations, violations, details)


def _where_worst(
    constraint: Constraint, conditions: Conditions, values: np.ndarray, excess: np.ndarray
) -> list[Violation]:
    """Each element once, so that a year of overloads stays a short list."""
    row = excess.argmax(axis=0)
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
    broken: list[list[Violation]],
    binds: list[list[Element]],
) -> Iterator[Finding]:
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
            "feasible": converged and not broken[row],
            "objectives": {name: each[row] if converged else None for name, each in costs.items()},
            **voltages,
            "binds": binds[row],
        }
        yield cast(Finding, finding)
