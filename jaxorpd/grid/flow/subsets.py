"""Smaller studies for the polish, with only the conditions that decide the optimum.

Most outages never bind, and many hours are alike. So a subset has the conditions that have been
seen to break a limit, and a few means that stand for the other weighted ones in the objectives.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.dispatch.conditions import Conditions
from jaxorpd.grid.flow.candidates import CandidateSolver
from jaxorpd.problem.base import Problem
from jaxorpd.problem.capabilities import Subset
from jaxorpd.problem.combine import in_one_condition, overall
from jaxorpd.problem.condition_results import WORST
from jaxorpd.problem.controls import Candidates
from jaxorpd.problem.evaluation import Evaluation

_SMALL = 1500  # nodes times conditions; up to here, one round with all of them is quickest
_FOR_A_FRONT = 8  # a front takes hundreds of solves, so it gets this many times fewer conditions
_FEWEST_MEANS = 3
_LARGEST = 20_000  # nodes times means; IPOPT takes minutes beyond
# The share by which an objective over the means may differ from that over all conditions. Without
# kinks, the optimum is off by about the square of that. A front's points are about 1 % apart.
_CLOSE = 1e-4
_REMEMBERED = 8  # subsets, whose solvers the next seed can use


class SubsetMaker:
    """The ``ConditionSubsets`` of a study. ``with_only`` makes a study of other conditions."""

    def __init__(
        self, study: Problem, solver: CandidateSolver, with_only: Callable[[Conditions], Problem]
    ) -> None:
        self._study, self._solver, self._with_only = study, solver, with_only
        self._conditions = solver.conditions
        self._nodes = len(solver.rows.dispatch.network.nodes.kind)
        self._made: dict[Subset, Problem] = {}

    def violations(self, x: Candidates) -> Float[np.ndarray, " condition"]:
        return np.array(self._in_each_condition(x, ("loss",)).strict_violation).max(axis=0)

    def widened(self, subset: Subset | None, x: Candidates, objectives: tuple[str, ...]) -> Subset:
        count, weighted = len(self._conditions.names), np.flatnonzero(self._conditions.weights)
        is_front = len(objectives) > 1
        room = _SMALL // self._nodes // (_FOR_A_FRONT if is_front else 1)  # conditions
        kept, means = subset or (frozenset(), max(room, _FEWEST_MEANS))
        if count <= room or len(kept) == count:
            return Subset(frozenset(range(count)), 0)
        # A user's own objective depends on the controls alone, so it needs no condition.
        objectives = tuple(name for name in objectives if name in self._study.objectives)
        each = self._in_each_condition(x, objectives)
        violation = np.array(each.strict_violation).max(axis=0)
        violation[list(kept)] = 0
        most = max(min(room, 4), 1, len(kept) // 2)
        added = np.argsort(-violation, kind="stable")[:most]
        kept |= set(added[violation[added] > 0].tolist())
        for name in (name for name in objectives if name.endswith(WORST)):
            costs = np.nan_to_num(each.objectives[name.removesuffix(WORST)][:, weighted])
            kept |= set(weighted[costs.argmax(axis=1)].tolist())
        if subset and means and self._is_too_coarse(subset, x, objectives, each, is_front):
            means *= 2
        if self._conditions.each or len(weighted) <= 2 * means:
            kept, means = kept | set(weighted.tolist()), 0
        return Subset(kept, means)

    def with_only(self, subset: Subset) -> Problem:
        if len(subset.kept) == len(self._conditions.names):
            return self._study
        if subset not in self._made:
            self._made = dict(list(self._made.items())[-_REMEMBERED:])
            merged = self._merged(np.array(sorted(subset.kept), int), subset.means)
            self._made[subset] = self._with_only(merged)
        return self._made[subset]

    def alone(self, kept: Sequence[int]) -> Problem:
        return self._with_only(self._conditions.only(np.array(kept), np.ones(len(kept))))

    def _in_each_condition(self, x: Candidates, objectives: tuple[str, ...]) -> Evaluation:
        """An evaluation whose arrays begin ``[pop, condition]``."""
        solver, names = self._solver, in_one_condition(objectives)
        of_rows = partial(solver.rows.evaluation, names, False)
        solve = solver.by_condition(solver.mode_for_few(len(x)), (names, False), of_rows)
        return solver.in_groups(solve, x)

    def _is_too_coarse(
        self,
        subset: Subset,
        x: Candidates,
        objectives: tuple[str, ...],
        each: Evaluation,
        is_front: bool,
    ) -> bool:
        """Whether the subset's means give other objectives than all the conditions do."""
        if 2 * subset.means * self._nodes > _LARGEST:
            return False
        rough = self.with_only(subset).evaluator(objectives, batch="few")(x).objectives

        def is_off(name: str) -> bool:
            kind = self._study.objectives[name]
            has_kinks = kind.reduction != "sum" or kind.mix
            share = _CLOSE if has_kinks and not is_front else _CLOSE**0.5
            exact = overall(name, each.objectives[name], self._conditions.weights)
            return bool((np.abs(rough[name] - exact) > share * np.abs(exact)).any())

        return any(is_off(name) for name in objectives if not name.endswith(WORST))

    def _merged(self, kept: Int[np.ndarray, " kept"], count: int) -> Conditions:
        """The kept conditions, and about ``count`` means of the others.

        The injections are linear in the powers, so a mean of conditions is a condition.
        """
        conditions, weights = self._conditions, self._conditions.weights
        others = np.setdiff1d(np.flatnonzero(weights), kept)
        groups = self._groups(others, count)
        means = [np.average(conditions.powers[group], 0, weights[group]) for group in groups]
        firsts = np.array([group[0] for group in groups], int)
        shares = np.r_[weights[kept], [weights[group].sum() for group in groups]]
        subset = conditions.only(np.r_[kept, firsts], shares)
        return replace(subset, powers=np.vstack([conditions.powers[kept], *means]))

    def _groups(self, rows: Int[np.ndarray, " row"], count: int) -> list[Int[np.ndarray, " _row"]]:
        """Groups of conditions with like powers, and the same outages, limits and controls."""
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
    """Each point's cluster by k-means, from centres that are spread over the range of the total."""
    from scipy.cluster.vq import kmeans2

    order = points.sum(axis=1).argsort(kind="stable")
    centres = points[order[np.linspace(0, len(order) - 1, count).astype(int)]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns of an empty cluster, which does no harm
        return kmeans2(points, centres, minit="matrix")[1]
