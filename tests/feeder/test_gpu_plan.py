"""A GPU's way to solve a feeder, run on the CPU and judged by OpenDSS."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxorpd
from feeders import FOLDER, random_plans
from jaxorpd.feeder.opendss.solve import solve_in_opendss
from jaxorpd_kernels import placement
from jaxorpd_kernels.three_phase.at_once import map_flows
from jaxorpd_kernels.three_phase.lu import Factors


@pytest.fixture
def study(monkeypatch):
    """With switches and capacitor controls, on a device too small for a population at once."""
    monkeypatch.setattr(placement, "accelerator_memory", lambda: 2**22)
    monkeypatch.setattr(Factors, "solve", None)  # the CPU's way must not be taken
    with warnings.catch_warnings(action="ignore", category=jaxorpd.Notice):
        return jaxorpd.load(FOLDER / "rural.dss", **{"pv.count": 6})


def test_plans_agree_with_opendss_also_where_units_share_a_bus(study):
    x = np.array(random_plans(study, 20))
    x[:10, 3] = x[:10, 5] = x[:10, 1]
    plans, ours = study._backend.solve(x, 1)
    theirs = solve_in_opendss(study.planning, plans, 1)
    both = ours.converged & theirs.converged
    assert study.backend == "jax" and both.sum() >= 10
    np.testing.assert_array_equal(ours.converged, theirs.converged)  # some banks hunt, in both
    assert len(set(plans.configuration[both[:, 0]])) > 1
    gaps = np.abs(ours.voltages - theirs.voltages) / study.planning.circuit.base_volts
    assert gaps[both].max() < 1e-6
    np.testing.assert_allclose(ours.taps[both], theirs.taps[both], rtol=1e-9)
    np.testing.assert_array_equal(ours.closed[both], theirs.closed[both])


def test_a_whole_search_finds_the_loss_that_its_plan_has(study):
    result = jaxorpd.solve(study, "pso", "loss", 16, 2)
    [point] = study.cross_checked([result.best])
    assert result.history["best"][-1] == pytest.approx(point.objectives["loss"], rel=1e-7)
    assert abs(point.details["opendss"]["loss_difference"]) < 1e-3


def test_a_tile_is_as_wide_as_the_memory_allows():
    def width(nodes, memory):
        def own_width(tile):
            return jnp.full(tile.shape[1], tile.shape[1])

        return map_flows(own_width, np.zeros((150_000, 1)), nodes, 6, memory)[0]

    assert width(275, 2**36) == 150_000
    assert 1000 < width(8535, 2**33) < 2**33 / 4 / (100 * 8535)
