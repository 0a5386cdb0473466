"""The general polish, on small problems whose optima are known or can be enumerated."""

import itertools
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorpd
from jaxorpd import Control, FunctionProblem, InputError
from jaxorpd.analysis.metrics import front_metrics
from jaxorpd.optimizers.polish import refine
from jaxorpd.problem.capabilities import Capabilities, Subset
from jaxorpd.runs.reporting import objective_table
from preparing import prepare

SHORT = {"population": 16, "iterations": 3, "polish": True}


def smooth(controls, objectives, constraints=()):
    return FunctionProblem(controls, objectives, constraints, differentiable=True)


# Hock and Schittkowski's problem 71, whose equality is two inequalities here.
HS71 = smooth(
    [Control(f"x{k}", 1, 5) for k in range(4)],
    {"f": lambda x: x[:, 0] * x[:, 3] * x[:, :3].sum(axis=1) + x[:, 2]},
    {
        "product": lambda x: 25 - x.prod(axis=1),
        "sphere": lambda x: ((x**2).sum(axis=1) - 40)[:, None] * jnp.array([1, -1]),
    },
)


def test_the_polish_reaches_a_published_optimum_and_keeps_the_unpolished_one():
    plain = jaxorpd.solve(HS71, "pso", **SHORT | {"polish": False})
    result = jaxorpd.solve(HS71, "pso", **SHORT)
    assert result.best.feasible
    assert result.best.objectives["f"] == pytest.approx(17.0140173, abs=1e-5)
    assert result.best.controls["x0"] == 1
    assert (result.unpolished, plain.unpolished) == (plain.best, None)
    assert result.evaluations > plain.evaluations == result.history["evaluations"][-1]


def test_a_limit_and_a_step_hold_together():
    controls = [Control("a", -2, 2), Control("b", -2, 2), Control("c", 0, 1, step=0.25)]
    problem = smooth(
        controls,
        {"f": lambda x: x[:, 0] + x[:, 1] + (x[:, 2] - 0.7) ** 2},
        lambda x: x[:, 0] ** 2 + x[:, 1] ** 2 - 1,
    )
    best = jaxorpd.solve(problem, "pso", **SHORT).best
    assert best.feasible
    assert best.objectives["f"] == pytest.approx(0.05**2 - np.sqrt(2), abs=1e-4)


def test_steps_are_chosen_better_than_by_rounding():
    mixing = np.array([[3.0, 2.9, 0.3], [0.2, 0.0, 0.4], [0.1, -0.1, 1.0]])

    def f(x):
        return (((x - np.array([2.4, 3.4, 1.3])) @ mixing.T) ** 2).sum(axis=1)

    problem = smooth([Control(name, 0, 9, step=1) for name in "abc"], f, lambda x: x[:, 0] - 6.5)
    grid = np.array(list(itertools.product(range(7), range(10), range(10))), float)
    assert f(grid).min() < f(np.array([[2.0, 3.0, 1.0]]))[0] / 2
    for seed in range(3):
        best = jaxorpd.solve(problem, "pso", seed=seed, **SHORT).best
        assert list(best.controls.values()) == grid[f(grid).argmin()].tolist()


def test_a_category_stays_as_the_search_chose_it():
    controls = [Control.categorical("kind", ["a", "b", "c"]), Control("x", 0, 3)]
    problem = smooth(controls, lambda x: (x[:, 1] - 1.234) ** 2 + 10 * (x[:, 0] - 1) ** 2)
    best = jaxorpd.solve(problem, "pso", **SHORT).best
    assert best.controls == {"kind": "b", "x": pytest.approx(1.234, abs=1e-4)}


def test_a_concave_front_is_filled():
    def g(x):
        return 1 + ((x[:, 1:] - 0.3) ** 2).sum(axis=1)

    objectives = {"a": lambda x: x[:, 0], "b": lambda x: g(x) - x[:, 0] ** 2 / g(x)}
    problem = smooth([Control(f"x{k}", 0, 1) for k in range(4)], objectives)
    result = jaxorpd.solve(problem, population=16, iterations=3, settings={"points": 40})
    a, b = objective_table(result.front, "ab").T
    exact = np.linspace(0, 1, 40)
    assert np.median(b - (1 - a**2)) < 1e-4
    assert front_metrics(np.c_[a, b], np.c_[exact, 1 - exact**2])["hypervolume"] > 0.99
    assert result.best in result.front


