"""The objectives and the verdict of each solved row."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float

from jaxorpd.grid.dispatch import Dispatch
from jaxorpd.grid.flow import solve as evaluator
from jaxorpd.grid.flow.model import Model, State
from jaxorpd.grid.kinds.limits import as_limits, constraint_tables
from jaxorpd.grid.kinds.objectives import Costs
from jaxorpd.problem.evaluation import Evaluation, Limits
from jaxorpd.support.programs import identity_of
from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.limits import judge
from jaxorpd_kernels.sparse.rows import of_variant

Out = TypeVar("Out")

ONLY_SHOWN: dict[str, Any] = dict.fromkeys(
    ["name", "source", "title", "summary", "best_known", "fixed_unenforced", "unchecked", "extras"]
)


class Judge:
    """Studies of some of the same conditions share one, and so its compiled code."""

    def __init__(self, dispatch: Dispatch) -> None:
        self.model = Model(dispatch)
        self.constraints = constraint_tables(self.model)
        self.enforced = [each for each in self.constraints if each.enforced]
        self._limits = as_limits(self.enforced, len(self.model.variants))
        self._compiled: dict[Any, Callable[[evaluator.Rows], Any]] = {}

    @cached_property
    def identity(self) -> str:
        return identity_of(replace(self.model.dispatch, **ONLY_SHOWN))

    def limits(self, variant: int = 0) -> Limits:
        names, *bounds = self._limits
        return Limits(names, *(np.asarray(each)[:, variant] for each in bounds))

    def costs(self, state: State) -> Costs:
        return Costs(self.model, self.constraints, state)

    def evaluation(
        self,
        objectives: tuple[str, ...],
        detail: bool,
        state: State,
        other_excess: Float[Array, " pop"] | float = 0.0,
    ) -> Evaluation:
        xp, costs = namespace(state.x), self.costs(state)
        limited = xp.concatenate([state.x[:0], *(each.values(state) for each in self.enforced)])
        lower, upper, tolerance = (of_variant(each, state.x) for each in self._limits[1:])
        verdict = judge(limited, lower, upper, tolerance, state.converged, other_excess)
        return Evaluation(
            {name: xp.where(state.converged, getattr(costs, name), np.nan) for name in objectives},
            converged=state.converged,
            held=self.model.held(state),
            terms={name: costs.terms(name) for name in objectives} if detail else None,
            limited=limited if detail else None,
            **verdict._asdict(),
        )

    def compiled(
        self, what: Any, of_tile: Callable[[State], Out], singly: bool = False
    ) -> Callable[[evaluator.Rows], Out]:
        """``what`` tells ``of_tile`` from every other function of this dispatch."""
        width = 1 if singly else self.model.careful_solver.cpu_tile
        key = what, width, placement.devices()[0]
        if key not in self._compiled:
            identity = self.identity, what
            self._compiled[key] = evaluator.compiled_once(self.model, of_tile, identity, width)
        return self._compiled[key]
