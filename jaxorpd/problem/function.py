"""A user's own problem, from plain JAX functions."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorpd.problem.base import Problem, padded
from jaxorpd.problem.controls import AnyCandidates, Control, Vector
from jaxorpd.problem.evaluation import Evaluation, Limits, Objective
from jaxorpd.problem.point import Point, Violation
from jaxorpd.support.errors import InputError
from jaxorpd_kernels.limits import check_limits

Function = Callable[[AnyCandidates], Any]  # of a population, in physical units
Functions = Function | Sequence[Function] | Mapping[str, Function]


class FunctionProblem(Problem):
    """Minimise ``objectives`` over ``controls``, while each constraint is at most 0.

    Each function takes a population [population, controls] and is written with ``jax.numpy``. An
    objective gives one value per candidate, a constraint one or a row of several. A candidate
    with a NaN, or an infinite objective, counts as not converged.
    """

    def __init__(
        self,
        controls: Sequence[Control],
        objectives: Functions,
        constraints: Functions = (),
        *,
        name: str = "problem",
        tolerance: float = 1e-6,
        differentiable: bool = False,
    ) -> None:
        _check_controls(controls)
        if not isinstance(tolerance, int | float) or not 0 <= tolerance < np.inf:
            raise InputError(f"tolerance must be a number from 0 up, not {tolerance!r}")
        self._functions = named_functions("objective", objectives)
        self._constraints = named_functions("constraint", constraints)
        if not self._functions:
            raise InputError("a problem needs at least one objective")
        check_functions(self._functions, len(controls))
        limited = _limit_names(self._constraints, len(controls))
        bounds = (np.full(len(limited), each, float) for each in (-np.inf, 0, tolerance))
        super().__init__(
            name=name,
            controls=tuple(controls),
            objectives=dict.fromkeys(self._functions, Objective()),
            standard_objectives=tuple(self._functions),
            default_objectives=tuple(self._functions),
            limits=Limits(limited, *bounds),
            differentiable=differentiable,
        )

    def traced(self, x: AnyCandidates, objectives: tuple[str, ...], detail: bool) -> Evaluation:
        values, converged = apply_all(self._functions, x)
        columns = [jnp.reshape(each(x), (len(x), -1)) for each in self._constraints.values()]
        limited = jnp.concatenate([jnp.zeros((len(x), 0)), *columns], axis=1)
        converged &= ~jnp.isnan(limited).any(axis=1)
        # A constraint of -inf holds, but would give NaN beside its infinite lower bound.
        bounded = jnp.maximum(limited.T, np.finfo(float).min)
        verdict = check_limits(bounded, *self.limits[1:], converged, self._control_excess(x.T))
        return Evaluation(
            objectives={name: jnp.where(converged, values[name], jnp.nan) for name in objectives},
            converged=converged,
            terms={name: values[name][:, None] for name in objectives} if detail else None,
            limited=limited if detail else None,
            **verdict._asdict(),
        )

    def points(self, x: AnyCandidates, objectives: Sequence[str] = ()) -> list[Point]:
        rows = np.asarray(self._as_candidates(x))
        out = self.evaluator(self.shown_objectives(objectives), detail=True)(padded(rows))
        return [self._point(vector, out, row) for row, vector in enumerate(rows)]

    def _point(self, x: Vector, out: Any, row: int) -> Point:
        converged, limited = bool(out.converged[row]), out.limited[row]
        broken = [
            Violation("constraint", self.limits.names[k], float(limited[k]), 0.0)
            for k in np.flatnonzero(limited > self.limits.tolerance).tolist()
        ]
        return Point(
            controls=self.named(x),
            objectives={
                name: float(out.objectives[name][row]) if converged else None
                for name in self.objectives
            },
            converged=converged,
            feasible=bool(out.feasible[row]),
            violations=self.control_violations(x) + broken,
        )


def named_functions(kind: str, given: Functions) -> dict[str, Function]:
    """Functions under the names given, or else their own. A lambda is named after its kind."""
    if isinstance(given, Mapping):
        pairs = [(str(name), function) for name, function in given.items()]
    else:
        listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
        pairs = []
        for count, function in enumerate(listed, start=1):
            own = getattr(function, "__name__", "")
            numbered = kind if len(listed) == 1 else f"{kind}{count}"
            pairs.append((own if own.isidentifier() else numbered, function))
    for name, function in pairs:
        if not callable(function):
            raise InputError(f"{kind} {name!r} must be a function, not {function!r}")
    _check_distinct(kind, [name for name, _ in pairs])
    return dict(pairs)


def apply_all(functions: Mapping[str, Function], x: Array) -> tuple[dict[str, Array], Array]:
    """The value of each function, and the candidates for which all of them are finite."""
    values = {name: jnp.asarray(function(x), float) for name, function in functions.items()}
    return values, jnp.isfinite(jnp.stack(list(values.values()))).all(axis=0)


def _check_controls(controls: Sequence[Control]) -> None:
    is_list = isinstance(controls, list | tuple) and len(controls) > 0
    if not is_list or not all(isinstance(each, Control) for each in controls):
        raise InputError("controls must be a list of at least one jaxorpd.Control")
    _check_distinct("control", [control.name for control in controls])


def _check_distinct(kind: str, names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} {kind}s are named {name!r}; give each its own name")


def check_functions(functions: Mapping[str, Function], controls: int) -> None:
    """Refuse an objective that JAX cannot compile, or that gives no single value a candidate."""
    for name, function in functions.items():
        _shape_per_candidate(f"objective {name!r}", function, controls, axes=0)


def _limit_names(constraints: Mapping[str, Function], controls: int) -> tuple[str, ...]:
    names = []
    for name, function in constraints.items():
        shape = _shape_per_candidate(f"constraint {name!r}", function, controls, axes=1)
        names += [f"{name}[{k}]" for k in range(shape[0])] if shape else [name]
    return tuple(names)


def _shape_per_candidate(
    what: str, function: Function, controls: int, axes: int
) -> tuple[int, ...]:
    population = controls + 1  # so that a function of one candidate cannot pass by chance
    candidates = jax.ShapeDtypeStruct((population, controls), float)
    try:
        shape = jax.eval_shape(lambda x: jnp.asarray(function(x), float), candidates).shape
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{what} cannot be compiled ({type(error).__name__}). Write it with jax.numpy and "
            "without branching on values, or wrap it in jax.pure_callback."
        ) from error
    if shape[:1] != (population,) or len(shape) > 1 + axes:
        raise InputError(
            f"{what} must give one value per candidate: for x of shape [{population}, {controls}] "
            f"it gave the shape {list(shape)}. Use x[:, k] for control k, or wrap it in jax.vmap."
        )
    return shape[1:]
