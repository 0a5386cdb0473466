"""The reactive power dispatch study: evaluates populations of settings on one network."""

import hashlib
from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import cache, cached_property, lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxorpd.grid.dispatch import Dispatch, Setting, VoltageControl
from jaxorpd.grid.flow import solve as evaluator
from jaxorpd.grid.flow.evaluator import ONLY_SHOWN, Judge
from jaxorpd.grid.flow.model import State
from jaxorpd.grid.kinds.objectives import STANDARD, objectives_with
from jaxorpd.grid.network import PV
from jaxorpd.grid.results.layout import layout_of
from jaxorpd.grid.results.power_flow import PowerFlow, power_flow_of
from jaxorpd.problem.base import Batch, Evaluator
from jaxorpd.problem.bound import LossBound
from jaxorpd.problem.capabilities import Capabilities
from jaxorpd.problem.controls import CONTROL_TOLERANCE
from jaxorpd.problem.evaluation import Evaluation
from jaxorpd.problem.layout import Layout
from jaxorpd.problem.nlp import Nlp
from jaxorpd.problem.point import Point, Violation
from jaxorpd.problem.study import Study, Table
from jaxorpd.support.errors import InputError
from jaxorpd.support.programs import identity_of
from jaxorpd_kernels import placement

_FEW = 8  # candidates, for which a quick solver does not repay its compiling
_REMEMBERED_VOLTAGES = 2**16


class _Inspection(NamedTuple):
    objectives: dict[str, Float[Array, " pop"]]
    limited: list[Float[Array, "pop limit"]]
    flow: PowerFlow


def fingerprint_of(dispatch: Dispatch) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(astuple(replace(dispatch, **ONLY_SHOWN))):
        # The last bits depend on the machine's mathematical library.
        is_inexact = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fc"
        rounded = np.round(leaf, 9) + 0 if is_inexact else leaf
        digest.update(repr(np.asarray(rounded).tolist()).encode() + b";")
    return digest.hexdigest()


class _Prover:
    def __init__(self, dispatch: Dispatch) -> None:
        self._dispatch = dispatch

    def stored(self) -> LossBound | None:
        return self._stored and self._stored.copy()

    @cached_property
    def _stored(self) -> LossBound | None:
        from jaxorpd.grid.bound.stored import stored_bound

        return stored_bound(self._dispatch)

    def prove(self, stopped: Any, progress: Any, quick: bool) -> LossBound:
        from jaxorpd.grid.bound import prove

        return prove.prove_bound(self._dispatch, stopped, progress, prove.affordable_work(quick))


