import dataclasses
import json
import signal
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import jaxorpd
from jaxorpd import Control, FunctionProblem, InputError
from jaxorpd.optimizers import fused, loop
from jaxorpd.optimizers.registry import TooManyObjectives
from jaxorpd.runs.reporting import as_printed, pareto_front
from preparing import prepare

CONTROLS = [Control("a", -1, 1), Control("b", -1, 1), Control("tap", 0.9, 1.1, step=0.01)]


def near(x):
    return x[:, 0] ** 2 + x[:, 1] ** 2 + (x[:, 2] - 0.972) ** 2


def far(x):
    return (x[:, 0] - 1) ** 2 + x[:, 1] ** 2


PROBLEM = FunctionProblem(CONTROLS, [near, far], {"a_min": lambda x: 1 / 3 - x[:, 0]})


def one(algorithm="pso", **more):
    return jaxorpd.solve(PROBLEM, algorithm, "near", **{"population": 30, "iterations": 60} | more)


def two(algorithm="nsga2", **more):
    return jaxorpd.solve(PROBLEM, algorithm, population=30, iterations=60, **more)


def test_the_result_is_printable_and_holds_exactly_as_printed():
    result = one()
    best = result.best
    assert best.controls == pytest.approx({"a": 1 / 3, "b": 0, "tap": 0.97}, abs=1e-2)
    assert repr(best.controls["tap"]) == "0.97"
    assert PROBLEM.points(PROBLEM.vector(best.controls)[None]) == [best] == result.front
    assert result.evaluations == result.history["evaluations"][-1] == 30 * 60
    assert (np.diff(result.history["best"][result.history["violation"] == 0, 0]) <= 0).all()
    assert json.loads(json.dumps(result.settings))["c1"] > 0
    assert not result.initial.feasible


def test_a_seed_fixes_the_result():
    assert one(seed=5).best == one(seed=5).best != one(seed=6).best


def test_chunks_do_not_change_the_result():
    search = prepare(PROBLEM, "pso", "near", 30, 60).search
    (chunked,) = fused.run(search, [0])
    fused.programs.cache_clear()
    at_once = dataclasses.replace(search)
    vars(at_once)["chunk"] = 60
    (whole,) = fused.run(at_once, [0])
    fused.programs.cache_clear()
    assert search.chunk < 60
    np.testing.assert_equal(chunked.history, whole.history)
    np.testing.assert_equal(chunked.last, whole.last)


@pytest.mark.parametrize("algorithm", ["mopso", "popso"])
def test_the_host_loop_and_the_fused_loop_do_the_same_search(algorithm):
    search = prepare(PROBLEM, algorithm, None, 12, 6, preset="paper").search
    seeds = [3, 2**40 + 1]
    for a, b in zip(loop.run(search, seeds), fused.run(search, seeds, width=2), strict=True):
        assert a.history.keys() == b.history.keys()
        for name, column in a.history.items():
            np.testing.assert_allclose(column, b.history[name], atol=1e-9)
        np.testing.assert_allclose(a.best, b.best, atol=1e-9)
        assert [each["evaluations"] for each in a.fronts] == a.history["evaluations"].tolist()
        np.testing.assert_allclose(a.fronts[2]["objectives"], b.fronts[2]["objectives"], atol=1e-9)


@pytest.mark.parametrize("run", [one, two])
def test_another_call_or_seed_compiles_nothing(run, caplog):
    run()
    with jax.log_compiles():
        run(seed=1)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("interrupt", [press_ctrl_c, raise_interrupt])
def test_ctrl_c_gives_the_best_so_far(interrupt):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    result = one(progress=lambda done, total: done >= total / 2 and interrupt())
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert result.interrupted
    assert result.evaluations == 30 * 30
    assert result.best.objectives["near"] == pytest.approx(one().history["best"][29, 0], rel=1e-4)


def test_nothing_feasible_gives_the_least_violating_point():
    problem = FunctionProblem(CONTROLS, [near, far], {"unreachable": lambda x: 2 - x[:, 0]})
    result = jaxorpd.solve(problem, "mopso", population=20, iterations=20)
    assert result.front == []
    assert not result.best.feasible
    assert [(v.where, v.value) for v in result.best.violations] == [("unreachable", 1)]


def test_a_penalty_guides_the_swarm_outside_but_the_best_is_feasible():
    result = one(settings={"penalty": 1.0})  # the penalised optimum is at a = 1/6
    assert result.history["feasible_share"][-1] == 0
    assert result.best.feasible


def test_redraws_count_as_evaluations_and_a_full_archive_is_announced():
    with pytest.warns(jaxorpd.Notice, match="archive of 5 places filled"):
        result = two("popso", settings={"redraws": 3, "archive": 5})
    assert 30 * 60 < result.evaluations < 4 * 30 * 60
    assert result.history["feasible_share"][0] > 0.6  # a third of single draws are feasible


def test_weights_and_keep_choose_from_the_same_front():
    whole = two()
    kept = two(compromise="topsis", weights=(1, 0), keep=4)
    assert len(kept.front) == 4 < len(whole.front)
    assert all(point in whole.front for point in kept.front)
    assert kept.best == kept.front[0] == whole.front[0] != whole.best


