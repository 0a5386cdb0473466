"""A study with a user's own objectives beside its built-in ones."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxorpd.problem.base import Batch, Evaluator, Problem, padded
from jaxorpd.problem.capabilities import Capabilities, ConditionSubsets, Subset
from jaxorpd.problem.controls import AnyCandidates, Candidates
from jaxorpd.problem.evaluation import Evaluation, Objective
from jaxorpd.problem.function import Function, apply_all, check_functions
from jaxorpd.problem.point import Point
from jaxorpd.support.errors import InputError
from jaxorpd.support.tracing import trace
from jaxorpd_kernels.arrays import namespace


class Extended(Problem):
    """A problem with further objectives. Where one is not finite, a candidate is not converged."""

    def __init__(self, base: Problem, functions: Mapping[str, Function]) -> None:
        # An objective that is computed only if it is named gives way, since a user's function
        # may have had its name first.
        taken = [name for name, each in base.objectives.items() if not each.only_if_named]
        if clashes := [name for name in functions if name in taken]:
            raise InputError(
                f"{base.name} has an objective {clashes[0]!r}; give yours another name"
            )
        check_functions(functions, len(base.controls))
        self.base, self._functions = base, dict(functions)
        inherited = {field.name: getattr(base, field.name) for field in fields(Problem)}
        inherited["objectives"] = {**base.objectives, **dict.fromkeys(functions, Objective())}
        inherited["capabilities"] = self._passed_on(base.capabilities)
        super().__init__(**inherited)

    def around(self, other: Problem) -> Problem:
        """Another form of the base problem, with the same further objectives."""
        return self if other is self.base else extended(other, self._functions)

    def _passed_on(self, offered: Capabilities[Problem]) -> Capabilities[Problem]:
        """All that the base offers but its sparse programme, which cannot hold a user's code."""
        reweighted, smooth = offered.with_weights, offered.smooth_equivalent
        return replace(
            offered,
            nlp=None,
            subsets=_ExtendedSubsets(self, offered.subsets) if offered.subsets else None,
            with_weights=(lambda weights: self.around(reweighted(weights))) if reweighted else None,
            smooth_equivalent=(lambda: self.around(smooth())) if smooth else None,
        )

    def traced(self, x: AnyCandidates, objectives: tuple[str, ...], detail: bool) -> Evaluation:
        out = self.base.traced(x, self._inherited(objectives), detail)
        return _joined(objectives, out, *apply_all(self._functions, x))

    def _evaluate(self, x: AnyCandidates, objectives: tuple[str, ...], detail: bool) -> Evaluation:
        out = self.base.evaluate(x, self._inherited(objectives), detail=detail)
        return _joined(objectives, out, *self._own(x))

    def _new_evaluator(self, objectives: tuple[str, ...], detail: bool, batch: Batch) -> Evaluator:
        inherited = self.base.evaluator(self._inherited(objectives), detail, batch)

        def evaluate(x: Candidates) -> Evaluation:
            own = jax.device_get(self._own(padded(x) if batch == "few" else x))
            return _joined(objectives, inherited(x), *jax.tree.map(lambda a: a[: len(x)], own))

        return evaluate

    def points(self, x: AnyCandidates, objectives: Sequence[str] = ()) -> list[Point]:
        points = self.base.points(x, self._inherited(objectives))
        values, finite = jax.device_get(self._own(padded(np.asarray(self._as_candidates(x)))))
        for row, point in enumerate(points):
            known = point.objectives | {name: float(value[row]) for name, value in values.items()}
            converged = point.converged and bool(finite[row])
            points[row] = replace(
                point,
                objectives=known if converged else dict.fromkeys(known),
                converged=converged,
                feasible=point.feasible and converged,
            )
        return points

    @functools.partial(jax.jit, static_argnums=0)
    def _own(self, x: AnyCandidates) -> tuple[dict[str, Array], Array]:
        return apply_all(self._functions, x)

    def _inherited(self, objectives: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in objectives if name not in self._functions)


class _ExtendedSubsets:
    """The subsets of the base problem's conditions, each with the further objectives."""

    def __init__(self, problem: Extended, subsets: ConditionSubsets[Problem]) -> None:
        self._around, self._subsets = problem.around, subsets

    def violations(self, x: Candidates) -> Float[np.ndarray, " condition"]:
        return self._subsets.violations(x)

    def widened(self, subset: Subset | None, x: Candidates, objectives: tuple[str, ...]) -> Subset:
        return self._subsets.widened(subset, x, objectives)

    def with_only(self, subset: Subset) -> Problem:
        return self._around(self._subsets.with_only(subset))

    def alone(self, kept: Sequence[int]) -> Problem:
        return self._around(self._subsets.alone(kept))


def _joined(
    objectives: tuple[str, ...], out: Evaluation, values: Mapping[str, Array], finite: Array
) -> Evaluation:
    xp, converged = namespace(finite), out.converged & finite
    own = {name: values[name] for name in objectives if name in values}
    terms = {name: value[:, None] for name, value in own.items()}
    return out._replace(
        objectives={
            name: xp.where(converged, value, np.nan)
            for name, value in (out.objectives | own).items()
        },
        violation=xp.where(finite, out.violation, np.inf),
        strict_violation=xp.where(finite, out.strict_violation, np.inf),
        converged=converged,
        feasible=out.feasible & finite,
        terms=None if out.terms is None else out.terms | terms,
    )


def extended(base: Problem, functions: Mapping[str, Function]) -> Problem:
    """An ``Extended``. It is kept while the functions do the same, so a second run is quick."""
    if not all(isinstance(function, Hashable) for function in functions.values()):
        return Extended(base, functions)
    check_functions(functions, len(base.controls))
    candidates = jax.ShapeDtypeStruct((1, len(base.controls)), float)
    # A function may read a weight that the user has changed since.
    doing = trace(functools.partial(apply_all, functions), candidates).description
    return _extended(base, tuple(functions.items()), doing)


@functools.lru_cache(maxsize=16)
def _extended(base: Problem, functions: tuple[tuple[str, Function], ...], _doing: Any) -> Problem:
    return Extended(base, dict(functions))
