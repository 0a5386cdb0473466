"""Smaller studies for the polish, with only the conditions that decide the optimum.

Most outages never bind, and many hours are alike. So a part has the conditions that have been seen
to break a limit, and a few means that stand for the other weighted ones in the objectives.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.conditions.arrays import Conditions
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.problem.base import Problem
from jaxorpd.problem.conditions.combine import WORST
from jaxorpd.problem.evaluation import Evaluation

Candidates = Float[np.ndarray, "pop control"]

_SMALL = 1000  # nodes times conditions; up to here, one round with all of them is quickest
_FEWEST_MEANS = 12
_FEWEST_ADDED = 4


class Parts:
    def __init__(
        self,
        study: DispatchStudy,
        conditions: Conditions,
        each_evaluated: Callable[[Candidates, tuple[str, ...]], Evaluation],
        with_only: Callable[[Conditions], Problem],
    ) -> None:
        self._study, self._conditions = study, conditions
        self._each_evaluated, self._with_only = each_evaluated, with_only
        self._room = _SMALL // len(study.dispatch.network.nodes.kind)  # conditions
        self._made: dict[frozenset[int], Problem] = {}
        self.names: Sequence[str] = conditions.names

    def violations(self, x: Candidates) -> Float[np.ndarray, " condition"]:
        return np.array(self._each_evaluated(x, ("loss",)).strict_violation).max(axis=0)

    def widened(
        self, kept: frozenset[int], x: Candidates, objectives: tuple[str, ...]
    ) -> frozenset[int]:
        count, weighted = len(self._conditions.names), np.flatnonzero(self._conditions.weights)
        if count <= self._room or len(kept) == count:
            return frozenset(range(count))
        each = self._each_evaluated(x, objectives)
        violation = np.array(each.strict_violation).max(axis=0)
        violation[list(kept)] = 0
        added = np.argsort(-violation, kind="stable")[: max(_FEWEST_ADDED, len(kept) // 2)]
        kept |= set(added[violation[added] > 0].tolist())
        for name in (name for name in objectives if name.endswith(WORST)):
            costs = np.nan_to_num(each.objectives[name.removesuffix(WORST)][:, weighted])
            kept |= set(weighted[costs.argmax(axis=1)].tolist())
        if self._conditions.each or len(weighted) <= 2 * self._most_means:
            kept |= set(weighted.tolist())
        return kept

    def with_only(self, kept: frozenset[int]) -> Problem:
        if len(kept) == len(self._conditions.names):
            return self._study
        if kept not in self._made:
            self._made = dict(list(self._made.items())[-8:])
            self._made[kept] = self._with_only(self._merged(np.array(sorted(kept), int)))
        return self._made[kept]

    def alone(self, kept: Sequence[int]) -> Problem:
        return self._with_only(self._conditions.only(np.array(kept), np.ones(len(kept))))

    @property
    def _most_means(self) -> int:
        return max(self._room, _FEWEST_MEANS)

    def _merged(self, kept: Int[np.ndarray, " kept"]) -> Conditions:
        """The powers are linear in the data, so a mean of conditions is a condition."""
        conditions, weights = self._conditions, self._conditions.weights
        others = np.setdiff1d(np.flatnonzero(weights), kept)
        powers, groups = len(conditions.given), self._groups(others)
        means = [np.average(conditions.data[g, :powers], 0, weights[g]) for g in groups]
        firsts = np.array([group[0] for group in groups], int)
        shares = np.r_[weights[kept], [weights[group].sum() for group in groups]]
        part = conditions.only(np.r_[kept, firsts], shares)
        part.data[len(kept) :, :powers] = np.reshape(means, (len(groups), powers))
        return part

    def _groups(self, rows: Int[np.ndarray, " row"]) -> list[Int[np.ndarray, " _row"]]:
        """Of like powers, and with the same outages, limits and controls."""
        if not len(rows):
            return []
        conditions, powers = self._conditions, len(self._conditions.given)
        data, sources = conditions.data[rows], conditions.sources
        labels = np.zeros(len(rows))
        if powers:
            moved = data[:, :powers] * np.bincount(sources.control, np.abs(sources.power), powers)
            labels = _clusters(moved, self._most_means)
        keys = np.column_stack([labels, data[:, powers:], conditions.picks[rows]])
        group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return [rows[group == k] for k in range(group.max() + 1)]


def _clusters(points: Float[np.ndarray, "point axis"], count: int) -> Int[np.ndarray, " point"]:
    """By k-means, from centres that are spread over the range of the total."""
    from scipy.cluster.vq import kmeans2

    order = points.sum(axis=1).argsort(kind="stable")
    centres = points[order[np.linspace(0, len(order) - 1, count).astype(int)]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of an empty cluster
        return kmeans2(points, centres, minit="matrix")[1]
