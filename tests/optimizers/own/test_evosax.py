import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorpd
from jaxorpd import Control, FunctionProblem, InputError
from jaxorpd.optimizers.fused import Generations
from jaxorpd.optimizers.protocol import Members
from preparing import prepare

CONTROLS = [Control("a", -1, 1), Control("b", 0, 4), Control("tap", 0.9, 1.1, step=0.01)]


def cost(x):
    """Its optimum is on a limit, a bound and a step, and a third of the box does not converge."""
    value = x[:, 0] ** 2 + x[:, 1] + 100 * (x[:, 2] - 0.972) ** 2
    return jnp.where(x[:, 1] > 2.7, jnp.nan, value)


PROBLEM = FunctionProblem(CONTROLS, cost, lambda x: 1 / 3 - x[:, 0])
BUDGET = {"population": 24, "iterations": 100}


@pytest.fixture(scope="module")
def evosax():
    """Importing it starts JAX's back end, so that must not happen while tests are collected."""
    from evosax import algorithms

    return algorithms


@pytest.mark.parametrize("name", ["cma-es", "de"])
def test_bounds_steps_limits_and_divergence_are_handled(name):
    for seed in range(3):
        result = jaxorpd.solve(PROBLEM, name, seed=seed, **BUDGET)
        assert result.best.feasible
        assert result.best.controls == pytest.approx({"a": 1 / 3, "b": 0, "tap": 0.97}, abs=1e-3)
        assert result.evaluations == 2400


@pytest.mark.parametrize("name", ["PSO", "Open_ES", "SNES"])
def test_any_strategy_stays_in_the_box_and_finite(evosax, name):
    method = prepare(PROBLEM, getattr(evosax, name), **BUDGET).method

    def generation(state, key):
        x, state = method.ask(key, state)
        costs = jnp.where(x[:, 1:2] > 0.9, jnp.inf, jnp.where(x[:, :1] > 0.7, 2e30, -x[:, 2:]))
        return method.tell(state, Members(x, costs)), x

    keys = jax.random.split(jax.random.key(0), 60)
    x = jax.jit(lambda: jax.lax.scan(generation, method.init(keys[0]), keys)[1])()
    assert 0 <= x.min() < x.max() <= 1
    assert np.median(x[-1, :, 2]) > np.median(x[0, :, 2])


def test_an_instance_keeps_its_population_and_takes_settings(evosax):
    strategy = evosax.Sep_CMA_ES(20, solution={"a": jnp.zeros(1), "rest": jnp.zeros(2)})
    result = jaxorpd.solve(PROBLEM, strategy, iterations=100, settings={"std_init": 0.5})
    assert (result.algorithm, result.population) == ("Sep_CMA_ES", 20)
    assert result.settings["std_init"] == 0.5
    assert result.best.objectives["cost"] == pytest.approx(1 / 9 + 4e-4, abs=1e-3)


def test_a_strategy_that_does_not_fit_gets_one_clear_error(evosax):
    for algorithm, more, message in [
        (evosax.CMA_ES(8, jnp.zeros(5)), {}, "8 candidates of 5 controls"),
        (evosax.CMA_ES(8, jnp.zeros(3)), {"population": 9}, "the run has 9 of 3"),
        (evosax.Open_ES, {"population": 9}, "cannot make Open_ES"),
        (evosax.CMA_ES, {"settings": {"std_int": 1}}, "Did you mean 'std_init'"),
        (evosax.CMA_ES, {"settings": {"std_init": "wide"}}, "std_init must be a number"),
        (evosax.CMA_ES, {"settings": {"weights": 1}}, "is an array"),
        ("de", {"population": 3}, "from 4"),
    ]:
        with pytest.raises(InputError, match=message):
            prepare(PROBLEM, algorithm, **more)


@pytest.mark.parametrize("name", ["cma-es", "de"])
def test_the_loop_lowers_for_cuda(name):
    generations = Generations(prepare(PROBLEM, name, **BUDGET).search)
    run = jax.jit(lambda seed: generations.advance(generations.start(seed))[1])
    assert jax.export.export(run, platforms=["cuda"])(np.int64(0)).platforms == ("cuda",)


def test_a_strategy_may_take_its_sizes_from_its_parameters(evosax):
    # LM-MA-ES is made for far more controls than candidates.
    wide = FunctionProblem([Control(f"x{k}", -1, 1) for k in range(40)], lambda x: (x**2).sum(1))
    history = jaxorpd.solve(wide, evosax.LM_MA_ES, population=10, iterations=200).history["best"]
    assert 0 < history[-1, 0] < history[0, 0] / 10
