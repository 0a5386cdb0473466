import pytest

from jaxorpd.presentation.verdict import verdict
from jaxorpd.problem.point import Point


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [
        (["branch_mva"] * 2, "2 branches are overloaded"),
        (["vm_min", "vm_max", "new"], "2 voltages are out of range and 1 other limit is exceeded"),
        (
            ["line_loading", "qg_max", "angle_min"],
            "1 line is overloaded, 1 generator's Q is out of range "
            "and 1 branch angle is out of range",
        ),
    ],
)
def test_the_verdict_says_what_is_exceeded_without_being_enforced(kinds, expected):
    found = [{"what": what, "where": 1, "value": 2.0, "limit": 1.0} for what in kinds]
    point = Point({}, {}, True, True, [], {"unenforced": found})
    assert verdict(point) == f"Feasible: every enforced limit holds, but {expected}."


def test_a_point_without_the_key_has_a_plain_verdict():
    assert verdict(Point({}, {}, True, True, [])) == "Feasible: every limit holds."
