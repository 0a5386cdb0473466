"""The objectives and the verdict of each solved row."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, TypeVar

import numpy as np
from jaxtyping import Array, Float

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.dispatch.fingerprint import program_identity
from jaxorpd.grid.flow import solve
from jaxorpd.grid.flow.constraints import constraints_of
from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.flow.quantities import SolvedTile
from jaxorpd.grid.kinds.objectives import OBJECTIVES, STANDARD
from jaxorpd.problem.evaluation import Evaluation, Limits
from jaxorpd_kernels import placement
from jaxorpd_kernels.balanced import indices
from jaxorpd_kernels.limits import check_limits
from jaxorpd_kernels.sparse.rows import of_variant, take

Out = TypeVar("Out")
# How rows are solved: in NumPy; by a program for populations, or for single candidates; or inside
# the caller's JAX code, with the quick solver or with the careful one, which compiles sooner.
Mode = Literal["numpy", "compiled", "compiled for one", "traced", "traced carefully"]

_PENALTY = 100.0  # per squared pu of voltage or Q excess (Aljohani et al. 2019, equation 21)
_REDUCTIONS: dict[str, Callable[[Array], Array]] = {
    "sum": lambda terms: terms.sum(axis=0),
    "abs": indices.voltage_deviation,
    "max": indices.lindex,
}


class RowEvaluator:
    """Solves rows, and computes their objectives and violations.

    A study shares it with the subsets of its conditions, so that they compile once.
    """

    def __init__(self, dispatch: Dispatch) -> None:
        self.dispatch, self.model = dispatch, Model(dispatch)
        self.constraints = constraints_of(dispatch)
        self.enforced = enforced = [each for each in self.constraints if each.enforced]
        self._names = tuple(f"{each.kind.name}:{at}" for each in enforced for at in each.where)
        none = np.zeros((3, 0, len(dispatch.every_condition.variants)))
        self._bounds = np.hstack([none, *([c.lower, c.upper, c.tolerance] for c in enforced)])
        self._compiled: dict[Any, Callable[[solve.Rows], Any]] = {}

    @cached_property
    def identity(self) -> str:
        return program_identity(self.dispatch)

    def limits(self, variant: int) -> Limits:
        """The enforced limits in one variant of the network."""
        return Limits(self._names, *self._bounds[:, :, variant])

    def solver(
        self, mode: Mode, key: Any, of_tile: Callable[[SolvedTile], Out]
    ) -> Callable[[Any], Out]:
        """A function that solves rows and applies ``of_tile``, which ``key`` must identify."""
        model = self.model
        if mode == "numpy":
            return partial(solve.in_numpy, model, of_tile)
        if mode in ("traced", "traced carefully"):
            solver = model.quick_solver if mode == "traced" else model.careful_solver
            return partial(solve.traced, model, solver, of_tile)
        width = 1 if mode == "compiled for one" else model.careful_solver.cpu_tile
        place = key, width, placement.devices()[0]
        if place not in self._compiled:
            self._compiled[place] = solve.compiled_once(model, of_tile, (self.identity, key), width)
        return self._compiled[place]

    def evaluation(
        self,
        objectives: tuple[str, ...],
        detail: bool,
        flow: SolvedTile,
        other_excess: Float[Array, " pop"] | float = 0.0,
    ) -> Evaluation:
        xp = flow.xp
        limited = xp.concatenate([flow.x[:0], *(each.values(flow) for each in self.enforced)])
        lower, upper, tolerance = (of_variant(each, flow.x) for each in self._bounds)
        verdict = check_limits(limited, lower, upper, tolerance, flow.converged, other_excess)
        values = {name: self.objective(name, flow) for name in objectives}
        return Evaluation(
            {name: xp.where(flow.converged, value, np.nan) for name, value in values.items()},
            converged=flow.converged,
            held=self._held(flow),
            terms={name: _terms(name, flow, values[name]) for name in values} if detail else None,
            limited=limited if detail else None,
            **verdict._asdict(),
        )

    def objective(self, name: str, flow: SolvedTile) -> Float[Array, " pop"]:
        kind = OBJECTIVES[name]
        return _REDUCTIONS[kind.reduction](kind.terms(flow)) if kind.terms else self._weighted(flow)

    def _weighted(self, flow: SolvedTile) -> Float[Array, " pop"]:
        xp = flow.xp
        total = xp.zeros(flow.converged.shape)
        for name, weight in zip(STANDARD, self.dispatch.weights, strict=True):
            if weight:
                total += np.array([weight]) * self.objective(name, flow)
        for each in self.enforced:
            if each.kind.penalised:
                values = each.values(flow)
                lower, upper = of_variant(each.lower, flow.x), of_variant(each.upper, flow.x)
                excess = xp.maximum(xp.maximum(lower - values, values - upper), 0)
                total += _PENALTY * indices.sum_of_squares(excess)
        return total

    def _held(self, flow: SolvedTile) -> Float[Array, "control pop"] | None:
        """The controls, with the real voltage as the set-point of each generator at a Q limit.

        A stepped set-point stays as it is, since the real voltage lies between its steps. So does
        one that serves several conditions.
        """
        if flow.holds is None or self.dispatch.conditions:
            return None
        controls, set_points = self.dispatch.controls, self.dispatch.inputs.set_points
        x, node = flow.x[: len(controls)], np.full(len(controls), -1)
        node[set_points[set_points >= 0]] = np.flatnonzero(set_points >= 0)
        node[[each.step > 0 for each in controls]] = -1
        switched = (node >= 0)[:, None] & ~take(flow.holds, np.maximum(node, 0)) & flow.converged
        return flow.xp.where(switched, flow.vm(np.maximum(node, 0)), x)


def _terms(name: str, flow: SolvedTile, value: Float[Array, " pop"]) -> Float[Array, "term pop"]:
    """An objective's smooth terms. A sum is smooth itself, so it is its own single term."""
    kind = OBJECTIVES[name]
    return kind.terms(flow) if kind.terms and kind.reduction != "sum" else value[None]
