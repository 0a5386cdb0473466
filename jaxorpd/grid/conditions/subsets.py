"""Smaller studies for the polish, with only the conditions that decide the optimum.

Most outages never bind, and many hours are alike. So a part has the conditions that have been seen
to break a limit, and a few means that stand for the other weighted ones in the objectives.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.conditions.arrays import Conditions
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.problem.base import Problem
from jaxorpd.problem.capabilities import Subset
from jaxorpd.problem.combine import overall
from jaxorpd.problem.condition_results import WORST
from jaxorpd.problem.evaluation import Evaluation

Candidates = Float[np.ndarray, "pop control"]

_SMALL = 1500  # nodes times conditions; up to here, one round with all of them is quickest
_FOR_A_FRONT = 8  # times fewer, since it takes hundreds of solves
_FEWEST_MEANS = 3
_LARGEST = 20_000  # nodes times means; IPOPT takes minutes beyond
# Between an objective over the means and over all conditions. Without kinks, the optimum is off
# by about the square of that. A front's points are about 1 % apart anyway.
_CLOSE = 1e-4
_REMEMBERED = 8  # parts, whose solvers the next seed can use


class ConditionSubsets:
    def __init__(
        self,
        study: DispatchStudy,
        conditions: Conditions,
        each_evaluated: Callable[[Candidates, tuple[str, ...]], Evaluation],
        with_only: Callable[[Conditions], Problem],
    ) -> None:
        self._study, self._conditions = study, conditions
        self._each_evaluated, self._with_only = each_evaluated, with_only
        self._nodes = len(study.dispatch.network.nodes.kind)
        self._made: dict[Subset, Problem] = {}

    def violations(self, x: Candidates) -> Float[np.ndarray, " condition"]:
        return np.array(self._each_evaluated(x, ("loss",)).strict_violation).max(axis=0)

    def widened(self, part: Subset | None, x: Candidates, objectives: tuple[str, ...]) -> Subset:
        count, weighted = len(self._conditions.names), np.flatnonzero(self._conditions.weights)
        room = _SMALL // self._nodes // (_FOR_A_FRONT if objectives[1:] else 1)  # conditions
        kept, means = part or (frozenset(), max(room, _FEWEST_MEANS))
        if count <= room or len(kept) == count:
            return Subset(frozenset(range(count)), 0)
        each = self._each_evaluated(x, objectives)
        violation = np.array(each.strict_violation).max(axis=0)
        violation[list(kept)] = 0
        most = max(min(room, 4), 1, len(kept) // 2)
        added = np.argsort(-violation, kind="stable")[:most]
        kept |= set(added[violation[added] > 0].tolist())
        for name in (name for name in objectives if name.endswith(WORST)):
            costs = np.nan_to_num(each.objectives[name.removesuffix(WORST)][:, weighted])
            kept |= set(weighted[costs.argmax(axis=1)].tolist())
        if part and means and self._is_too_coarse(part, x, objectives, each):
            means *= 2
        if self._conditions.each or len(weighted) <= 2 * means:
            kept, means = kept | set(weighted.tolist()), 0
        return Subset(kept, means)

    def with_only(self, part: Subset) -> Problem:
        if len(part.kept) == len(self._conditions.names):
            return self._study
        if part not in self._made:
            self._made = dict(list(self._made.items())[-_REMEMBERED:])
            merged = self._merged(np.array(sorted(part.kept), int), part.means)
            self._made[part] = self._with_only(merged)
        return self._made[part]

    def alone(self, kept: Sequence[int]) -> Problem:
        return self._with_only(self._conditions.only(np.array(kept), np.ones(len(kept))))

    def _is_too_coarse(
        self, part: Subset, x: Candidates, objectives: tuple[str, ...], each: Evaluation
    ) -> bool:
        if 2 * part.means * self._nodes > _LARGEST:
            return False
        rough = self.with_only(part).evaluator(objectives, batch="few")(x).objectives

        def is_off(name: str) -> bool:
            kind = self._study.objectives[name]
            has_kinks = kind.reduction != "sum" or kind.mix
            share = _CLOSE if has_kinks and not objectives[1:] else _CLOSE**0.5
            exact = overall(name, each.objectives[name], self._conditions.weights)
            return bool((np.abs(rough[name] - exact) > share * np.abs(exact)).any())

        return any(is_off(name) for name in objectives if not name.endswith(WORST))

    def _merged(self, kept: Int[np.ndarray, " kept"], count: int) -> Conditions:
        """The injections are linear in the powers, so a mean of conditions is a condition."""
        conditions, weights = self._conditions, self._conditions.weights
        others = np.setdiff1d(np.flatnonzero(weights), kept)
        groups = self._groups(others, count)
        means = [np.average(conditions.powers[group], 0, weights[group]) for group in groups]
        firsts = np.array([group[0] for group in groups], int)
        shares = np.r_[weights[kept], [weights[group].sum() for group in groups]]
        part = conditions.only(np.r_[kept, firsts], shares)
        return replace(part, powers=np.vstack([conditions.powers[kept], *means]))

    def _groups(self, rows: Int[np.ndarray, " row"], count: int) -> list[Int[np.ndarray, " _row"]]:
        """Of like powers, and with the same outages, limits and controls."""
        if not len(rows):
            return []
        conditions, labels = self._conditions, np.zeros(len(rows))
        if len(conditions.given):
            labels = _clusters(conditions.powers[rows] * conditions.sizes, count)
        rest = conditions.out, conditions.variant, conditions.picks
        keys = np.column_stack([labels, *(each[rows] for each in rest)])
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
