"""A feeder's one program. These count compilations, and time nothing."""

import jax
import numpy as np
import pytest

import jaxorpd
from compilations import compilations
from feeders import random_plans, study_of, tiny


def test_the_check_on_loading_compiles_all_that_any_evaluation_needs(tmp_path):
    tiny(tmp_path, backend="jax")
    other = {"limits.vm_min": 0.97, "pv.max_kw": 77.0, "cost.pv_per_kw": 900.0}
    with compilations() as events:
        study = tiny(
            tmp_path, "Edit Load.Town kw=700\nEdit Line.Spur length=4", backend="jax", **other
        )
        for count, objectives in ((1, "loss"), (3, "ivd"), (700, ["vd", "cost"])):
            x = study.from_unit(np.full((count, len(study.controls)), 0.3))
            assert study.evaluate(x, objectives).converged.size == len(study.points(x)) == count
    assert (study.backend, events) == ("jax", [])


@pytest.mark.parametrize("backend", ["jax", "opendss"])
def test_the_host_and_jit_agree(tmp_path, backend):
    study = tiny(tmp_path, backend=backend)
    x = np.array(random_plans(study, 300 if backend == "jax" else 3))
    x[1, 0], x[2, 0] = np.nan, 1e4
    on_host, jitted = study.evaluate(x), jax.jit(study.evaluate)(x)
    for ours, theirs in zip(*map(jax.tree.leaves, (on_host, jitted)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_function_that_asks_for_one_plan_at_a_time_is_told_the_same():
    study, told = study_of("rural"), []

    def both_ways(cost, controls, population, iterations, rng):
        x = rng.random((population // 2, controls))
        told.extend([cost(x), [cost(row) for row in x]])

    jaxorpd.solve(study, both_ways, "loss", 8, 1)
    np.testing.assert_allclose(*told, rtol=1e-9)
