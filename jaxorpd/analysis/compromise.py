"""Choosing from a front: one recommended point, or a short list of representative ones.

The two rules take NumPy or JAX arrays, because a run also applies them inside its compiled loop.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.support.errors import InputError, unknown_name


def fuzzy(costs: Any, weights: Any, counted: Any) -> Any:
    """Each row's share of all membership (Taher and Pakdel, 2013, equations 18 and 19)."""
    xp, rows = costs.__array_namespace__(), counted[:, None]
    best, worst = _best_and_worst(costs, rows)
    span = xp.where(worst > best, worst - best, 1.0)
    membership = xp.where(rows, weights * (1 - (xp.where(rows, costs, best) - best) / span), 0.0)
    return membership.sum(axis=1) / membership.sum()


def topsis(costs: Any, weights: Any, counted: Any) -> Any:
    """Each row's closeness to the ideal (Hwang and Yoon), with columns scaled to unit length."""
    xp, rows = costs.__array_namespace__(), counted[:, None]
    costs = xp.where(rows, costs, 0.0)
    length = xp.linalg.norm(costs, axis=0)
    rated = weights * costs / xp.where(length > 0, length, 1.0)
    ends = _best_and_worst(rated, rows)
    to_ideal, to_worst = (xp.linalg.norm(rated - end, axis=1) for end in ends)
    both = to_ideal + to_worst
    return xp.where(counted, 1 - to_ideal / xp.where(both > 0, both, 1.0), 0.0)


RULES = {"fuzzy": fuzzy, "topsis": topsis}


@dataclass(frozen=True)
class Compromise:
    """A rule with its weights. Called on a front, it gives the row to recommend."""

    rule: str
    weights: tuple[float, ...]

    @classmethod
    def checked(cls, rule: str, weights: Sequence[float] | None, objectives: Sequence[str]) -> Self:
        if not isinstance(rule, str) or rule not in RULES:
            raise unknown_name("compromise", rule, RULES)
        try:
            given = np.ones(len(objectives)) if weights is None else np.array(weights, float)
        except (TypeError, ValueError):
            raise InputError(f"weights must be numbers, not {weights!r}") from None
        listed = given.tolist()
        if given.shape != (len(objectives),):
            raise InputError(
                f"weights need one number for each objective ({', '.join(objectives)}), "
                f"not {listed}"
            )
        if not (np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
            raise InputError(f"weights must be finite, none negative and not all 0, not {listed}")
        return cls(rule, tuple(listed))

    def __call__(self, costs: Any, counted: Any = None) -> Any:
        xp = costs.__array_namespace__()
        counted = np.ones(len(costs), bool) if counted is None else counted
        score = RULES[self.rule](costs, np.array(self.weights) / max(self.weights), counted)
        return xp.argmax(xp.where(counted, score, -1.0))


def representatives(
    costs: Float[np.ndarray, "n objective"], count: int, including: int
) -> Int[np.ndarray, " count"]:
    """One row from each of ``count`` clusters, by average linkage on scaled objectives.

    Each cluster gives the row nearest its centre, but row ``including`` stands for its own.
    """
    if len(costs) <= count:
        return np.arange(len(costs))
    scaled = (costs - costs.min(axis=0)) / np.where(np.ptp(costs, 0) > 0, np.ptp(costs, 0), 1.0)
    chosen = []
    for rows in _clusters(scaled, count):
        distance = np.linalg.norm(scaled[rows] - scaled[rows].mean(axis=0), axis=1)
        chosen.append(including if including in rows else rows[distance.argmin()])
    return np.sort(chosen)


def _clusters(points: Float[np.ndarray, "n objective"], count: int) -> list[list[int]]:
    """Exactly ``count`` clusters; cutting the tree at a height gives fewer where heights tie."""
    from scipy.cluster.hierarchy import linkage

    clusters = {row: [row] for row in range(len(points))}
    merges = linkage(points, "average")[: len(points) - count, :2].astype(int)
    for label, (a, b) in enumerate(merges, start=len(points)):
        clusters[label] = clusters.pop(a) + clusters.pop(b)
    return list(clusters.values())


def _best_and_worst(costs: Any, rows: Any) -> tuple[Any, Any]:
    xp = costs.__array_namespace__()
    return xp.where(rows, costs, xp.inf).min(axis=0), xp.where(rows, costs, -xp.inf).max(axis=0)