class DispatchStudy(Study):
    def __init__(self, dispatch: Dispatch, judge: Judge | None = None) -> None:
        self.dispatch = dispatch
        self._judge = judge or Judge(dispatch)
        self._model = self._judge.model
        excess = sum(abs(each.value - each.limit) for each in dispatch.fixed_violations)
        self._fixed_excess = np.array([excess / dispatch.network.base_mva])
        plan = self._model.plan
        super().__init__(
            name=dispatch.name,
            title=dispatch.title,
            summary=dispatch.summary,
            controls=tuple(each.control for each in dispatch.controls),
            sited=plan.units,
            radial=plan.switching.radial if plan.switching else None,
            objectives=objectives_with(dispatch.weights),
            standard_objectives=STANDARD,
            default_objectives=dispatch.objectives,
            limits=self._judge.limits(),
            differentiable=True,
            best_known=dispatch.best_known,
            tile=self._model.careful_solver.cpu_tile,
            capabilities=Capabilities(
                nlp=self._nlp,
                bound=_Prover(dispatch),
                discrete_search="neighbourhoods",
                with_weights=self.with_weights,
                smooth_equivalent=cache(self._smooth) if dispatch.enforce_q_limits else None,
            ),
            solvable=np.array(dispatch.start) if dispatch.start else None,
        )
        self._power_flow_jitted = jax.jit(self._traced_power_flow)
        self._solved = lru_cache(maxsize=3)(self._solve_rows)  # every run asks for `initial`
        self._latest: dict[bytes, PowerFlow] = {}  # of the latest points, for their files
        self._reweighted: dict[tuple[float, ...], DispatchStudy] = {dispatch.weights: self}

    def __reduce__(self) -> tuple[type, tuple[Dispatch]]:
        return type(self), (self.dispatch,)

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
        is_whole = self.dispatch is self._model.dispatch
        return (
            self._judge.identity
            if is_whole
            else identity_of(self._judge.identity, self.dispatch.conditions)
        )

    def converges_as_given(self) -> bool:
        return self.points(self.initial)[0].converged

    def changed(self, **fields: Any) -> Self:
        """The study of a dispatch with other fields."""
        return type(self)(replace(self.dispatch, **fields))

    def with_weights(self, weights: Sequence[float]) -> "DispatchStudy":
        """The same study with other weights of loss, vd and lindex in ``weighted``."""
        given = tuple(float(weight) for weight in weights)
        if len(given) != len(STANDARD) or not (
            np.isfinite(given).all() and min(given) >= 0 < max(given)
        ):
            raise InputError(
                "the objective 'weighted' takes three weights, for loss, vd and lindex, "
                f"none negative and not all zero; got {list(weights)}"
            )
        if given not in self._reweighted:
            loss, vd, lindex = given
            self._reweighted[given] = self.changed(weights=(loss, vd, lindex))
        return self._reweighted[given]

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
        limited = generators.node[(generators.node >= 0) & has_limits].tolist()
        free = {
            each.node
            for each in dispatch.controls
            if isinstance(each, VoltageControl)
            and each.control.lower < each.control.upper
            and not each.control.step
        }
        if dispatch.conditions or all(node in free for node in limited if kind[node] == PV):
            return self.changed(enforce_q_limits=False)
        return self

    def power_flow(self, x: Float[ArrayLike, "*pop control"] | None = None) -> PowerFlow:
        """Solve each candidate, or the network as given. Works under jit, vmap and grad."""
        return self._for_any_shape(self._power_flow, self.initial if x is None else x)

    def points(
        self, x: Float[ArrayLike, "pop control"], objectives: Sequence[str] = ()
    ) -> list[Point]:
        shown = self.shown_objectives(objectives)
        return [self._point(row, seen, shown) for row, seen in self._inspect(x)]

    def tables(self, x: Float[np.ndarray, " control"]) -> dict[str, Table]:
        from jaxorpd.grid.results.tables import tables

        return tables(self.dispatch, self._flow_at(x), self._setting(x))

    def voltage_profile(self, x: Float[np.ndarray, " control"]) -> Table:
        network = self.dispatch.network
        live = np.flatnonzero(network.buses.node >= 0)
        node = network.buses.node[live]
        columns = {
            "vm": np.asarray(self._flow_at(x).vm)[live],
            "vm_min": network.nodes.vm_min[node],
            "vm_max": network.nodes.vm_max[node],
        }
        return {"bus": [network.buses.ids[k] for k in live]} | {
            name: [float(value) if np.isfinite(value) else None for value in column]
            for name, column in columns.items()
        }

    def layout(self) -> Layout:
        return layout_of(self.dispatch)

    def export(self, x: Float[np.ndarray, " control"]) -> dict[str, str]:
        flow = self._flow_at(x)
        solved = flow.vm.tolist(), flow.va_deg.tolist(), flow.qg.tolist()
        return self.dispatch.source.export(self._setting(x), *solved)

    def traced(
        self, x: Float[Array, "pop control"], objectives: tuple[str, ...], detail: bool
    ) -> Evaluation:
        of_tile = partial(self._evaluation, objectives, detail)
        return evaluator.traced(self._model, self._model.quick_solver, of_tile, x)

    def _nlp(self, objectives: tuple[str, ...]) -> Nlp:
        from jaxorpd.grid.nlp.build import nlp_of

        return nlp_of(self._model, self._judge.enforced, objectives)

    def _new_evaluator(self, objectives: tuple[str, ...], detail: bool, batch: Batch) -> Evaluator:
        if batch == "few":
            of_tile = partial(self._evaluation, objectives, detail)
            return partial(evaluator.in_numpy, self._model, of_tile)
        if placement.accelerator_memory() is not None:
            return super()._new_evaluator(objectives, detail, batch)
        of_tile = partial(self._evaluation, objectives, detail)
        return self._judge.compiled((objectives, detail), of_tile, batch == "one")

    def _evaluation(self, objectives: tuple[str, ...], detail: bool, state: State) -> Evaluation:
        excess = self._control_excess(state.x[: len(self.controls)]) + self._fixed_excess
        return self._judge.evaluation(objectives, detail, state, excess)

    def _power_flow(self, x: Float[Array, "pop control"]) -> PowerFlow:
        if not self._is_on_host(x):
            return self._power_flow_jitted(x)
        if len(x) <= _FEW:
            return jax.device_put(evaluator.in_numpy(self._model, self._flow, np.asarray(x)))
        return jax.device_put(self._judge.compiled("power flow", self._flow)(np.asarray(x)))

    def _traced_power_flow(self, x: Float[Array, "pop control"]) -> PowerFlow:
        solver = self._model.quick_solver if len(x) > _FEW else self._model.careful_solver
        return evaluator.traced(self._model, solver, self._flow, x)

    def _flow(self, state: State) -> PowerFlow:
        return power_flow_of(self._model, state, self._model.lindex(state))

    def _inspection(self, state: State) -> _Inspection:
        costs = self._judge.costs(state)
        return _Inspection(
            {name: getattr(costs, name) for name in self.objectives},
            [each.values(state) for each in self._judge.constraints],
            power_flow_of(self._model, state, costs.lindex_by_load),
        )

    def _inspect(self, x: Float[ArrayLike, "*pop control"]) -> list[tuple[np.ndarray, _Inspection]]:
        """What is reported is solved afresh, by plain Newton from the stored voltages."""
        rows = np.atleast_2d(np.asarray(self._as_candidates(x)))
        if not len(rows):
            return []
        # The last bits depend on the other rows, so only the very same request is not solved again.
        seen = self._solved(rows.tobytes())
        inspected = [(row, jax.tree.map(itemgetter(k), seen)) for k, row in enumerate(rows)]
        self._latest |= {row.tobytes(): each.flow for row, each in inspected}
        room = max(4, _REMEMBERED_VOLTAGES // len(self.dispatch.network.nodes.kind))
        for old in list(self._latest)[:-room]:
            self._latest.pop(old, None)
        return inspected

    def _solve_rows(self, rows: bytes) -> _Inspection:
        x = np.frombuffer(rows).reshape(-1, len(self.controls))
        return evaluator.in_numpy(self._model, self._inspection, x)

    def _setting(self, x: Float[np.ndarray, " control"]) -> Setting:
        return self.dispatch.setting(np.asarray(x))

    def _flow_at(self, x: Float[np.ndarray, " control"]) -> PowerFlow:
        return self._latest.get(np.asarray(x, float).tobytes()) or self._inspect(x)[0][1].flow

    def _switched(self, x: np.ndarray, vm: Float[np.ndarray, " bus"]) -> list[dict[str, Any]]:
        """The buses whose generators are at a Q limit, and so hold another voltage than asked."""
        nodes, at = self.dispatch.network.nodes, self.dispatch.network.buses.node
        control = self._model.equations.set_point
        asked = np.where(control >= 0, x[control], np.abs(nodes.start))[at]
        moved = (at >= 0) & (nodes.kind[at] == PV) & (np.abs(vm - asked) > CONTROL_TOLERANCE)
        ids = self.buses
        return [{"bus": ids[k], "vm": float(vm[k])} for k in np.flatnonzero(moved)]

    def _point(self, x: np.ndarray, seen: _Inspection, shown: Sequence[str]) -> Point:
        violations = self.control_violations(x)
        if not seen.flow.converged:
            return Point(self.named(x), dict.fromkeys(shown), False, False, violations)
        violations += self.dispatch.fixed_violations
        unenforced: list[Violation] = []
        for each, values in zip(self._judge.constraints, seen.limited, strict=True):
            (violations if each.enforced else unenforced).extend(
                each.of(0).violations(np.asarray(values))
            )
        vm, lindex = np.asarray(seen.flow.vm), np.asarray(seen.flow.lindex)
        details: dict[str, Any] = {}
        if len(self._model.load_nodes):
            weakest = int(np.nanargmax(lindex))
            details["weakest_bus"] = {
                "bus": self.buses[weakest],
                "lindex": float(lindex[weakest]),
                "vm": float(vm[weakest]),
            }
        if switched := self._switched(x, vm):
            details["switched"] = switched
        details |= self.dispatch.caveats(unenforced)
        objectives: dict[str, float | None] = {name: float(seen.objectives[name]) for name in shown}
        return Point(self.named(x), objectives, True, not violations, violations, details)
