"""pymoo's NSGA-II with its own defaults, calling our evaluator once per generation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize

from jaxorpd.problem.base import Problem


def nsga2(
    study: Problem, objectives: tuple[str, ...], population: int, iterations: int, seed: int
) -> Float[np.ndarray, "point objective"]:
    """The feasible front that it finds."""
    problem = _UnitBox(study, objectives)
    result = minimize(problem, NSGA2(population), ("n_gen", iterations), seed=seed)
    return np.zeros((0, len(objectives))) if result.F is None else result.F


class _UnitBox(PymooProblem):
    def __init__(self, study: Problem, objectives: tuple[str, ...]) -> None:
        super().__init__(len(study.controls), len(objectives), n_ieq_constr=1, xl=0.0, xu=1.0)
        self._costs = _compiled_costs(study, objectives)

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"], out["G"] = jax.device_get(self._costs(x))


@functools.cache
def _compiled_costs(study: Problem, objectives: tuple[str, ...]) -> Callable:
    def costs(unit: jax.Array) -> tuple[jax.Array, jax.Array]:
        out = study.evaluate(study.from_unit(unit), objectives)
        values = jnp.stack([out.objectives[name] for name in objectives], axis=1)
        return jnp.nan_to_num(values, nan=1e9), jnp.minimum(out.strict_violation, 1e9)

    return jax.jit(costs)
