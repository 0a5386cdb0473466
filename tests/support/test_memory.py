"""A device's memory: the check before a run, a lack of it, and the workers' shares."""

import jax
import jax.numpy as jnp
import pytest

import jaxorpd
from command_line import refusal
from jaxorpd.optimizers import fused, loop
from jaxorpd.problem.base import Problem
from jaxorpd.support import devices
from jaxorpd.sweeps import cluster
from jaxorpd.sweeps.run import Executor
from jaxorpd_kernels import placement
from sweeping import SMALL

OLD_NAME, NAME = "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"


def allocate_too_much(*_):
    """More than a process can address, so XLA itself refuses."""
    jnp.zeros(2**56).block_until_ready()


@pytest.fixture
def small_gpu(monkeypatch):
    def memory():
        return None if jax.default_device.value == "cpu" else 2 * 10**8

    monkeypatch.setattr(placement, "accelerator_memory", memory)


@pytest.fixture
def exhausted(monkeypatch):
    for module in (loop, fused):
        monkeypatch.setattr(module, "run", allocate_too_much)
    monkeypatch.setattr(Problem, "_for_any_shape", allocate_too_much)


def test_a_population_must_fit_the_device_that_was_chosen(small_gpu, exhausted):
    with pytest.raises(jaxorpd.InputError, match=r"population 100,000 .* GPU offers 0\.2 GB"):
        jaxorpd.solve("ieee30_19", "pso", population=100_000)
    with pytest.raises(devices.OutOfMemory):  # so it passed the check
        jaxorpd.solve("ieee30_19", "pso", population=100_000, device="cpu")


def test_a_lack_of_memory_is_explained_in_python(small_gpu, exhausted):
    study = jaxorpd.load("ieee30_19")
    for call in (lambda: jaxorpd.solve(study, "pso"), lambda: study.evaluate(study.initial)):
        with pytest.raises(jaxorpd.InputError, match=r"GPU is out of memory.* 0\.2 GB") as raised:
            call()
        assert isinstance(raised.value, jax.errors.JaxRuntimeError)


def test_other_errors_of_jax_pass_as_they_are():
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"^INTERNAL"), devices.using(None):
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")


def test_a_lack_of_memory_is_one_line_of_a_command_or_a_sweep(exhausted, tmp_path):
    assert "out of memory: use a smaller" in refusal("solve", "ieee30_19", "--algorithm", "pso")
    (failure,) = jaxorpd.sweep(SMALL | {"seeds": 1}, tmp_path, report=False).failures
    assert failure.cause.startswith("out of memory: use a smaller")


def test_a_benchmark_skips_what_does_not_fit(exhausted):
    from jaxorpd.benchmark.measure import benchmark

    done = benchmark(["ieee30_19"], "cpu", [5], 1, 1.0, lambda *_: None)
    assert [cell.reason for cell in done.skipped] == ["it does not fit the device's memory"] * 2


@pytest.mark.parametrize(
    ("given", "share"),
    [({}, 0.1875), ({NAME: ".4"}, 0.1), ({OLD_NAME: "0.9"}, 0.225)],
)
def test_local_workers_divide_a_gpus_memory(given, share, monkeypatch):
    from jaxlib.xla_client import generate_pjrt_gpu_plugin_options

    for each in (NAME, OLD_NAME):
        monkeypatch.setenv(each, given.get(each, ""))
    with cluster._inherited(cluster._worker_environment(4)):
        options = generate_pjrt_gpu_plugin_options()  # what JAX would make of the variables
    assert (options["memory_fraction"], options["preallocate"]) == (share, False)


def test_the_process_that_starts_workers_stays_off_the_gpu():
    assert (Executor(workers=2).own_device, Executor().own_device) == ("cpu", None)
