"""How ``auto`` searches. It goes by the kind of problem alone, never by which study it is."""

import jax

from jaxorpd.problem.base import Problem
from jaxorpd.problem.extended import Extended

_FOR_ONE_OBJECTIVE, _FOR_SEVERAL = "nsga2", "nsga2"
_SHORT_WORK = 4e4  # candidates times limits
_FEWEST_CANDIDATES = 8


def full_search(problem: Problem, objectives: int) -> str | None:
    """The population method to run in full, or None if a short search and the polish will do.

    A user's own function may be flat or have many minima, so its gradient is not relied on.
    """
    ordered = not any(control.choices for control in problem.controls)
    if problem.capabilities.nlp and ordered:
        return None
    return _FOR_ONE_OBJECTIVE if objectives == 1 else _FOR_SEVERAL


def tries_neighbourhoods(study: Problem, objectives: int) -> bool:
    """They take some hundred thousand evaluations, which only a grid makes cheap."""
    has_choices = any(control.choices and control.upper > 0 for control in study.controls)
    is_offered = study.capabilities.discrete_search == "neighbourhoods"
    return objectives == 1 and has_choices and is_offered


def goes_one_by_one(study: Problem) -> bool:
    """A study without gradients has no polish, and its evaluations are dear."""
    return study.capabilities.discrete_search == "one_by_one"


def short_budget(problem: Problem, population: int, iterations: int) -> tuple[int, int]:
    """The short search only finds starts, so it shrinks as each candidate grows dearer."""
    candidates = max(int(_SHORT_WORK / max(len(problem.limits.names), 1)), _FEWEST_CANDIDATES)
    return min(population, candidates), min(iterations, max(candidates // population, 1))


def has_gradients(problem: Problem, objectives: tuple[str, ...]) -> bool:
    """A user's objective on a smooth study may still have none, as in a callback."""
    if not problem.differentiable or not isinstance(problem, Extended):
        return problem.differentiable

    def total(x: jax.Array) -> jax.Array:
        return sum(problem.evaluate(x, objectives).objectives.values(), x[:, 0]).sum()

    try:
        jax.eval_shape(jax.grad(total), problem.initial[None])
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
