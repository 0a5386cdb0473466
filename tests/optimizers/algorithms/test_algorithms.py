"""Every algorithm on problems whose answers are known."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import jaxorpd
from compilations import compilations
from jaxorpd.analysis.metrics import front_metrics, reference_front
from jaxorpd.optimizers.fused import Generations
from jaxorpd.optimizers.protocol import Members, Space, feasibility_first, is_feasible
from jaxorpd.optimizers.registry import ALGORITHMS
from jaxorpd_kernels import placement
from preparing import prepare

HYBRIDS = ["nsga2-mopso", "spea2-mopso", "moead-mopso"]
PARETO = ["apopso", "popso", "nsga2", "spea2", "moead", "mopso", *HYBRIDS]
DIM = 10


def zdt(x, ripple):
    f, g = x[:, 0], 1 + 9 * x[:, 1:].mean(axis=1)
    h = 1 - jnp.sqrt(f / g) - ripple * f / g * jnp.sin(10 * jnp.pi * f)
    return jnp.stack([f, g * h], axis=1), jnp.zeros(len(x))


def constr(x):
    """Deb's CONSTR, part of whose front lies on a constraint."""
    a, b = 0.1 + 0.9 * x[:, 0], 5 * x[:, 1]
    violation = jnp.maximum(6 - b - 9 * a, 0) + jnp.maximum(1 + b - 9 * a, 0)
    return jnp.stack([a, (1 + b) / a], axis=1), violation


def constr_front():
    a = np.linspace(7 / 18, 1, 200)
    return np.stack([a, np.maximum(7 - 9 * a, 1) / a], axis=1)


def zdt_front(ripple):
    f = np.linspace(0, 1, 1000)
    return reference_front(
        [np.stack([f, 1 - f**0.5 - ripple * f * np.sin(10 * np.pi * f)], axis=1)]
    )


TWO_OBJECTIVES = {
    "zdt1": (functools.partial(zdt, ripple=0), zdt_front(0)),
    "zdt3": (functools.partial(zdt, ripple=1), zdt_front(1)),
    "constr": (constr, constr_front()),
}


@functools.cache
def searcher(name):
    """A bare ask/tell loop that takes its problem as an argument, so that all share one compile."""
    entry, space = ALGORITHMS[name], Space(100, 200, 2, (0,) * DIM, (False,) * DIM)
    method = entry.make(space=space, **entry.settings({}, *space.shape))

    def run(problem):
        def generation(state, key):
            x, state = method.ask(key, state)
            costs = jax.lax.switch(problem, [f for f, _ in TWO_OBJECTIVES.values()], x)
            return method.tell(state, Members(x, feasibility_first(*costs))), (x.min(), x.max())

        keys = jax.random.split(jax.random.key(0), 1 + space.iterations)
        state, extremes = jax.lax.scan(generation, method.init(keys[0]), keys[1:])
        return method.front(state).cost, extremes

    return jax.jit(run)


@pytest.mark.parametrize("problem", TWO_OBJECTIVES)
@pytest.mark.parametrize("name", PARETO)
def test_two_objective_fronts_are_approached_from_inside_the_box(name, problem):
    cost, extremes = jax.device_get(searcher(name)(list(TWO_OBJECTIVES).index(problem)))
    assert 0 <= np.min(extremes) < np.max(extremes) <= 1
    metrics = front_metrics(cost[is_feasible(cost)], TWO_OBJECTIVES[problem][1])
    assert metrics["hypervolume"] > 0.95
    assert metrics["igd_plus"] < 0.03


def dtlz2(x):
    """Two of the controls that should be 0.5 are stepped, and a wrong category costs as much."""
    radius = 1 + ((x[:, 2:-1] - 0.5) ** 2).sum(axis=1) + 0.25 * (x[:, -1] != 11)
    cos, sin = jnp.cos(x * jnp.pi / 2).T, jnp.sin(x * jnp.pi / 2).T
    return radius * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


