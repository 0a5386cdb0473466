"""Solves plans in JAX or in OpenDSS, and combines their results over the conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxorpd.feeder.kinds import OBJECTIVES
from jaxorpd.feeder.model.solver import Solver
from jaxorpd.feeder.opendss.solve import solve_in_opendss
from jaxorpd.feeder.planning.encoding import Vectors, decode
from jaxorpd.feeder.planning.limits import FlowLimits, FlowResults
from jaxorpd.feeder.planning.plans import AS_GIVEN, Flows, Planning, Plans
from jaxorpd.feeder.planning.quantities import SolvedFlows
from jaxorpd.problem.combine import in_groups, overall
from jaxorpd_kernels.limits import Feasibility

Measure = Callable[[Plans], FlowResults]
_FLOWS_AT_ONCE = 2**17  # bounds the memory, as each flow is a row of some tens of numbers


@dataclass(frozen=True, eq=False)
class Backend:
    planning: Planning
    limits: FlowLimits
    solver: Solver | None  # without it, OpenDSS solves every flow

    def solve(self, x: Vectors, weathers: int, condition: int = AS_GIVEN) -> tuple[Plans, Flows]:
        """The candidates' plans, and their whole flows in the study's first ``weathers``."""
        plans = decode(self.planning, x)
        solve = self.solver.solve if self.solver else partial(solve_in_opendss, self.planning)
        flows = solve(plans, weathers, condition)
        flows.converged[~np.isfinite(x).all(axis=1)] = False
        return plans, flows

    def measure(self, plans: Plans) -> FlowResults:
        """The objectives and verdicts as [pop, weather], inside other JAX code."""
        if self.solver:
            return self._over_conditions(self.solver.measure, plans)
        shape = len(plans.configuration), self.planning.weathers
        numbers, flags = (jax.ShapeDtypeStruct(shape, dtype) for dtype in (float, bool))
        costs = {name: numbers for name, kind in OBJECTIVES.items() if kind.of_flow}
        shapes = costs, Feasibility._make((flags, numbers, numbers))
        return jax.pure_callback(self.measure_from_host, shapes, plans)

    def measure_from_host(self, plans: Plans, singly: bool = False) -> FlowResults:
        """As ``measure``, in NumPy arrays. ``singly`` suits a search of one plan at a time."""
        if not self.solver:
            return self._over_conditions(self._in_opendss, Plans(*map(np.asarray, plans)))
        return self._over_conditions(partial(self.solver.measure_from_host, singly=singly), plans)

    def _in_opendss(self, plans: Plans) -> FlowResults:
        def in_condition(condition: int) -> FlowResults:
            flows = solve_in_opendss(self.planning, plans, self.planning.weathers, condition)
            flat = SolvedFlows.of(plans, flows), flows.loss.ravel(), flows.converged.ravel()
            with np.errstate(all="ignore"):
                results = self.limits.at(condition)(*flat)
            return jax.tree.map(lambda a: a.reshape(flows.loss.shape), results)

        return self.by_condition(in_condition)

    def by_condition(self, arrays_in: Callable[[int], Any]) -> Any:
        """Each condition's arrays, stacked on a second axis that a plain study does not have."""
        if not self.planning.conditions:
            return arrays_in(AS_GIVEN)
        each = map(arrays_in, self.planning.condition_numbers)
        return jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *each)

    def _over_conditions(self, measure: Measure, plans: Plans) -> FlowResults:
        """Average the objectives and add up the violations, in groups that fit in memory."""
        if not self.planning.conditions:
            return measure(plans)
        weights = self.planning.conditions.weights

        def combined(group: Plans) -> FlowResults:
            costs, (feasible, *violations) = jax.tree.map(
                lambda a: a.swapaxes(1, 2), measure(group)
            )
            means = {name: overall(name, each, weights) for name, each in costs.items()}
            sums = (in_c_order(each).sum(axis=2) for each in violations)
            return means, Feasibility(feasible.all(axis=2), *sums)

        most = max(1, _FLOWS_AT_ONCE // (len(weights) * self.planning.weathers))
        return in_groups(combined, plans, most)


def in_c_order(values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """Fix an array's layout, so that NumPy adds in the same order for any population size."""
    return np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values
