import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxorpd import Control, FunctionProblem, InputError
from preparing import prepare

CONTROLS = [Control("a", -1, 4), Control("b", 0, 4, step=1)]


def root(x):
    return jnp.sqrt(x[:, 0]) + x[:, 1]


PROBLEM = FunctionProblem(CONTROLS, root, {"small": lambda x: x - 3}, differentiable=True)


def test_verdicts_for_feasible_violating_off_step_and_nan_candidates():
    x = np.array([[1, 3 + 1e-7], [4, 1], [1, 0.5], [-1, 0]])
    out, points = PROBLEM.evaluate(x), PROBLEM.points(x)
    assert out.feasible.tolist() == [p.feasible for p in points] == [True, False, False, False]
    assert out.violation.tolist() == [0, 1, 0.125, np.inf]
    assert [[v.where for v in p.violations] for p in points] == [[], ["small[0]"], ["b"], []]
    assert [p.objectives["root"] for p in points] == [pytest.approx(4), 3, 1.5, None]


def test_gradients_pass_through():
    gradient = jax.grad(lambda x: PROBLEM.evaluate(x).objectives["root"])(jnp.array([4.0, 1]))
    assert gradient.tolist() == [0.25, 1]


def test_an_own_objective_joins_a_problems_own():
    def log_b(x):
        return jnp.log(x[:, 1])

    prepared = prepare(PROBLEM, "nsga2", [log_b, "root"])
    assert prepared.objectives == ("log_b", "root")
    assert prepare(PROBLEM, "nsga2", [log_b]).problem is prepared.problem
    x = np.array([[1.0, 1], [1, 0]])
    finite, infinite = prepared.problem.points(x, prepared.objectives)
    assert finite.objectives == {"root": 2, "log_b": 0}
    assert (infinite.feasible, infinite.objectives) == (False, {"root": None, "log_b": None})
    assert prepared.problem.evaluate(x, "log_b").strict_violation.tolist() == [0, np.inf]


def test_an_own_objective_cannot_hide_another():
    with pytest.raises(InputError, match="has an objective 'root'"):
        prepare(PROBLEM, "pso", {"root": lambda x: x[:, 0]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], root), "at least one jaxorpd.Control"),
        ((CONTROLS * 2, root), "2 controls are named 'a'"),
        ((CONTROLS, []), "at least one objective"),
        ((CONTROLS, [root, root]), "2 objectives are named 'root'"),
        ((CONTROLS, lambda x: x[0] + x[1]), "one value per candidate"),
        ((CONTROLS, lambda x: x), "one value per candidate"),
        ((CONTROLS, lambda x: np.sin(x[:, 0])), "jax.numpy"),
        ((CONTROLS, root, {"limit": 3}), "constraint 'limit' must be a function"),
    ],
)
def test_a_malformed_problem_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        FunctionProblem(*arguments)


def test_an_own_objective_follows_a_weight_that_is_changed_between_runs():
    def weighted(x):
        return weight * x[:, 0] + offset[0]

    offset = np.zeros(1)
    for weight, offset[0] in [(1.0, 0.0), (2.0, 0.0), (2.0, 5.0)]:
        best = prepare(PROBLEM, "pso", weighted, 8, 3).run().best
        assert best.objectives["weighted"] == pytest.approx(weight * best.controls["a"] + offset[0])