DTLZ2 = jaxorpd.FunctionProblem(
    [
        *(jaxorpd.Control(f"x{k}", 0, 1, step=0.1 * (k > 4)) for k in range(7)),
        jaxorpd.Control.categorical("letter", "abcdefghijklmnopqrst"),
    ],
    {f"f{k}": lambda x, k=k: dtlz2(x)[k] for k in range(3)},
)


@pytest.mark.filterwarnings("ignore:popso's archive")
@pytest.mark.parametrize("name", PARETO)
def test_dtlz2_with_stepped_and_categorical_controls(name):
    result = jaxorpd.solve(DTLZ2, name, population=100, iterations=200)
    costs = np.array([list(point.objectives.values()) for point in result.front])
    directions = get_reference_directions("das-dennis", 3, n_partitions=12)
    metrics = front_metrics(costs, get_problem("dtlz2").pareto_front(directions))
    assert metrics["hypervolume"] > 0.85
    assert np.mean([point.controls["letter"] == "l" for point in result.front]) > 0.8
    assert {point.controls["x6"] for point in result.front} <= {k / 10 for k in range(11)}

    assert (costs[:, None] <= costs).all(axis=2).sum() == len(costs)  # distinct, non-dominated
    assert result.best in result.front
    history = result.history
    assert history["archive_size"][-1] >= len(result.front)
    assert ("repository_size" in history) == name.endswith("mopso")
    assert {len(column) for column in history.values()} == {200}

    with compilations() as compiled:
        again, other = (jaxorpd.solve(DTLZ2, name, None, 100, 200, seed) for seed in (0, 1))
    assert result.front == again.front != other.front
    assert not compiled


@pytest.mark.parametrize("name", ["nsga2", "spea2-mopso"])
def test_a_gpus_plan_searches_as_a_cpus_does(name, monkeypatch):
    on_cpu = jaxorpd.solve(DTLZ2, name, population=100, iterations=200)
    monkeypatch.setattr(placement, "accelerator_memory", lambda: 2**33)
    on_gpu = jaxorpd.solve(DTLZ2, name, population=100, iterations=200)
    # Later, some comparison may go by round-off.
    for early, same in zip(on_cpu.fronts[:3], on_gpu.fronts, strict=False):
        np.testing.assert_allclose(same["objectives"], early["objectives"], atol=1e-5)
    assert len(early["objectives"]) == 100


BOWL = jaxorpd.FunctionProblem(
    [jaxorpd.Control(f"x{k}", -2, 2) for k in range(3)],
    lambda x: jnp.where(x[:, 2] < 1, (x**2).sum(axis=1), jnp.nan),
    lambda x: 1 - x[:, 0],
)


@pytest.mark.parametrize("name", ["pso", "apo", "apopso", "popso", "spea2-mopso", "moead"])
def test_one_objective_with_an_active_constraint_and_a_nan_region(name):
    result = jaxorpd.solve(BOWL, name, population=60, iterations=100)
    assert result.best.feasible
    assert result.best.objectives["objective"] == pytest.approx(1, abs=0.01)
    assert result.front == [result.best]


@pytest.mark.parametrize("plan", ["gpu"], indirect=True)
@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_run_lowers_for_cuda_without_a_host_callback(name, plan):
    objectives = None if name in PARETO else "f0"
    preset = "paper" if ALGORITHMS[name].presets else None
    generations = Generations(prepare(DTLZ2, name, objectives, preset=preset).search)
    whole_run = jax.jit(lambda seed: generations.advance(generations.start(seed))[1])
    exported = jax.export.export(whole_run, platforms=["cuda"])(np.int64(0))
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.parametrize("name", ["pso", "apopso", "nsga2-mopso", "spea2", "moead-mopso"])
def test_a_large_population_holds_no_array_over_pairs(name):
    population = 20_000
    generations = Generations(
        prepare(DTLZ2, name, None if name in PARETO else "f0", population, 1).search
    )
    program = jax.make_jaxpr(lambda seed: generations.advance(generations.start(seed)))(0)
    shapes = set(re.findall(r"\w\[([\d,]+)\]", str(program)))
    assert population < max(math.prod(map(int, each.split(","))) for each in shapes) < 4e6
