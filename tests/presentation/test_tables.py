import dataclasses
from pathlib import Path

import pytest

import jaxorpd
from jaxorpd.presentation.tables import front_ends, objective_rows, percent_change


@pytest.fixture
def result():
    """A stored run with three objectives."""
    return jaxorpd.load_result(Path(__file__).parents[1] / "samples" / "result-v1.json")


def test_a_change_is_in_percent_of_the_references_size():
    assert percent_change(4.0, 4.4) == pytest.approx(10)
    assert percent_change(-4.0, -3.0) == pytest.approx(25)
    assert (
        percent_change(4.0, None) is percent_change(None, 1.0) is percent_change(0.0, 1.0) is None
    )


def test_only_the_one_minimised_objective_of_a_feasible_point_has_a_gap(result):
    def gaps(**changes):
        known = {name: value / 2 for name, value in result.best.objectives.items()}
        rows = objective_rows(dataclasses.replace(result, best_known=known, **changes))
        return {row.name: row.gap for row in rows if row.gap is not None}

    assert gaps(objectives=("vd",)) == {"vd": pytest.approx(100)}
    assert gaps(objectives=("loss", "vd")) == {}
    assert gaps(objectives=("vd",), best=dataclasses.replace(result.best, feasible=False)) == {}


def test_each_end_of_a_front_has_the_least_of_its_objective(result):
    ends = front_ends(result)
    assert tuple(ends) == result.objectives
    for name, end in ends.items():
        assert end.objectives[name] == min(point.objectives[name] for point in result.front)
