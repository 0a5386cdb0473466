"""Results do not depend on the tile or on the number of devices, and a GPU needs no host."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

from feeders import random_plans, study_of
from jaxorpd.support import devices
from jaxorpd_kernels import placement

POPULATION = 40
ON_THREE_DEVICES = """
import pickle, sys, jax
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
study, x = pickle.load(sys.stdin.buffer)
as_cpus = study.evaluate(x)
from jaxorpd_kernels import placement
from jaxorpd_kernels.three_phase import at_once
placement.accelerator_memory = lambda: 2**33
def devices_used(plans):
    flows = jax.ShapeDtypeStruct((9 * plans, 2), float)
    mapped = jax.jit(lambda rows: at_once.map_flows(lambda tile: -tile, rows, 275, 6, 2**33))
    return 3 if "mhlo.num_partitions = 3" in mapped.lower(flows).as_text() else 1
assert (devices_used(200), devices_used(400)) == (1, 3)
at_once._FEWEST_SHARED = 1
as_gpus = study.evaluate(x)
assert len(as_gpus.violation.devices()) == 3
pickle.dump(jax.device_get((as_cpus, as_gpus)), sys.stdout.buffer)
"""


@pytest.fixture(scope="module")
def on_one_cpu():
    study = study_of("ieee123")
    x = random_plans(study, POPULATION)
    return study, x, study.evaluate(x)


def copy_of(study):
    """Without its compiled code."""
    return pickle.loads(pickle.dumps(study))


def as_on_a_gpu(study, monkeypatch):
    monkeypatch.setattr(placement, "accelerator_memory", lambda: 2**33)
    return copy_of(study)


def assert_close(out, expected):
    np.testing.assert_array_equal(out.feasible, expected.feasible)
    for name, values in out.objectives.items():
        np.testing.assert_allclose(values, expected.objectives[name], rtol=1e-7)


def test_three_cpus_give_the_same_bits_and_three_gpus_the_same_results(on_one_cpu):
    study, x, expected = on_one_cpu
    done = subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES],
        input=pickle.dumps((study, x)),
        stdout=subprocess.PIPE,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        check=True,
    )
    as_cpus, as_gpus = pickle.loads(done.stdout)
    jax.tree.map(np.testing.assert_array_equal, as_cpus, expected)
    assert_close(as_gpus, expected)


def test_vmap_gives_the_same_results(on_one_cpu):
    study, x, expected = on_one_cpu
    loss = jax.vmap(lambda plan: study.evaluate(plan).objectives["loss"])(x)
    np.testing.assert_allclose(loss, expected.objectives["loss"], rtol=1e-7)


def test_the_solver_lowers_for_cuda_without_the_host(monkeypatch):
    study = as_on_a_gpu(study_of("rural"), monkeypatch)
    function = jax.jit(lambda x: tuple(study.evaluate(x).objectives.values()))
    exported = jax.export.export(function, platforms=["cuda"])(random_plans(study, 5000))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.gpu
@pytest.mark.skipif('"gpu" not in devices.present()', reason="there is no GPU")
def test_a_gpu_gives_the_cpus_results():
    study, losses = study_of("ieee123"), []
    x = random_plans(study, POPULATION)
    for kind in ("cpu", "gpu"):
        with devices.using(kind):
            losses.append(np.asarray(copy_of(study).evaluate(x).objectives["loss"]))
    np.testing.assert_allclose(*losses, rtol=1e-6)
