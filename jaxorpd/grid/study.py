"""The dispatch study: evaluates settings of the controls on one network, in all its conditions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from operator import attrgetter
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxorpd.grid.bound.prover import Prover
from jaxorpd.grid.dispatch.conditions import NO_BRANCH, Conditions
from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.dispatch.fingerprint import fingerprint_of
from jaxorpd.grid.flow.candidates import CandidateSolver
from jaxorpd.grid.flow.evaluator import Mode, RowEvaluator
from jaxorpd.grid.flow.quantities import SolvedTile
from jaxorpd.grid.flow.subsets import SubsetMaker
from jaxorpd.grid.kinds.objectives import OBJECTIVES, STANDARD, UNASKED, WEIGHTED, WORST_LINDEX
from jaxorpd.grid.network import PV
from jaxorpd.grid.results import tables
from jaxorpd.grid.results.layout import layout_of
from jaxorpd.grid.results.points import PointBuilder
from jaxorpd.grid.results.power_flow import PowerFlow, power_flow_of
from jaxorpd.problem.base import Batch, Evaluator
from jaxorpd.problem.capabilities import Capabilities
from jaxorpd.problem.combine import combined, in_one_condition, joined_limits
from jaxorpd.problem.controls import AnyCandidates, Unit, Vector
from jaxorpd.problem.evaluation import Evaluation, Objective
from jaxorpd.problem.layout import Layout
from jaxorpd.problem.nlp import Nlp
from jaxorpd.problem.point import Point
from jaxorpd.problem.study import Study, Table
from jaxorpd.support.errors import InputError
from jaxorpd.support.programs import identity_of
from jaxorpd_kernels import placement

_FEW = 8  # candidates of a plain study, for which the quick solver does not repay its compiling
_MOST_TRIED = 256  # hours, when a study is loaded


class DispatchStudy(Study):
    """A dispatch on a balanced network. A plain study is one with a single condition.

    The ``rows`` are given only to a subset of another study's conditions, which shares them.
    """

    def __init__(self, dispatch: Dispatch, rows: RowEvaluator | None = None) -> None:
        self.dispatch, conditions = dispatch, dispatch.every_condition
        self._rows = rows = rows or RowEvaluator(dispatch)
        self._solver = CandidateSolver(rows, conditions)
        self._builder = PointBuilder(self, self._solver)
        excess = sum(abs(each.value - each.limit) for each in dispatch.fixed_violations)
        self._fixed_excess = np.array([excess / dispatch.network.base_mva])
        self._power_flow_jitted = jax.jit(self._traced_power_flow)
        self._reweighted: dict[tuple[float, ...], DispatchStudy] = {dispatch.weights: self}

        is_plain, place = conditions.is_plain, conditions.picks[0].tolist()
        limits = {variant: rows.limits(variant) for variant in set(conditions.variant)}
        each_limits = [limits[variant] for variant in conditions.variant]
        refusals = {name: why for name, k in OBJECTIVES.items() if (why := k.refusal(dispatch))}
        worst = () if is_plain else (WORST_LINDEX,)
        own = [name for name in dispatch.objectives if name not in UNASKED]
        super().__init__(
            name=dispatch.name,
            title=dispatch.title,
            summary=dispatch.summary,
            controls=conditions.controls,
            conditions=[] if is_plain else list(conditions.names),
            sited=tuple(
                Unit(place[size], place[site], tuple(place[k] for k in others))
                for fleet in dispatch.siting.fleets
                for size, site, others in fleet.units
            ),
            radial=dispatch.siting.switching.radial if dispatch.siting.switching else None,
            objectives={k: v for k, v in _objectives_of(dispatch).items() if k not in refusals},
            refused_objectives=refusals,
            standard_objectives=(*STANDARD, *worst, *own),
            default_objectives=dispatch.objectives,
            limits=each_limits[0] if is_plain else joined_limits(each_limits, conditions.names),
            differentiable=True,
            best_known=dispatch.best_known,
            solvable=np.array(dispatch.start) if dispatch.start else None,
            tile=math.ceil(rows.model.careful_solver.cpu_tile / len(conditions.names)),
            capabilities=Capabilities(
                nlp=self._nlp,
                subsets=None if is_plain else SubsetMaker(self, self._solver, self._with_only),
                bound=Prover(dispatch),
                discrete_search="neighbourhoods",
                with_weights=self.with_weights,
                smooth_equivalent=cache(self._smooth) if dispatch.enforce_q_limits else None,
            ),
        )

    def __reduce__(self) -> tuple[type, tuple[Dispatch]]:
        return type(self), (replace(self.dispatch),)  # a copy leaves out what is cached

    @property
    def buses(self) -> list[int | str]:
        """The identifiers along the bus axis of ``power_flow``."""
        return list(self.dispatch.network.buses.ids)

    @property
    def generators(self) -> list[int | str]:
        return list(self.dispatch.network.generators.ids)

    @property
    def branches(self) -> list[int | str]:
        return list(self.dispatch.network.branches.ids)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint_of(self.dispatch)

    @cached_property
    def identity(self) -> str:
        if self.dispatch is self._rows.dispatch:
            return self._rows.identity
        return identity_of(self._rows.identity, self.dispatch.conditions)

    def converges_as_given(self) -> bool:
        """Whether every condition converges. Of many hours, only the most extreme are tried."""
        conditions = self.dispatch.conditions
        if not conditions:
            return self.points(self.initial)[0].converged  # a run will need this point anyway
        moved = np.abs(conditions.powers - conditions.powers.mean(axis=0)) @ conditions.sizes
        is_tried = (conditions.out != NO_BRANCH).any(axis=1) | (conditions.variant > 0)
        is_tried[moved.argsort(kind="stable")[-_MOST_TRIED:]] = True
        converged = self._rows.solver("numpy", "converged", attrgetter("converged"))
        return bool(converged(conditions.rows(self.initial[None])[is_tried]).all())

    def changed(self, **fields: Any) -> Self:
        """The study of a dispatch with other fields."""
        return type(self)(replace(self.dispatch, **fields))

    def with_weights(self, weights: Sequence[float]) -> "DispatchStudy":
        """The same study with other weights of loss, vd and lindex in ``weighted``."""
        given = tuple(float(weight) for weight in weights)
        is_valid = len(given) == len(STANDARD) and np.isfinite(given).all()
        if not (is_valid and min(given) >= 0 and max(given) > 0):
            raise InputError(
                "the objective 'weighted' takes three weights, for loss, vd and lindex, "
                f"none negative and not all zero; got {list(weights)}"
            )
        if given not in self._reweighted:
            self._reweighted[given] = self.changed(weights=given)
        return self._reweighted[given]

    def power_flow(self, x: Float[ArrayLike, "*pop control"] | None = None) -> PowerFlow:
        """Solve each candidate, or the network as given. Works under jit, vmap and grad."""
        return self._for_any_shape(self._power_flow, self.initial if x is None else x)

    def points(self, x: AnyCandidates, objectives: Sequence[str] = ()) -> list[Point]:
        rows = np.atleast_2d(np.asarray(self._as_candidates(x)))
        return self._builder.points(rows, self.shown_objectives(objectives))

    def tables(self, x: Vector) -> dict[str, Table]:
        """The tables of the written network, and one with a row for each condition."""
        edits = self.dispatch.edits(self._builder.written_controls(x))
        every = tables.network_tables(self.dispatch, self._builder.written_flow(x), edits)
        if self.conditions:
            every["conditions"] = tables.table_of_conditions(self.dispatch, x, self.points(x)[0])
        return every

    def voltage_profile(self, x: Vector) -> Table:
        """The voltages in the condition of the largest weight, and their range over all."""
        profile = tables.voltage_profile(self.dispatch.network, self._builder.written_flow(x))
        if not self.conditions:
            return profile
        at = self.dispatch.network.buses.node
        vm = next(self._builder.solved(np.asarray(x)[None])).vm[:, at[at >= 0]]
        heaviest = vm[self._solver.conditions.heaviest]
        own = {"vm": heaviest, "vm_low": vm.min(0), "vm_high": vm.max(0)}
        return profile | {name: each.tolist() for name, each in own.items()}

    def layout(self) -> Layout:
        return layout_of(self.dispatch)

    def export(self, x: Vector) -> dict[str, str]:
        flow = self._builder.written_flow(x)
        edits = self.dispatch.edits(self._builder.written_controls(x))
        solved = flow.vm.tolist(), flow.va_deg.tolist(), flow.qg.tolist()
        return self.dispatch.file.export(edits, *solved)

    def traced(self, x: AnyCandidates, objectives: tuple[str, ...], detail: bool) -> Evaluation:
        return self._evaluator_in("traced", objectives, detail)(x)

    def _new_evaluator(self, objectives: tuple[str, ...], detail: bool, batch: Batch) -> Evaluator:
        if batch == "few":
            mode_for = self._solver.mode_for_few
            return lambda x: self._evaluator_in(mode_for(len(x)), objectives, detail)(x)
        if placement.accelerator_memory() is not None:
            return super()._new_evaluator(objectives, detail, batch)
        mode: Mode = "compiled for one" if batch == "one" and not self.conditions else "compiled"
        return self._evaluator_in(mode, objectives, detail)

    def _evaluator_in(
        self, mode: Mode, objectives: tuple[str, ...], detail: bool
    ) -> Callable[[Any], Evaluation]:
        names = in_one_condition(objectives)
        of_rows = partial(self._rows.evaluation, names, detail)

        def excess(x: Float[Array, "row pop"]) -> Float[Array, " pop"]:
            return self._control_excess(x[: len(self.controls)]) + self._fixed_excess

        def of_candidates(flow: SolvedTile) -> Evaluation:
            return of_rows(flow, excess(flow.x))

        if not self.conditions:  # a row is then a whole candidate, and one program does it all
            return self._rows.solver(mode, (names, detail), of_candidates)
        solve = self._solver.by_condition(mode, (names, detail), of_rows)
        weights = self._solver.conditions.weights
        return lambda x: self._solver.in_groups(
            lambda group: combined(solve(group), weights, objectives, excess(group.T)), x, detail
        )

    def _power_flow(self, x: AnyCandidates) -> PowerFlow:
        if not self._is_on_host(x):
            return self._power_flow_jitted(x)
        is_many = not self.conditions and len(x) > _FEW
        mode = "compiled" if is_many else self._solver.mode_for_few(len(x))
        return jax.device_put(self._power_flow_in(mode, np.asarray(x)))

    def _traced_power_flow(self, x: AnyCandidates) -> PowerFlow:
        is_few = not self.conditions and len(x) <= _FEW
        return self._power_flow_in("traced carefully" if is_few else "traced", x)

    def _power_flow_in(self, mode: Mode, x: AnyCandidates) -> PowerFlow:
        if not self.conditions:
            return self._rows.solver(mode, "power flow", power_flow_of)(x)
        solve = self._solver.by_condition(mode, "power flow", power_flow_of)
        return self._solver.in_groups(solve, x, detailed=True)

    def _nlp(self, objectives: tuple[str, ...]) -> Nlp:
        from jaxorpd.grid.nlp.build import nlp_of

        return nlp_of(self._rows, self._solver.conditions, objectives)

    def _with_only(self, conditions: Conditions) -> "DispatchStudy":
        return DispatchStudy(replace(self.dispatch, conditions=conditions), self._rows)

    def _smooth(self) -> "DispatchStudy":
        """The study with its Q limits as constraints, if that has the same feasible points.

        It has when every generator that can switch has a continuous set-point: a switched one is
        the same as one that is set to the voltage that it really holds. Switching would hide from
        a gradient what a lower set-point gains.

        A set-point that serves several conditions is another matter, since switching then gives
        more freedom. The smooth study is still the best start.
        """
        dispatch = self.dispatch
        generators, kind = dispatch.network.generators, dispatch.network.nodes.kind
        has_limits = np.isfinite([generators.q_min, generators.q_max]).any(axis=0)
        nodes = generators.node[has_limits & (generators.node >= 0)]
        may_switch = nodes[kind[nodes] == PV]
        if dispatch.conditions or dispatch.has_free_set_point[may_switch].all():
            return self.changed(enforce_q_limits=False)
        return self


def _objectives_of(dispatch: Dispatch) -> dict[str, Objective]:
    """What optimisers need to know of each objective."""
    groups = int(np.count_nonzero(dispatch.every_condition.weights))
    mix = {name: weight for name, weight in zip(STANDARD, dispatch.weights, strict=True) if weight}
    objectives = {
        name: Objective(
            unit=kind.unit,
            reduction=kind.reduction,
            mix=mix if name == WEIGHTED else None,
            groups=groups,
            only_if_named=name not in (*UNASKED, *dispatch.objectives),
        )
        for name, kind in OBJECTIVES.items()
    }
    if dispatch.conditions:
        objectives[WORST_LINDEX] = Objective(reduction="max")
    return objectives
