"""The planning study that judges each plan in all of its conditions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxorpd.feeder.conditions.points import Tally, joined_checks
from jaxorpd.feeder.model.solver import Solver
from jaxorpd.feeder.opendss.oracle import compared_with_opendss
from jaxorpd.feeder.planning.judging import Judged
from jaxorpd.feeder.planning.measures import PowerFlow, cells, one_by_one
from jaxorpd.feeder.planning.plans import AS_GIVEN, Planning, Plans
from jaxorpd.feeder.study import AT_ONCE, FeederStudy
from jaxorpd.problem.combine import over_conditions, overall
from jaxorpd.problem.condition_results import (
    MOST_CONDITION_RESULTS,
    condition_results,
    conditions_table,
)
from jaxorpd.problem.groups import in_groups
from jaxorpd.problem.point import Point
from jaxorpd.problem.study import Table
from jaxorpd_kernels.limits import Verdict

_FLOWS_AT_ONCE = 2**17  # each is a row of some tens of numbers
_MOST_CHECKS = 1_000  # plans times conditions, for each of which OpenDSS reads the feeder anew


class ConditionsStudy(FeederStudy):
    def __init__(self, name: str, planning: Planning, solver: Solver | None) -> None:
        super().__init__(name, planning, solver)
        assert planning.conditions is not None
        self._weights, self._scales = planning.conditions.weights, planning.conditions.load_scale
        self._numbers = range(1, len(self._weights) + 1)
        means = over_conditions(self.objectives, self._weights)
        self.objectives = {
            key: each if key == "cost" else replace(each, description=means[key].description)
            for key, each in self.objectives.items()
        }

    def points(
        self, x: Float[ArrayLike, "pop control"], objectives: Sequence[str] = ()
    ) -> list[Point]:
        shown, rows = self.shown_objectives(objectives), np.atleast_2d(self._as_candidates(x))
        room = max(1, MOST_CONDITION_RESULTS // len(self._numbers))
        step = min(AT_ONCE, room)
        return [
            tally.point(with_condition_results=len(rows) <= room)
            for first in range(0, len(rows), step)
            for tally in self._tallies(rows[first : first + step], shown)
        ]

    def tables(self, x: Float[np.ndarray, " control"]) -> dict[str, Table]:
        """Those at the file's own load, and one with a row for each condition."""
        found: list[Any] = condition_results(self.points(x)[0])
        own = {key: [each.get(key) for each in found] for key in ("irradiance", "nominal_loss")}
        assert self.planning.conditions is not None
        own["cell_temperature"] = [
            None if sun is None else float(weather.temperature[0])
            for sun, weather in zip(
                own["irradiance"], self.planning.conditions.weather[1:], strict=True
            )
        ]
        for name in self.regulators:
            own[f"tap:{name}"] = [each.get("taps", {}).get(name) for each in found]
        own = {key: column for key, column in own.items() if set(column) != {None}}
        return super().tables(x) | {"conditions": conditions_table(found, own)}

    def voltage_profile(self, x: Float[np.ndarray, " control"]) -> Table:
        """In the condition of the largest weight, with the extremes and the widest band of any."""
        vm = self.power_flow(x).vm.reshape(len(self._numbers), -1)[:, self._band.nodes]
        assert self._judge.by_condition is not None
        _, lower, upper = self._judge.by_condition[..., 1:]
        profile = self._profile(vm[self._weights.argmax()], lower.min(axis=1), upper.max(axis=1))
        return profile | {"vm_low": cells(vm.min(axis=0)), "vm_high": cells(vm.max(axis=0))}

    def _tallies(self, x: Float[np.ndarray, "pop control"], shown: Sequence[str]) -> list[Tally]:
        """A condition at a time, so that no more voltages are held than without conditions."""
        tallies = []
        for number in (AS_GIVEN, *self._numbers):
            plans, flows = self._solve(x, self._weathers, number)
            costs, judge = self._cost(np, x, plans), self._judge.at(number)
            for k, solved in enumerate(one_by_one(plans, flows)):
                own = self._point(x[k], costs[k], *solved, shown, number)
                if number == AS_GIVEN:
                    of_controls = self.control_violations(x[k])
                    tallies.append(Tally(self.planning, self._weights, own, of_controls))
                else:
                    tallies[k].add(own, judge, *solved)
        return tallies

    def _power_flow(self, x: Float[np.ndarray, "pop control"]) -> PowerFlow:
        each = [self._measures.power_flow(*self._solve(x, 1, k)) for k in self._numbers]
        return PowerFlow(*(np.stack(arrays, axis=1) for arrays in zip(*each, strict=True)))

    def _checks(self, x: Float[np.ndarray, "pop control"]) -> list[dict[str, Any]]:
        """In every condition, or else in as many as there is time for, spread over the loads."""
        by_load, names = np.argsort(self._scales[1:], kind="stable"), self.conditions
        count = min(len(by_load), max(2, _MOST_CHECKS // len(x)))
        chosen = np.sort(by_load[np.linspace(0, len(by_load) - 1, count).round().astype(int)])
        checks = {
            names[k - 1]: compared_with_opendss(self.planning, *self._solve(x, 1, k), k)
            for k in (chosen + 1).tolist()
        }
        return [
            joined_checks(given, {name: each[k] for name, each in checks.items()})
            for k, given in enumerate(super()._checks(x))
        ]

    def _judged(
        self,
        measure: Callable[[Plans], Judged],
        objectives: tuple[str, ...],
        x: Float[Any, "pop control"],
    ) -> tuple[dict[str, Array], Verdict, Bool[Array, " pop"]]:
        if self._solver:
            measure = partial(self._in_groups, measure)
        return super()._judged(measure, objectives, x)

    def _measure_in_opendss(self, plans: Plans) -> Judged:
        def measure(some: Plans) -> Judged:
            each = [self._judged_in_opendss(some, k) for k in self._numbers]
            return jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *each)

        return self._in_groups(measure, Plans(*map(np.asarray, plans)))

    def _in_groups(self, measure: Callable[[Plans], Judged], plans: Plans) -> Judged:
        """From [pop, condition, weather] to [pop, weather], for so many plans as fit in memory."""

        def joined(some: Plans) -> Judged:
            costs, verdict = jax.tree.map(lambda a: a.swapaxes(1, 2), measure(some))
            means = {name: overall(name, each, self._weights) for name, each in costs.items()}
            sums = (_sums(each) for each in (verdict.violation, verdict.strict_violation))
            return means, Verdict(verdict.feasible.all(axis=2), *sums)

        most = max(1, _FLOWS_AT_ONCE // (len(self._numbers) * self._weathers))
        return in_groups(joined, plans, most)


def _sums(values: Float[Any, "pop weather condition"]) -> Float[Any, "pop weather"]:
    """In one order of adding, whatever the population."""
    return (np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values).sum(axis=2)
