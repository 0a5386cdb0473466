"""The dispatch study that judges each setting in all of its conditions."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter, itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxorpd.grid.conditions.arrays import NO_BRANCH, Conditions
from jaxorpd.grid.conditions.subsets import ConditionSubsets
from jaxorpd.grid.dispatch import Dispatch, Setting
from jaxorpd.grid.flow import solve as evaluator
from jaxorpd.grid.flow.evaluator import Judge
from jaxorpd.grid.flow.model import State
from jaxorpd.grid.results.points import Glance, Inspector, glance
from jaxorpd.grid.results.power_flow import PowerFlow
from jaxorpd.grid.setup.study_file import WORST_LINDEX
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.problem.base import Batch, Evaluator
from jaxorpd.problem.combine import (
    combined,
    in_one_condition,
    joined_limits,
    over_conditions,
)
from jaxorpd.problem.condition_results import (
    MOST_CONDITION_RESULTS,
    condition_results,
    conditions_table,
)
from jaxorpd.problem.controls import Unit
from jaxorpd.problem.evaluation import Evaluation, Objective
from jaxorpd.problem.groups import in_groups
from jaxorpd.problem.layout import Layout
from jaxorpd.problem.nlp import Nlp
from jaxorpd.problem.point import Point
from jaxorpd.problem.study import Table
from jaxorpd_kernels import placement

Out = TypeVar("Out")
Solve = Callable[[Any], Out]  # of rows

_NUMBERS_AT_ONCE = 2**21  # in the rows on a CPU, and in what they give
_MOST_TRIED = 256
_MOST_UNCOMPILED = 2**18  # voltages; a few such calls take NumPy as long as compiling does


class ConditionsStudy(DispatchStudy):
    def __init__(self, dispatch: Dispatch, judge: Judge | None = None) -> None:
        super().__init__(dispatch, judge)
        assert dispatch.conditions is not None
        self._conditions = conditions = dispatch.conditions
        self.controls = conditions.controls
        place = conditions.picks[0].tolist()
        self.sited = tuple(
            Unit(place[size], place[site], tuple(place[k] for k in others))
            for size, site, others in self.sited
        )
        worst = Objective("", "largest L-index of a load bus in any condition with a weight", "max")
        self.objectives = over_conditions(self.objectives, conditions.weights) | {
            WORST_LINDEX: worst
        }
        self.standard_objectives += (WORST_LINDEX,)
        by_variant = {variant: self._judge.limits(variant) for variant in set(conditions.variant)}
        self.limits = joined_limits([by_variant[k] for k in conditions.variant], conditions.names)
        self.tile = math.ceil(self.tile / len(conditions.names))
        self.conditions = list(conditions.names)
        subsets = ConditionSubsets(self, conditions, self._each_evaluated, self._with_only)
        self.capabilities = replace(self.capabilities, subsets=subsets)

    def converges_as_given(self) -> bool:
        """Of very many hours, only in those farthest from the mean, so that nothing compiles."""
        conditions = self._conditions
        moved = np.abs(conditions.powers - conditions.powers.mean(axis=0)) @ conditions.sizes
        is_tried = (conditions.out != NO_BRANCH).any(axis=1) | (conditions.variant > 0)
        is_tried[moved.argsort(kind="stable")[-_MOST_TRIED:]] = True
        rows = conditions.rows(self.initial[None])[is_tried]
        return bool(evaluator.in_numpy(self._model, attrgetter("converged"), rows).all())

    def points(
        self, x: Float[ArrayLike, "pop control"], objectives: Sequence[str] = ()
    ) -> list[Point]:
        rows = np.atleast_2d(np.asarray(self._as_candidates(x)))
        shown = self.shown_objectives(objectives)
        with_condition_results = (
            len(rows) * len(self._conditions.names) <= MOST_CONDITION_RESULTS or len(rows) == 1
        )
        return [
            self._inspector.point(
                self.named(row), self.control_violations(row), seen, shown, with_condition_results
            )
            for row, seen in zip(rows, self._glances(rows), strict=True)
        ]

    def tables(self, x: Float[np.ndarray, " control"]) -> dict[str, Table]:
        """Those of the written network, and one with a row for each condition."""
        values = self._conditions.rows(np.asarray(x)[None])
        own = {
            each.control.name: values[:, k].tolist()
            for k, each in enumerate(self.dispatch.controls)
            if each.control.name in self._conditions.each
        }
        table = conditions_table(condition_results(self.points(x)[0]), own)
        return super().tables(x) | {"conditions": table}

    def voltage_profile(self, x: Float[np.ndarray, " control"]) -> Table:
        """In the condition of the largest weight, with the lowest and highest in any."""
        at = self.dispatch.network.buses.node
        vm = next(self._glances(np.asarray(x)[None])).vm[:, at[at >= 0]]
        own = {"vm": vm[self._conditions.heaviest], "vm_low": vm.min(0), "vm_high": vm.max(0)}
        return super().voltage_profile(x) | {name: each.tolist() for name, each in own.items()}

    def layout(self) -> Layout:
        """A device with several values is drawn by that of the condition of the largest weight."""
        layout, names = super().layout(), self.names
        picks = self._conditions.picks
        picks = np.where(picks < len(names), picks, picks.min(axis=0))[self._conditions.heaviest]
        first = {
            each.control.name: names[pick]
            for each, pick in zip(self.dispatch.controls, picks, strict=True)
            if pick < len(names)
        }
        devices = (
            d._replace(control=first[d.control]) for d in layout.devices if d.control in first
        )
        return replace(layout, devices=tuple(devices))

    def traced(
        self, x: Float[Array, "pop control"], objectives: tuple[str, ...], detail: bool
    ) -> Evaluation:
        of_tile = partial(self._judge.evaluation, in_one_condition(objectives), detail)
        solve = partial(evaluator.traced, self._model, self._model.quick_solver, of_tile)
        return self._in_groups(partial(self._combined, solve, objectives), x, detail)

    def _nlp(self, objectives: tuple[str, ...]) -> Nlp:
        from jaxorpd.grid.nlp.build import nlp_of

        return nlp_of(self._model, self._judge.enforced, objectives, self._conditions)

    def _new_evaluator(self, objectives: tuple[str, ...], detail: bool, batch: Batch) -> Evaluator:
        if batch == "few":
            return lambda x: self._in_groups(
                partial(self._combined, self._few_evaluations(objectives, len(x)), objectives),
                x,
                False,
            )
        if placement.accelerator_memory() is not None:
            return super()._new_evaluator(objectives, detail, batch)
        names = in_one_condition(objectives)
        solve = self._judge.compiled(
            (names, detail), partial(self._judge.evaluation, names, detail)
        )
        return lambda x: self._in_groups(partial(self._combined, solve, objectives), x, detail)

    def _power_flow(self, x: Float[Array, "pop control"]) -> PowerFlow:
        if not self._is_on_host(x):
            return self._power_flow_jitted(x)
        solve = self._few("power flow", self._flow, len(x))
        return jax.device_put(self._in_groups(partial(self._flows, solve), np.asarray(x), True))

    def _traced_power_flow(self, x: Float[Array, "pop control"]) -> PowerFlow:
        solve = partial(evaluator.traced, self._model, self._model.quick_solver, self._flow)
        return self._in_groups(partial(self._flows, solve), x, True)

    def _flows(self, solve: Solve[PowerFlow], x: Float[Any, "pop control"]) -> PowerFlow:
        flow = self._each(solve, x)
        return flow._replace(pg=flow.pg + self._conditions.rescheduled())

    @cached_property
    def _inspector(self) -> Inspector:
        return Inspector(self._judge, self._conditions, next(self._glances(self.start[None])))

    def _glances(self, x: Float[np.ndarray, "pop control"]) -> Iterator[Glance]:
        solve = self._few("glance", partial(glance, self._judge), len(x))
        step = self._at_once(4 * len(self._model.kinds))
        for some in (x[first : first + step] for first in range(0, len(x), step)):
            seen = self._each(solve, some)
            yield from (jax.tree.map(itemgetter(k), seen) for k in range(len(some)))

    def _setting(self, x: Float[np.ndarray, " control"]) -> Setting:
        return super()._setting(self._shared(x))

    def _flow_at(self, x: Float[np.ndarray, " control"]) -> PowerFlow:
        row = np.r_[self._shared(x), self._conditions.with_nothing_out(self._conditions.given)]
        return jax.tree.map(itemgetter(0), evaluator.in_numpy(self._model, self._flow, row[None]))

    def _shared(self, x: Float[np.ndarray, " control"]) -> Float[np.ndarray, " own"]:
        """The network's controls, of which those with several values stay as given."""
        own = dict(zip(self.names, np.asarray(x).tolist(), strict=True))
        return np.array(
            [own.get(c.control.name, c.control.initial) for c in self.dispatch.controls]
        )

    def _with_only(self, conditions: Conditions) -> "ConditionsStudy":
        return ConditionsStudy(replace(self.dispatch, conditions=conditions), self._judge)

    def _each_evaluated(
        self, x: Float[np.ndarray, "pop control"], objectives: tuple[str, ...]
    ) -> Evaluation:
        return self._in_groups(
            partial(self._each, self._few_evaluations(objectives, len(x))), x, False
        )

    def _few_evaluations(self, objectives: tuple[str, ...], candidates: int) -> Solve[Evaluation]:
        names = in_one_condition(objectives)
        return self._few((names, False), partial(self._judge.evaluation, names, False), candidates)

    def _few(self, what: Any, of_tile: Callable[[State], Out], candidates: int) -> Solve[Out]:
        voltages = candidates * len(self._conditions.names) * len(self._model.kinds)
        if voltages <= _MOST_UNCOMPILED:
            return partial(evaluator.in_numpy, self._model, of_tile)
        return self._judge.compiled(what, of_tile)

    def _each(self, solve: Solve[Out], x: Float[Any, "pop control"]) -> Out:
        """Every array of the result begins ``[pop, condition]``."""
        shape = len(self._conditions.names), len(x)
        solved = solve(self._conditions.rows(x))
        return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]).swapaxes(0, 1), solved)

    def _combined(
        self, solve: Solve[Evaluation], objectives: tuple[str, ...], x: Float[Any, "pop control"]
    ) -> Evaluation:
        excess = self._control_excess(x.T) + self._fixed_excess
        return combined(self._each(solve, x), self._conditions.weights, objectives, excess)

    def _at_once(self, results: int = 0) -> int:
        """So many candidates keep the memory of their rows within bounds."""
        numbers = max(_NUMBERS_AT_ONCE, (placement.accelerator_memory() or 0) // 256)
        return max(1, numbers // (len(self._conditions.names) * (self._model.width + results)))

    def _in_groups(self, function: Callable[[Any], Out], x: Any, is_detailed: bool) -> Out:
        return in_groups(function, x, self._at_once(4 * len(self._model.kinds) * is_detailed))
