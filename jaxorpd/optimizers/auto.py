"""How ``auto`` searches. It goes by the kind of problem alone, never by which study it is."""

import jax

from jaxorpd.optimizers.discrete.local_search import DiscreteSearch
from jaxorpd.optimizers.discrete.neighbourhoods import Neighbourhoods
from jaxorpd.optimizers.discrete.one_by_one import OneByOne
from jaxorpd.problem.base import Problem
from jaxorpd.problem.extended import Extended

FULL_SEARCH = "nsga2"  # for one objective and for several
_SHORT_WORK = 4e4  # the short search's budget, in candidates times limits
_FEWEST_CANDIDATES = 8


def needs_full_search(problem: Problem) -> bool:
    """Whether to run a population method in full, in place of a short search before the polish.

    A user's own function may be flat or have many minima, so its gradient is not relied on.
    """
    return not problem.capabilities.nlp or any(control.choices for control in problem.controls)


def discrete_search(problem: Problem, objectives: tuple[str, ...]) -> DiscreteSearch | None:
    """The local search over sites and switches that suits the problem, if there is one."""
    kind = problem.capabilities.discrete_search
    if kind == "one_by_one":
        return DiscreteSearch(OneByOne, problem, objectives)
    has_choices = any(control.choices and control.upper > 0 for control in problem.controls)
    if kind == "neighbourhoods" and has_choices and len(objectives) == 1:
        return DiscreteSearch(Neighbourhoods, problem, objectives)
    return None


def short_budget(problem: Problem, population: int, iterations: int) -> tuple[int, int]:
    """The short search's population and iterations. They shrink as an evaluation costs more."""
    candidates = max(int(_SHORT_WORK / max(len(problem.limits.names), 1)), _FEWEST_CANDIDATES)
    return min(population, candidates), min(iterations, max(candidates // population, 1))


def has_gradients(problem: Problem, objectives: tuple[str, ...]) -> bool:
    """Whether JAX can differentiate the objectives. A user's may hide in a callback."""
    if not problem.differentiable or not isinstance(problem, Extended):
        return problem.differentiable

    def total(x: jax.Array) -> jax.Array:
        return sum(problem.evaluate(x, objectives).objectives.values(), x[:, 0]).sum()

    try:
        jax.eval_shape(jax.grad(total), problem.initial[None])
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
