"""Several cores, the tiles of a GPU, and what a GPU would be asked to run."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxorpd
from command_line import refusal
from jaxorpd.runs.load import locate
from jaxorpd.support import devices
from jaxorpd_kernels import placement

pytestmark = pytest.mark.as_shipped

needs_gpu = pytest.mark.skipif('"gpu" not in devices.present()', reason="there is no GPU")
SHARDED = """
import sys, threading, jax, jaxorpd, numpy as np
from jaxorpd_kernels.balanced import solver
solver._FEWEST_SHARDED_VOLTAGES = 0
study = jaxorpd.load("ieee30_19")
x = study.sample(jax.random.key(1), 150)
out, traced = study.evaluate(x), jax.jit(study.evaluate)(x)
np.save(sys.argv[1], [[*each.objectives.values(), each.violation] for each in (out, traced)])
print(len(traced.violation.devices()), sum("jaxorpd" in t.name for t in threading.enumerate()))
"""
TWO_GPUS = """
import jax, jaxorpd, numpy as np
from jaxorpd_kernels import placement, tiling
placement.accelerator_memory = lambda: 2**35
sizes = jaxorpd.load("ieee118_77")._rows.model.careful_solver.tiling()
for population in (276, 278, 16_384):
    x = np.random.default_rng(0).random((population, 3))
    out = jax.jit(lambda x: tiling.map_blocks(lambda tiles: -tiles, x, *sizes))(x)
    assert (out == -x).all()
    print(len(out.devices()) == 2)
"""


def python(code, *arguments, **environment):
    kept = {name: value for name, value in os.environ.items() if name != "JAXORPD_CORES"}
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, env=kept | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def on_one_core():
    study = jaxorpd.load("ieee30_19")
    with devices.using("cpu"):
        x = np.array(study.sample(jax.random.key(1), 150))
        return x, jax.device_get(study.evaluate(x))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """A study of its own, so that nothing traced for the CPU is used again."""
    monkeypatch.setattr(placement, "accelerator_memory", lambda: 2**30)
    return jaxorpd.load(locate("ieee30_19"))


def test_three_devices_give_the_very_numbers_of_one(on_one_core, tmp_path):
    x, out = on_one_core
    used = python(SHARDED, tmp_path / "a.npy", JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    devices, threads = map(int, used.split())
    assert devices == 3 and threads > 1
    traced = jax.jit(jaxorpd.load("ieee30_19").evaluate)(x)
    expected = [[*each.objectives.values(), each.violation] for each in (out, traced)]
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), expected)


@pytest.mark.parametrize(
    ("before", "environment", "count"),
    [
        ("", {}, None),
        ("", {"JAXORPD_CORES": "1"}, 1),
        ("os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])", {}, 1),
        ("jax.config.update('jax_num_cpu_devices', 5)", {"JAXORPD_CORES": "1"}, 5),
        ("", {"XLA_FLAGS": "--xla_force_host_platform_device_count=7"}, 7),
    ],
)
@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_one_device_per_usable_core_unless_the_user_has_chosen(before, environment, count):
    code = f"""
import json, os, jax
{before}
import jaxorpd
jaxorpd.load, jaxorpd.solve
started = jax._src.xla_bridge.backends_are_initialized()
print(json.dumps([started, jax.numpy.zeros(1).dtype.name, len(jax.devices("cpu"))]))
"""
    from jaxorpd.support.hardware import usable_cores

    assert json.loads(python(code, **environment)) == [False, "float64", count or usable_cores()]


def test_a_second_gpu_is_used_from_the_population_that_the_manual_gives():
    assert python(TWO_GPUS, JAX_NUM_CPU_DEVICES="2").split() == ["False", "True", "True"]


@pytest.mark.parametrize("switching", [False, True])
def test_evaluation_and_its_gradient_lower_for_cuda_without_the_host(as_on_a_gpu, switching):
    study = jaxorpd.load(locate("ieee30_19"), enforce_q_limits=True) if switching else as_on_a_gpu

    def total(x):
        out = study.evaluate(x)
        return sum(values.sum() for values in out.objectives.values()), out

    function = jax.jit(jax.grad(total, has_aux=True))
    exported = jax.export.export(function, platforms=["cuda"])(np.ones((5000, 19)))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("command", ["solve", "evaluate", "bench"])
def test_a_gpu_that_is_not_there_is_an_error(command):
    if "gpu" in devices.present():
        pytest.skip("there is a GPU")
    assert "no gpu" in refusal(command, "ieee30_19", "--device", "gpu")
    with pytest.raises(jaxorpd.InputError, match="no gpu"):
        jaxorpd.solve("ieee30_19", device="gpu")


@pytest.mark.gpu
@needs_gpu
def test_a_real_gpu_agrees_with_the_cpu_and_repeats_itself(on_one_core):
    x, expected = on_one_core
    with devices.using("gpu"):
        first, second = (jaxorpd.load("ieee30_19").evaluate(x) for _ in range(2))
    assert {device.platform for device in first.violation.devices()} == {"gpu"}
    for name, values in first.objectives.items():
        np.testing.assert_array_equal(values, second.objectives[name])
        np.testing.assert_allclose(values, expected.objectives[name], rtol=0, atol=1e-5)


@pytest.mark.gpu
@needs_gpu
def test_a_real_gpu_runs_a_search():
    result = jaxorpd.solve("ieee30_19", "apopso", device="gpu")
    assert (result.device, result.best.feasible) == ("gpu", True)
