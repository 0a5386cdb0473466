import dataclasses
from pathlib import Path

import pytest

import jaxorpd
from jaxorpd.cli.result_view import say_result
from jaxorpd.problem.point import Violation


@pytest.fixture
def shown(capsys):
    """The terminal's view of a stored loss run, with some fields of its best point changed."""
    result = jaxorpd.load_result(Path(__file__).parents[1] / "samples" / "result-v1.json")

    def show(**changes):
        best = dataclasses.replace(result.best, **changes)
        single = {"objectives": ("loss",), "best_known": {"loss": best.objectives["loss"] / 1.25}}
        changed = dataclasses.replace(result, best=best, unpolished=result.initial, **single)
        say_result(changed, jaxorpd.load("ieee30_19"))
        return capsys.readouterr().out

    return show


def test_the_gap_is_shown_only_for_a_feasible_point(shown):
    assert "+25.0 %" in shown()
    assert "+25.0 %" not in shown(feasible=False)


def test_the_unpolished_figure_is_shown_with_its_verdict(shown):
    assert "Unpolished: loss 5.82226 MW (infeasible)." in shown()


def test_a_limit_that_is_only_reported_is_not_passed_off_as_holding(shown):
    overload = {"what": "branch_mva", "where": 7, "value": 140.0, "limit": 130.0}
    text = shown(details={"unenforced": [overload]})
    assert "every enforced limit holds, but 1 branch is overloaded." in text
    assert "flow in branch 7 is 140.000 MVA, above its maximum of 130" in text


def test_a_long_list_of_violations_keeps_the_worst_of_each_kind(shown):
    many = [Violation("qg_max", bus, 50.0 + bus, 40.0) for bus in range(30)]
    text = shown(feasible=False, violations=[*many, Violation("vm_min", 30, 0.94, 0.95)])
    for expected in ("31 violations", "generator Q at bus 29", "voltage at bus 30", "and 11 more"):
        assert expected in text


def test_a_generator_off_its_set_point_is_named(shown):
    assert "off the set-point: bus 3 at 0.9742 pu." in shown(
        details={"switched": [{"bus": 3, "vm": 0.97424}]}
    )