def test_rounding_keeps_the_verdict_and_the_objectives():
    problem = FunctionProblem(CONTROLS, near, lambda x: 1e4 * (1 / 3 - x[:, 0]))
    x = np.array([[0.7777777777, -1e-9, 0.9 + 7 * 0.01], [1 / 3, 0, 1]])
    inside, on_the_limit = as_printed(problem, x, ["near"])
    assert str(list(inside.controls.values())) == "[0.777778, 0.0, 0.97]"
    assert on_the_limit.feasible
    assert on_the_limit.controls["a"] == 0.3333333333


def test_a_front_holds_no_infeasible_repeated_or_dominated_point():
    points = PROBLEM.points(np.array([[a, b, 0.97] for a in (0.9, 0, 0.5, 0.5) for b in (0.1, 0)]))
    assert pareto_front(points, ["near", "far"]) == [points[5], points[1]]


class Climbers:
    class State(NamedTuple):
        x: jax.Array
        cost: jax.Array

    step = 0.3

    def init(self, key, pop, dim):
        return self.State(jr.uniform(key, (pop, dim)), jnp.full(pop, jnp.inf))

    def ask(self, key, state):
        leader = state.x[jnp.argmin(state.cost)]
        noise = state.x.std(axis=0) * jr.normal(key, state.x.shape)
        return jnp.clip(state.x + self.step * (leader - state.x) + noise, 0, 1)

    def tell(self, state, x, cost):
        wins = cost < state.cost
        return self.State(jnp.where(wins[:, None], x, state.x), jnp.minimum(cost, state.cost))


def test_a_users_own_algorithm_runs_as_it_stands_at_each_call():
    climbers = Climbers()
    result = one(climbers)
    assert result.algorithm == "Climbers"
    assert result.best.objectives["near"] == pytest.approx(1 / 9, abs=1e-3)
    climbers.step = 0.0
    assert one(climbers).best != result.best


class RandomSearch:
    multi_objective = True

    def init(self, key, pop, dim):
        return jnp.zeros((pop, dim))

    def ask(self, key, state):
        return jr.uniform(key, state.shape), state

    def tell(self, state, x, cost):
        assert cost.shape == (30, 2)
        return state


def test_a_users_multi_objective_algorithm_gets_a_front_kept_for_it():
    assert len(two(RandomSearch()).front) > 10


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        ({"ask": lambda self, key, state: state.x[0]}, r"ask must return .* \[30, 3\]"),
        ({"tell": lambda self, state, x, cost: None}, "tell must return a state"),
        ({"tell": None}, "lacks tell"),
    ],
)
def test_a_malformed_algorithm_is_named(broken, message):
    with pytest.raises(InputError, match=message):
        one(type("Broken", (Climbers,), broken)())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithm": "nsga"}, "Did you mean 'nsga2'"),
        ({"objectives": ["neer"]}, "Did you mean 'near'"),
        ({"objectives": []}, "at least one objective"),
        ({"objectives": [3]}, "must be a function"),
        ({"population": 0}, "population must be a whole number from 1"),
        ({"population": 2.5}, "population"),
        ({"population": True}, "population"),
        ({"population": 10**13}, "GB of memory"),
        ({"population": 10**400}, "GB of memory"),
        ({"algorithm": "nsga2-mopso", "population": 1}, "from 2"),
        ({"iterations": 0}, "iterations"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**63}, "seed"),
        ({"seed": "1"}, "seed"),
        ({"settings": {"beta": 1}}, "Did you mean 'beta.'.* Known: beta1, beta2, g"),
        ({"settings": {"beta1": float("nan")}}, "beta1 must be a number"),
        ({"settings": {"max_speed": "fast"}}, "max_speed must be a number from 0 to 1"),
        ({"settings": {"mass": "ranks"}}, "Did you mean 'rank'"),
        ({"settings": {"archive": 10**13}}, "archive .* GB of memory"),
        ({"settings": {"penalty": 1}}, "single objective"),
        ({"preset": "papers"}, "Did you mean 'paper'"),
        ({"compromise": "topis"}, "Did you mean 'topsis'"),
        ({"weights": (1, 2, 3)}, r"one number for each objective \(near, far\)"),
        ({"keep": 0}, "keep"),
    ],
)
def test_bad_arguments_get_one_clear_error(arguments, message):
    with pytest.raises(InputError, match=message):
        jaxorpd.solve(PROBLEM, **{"algorithm": "apopso"} | arguments)


def test_a_single_objective_method_suggests_the_alternatives():
    with pytest.raises(TooManyObjectives, match=r"pso minimises one objective.*nsga2"):
        prepare(PROBLEM, "pso")


def test_what_is_given_overrides_a_preset():
    prepared = prepare(PROBLEM, "spea2", iterations=7, preset="paper", settings={"mutation": 0.2})
    assert (prepared.population, prepared.iterations) == (50, 7)
    assert [prepared.settings[n] for n in ("crossover", "mutation", "archive")] == [0.3, 0.2, 50]
