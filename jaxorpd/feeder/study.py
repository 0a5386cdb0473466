"""The planning study: sites and sizes new units, and chooses the switch states."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxorpd.feeder.model.solver import Solver
from jaxorpd.feeder.opendss.oracle import compared_with_opendss, plan_script, solve_in_opendss
from jaxorpd.feeder.planning import encoding
from jaxorpd.feeder.planning.cost import annual_cost
from jaxorpd.feeder.planning.gauges import Solved
from jaxorpd.feeder.planning.judging import Ceiling, Judge, Judged
from jaxorpd.feeder.planning.layout import layout_of
from jaxorpd.feeder.planning.measures import Measures, PowerFlow, cells, one_by_one
from jaxorpd.feeder.planning.plans import AS_GIVEN, Flows, Planning, Plans
from jaxorpd.feeder.planning.voltage_limits import TOLERANCE, stated_band, unsupplied
from jaxorpd.feeder.summary import summarise
from jaxorpd.problem.base import Batch, Evaluator
from jaxorpd.problem.capabilities import Capabilities
from jaxorpd.problem.controls import Control
from jaxorpd.problem.evaluation import Evaluation, Objective
from jaxorpd.problem.layout import Layout
from jaxorpd.problem.point import Point, Violation
from jaxorpd.problem.study import Study, Table
from jaxorpd.support.errors import InputError
from jaxorpd.support.text import one_line
from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import Verdict
from jaxorpd_kernels.tiling import CPU_TILE

OBJECTIVES = {
    "loss": Objective("kW", "loss in lines and transformers"),
    "vd": Objective("pu", "sum over the nodes of the distance from 1 pu"),
    "ivd": Objective("pu", "sum over the nodes of the distance from the initial voltage"),
    "cost": Objective("USD/year", "annual cost of the units and of the switches moved"),
}
AT_ONCE = 64  # plans whose every voltage is held at one time


class FeederStudy(Study):
    """Without a ``solver``, everything is evaluated in OpenDSS."""

    def __init__(self, name: str, planning: Planning, solver: Solver | None) -> None:
        self.planning, self._solver = planning, solver
        self._judge, self._measures = Judge.of(planning), Measures(planning)
        self._band = self._judge.band
        self._weathers = len(planning.weather.irradiance)
        self._samples = slice(1 if self._weathers > 1 else 0, None)
        super().__init__(
            name=name,
            title=planning.settings.title,
            backend="jax" if solver else "opendss",
            summary=summarise(planning, self._judge),
            controls=encoding.controls_of(planning),
            sited=encoding.units_of(planning),
            radial=planning.switching.radial if planning.switching else None,
            objectives=OBJECTIVES,
            standard_objectives=("loss", "vd", "cost"),
            default_objectives=planning.settings.objectives,
            compromise="topsis",
            conditions=[each.name for each in planning.settings.conditions],
            tile=max(1, CPU_TILE // len(solver.cases)) if solver else 1,
            capabilities=Capabilities(discrete_search="one_by_one"),
        )

    def __reduce__(self) -> tuple[type, tuple[str, Planning, Solver | None]]:
        return type(self), (self.name, self.planning, self._solver)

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
        return list(self._measures.lines.names)

    @property
    def regulators(self) -> list[str]:
        """The regulated transformers."""
        circuit = self.planning.circuit
        return [circuit.element_name(each.transformer) for each in circuit.regulators]

    @cached_property
    def fingerprint(self) -> str:
        planning = self.planning
        settings = planning.settings.in_force()
        weather = np.round(planning.weather, 9).tolist()
        parts = [*planning.circuit.script.commands, settings, repr(weather), self.backend]
        parts += ["not listed"] * bool(planning.switching)  # the same switches, with other controls
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()

    def power_flow(self, x: Float[ArrayLike, "*pop control"] | None = None) -> PowerFlow:
        """Solve each candidate, or the feeder as given, under the nominal weather."""
        candidates = np.asarray(self._as_candidates(self.initial if x is None else x))
        rows = candidates.reshape(-1, len(self.controls))
        parts = [self._power_flow(rows[k : k + AT_ONCE]) for k in range(0, len(rows), AT_ONCE)]
        joined = (np.concatenate(each) for each in zip(*parts, strict=True))
        return PowerFlow(*(a.reshape(candidates.shape[:-1] + a.shape[1:]) for a in joined))

    def points(
        self, x: Float[ArrayLike, "pop control"], objectives: Sequence[str] = ()
    ) -> list[Point]:
        shown, rows = self.shown_objectives(objectives), np.atleast_2d(self._as_candidates(x))
        points = []
        for first in range(0, len(rows), AT_ONCE):
            some = rows[first : first + AT_ONCE]
            plans, flows = self._solve(some, self._weathers)
            for row, cost, solved in zip(
                some, self._cost(np, some, plans), one_by_one(plans, flows), strict=True
            ):
                points.append(self._point(row, cost, *solved, shown))
        return points

    def cross_checked(self, points: Sequence[Point]) -> list[Point]:
        if not points:
            return []
        checks = self._checks(np.array([self._held_in(point) for point in points]))
        pairs = zip(points, checks, strict=True)
        return [replace(each, details=each.details | {"opendss": check}) for each, check in pairs]

    def tables(self, x: Float[np.ndarray, " control"]) -> dict[str, Table]:
        plan, flows = one_by_one(*self._solve(np.atleast_2d(self._as_candidates(x)), 1))[0]
        if not flows.converged[0]:
            flows.voltages[:] = np.nan
        return self._measures.tables(plan, flows)

    def voltage_profile(self, x: Float[np.ndarray, " control"]) -> Table:
        band = self._band
        return self._profile(self.power_flow(x).vm.ravel()[band.nodes], band.lower, band.upper)

    def _profile(self, vm: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Table:
        circuit, band = self.planning.circuit, self._band
        limited = self.planning.settings.limits.voltage
        return {
            "bus": [circuit.bus_name(circuit.nodes[k].rpartition(".")[0]) for k in band.nodes],
            "phase": cells(circuit.numbers[band.nodes]),
            "vm": cells(vm),
            "vm_min": cells(np.where(limited, lower, np.nan)),
            "vm_max": cells(np.where(limited, upper, np.nan)),
        }

    def layout(self) -> Layout:
        return layout_of(self.planning)

    def export(self, x: Float[np.ndarray, " control"]) -> dict[str, str]:
        plans = encoding.decode(np, self.planning, np.atleast_2d(self._as_candidates(x)))
        heading = one_line(f"A plan for {self.name}, written by jaxorpd.")
        return {"best.dss": plan_script(self.planning, Plans(*(a[0] for a in plans)), heading)}

    def _as_number(self, control: Control, value: Any) -> float:
        if control.name == encoding.SWITCHES:
            return encoding.configuration_index(self.planning, control, value)
        return super()._as_number(control, value)

    def _held_in(self, point: Point) -> Float[np.ndarray, " control"]:
        """A point's vector, even if it has an index that names no choice."""
        numbers = {name: v for name, v in point.controls.items() if isinstance(v, float)}
        x = self.vector({name: v for name, v in point.controls.items() if name not in numbers})
        for name, value in numbers.items():
            x[self.columns_of(name)] = value
        return x

    def _power_flow(self, x: Float[np.ndarray, "pop control"]) -> PowerFlow:
        return self._measures.power_flow(*self._solve(x, 1))

    def _checks(self, x: Float[np.ndarray, "pop control"]) -> list[dict[str, Any]]:
        return compared_with_opendss(self.planning, *self._solve(x, 1))

    def _solve(
        self, x: Float[np.ndarray, "pop control"], weathers: int, condition: int = AS_GIVEN
    ) -> tuple[Plans, Flows]:
        plans = encoding.decode(np, self.planning, x)
        solve = self._solver.solve if self._solver else partial(solve_in_opendss, self.planning)
        flows = solve(plans, weathers, condition)
        flows.converged[~np.isfinite(x).all(axis=1)] = False
        return plans, flows

    def _cost(self, xp: Any, x: Float[Any, "pop control"], plans: Plans) -> Float[Any, " pop"]:
        planning = self.planning
        upqc_kvar = xp.maximum(encoding.fleets(planning, x)[1][:, ::2], 0)
        moved = (plans.is_open != planning.are_open[planning.given]).sum(axis=1)
        sizes = plans.pv_kw, upqc_kvar, plans.capacitor_kvar
        return annual_cost(planning.settings.cost, *sizes, moved)

    def _point(
        self,
        x: np.ndarray,
        cost: float,
        plan: Plans,
        flows: Flows,
        shown: Sequence[str],
        condition: int = AS_GIVEN,
    ) -> Point:
        violations, judge = self.control_violations(x), self._judge.at(condition)
        if not flows.converged.all():
            return Point(self.named(x), dict.fromkeys(shown), False, False, violations)
        band, limits = judge.band, self.planning.settings.limits_in(condition)
        vm = np.abs(self.planning.circuit.service.per_unit(flows.voltages))[:, band.nodes].T
        below, above = band.lower[:, None] - vm > TOLERANCE, vm - band.upper[:, None] > TOLERANCE
        enforced = self._outside(vm, band.lower, band.upper) if limits.voltage else []
        violations += enforced
        broken = {(each.what, each.where) for each in enforced}
        reported = self._outside(vm, *stated_band(limits))
        reported = [each for each in reported if (each.what, each.where) not in broken]
        reported += unsupplied(self.planning.circuit, band, flows.voltages, stated_band(limits)[0])
        solved, measures = Solved.of(plan, flows), self._measures
        violations += [found for each in judge.ceilings for found in each.violations(solved)]
        broken = {(each.what, each.where) for each in violations}
        for what, gauge in (("line", measures.lines), ("transformer", measures.transformers)):
            overloads = Ceiling(f"{what}_loading", gauge, 100.0).violations(solved)
            reported += [each for each in overloads if (each.what, each.where) not in broken]
        costs = judge.costs(vm[:, self._samples], flows.loss[self._samples])
        costs["cost"] = np.array([cost])
        taps = self._measures.tap_numbers(flows.taps[0]).tolist()
        details = {
            "nominal_loss": float(flows.loss[0]) / 1e3,
            "vm_min": float(vm.min()),
            "vm_max": float(vm.max()),
            "unbalance": float(measures.unbalance(solved).max(initial=0)),
            "loading": float(measures.lines(solved).max(initial=0)),
            "violation_probability": float((below | above).any(axis=0)[self._samples].mean()),
            "spread": {name: float(costs[name].std()) for name in shown},
            "taps": dict(zip(self.regulators, taps, strict=True)),
            "unenforced": [each.to_dict() for each in reported],
        }
        objectives: dict[str, float | None] = {name: float(costs[name].mean()) for name in shown}
        return Point(self.named(x), objectives, True, not violations, violations, details)

    def _outside(
        self,
        vm: Float[np.ndarray, "watched weather"],
        lower: Float[ArrayLike, "#watched"],
        upper: Float[ArrayLike, "#watched"],
    ) -> list[Violation]:
        name, nodes = self.planning.circuit.node_name, self._band.nodes
        sides = ("vm_min", -1, vm.min(axis=1), lower), ("vm_max", 1, vm.max(axis=1), upper)
        found = []
        for what, sign, worst, limit in sides:
            limits = np.broadcast_to(limit, worst.shape)
            for k in np.flatnonzero(sign * (worst - limits) > TOLERANCE):
                found.append(Violation(what, name(nodes[k]), float(worst[k]), float(limits[k])))
        return found

    @property
    def identity(self) -> str:
        return f"{self.fingerprint} {self._solver and self._solver.identity}"

    def traced(
        self, x: Float[Array, "pop control"], objectives: tuple[str, ...], detail: bool
    ) -> Evaluation:
        measure = self._solver.measure if self._solver else self._measure_by_callback
        judged = _as_one_population(partial(self._judged, measure, objectives))
        costs, verdict, converged = judged(x)
        return _evaluation(x, costs, verdict, converged, detail)

    def _new_evaluator(self, objectives: tuple[str, ...], detail: bool, batch: Batch) -> Evaluator:
        if batch == "few":
            return super()._new_evaluator(objectives, detail, batch)
        measure: Callable[[Plans], Judged] = self._measure_in_opendss
        if self._solver:
            if placement.accelerator_memory() is not None:
                return super()._new_evaluator(objectives, detail, batch)
            measure = partial(self._solver.measure_from_host, singly=batch == "one")

        @np.errstate(all="ignore")  # a plan that diverged has NaN
        def evaluate(x: Float[np.ndarray, "pop control"]) -> Evaluation:
            return _evaluation(x, *self._judged(measure, objectives, x), detail)

        return evaluate

    def _judged(
        self,
        measure: Callable[[Plans], Judged],
        objectives: tuple[str, ...],
        x: Float[Any, "pop control"],
    ) -> tuple[dict[str, Array], Verdict, Bool[Array, " pop"]]:
        """Objectives are means over the samples. Limits hold in each, and in their mean."""
        xp = namespace(x)
        plans = encoding.decode(xp, self.planning, x)
        costs, flow = measure(plans)
        costs = {name: _means(each[:, self._samples]) for name, each in costs.items()}
        costs["cost"] = self._cost(xp, x, plans)
        converged = xp.isfinite(flow.violation).all(axis=1) & xp.isfinite(x).all(axis=1)
        excess = self._control_excess(x.T)
        loose, strict = (
            xp.where(converged, _means(each) + excess, np.inf)
            for each in (flow.violation, flow.strict_violation)
        )
        costs = {name: xp.where(converged, costs[name], np.nan) for name in objectives}
        return costs, Verdict(loose == 0, loose, strict), converged

    def _measure_in_opendss(self, plans: Plans) -> Judged:
        return self._judged_in_opendss(Plans(*map(np.asarray, plans)), AS_GIVEN)

    def _judged_in_opendss(self, plans: Plans, condition: int) -> Judged:
        flows = solve_in_opendss(self.planning, plans, self._weathers, condition)
        flat = Solved.of(plans, flows), flows.loss.ravel(), flows.converged.ravel()
        with np.errstate(all="ignore"):
            judged = self._judge.at(condition)(*flat)
        return jax.tree.map(lambda a: a.reshape(flows.loss.shape), judged)

    def _measure_by_callback(self, plans: Plans) -> Judged:
        shape = len(plans.configuration), self._weathers
        one = encoding.decode(np, self.planning, self.initial[None])
        none = Solved.of(one, Flows.unsolved(self.planning, 1, 1)), np.zeros(1), np.ones(1, bool)
        with np.errstate(all="ignore"):
            like = self._judge(*none)
        shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(shape, each.dtype), like)
        return jax.pure_callback(self._measure_in_opendss, shapes, plans)


def _means(values: Float[Any, "pop weather"]) -> Float[Any, " pop"]:
    """NumPy's order of adding depends on the layout, which must not depend on the population."""
    return (np.ascontiguousarray(values) if isinstance(values, np.ndarray) else values).mean(axis=1)


def _evaluation(
    x: Any, costs: dict[str, Array], verdict: Verdict, converged: Array, detail: bool
) -> Evaluation:
    return Evaluation(
        costs,
        converged=converged,
        terms={name: cost[:, None] for name, cost in costs.items()} if detail else None,
        limited=x[:, :0] if detail else None,
        **verdict._asdict(),
    )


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
