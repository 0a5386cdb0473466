"""What XLA's CUDA compiler makes of our programs. It needs `cuda-compiler`, and no GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

pytest.importorskip("jax_cuda12_plugin", reason='needs pip install ".[cuda-compiler]"')

from bench import cuda
from bench.cuda_compiler import compile_for_cuda

pytestmark = pytest.mark.as_shipped

FEW, MANY, CROWD = 256, 4096, 20_000


def serial_steps(program):
    return sum(loop.trips or 0 for loop in program.all_loops)


def test_the_counts_of_a_loop_are_those_of_its_body_times_its_trips():
    def repeated(trips):
        def function(x):
            return lax.fori_loop(0, trips, lambda _, x: x[::-1] * x, x)

        return compile_for_cuda(function, np.ones(10_000))

    short, long = repeated(100), repeated(300)
    (loop,) = long.loops
    assert loop.trips == 300
    assert long.launches - short.launches == 200 * loop.launches
    assert long.work.operations == pytest.approx(300 * 10_000, rel=0.01)
    assert long.work.bytes == pytest.approx(3 * short.work.bytes, rel=0.01)


def test_a_gather_touches_only_its_rows():
    work = compile_for_cuda(lambda a, i: a[i] * 2, np.ones((1000, 500)), np.arange(10)).work
    assert work.touched == pytest.approx(2 * 10 * 500 * 8, rel=0.01)


@pytest.mark.parametrize(
    ("study", "population", "most"),
    [("ieee30_19", 200, 250), ("ieee118_77", 16_384, 400), ("ieee123", 200, 400)],
)
def test_an_evaluation_takes_few_launches(study, population, most):
    assert cuda.evaluation(study, population).launches <= most


def test_a_serial_loop_is_seen():
    def running(count):
        def function(x):
            return lax.scan(lambda last, each: (jnp.sin(last + each), last), 0.0, x)[1]

        return compile_for_cuda(function, jax.ShapeDtypeStruct((count,), float))

    assert (serial_steps(running(FEW)), serial_steps(running(MANY))) == (FEW, MANY)


@pytest.mark.parametrize(
    ("study", "asked"),
    [
        ("ieee30_19", {}),
        ("ieee30_19", {"enforce_q_limits": True}),
        ("ieee30_19", {"gradient": True}),
        ("ieee123", {}),
    ],
    ids=["grid", "switching", "gradient", "feeder"],
)
def test_no_loop_of_an_evaluation_grows_with_the_population(study, asked):
    few, many = (cuda.evaluation(study, size, **asked) for size in (FEW, MANY))
    assert serial_steps(many) <= serial_steps(few)


@pytest.mark.parametrize(
    ("algorithm", "asked"),
    [
        *((name, {}) for name in cuda.ALGORITHMS),
        ("nsga2-mopso", {"objectives": 3}),
        ("apo", {"h": 2.5}),
    ],
    ids=str,
)
def test_no_loop_of_a_generation_grows_with_the_population(algorithm, asked):
    many = cuda.generation(algorithm, CROWD, **asked)
    # The blocks of the ranking, and the bits of SPEA2's k-th distance.
    assert {loop.trips for loop in many.loops} <= {20, 31, None}
    assert not any(loop.inner for loop in many.loops)
    # The rounds of SPEA2's truncation, and its way through ties.
    assert sum(loop.trips is None for loop in many.loops) == 2 * ("spea2" in algorithm)
    assert many.scratch < CROWD**2 * 3  # bytes: less than one for each pair of parents and children


def test_nsga2_leaves_half_of_500_launches_to_the_evaluation():
    assert cuda.generation("nsga2", 1000).launches <= 250