class Ceilings:
    """The subsets of a problem without an NLP, whose conditions each put a ceiling on ``a``."""

    def __init__(self, ceilings):
        self.ceilings, self.solved = np.array(ceilings), []

    def problem(self, kept):
        ceilings = self.ceilings[sorted(kept)]
        return smooth([Control("a", 0, 1)], lambda x: -x[:, 0], lambda x: x - np.r_[ceilings, 2])

    def widened(self, subset, x, objectives):
        broken = np.flatnonzero(x.max() > self.ceilings + 1e-6).tolist()
        return Subset(subset.kept | set(broken[:1]) if subset else frozenset(), 0)

    def with_only(self, subset):
        self.solved.append(sorted(subset.kept))
        return self.problem(subset.kept)


@pytest.mark.parametrize(("lowest", "best"), [(0.5, 0.5), (-1, 0)])
def test_subsets_of_conditions_are_widened_without_an_nlp(monkeypatch, lowest, best):
    monkeypatch.setattr(refine, "_FEWEST_TO_SPLIT", 1)
    # Once a subset is infeasible, the last ceiling is not added, although it is broken too.
    subsets = Ceilings([3, 0.8, lowest, -2 if lowest < 0 else 1])
    problem = subsets.problem(range(4))
    problem.conditions, problem.capabilities = list("abcd"), Capabilities(subsets=subsets)
    point = jaxorpd.solve(problem, "pso", **SHORT).best
    assert subsets.solved == [[], [1], [1, 2]]
    assert point.controls["a"] == pytest.approx(best, abs=1e-5)
    assert point.feasible == (lowest > 0)


def test_nothing_feasible_gives_the_least_violating_point():
    problem = smooth(
        [Control("a", -1, 1), Control("b", -1, 1)],
        {"f": lambda x: x[:, 0], "g": lambda x: x[:, 1]},
        {"unreachable": lambda x: (x[:, 0] - 0.3) ** 2 + (x[:, 1] + 0.2) ** 2 + 1},
    )
    for objectives in ("f", ["f", "g"]):
        result = jaxorpd.solve(problem, objectives=objectives, population=16, iterations=3)
        assert (result.front, result.best.feasible) == ([], False)
        assert result.best.controls == pytest.approx({"a": 0.3, "b": -0.2}, abs=1e-2)


def test_the_polish_steps_back_from_where_nothing_converges():
    problem = smooth([Control("a", 0, 1)], lambda x: jnp.where(x[:, 0] > 0.8, jnp.nan, -x[:, 0]))
    assert jaxorpd.solve(problem, "pso", **SHORT).best.controls["a"] == pytest.approx(0.8, abs=1e-3)


def test_a_problem_that_never_converges_is_reported_so():
    problem = smooth([Control("a", 0, 1, step=0.5)], lambda x: jnp.nan * x[:, 0])
    assert not jaxorpd.solve(problem, "pso", **SHORT).best.converged


@pytest.mark.parametrize("share", [10, 55])
def test_ctrl_c_keeps_what_the_search_and_the_polish_have_found(share):
    def press(done, total):
        if done >= share and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    pressed = []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    result = jaxorpd.solve(HS71, "pso", progress=press, **SHORT)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert result.interrupted
    assert result.best.converged
    assert result.evaluations < jaxorpd.solve(HS71, "pso", **SHORT).evaluations
    assert (result.unpolished is None) == (share < 50)


def test_without_gradients_auto_searches_in_full_and_polish_is_refused():
    def on_host(x):
        shape = jax.ShapeDtypeStruct((len(x),), float)
        return jax.pure_callback(lambda x: np.asarray(x).sum(axis=1), shape, x)

    plain = FunctionProblem(HS71.controls, on_host)
    for problem, objective in ((plain, "on_host"), (HS71, on_host)):
        prepared = prepare(problem, objectives=objective)
        assert (prepared.algorithm, prepared.polish) == ("auto", None)
        assert prepared.method == prepare(problem, prepared.settings["search"], objective).method
        with pytest.raises(InputError, match="polish needs gradients"):
            prepare(problem, "pso", objective, polish=True)
        with pytest.raises(InputError, match="points set the polish"):
            prepare(problem, objectives=objective, settings={"points": 9})


def test_a_missing_gpu_is_named():
    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match="no gpu on this machine"):
        jaxorpd.solve(HS71, device="gpu")
