import numpy as np
import pytest

from jaxorpd import InputError
from jaxorpd.analysis.metrics import front_metrics, reference_front

REFERENCE = np.array([[0, 1], [0.5, 0.5], [1, 0]])
FRONT = np.array([[0.7, 0.5], [0, 1.0], [0.4, 0.7]])


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), ([100, 0.01], [-7, 3])])
def test_metrics_by_hand_in_any_units(scale, shift):
    gaps = 0.5, 0.13**0.5  # between successive points
    assert front_metrics(FRONT * scale + shift, REFERENCE * scale + shift) == pytest.approx(
        {
            "hypervolume": (0.4 * 0.1 + 0.3 * 0.4 + 0.4 * 0.6)
            / (0.5 * 0.1 + 0.5 * 0.6 + 0.1 * 1.1),
            "igd_plus": (0 + 0.2 + 0.5) / 3,
            "gd": (0 + 0.05 + 0.04) ** 0.5 / 3,
            "spacing": (gaps[0] - gaps[1]) / 3**0.5,
            "pure_diversity": 0 + 0.34**0.5 + (gaps[0] - gaps[1]) / 2,
        }
    )


def test_a_front_of_one_point_or_none():
    assert front_metrics([[1, 2]], [[1, 2]]) == pytest.approx(
        {"hypervolume": 1, "igd_plus": 0, "gd": 0, "spacing": 0, "pure_diversity": 0}
    )
    empty = front_metrics([], REFERENCE)
    assert empty.pop("hypervolume") == 0
    assert np.isnan(list(empty.values())).all()


def test_the_reference_is_the_non_dominated_union():
    union = reference_front([FRONT, [], REFERENCE])
    assert union.tolist() == [[0, 1], [0.4, 0.7], [0.5, 0.5], [1, 0]]


@pytest.mark.parametrize("front", [[[1, 2, 3]], [1, 2], [[1, np.nan]], [["a", "b"]]])
def test_a_malformed_front_is_refused(front):
    with pytest.raises(InputError, match="front"):
        front_metrics(front, REFERENCE)
