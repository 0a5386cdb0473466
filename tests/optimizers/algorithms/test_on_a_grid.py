"""What the population methods find on a network, checked by pandapower."""

import tomllib

import numpy as np
import pytest

import jaxorpd
from by_pandapower import solved
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.reader import read_m
from jaxorpd.runs.load import locate


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_every_point_of_a_front_is_feasible_on_its_steps_distinct_and_non_dominated():
    path = locate("ieee30_14")
    case = read_m(path.parent / tomllib.loads(path.read_text("utf-8"))["network"]).fields
    result = jaxorpd.solve("ieee30_14", "nsga2-mopso", ["loss", "vd"], 64, settings={"archive": 10})
    assert len(result.front) >= 8
    costs = []
    for point in result.front:
        flow = solved(case, point.controls)
        costs.append([flow.loss, flow.vd])
        assert costs[-1] == pytest.approx([point.objectives[k] for k in ("loss", "vd")], abs=1e-6)
        loads = flow.vm[flow.is_load]
        assert 0.95 - 1e-4 <= loads.min() <= loads.max() <= 1.1 + 1e-4
        assert (case["gen"][:, c.QMIN] - 0.01 <= flow.qg).all()
        assert (case["gen"][:, c.QMAX] + 0.01 >= flow.qg).all()
        for name, value in point.controls.items():
            if name.startswith("vg"):
                assert 0.9 <= value <= 1.1
            else:
                assert value in (np.arange(90, 111) / 100 if name.startswith("tap") else range(51))
    costs = np.array(costs)
    assert (costs[:, None] <= costs).all(axis=2).sum() == len(costs)
    compromise = costs[result.front.index(result.best)]
    assert result.history["best"][-1] == pytest.approx(compromise, abs=1e-4)


def test_apopso_comes_near_the_best_known_loss_at_the_papers_budget():
    study = jaxorpd.load("ieee30_19")
    points = [jaxorpd.solve(study, "apopso", "loss", 200, 100, seed).best for seed in range(5)]
    assert all(point.feasible for point in points)
    assert 4.53 < np.median([point.objectives["loss"] for point in points]) <= 4.535
