"""The feeder study: sites and sizes new units, and chooses the switch states."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxorpd.feeder.backend import Backend, Measure, in_c_order
from jaxorpd.feeder.kinds import OBJECTIVES, STANDARD_OBJECTIVES
from jaxorpd.feeder.opendss.solve import plan_script
from jaxorpd.feeder.planning import encoding
from jaxorpd.feeder.planning.encoding import Vectors
from jaxorpd.feeder.planning.quantities import Quantities
from jaxorpd.feeder.results import tables
from jaxorpd.feeder.results.cross_check import cross_checks
from jaxorpd.feeder.results.layout import layout_of
from jaxorpd.feeder.results.points import PointBuilder
from jaxorpd.feeder.results.tables import PowerFlow
from jaxorpd.feeder.summary import summarise
from jaxorpd.problem.base import Batch, Evaluator
from jaxorpd.problem.capabilities import Capabilities
from jaxorpd.problem.condition_results import MOST_CONDITION_RESULTS
from jaxorpd.problem.controls import Control
from jaxorpd.problem.evaluation import Evaluation, Objective
from jaxorpd.problem.layout import Layout
from jaxorpd.problem.point import SWITCHES, Point
from jaxorpd.problem.study import Study, Table
from jaxorpd.support.errors import InputError
from jaxorpd.support.text import one_line
from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.tiling import CPU_TILE

_PLANS_AT_ONCE = 64  # bounds the memory where every voltage is kept


class FeederStudy(Study):
    """A planning study. Without conditions, each plan is evaluated at the file's own load."""

    def __init__(self, name: str, backend: Backend) -> None:
        planning, solver = backend.planning, backend.solver
        self.planning, self._backend, self._quantities = planning, backend, Quantities(planning)
        super().__init__(
            name=name,
            title=planning.settings.title,
            backend="jax" if solver else "opendss",
            summary=summarise(planning, backend.limits),
            controls=encoding.controls_of(planning),
            sited=encoding.units_of(planning),
            radial=planning.zone_graph.radial if planning.zone_graph else None,
            objectives={name: Objective(unit=kind.unit) for name, kind in OBJECTIVES.items()},
            standard_objectives=STANDARD_OBJECTIVES,
            default_objectives=planning.settings.objectives,
            compromise="topsis",
            conditions=[each.name for each in planning.settings.conditions],
            tile=max(1, CPU_TILE // len(solver.operating_points)) if solver else 1,
            capabilities=Capabilities(discrete_search="one_by_one"),
        )

    def __reduce__(self) -> tuple[type, tuple[str, Backend]]:
        return type(self), (self.name, self._backend)

    @property
    def weather_samples(self) -> int:
        return self.planning.settings.weather_samples

    @property
    def nodes(self) -> list[str]:
        """The names, as ``bus.phase``, along the node axis of ``power_flow``."""
        circuit = self.planning.circuit
        return [circuit.node_name(node) for node in range(circuit.given_nodes)]

    @property
    def lines(self) -> list[str]:
        return list(self._quantities.line_loading.names)

    @property
    def regulators(self) -> list[str]:
        """The names of the regulated transformers."""
        return self.planning.circuit.regulated_names()

    @cached_property
    def fingerprint(self) -> str:
        planning = self.planning
        settings = planning.settings.in_force()
        weather = np.round(planning.weather, 9).tolist()
        texts = [*planning.circuit.script.commands, settings, repr(weather), self.backend]
        if planning.zone_graph:
            texts.append("not listed")  # The same switches have other controls if they are listed.
        return hashlib.sha256("\n".join(texts).encode()).hexdigest()

    @property
    def identity(self) -> str:
        solver = self._backend.solver
        return f"{self.fingerprint} {solver.identity if solver else None}"

    def power_flow(self, x: Float[ArrayLike, "*pop control"] | None = None) -> PowerFlow:
        """Solve each candidate, or the feeder as given, under the nominal weather."""
        candidates = np.asarray(self._as_candidates(self.initial if x is None else x))
        rows = candidates.reshape(-1, len(self.controls))

        def solved(group: Vectors, condition: int) -> PowerFlow:
            return tables.power_flow(self._quantities, *self._backend.solve(group, 1, condition))

        groups = _groups(rows, _PLANS_AT_ONCE)
        flows = [self._backend.by_condition(partial(solved, group)) for group in groups]
        joined = (np.concatenate(each) for each in zip(*flows, strict=True))
        return PowerFlow(*(a.reshape(candidates.shape[:-1] + a.shape[1:]) for a in joined))

    def points(
        self, x: Float[ArrayLike, "pop control"], objectives: Sequence[str] = ()
    ) -> list[Point]:
        shown, rows = self.shown_objectives(objectives), np.atleast_2d(self._as_candidates(x))
        most_in_full = max(1, MOST_CONDITION_RESULTS // len(self.planning.condition_numbers))
        return [
            builder.point(with_condition_results=len(rows) <= most_in_full)
            for group in _groups(rows, min(_PLANS_AT_ONCE, most_in_full))
            for builder in self._point_builders(group, shown)
        ]

    def cross_checked(self, points: Sequence[Point]) -> list[Point]:
        if not points:
            return []
        checks = cross_checks(self._backend, np.array([self._vector_of(each) for each in points]))
        pairs = zip(points, checks, strict=True)
        return [replace(each, details=each.details | {"opendss": check}) for each, check in pairs]

    def tables(self, x: Float[np.ndarray, " control"]) -> dict[str, Table]:
        """The tables at the file's own load, and one with a row for each condition, if any."""
        plans, flows = self._backend.solve(np.atleast_2d(self._as_candidates(x)), 1)
        found = tables.network_tables(self._quantities, plans.row(0), flows.row(0))
        if self.conditions:
            found["conditions"] = tables.condition_rows(self.planning, self.points(x)[0])
        return found

    def voltage_profile(self, x: Float[np.ndarray, " control"]) -> Table:
        return tables.voltage_profile(self.planning, self._backend.limits, self.power_flow(x))

    def layout(self) -> Layout:
        return layout_of(self.planning, self.controls, self.sited)

    def export(self, x: Float[np.ndarray, " control"]) -> dict[str, str]:
        plans = encoding.decode(self.planning, np.atleast_2d(self._as_candidates(x)))
        heading = one_line(f"A plan for {self.name}, written by jaxorpd.")
        return {"best.dss": plan_script(self.planning, plans.row(0), heading)}

    def traced(self, x: Vectors, objectives: tuple[str, ...], detail: bool) -> Evaluation:
        evaluate = partial(self._evaluation, self._backend.measure, objectives)
        return _with_detail(x, _as_one_population(evaluate)(x), detail)

    def _new_evaluator(self, objectives: tuple[str, ...], detail: bool, batch: Batch) -> Evaluator:
        if batch == "few" or (self._backend.solver and placement.accelerator_memory() is not None):
            return super()._new_evaluator(objectives, detail, batch)
        measure = partial(self._backend.measure_from_host, singly=batch == "one")

        @np.errstate(all="ignore")  # A plan that diverged has NaN.
        def evaluate(x: Vectors) -> Evaluation:
            return _with_detail(x, self._evaluation(measure, objectives, x), detail)

        return evaluate

    def _evaluation(self, measure: Measure, objectives: tuple[str, ...], x: Vectors) -> Evaluation:
        """Objectives are means over the samples. Limits hold in each and in the nominal weather."""
        xp, plans, samples = namespace(x), encoding.decode(self.planning, x), self.planning.samples
        costs, verdict = measure(plans)
        costs = {name: in_c_order(each[:, samples]).mean(axis=1) for name, each in costs.items()}
        costs |= encoding.plan_costs(self.planning, x, plans)
        converged = xp.isfinite(verdict.violation).all(axis=1) & xp.isfinite(x).all(axis=1)
        excess = self._control_excess(x.T)
        loose, strict = (
            xp.where(converged, in_c_order(each).mean(axis=1) + excess, np.inf)
            for each in (verdict.violation, verdict.strict_violation)
        )
        costs = {name: xp.where(converged, costs[name], np.nan) for name in objectives}
        return Evaluation(costs, loose, converged, feasible=loose == 0, strict_violation=strict)

    def _point_builders(self, x: Vectors, shown: Sequence[str]) -> list[PointBuilder]:
        """Solve one condition at a time, so that more conditions hold no more voltages."""
        backend, weathers = self._backend, self.planning.weathers
        plans, flows = backend.solve(x, weathers)
        costs, builders = encoding.plan_costs(self.planning, x, plans), []
        new_builder = partial(PointBuilder, backend.limits, self._quantities)
        for k, row in enumerate(x):
            violations = self.control_violations(row)
            unsolved = Point(self.named(row), dict.fromkeys(shown), False, False, violations)
            plan_costs = {name: each[[k]] for name, each in costs.items()}
            builders.append(new_builder(unsolved, plan_costs, plans.row(k), flows.row(k)))
        for condition in range(1, len(self.conditions) + 1):
            flows = backend.solve(x, weathers, condition)[1]
            for k, builder in enumerate(builders):
                builder.add(condition, flows.row(k))
        return builders

    def _as_number(self, control: Control, value: Any) -> float:
        if control.name == SWITCHES:
            return encoding.configuration_index(self.planning, control, value)
        return super()._as_number(control, value)

    def _vector_of(self, point: Point) -> Float[np.ndarray, " control"]:
        """A point's vector, even if it has an index that names no choice."""
        numbers = {name: v for name, v in point.controls.items() if isinstance(v, float)}
        x = self.vector({name: v for name, v in point.controls.items() if name not in numbers})
        for name, value in numbers.items():
            x[self.columns_of(name)] = value
        return x


def _groups(x: Vectors, size: int) -> list[np.ndarray]:
    return [x[first : first + size] for first in range(0, len(x), size)]


def _with_detail(x: Vectors, evaluation: Evaluation, detail: bool) -> Evaluation:
    """A feeder has no smooth detail: each objective is its only term, and no limit is listed."""
    if not detail:
        return evaluation
    terms = {name: cost[:, None] for name, cost in evaluation.objectives.items()}
    return evaluation._replace(terms=terms, limited=x[:, :0])


def _as_one_population(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Under vmap, join the populations, so that tiles still share a configuration."""
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def joined(size: int, _: object, x: Float[Array, "batch pop control"]) -> tuple[Any, Any]:
        out = batched(x.reshape(-1, x.shape[-1]))
        out = jax.tree.map(lambda array: array.reshape(x.shape[:2]), out)
        return out, jax.tree.map(lambda _: True, out)

    def no_gradient(*_: object) -> Any:
        raise InputError(
            "a feeder study has no gradient: its taps, buses and switches are discrete"
        )

    guarded = jax.custom_jvp(lambda x: batched(x))
    guarded.defjvp(no_gradient)
    return guarded
