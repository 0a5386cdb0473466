"""A plain function as the algorithm."""

import functools
import random

import numpy as np
import pytest

import jaxorpd
from jaxorpd import InputError, Notice
from wolves import grey_wolf

pytestmark = pytest.mark.filterwarnings("error::jaxorpd.Notice")


@functools.cache
def study():
    return jaxorpd.load("ieee30_19")


def solve(function, objectives=None, population=10, iterations=6, **options):
    return jaxorpd.solve(study(), function, objectives, population, iterations, **options)


def in_calls_of(size, seen):
    def search(cost, controls, population, iterations, rng):
        while True:
            x = rng.random((size, controls) if size else controls)
            seen.append(np.atleast_2d(x).copy())
            costs = cost(x)
            assert isinstance(costs, np.ndarray | np.float64) and costs.shape == x.shape[:-1]
            x[:] = 0  # its own array, which it may change

    return search


def test_a_grey_wolf_finds_a_good_feasible_point():
    result = solve(grey_wolf, population=30, iterations=150, settings={"reach": 1.5})
    assert result.best.feasible
    assert result.best.objectives["loss"] < 1.1 * result.best_known["loss"]
    assert (result.algorithm, result.evaluations) == ("grey_wolf", 4500)
    assert result.settings["reach"] == 1.5 and len(result.settings["source_hash"]) == 16


@pytest.mark.parametrize("size", [0, 1, 7, 10, 25, 1000])
def test_the_history_is_that_of_exactly_the_first_evaluations(size):
    seen = []
    result = solve(in_calls_of(size, seen))
    x = study().from_unit(np.concatenate(seen)[:60])
    least = np.minimum.accumulate(np.asarray(study().evaluate(x).strict_violation))
    assert result.history["evaluations"].tolist() == [10, 20, 30, 40, 50, 60]
    assert result.history["violation"] == pytest.approx(least[9::10], rel=1e-6)
    assert not result.interrupted


@pytest.mark.parametrize("caught", [Exception, BaseException])
def test_a_function_that_swallows_errors_is_ended_all_the_same(caught):
    def stubborn(cost, controls, population, iterations, rng):
        while True:
            try:
                cost(rng.random(controls))
            except caught:
                continue

    assert solve(stubborn).evaluations == 60


def test_a_function_that_returns_early_is_started_again():
    def brief(cost, controls, population, iterations, rng):
        cost(rng.random((7, controls)))
        return "ignored"

    with pytest.warns(Notice, match="started again"):
        assert solve(brief).evaluations == 60


def test_the_seed_sets_every_generator_and_leaves_the_global_ones_as_they_were():
    def mixed(cost, controls, population, iterations, rng):
        while True:
            cost((rng.random(controls) + np.random.rand(controls) + random.random()) / 3)  # noqa: NPY002

    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    first, again, other = (solve(mixed, seed=seed).best.controls for seed in (2**40, 2**40, 1))
    assert first == again != other
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before  # noqa: NPY002


def test_the_front_is_the_non_dominated_set_of_all_that_was_evaluated():
    from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

    problem = jaxorpd.FunctionProblem(
        [jaxorpd.Control(name, 0.0, 1.0) for name in "ab"],
        {"f": lambda x: x[:, 0], "g": lambda x: 1 - x[:, 0] + x[:, 1]},
    )
    costs = []

    def sample(cost, controls, population, iterations, rng):
        assert cost.objectives == 2
        while True:
            costs.extend(cost(rng.random((population, controls))))

    result = jaxorpd.solve(problem, sample, ["f", "g"], 50, 3)
    expected = np.array(costs)[NonDominatedSorting().do(np.array(costs))[0]]
    found = [list(point.objectives.values()) for point in result.front]
    assert np.array(found) == pytest.approx(expected[expected[:, 0].argsort()], abs=1e-5)
    assert [each["evaluations"] for each in result.fronts] == [50, 100, 150]
    assert result.fronts[-1]["objectives"] == found


def test_with_a_penalty_costs_can_be_averaged():
    told = []

    def once(cost, controls, population, iterations, rng):
        x = rng.random((population, controls))
        told.extend([x, cost(x)])

    solve(once, iterations=1, settings={"penalty": 100.0})
    out, limits = study().evaluate(study().from_unit(told[0]), detail=True), study().limits
    excess = np.maximum(0, np.maximum(limits.lower - out.limited, out.limited - limits.upper))
    assert excess.any()
    assert told[1] == pytest.approx(out.objectives["loss"] + 100 * (excess**2).sum(axis=1))


@pytest.mark.parametrize(
    ("function", "settings", "message"),
    [
        (lambda cost, *_: None, {}, "without calling cost"),
        (lambda cost, *_: cost([0.5]), {}, r"one position of 19 numbers.*not the shape \[1\]"),
        (lambda cost, *_: cost("high"), {}, "plain numbers"),
        (lambda cost, controls: None, {}, "must take the arguments"),
        (lambda cost, controls, population, iterations, rng, a: None, {}, "its parameter a"),
        (grey_wolf, {"raech": 1}, "Did you mean 'reach'"),
        (grey_wolf, {"rng": 1}, "unknown parameter 'rng'"),
        (grey_wolf, {"penalty": -1}, "penalty must be"),
    ],
)
def test_mistakes_are_named(function, settings, message):
    with pytest.raises(InputError, match=message):
        solve(function, settings=settings)


def test_an_error_of_the_function_keeps_its_type_and_names_its_line():
    def broken(cost, controls, population, iterations, rng):
        cost(np.ones(controls) * (1 / 0))

    with pytest.raises(ZeroDivisionError, match=r"test_plain.py, line \d+: cost\(np.ones"):
        solve(broken)


def test_a_partial_that_has_its_functions_name_keeps_its_keywords():
    named = functools.update_wrapper(functools.partial(grey_wolf, reach=0.5), grey_wolf)
    result = solve(named)
    assert result.settings["reach"] == 0.5
    assert result.best == solve(grey_wolf, settings={"reach": 0.5}).best != solve(grey_wolf).best


def test_arguments_in_another_order_go_by_name():
    def swapped(cost, controls, iterations, population, *, rng):
        grey_wolf(cost, controls, population, iterations, rng)

    assert solve(swapped).best == solve(grey_wolf).best
