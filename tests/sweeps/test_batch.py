"""A CPU's batches of seeds."""

import numpy as np
import pytest

import jaxorpd
from jaxorpd.optimizers import loop
from jaxorpd.sweeps import worker

pytestmark = pytest.mark.as_shipped


@pytest.mark.parametrize("study", ["ieee30_19", "ieee57_25", "ieee123"])
def test_on_a_cpu_seeds_share_tiles_and_give_exactly_what_solve_gives(study, tmp_path, monkeypatch):
    seen, run = [], loop.run
    monkeypatch.setattr(loop, "run", lambda *given: seen.append(given[1]) or run(*given))
    budget = {"population": 21, "iterations": 15 if study != "ieee123" else 4}
    sweep = {"studies": study, "algorithms": ["pso", "de"], "seeds": 5, **budget}
    sweep["objectives"] = [["loss"]]
    results = list(jaxorpd.sweep(sweep, tmp_path, report=False).results())
    assert seen == [[0, 1, 2, 3, 4]] * 2
    for result in results:
        alone = jaxorpd.solve(study, result.algorithm, "loss", seed=result.seed, **budget)
        assert alone.best == result.best
        np.testing.assert_equal(alone.history, result.history)


def test_a_task_holds_the_seeds_of_one_key():
    runs = [("a", 0), ("a", 5), ("a", 2), ("b", 0)]
    assert list(worker.tasks(runs, 2)) == [("a", [0, 5]), ("a", [2]), ("b", [0])]
