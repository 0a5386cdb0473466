"""The plan for a GPU, run on the CPU, against plain Newton in NumPy with the CPU's tape."""

import jax
import numpy as np

import jaxorpd
from jaxorpd.runs.load import locate
from jaxorpd_kernels import placement
from networks import MATPOWER


def plan_for_a_gpu(monkeypatch):
    monkeypatch.setattr(placement, "accelerator_memory", lambda: 2**30)


def assert_same_verdicts(out, points):
    for name, values in out.objectives.items():
        expected = np.array([point.objectives[name] for point in points], float)
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-4)
    np.testing.assert_array_equal(out.feasible, [point.feasible for point in points])


def test_a_small_network_with_stragglers_and_hopeless_candidates(monkeypatch):
    study = jaxorpd.load(locate("ieee57_25"))
    x = np.array(study.sample(jax.random.key(1), 150))
    x[50:] += 3 * (x[50:] - (study.lower + study.upper) / 2)
    points = study.points(x)
    assert 0 < sum(not point.converged for point in points) < 90
    plan_for_a_gpu(monkeypatch)
    assert study._rows.model.quick_solver.tiling()[0] > len(x)
    assert_same_verdicts(study.evaluate(x, ("loss", "lindex")), points)


def test_a_large_network(monkeypatch):
    study = jaxorpd.load(MATPOWER / "case300.m")
    x = np.array(study.sample(jax.random.key(1), 20))
    x = study.initial + 0.05 * (2 * x - study.lower - study.upper)
    points = study.points(x)
    assert all(point.converged for point in points)
    plan_for_a_gpu(monkeypatch)
    assert_same_verdicts(study.evaluate(x, "loss"), points)


def test_switching_and_its_gradient(monkeypatch):
    study = jaxorpd.load(MATPOWER / "case14.m", enforce_q_limits=True)
    x = np.array(study.sample(jax.random.key(1), 20))
    step = 1e-4 * (study.upper - study.lower) * np.random.default_rng(0).normal(size=x.shape)
    points, up, down = (study.points(x + k * step) for k in (0, 1, -1))
    assert any(point.details.get("switched") for point in points)

    def total(rows):
        out = study.evaluate(rows, "loss")
        return out.objectives["loss"].sum(), out

    plan_for_a_gpu(monkeypatch)
    slope, out = jax.jit(jax.grad(total, has_aux=True))(x)
    assert_same_verdicts(out, points)
    rise = [a.objectives["loss"] - b.objectives["loss"] for a, b in zip(up, down, strict=True)]
    np.testing.assert_allclose(2 * (slope * step).sum(axis=1), rise, rtol=1e-3, atol=1e-6)
