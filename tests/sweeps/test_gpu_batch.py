"""A GPU's batches of seeds, run on the CPU."""

import numpy as np
import pytest

import jaxorpd
from jaxorpd.optimizers import fused
from jaxorpd.sweeps import worker
from jaxorpd_kernels import placement
from sweeping import SMALL, stored_runs


@pytest.fixture
def batches(monkeypatch):
    """Act as a GPU with room for three seeds. Gives the seeds of each batch that is run."""
    seen, run = [], fused.run

    def noting(search, seeds, progress, width):
        if width > 1:
            seen.append(list(seeds))
        return run(search, seeds, progress, width)

    monkeypatch.setattr(placement, "accelerator_memory", lambda: 2**32)
    monkeypatch.setattr(worker, "WIDEST_BATCH", 3)
    monkeypatch.setattr(fused, "run", noting)
    return seen


def test_a_run_does_not_depend_on_its_batch(tmp_path, batches):
    jaxorpd.sweep(SMALL | {"seeds": 4}, tmp_path / "together", report=False)
    for seeds in ([2], [3, 0], 4):
        resumed = jaxorpd.sweep(SMALL | {"seeds": seeds}, tmp_path / "resumed", report=False)
    assert batches == [[0, 1, 2], [3], [2], [3, 0], [1]]
    assert stored_runs(tmp_path / "together") == stored_runs(tmp_path / "resumed")

    for result in resumed.results():
        alone = jaxorpd.solve("ieee30_19", "pso", population=40, iterations=40, seed=result.seed)
        np.testing.assert_allclose(result.history["best"], alone.history["best"], rtol=1e-7)
        assert (result.evaluations, result.best.feasible) == (1600, alone.best.feasible)


def test_a_device_without_room_takes_one_seed_at_a_time(tmp_path, batches, monkeypatch):
    monkeypatch.setattr(placement, "accelerator_memory", lambda: 2**18)
    assert jaxorpd.sweep(SMALL | {"seeds": 2}, tmp_path, report=False).ran == 2
    assert batches == []
