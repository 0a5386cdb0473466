"""How good a front is, against a reference front. Every objective is a cost."""

from collections.abc import Iterable

import moocore
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from jaxorpd.support.errors import InputError

Front = Float[np.ndarray, "point objective"]

_REFERENCE_POINT = 1.1  # of the hypervolume, in scaled objectives


def front_metrics(front: ArrayLike, reference: ArrayLike) -> dict[str, float]:
    """Every metric of a front [points, objectives], scaled by the reference front's range.

    ``hypervolume`` is a share of the reference's, so higher is better; for the others, lower is.
    An empty front has a hypervolume of 0, and NaN for the rest.
    """
    known = _checked("reference front", reference)
    if not len(known):
        raise InputError("the reference front is empty")
    if not np.size(front):
        return {"hypervolume": 0.0} | dict.fromkeys(_DISTANCES, np.nan)
    points = _checked("front", front)
    if points.shape[1] != known.shape[1]:
        raise InputError(
            f"the front has {points.shape[1]} objectives, but the reference has {known.shape[1]}"
        )
    points, known = _scaled(points, known), _scaled(known, known)
    distances = {name: float(metric(points, known)) for name, metric in _DISTANCES.items()}
    return {"hypervolume": _hypervolume(points) / _hypervolume(known)} | distances


def hypervolumes(fronts: Iterable[Front], reference: Front) -> Float[np.ndarray, " front"]:
    """The hypervolume of each front, as a share of the reference's."""
    whole = _hypervolume(_scaled(reference, reference))
    return np.array([_hypervolume(_scaled(f, reference)) if len(f) else 0 for f in fronts]) / whole


def reference_front(fronts: Iterable[ArrayLike]) -> Front:
    """The distinct non-dominated points of several fronts together."""
    filled = [_checked("front", front) for front in fronts if np.size(front)]
    if not filled:
        return np.zeros((0, 0))
    union = np.unique(np.concatenate(filled), axis=0)
    return union[:1] if union.shape[1] == 1 else union[moocore.is_nondominated(union)]


def generational_distance(front: Front, reference: Front) -> float:
    """Ramsami and Ah King (2022), equation 18: the root of summed squares, over the count."""
    return float(np.linalg.norm(KDTree(reference).query(front)[0])) / len(front)


def spacing(front: Front) -> float:
    """Ramsami and Ah King's equation 17: the sample standard deviation of nearest distances."""
    if len(front) < 2:
        return 0.0
    return float(KDTree(front).query(front, k=2)[0][:, 1].std(ddof=1))


def pure_diversity(front: Front, reference: Front) -> float:
    """Ramsami and Ah King's equation 16, which is not the measure that others know by this name.

    It adds the distances from the reference's two ends to the front, and the standard deviation
    of the gaps between successive points. Ends and succession go by the first objective.
    """
    ends = _in_order(reference)[[0, -1]]
    gaps = np.linalg.norm(np.diff(_in_order(front), axis=0), axis=1)
    return float(KDTree(front).query(ends)[0].sum() + (gaps.std() if len(gaps) else 0.0))


_DISTANCES = {
    "igd_plus": moocore.igd_plus,
    "gd": generational_distance,
    "spacing": lambda front, _: spacing(front),
    "pure_diversity": pure_diversity,
}


def _scaled(front: Front, reference: Front) -> Front:
    span = np.ptp(reference, axis=0)
    return (front - reference.min(axis=0)) / np.where(span > 0, span, 1.0)


def _hypervolume(front: Front) -> float:
    return float(moocore.hypervolume(front, ref=np.full(front.shape[1], _REFERENCE_POINT)))


def _in_order(front: Front) -> Front:
    return front[np.lexsort(front.T[::-1])]


def _checked(what: str, front: ArrayLike) -> Front:
    try:
        points = np.asarray(front, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {what} must be an array of numbers: {error}") from None
    if points.ndim != 2 or not np.isfinite(points).all():
        raise InputError(f"the {what} must be finite numbers in the shape [points, objectives]")
    return points
