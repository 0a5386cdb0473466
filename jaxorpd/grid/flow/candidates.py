"""Solves candidates in all conditions of a study, in groups that fit in memory."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, TypeVar

import jax

from jaxorpd.grid.dispatch.conditions import Conditions
from jaxorpd.grid.flow.evaluator import Mode, RowEvaluator
from jaxorpd.grid.flow.quantities import SolvedTile
from jaxorpd.problem.combine import in_groups
from jaxorpd.problem.controls import AnyCandidates, Candidates
from jaxorpd_kernels import placement

Out = TypeVar("Out")

_NUMBERS_AT_ONCE = 2**21  # in the rows on a CPU, and in what they give
_MOST_UNCOMPILED = 2**18  # voltages; a few such calls take NumPy as long as compiling does
_DETAILS_PER_NODE = 4  # about so many numbers come of a row if its whole flow is kept


class CandidateSolver:
    """Turns candidates into a row for each condition, and the rows' results back."""

    def __init__(self, rows: RowEvaluator, conditions: Conditions) -> None:
        self.rows, self.conditions = rows, conditions
        self._nodes = len(rows.dispatch.network.nodes.kind)

    def mode_for_few(self, candidates: int) -> Mode:
        """How to solve candidates once. Only very many conditions repay compiling."""
        voltages = candidates * len(self.conditions.names) * self._nodes
        return "numpy" if self.conditions.is_plain or voltages <= _MOST_UNCOMPILED else "compiled"

    def by_condition(
        self, mode: Mode, key: Any, of_tile: Callable[[SolvedTile], Out]
    ) -> Callable[[AnyCandidates], Out]:
        """As ``RowEvaluator.solver``, for candidates. Its arrays begin ``[pop, condition]``."""
        solve, count = self.rows.solver(mode, key, of_tile), len(self.conditions.names)

        def solved(x: AnyCandidates) -> Out:
            out, shape = solve(self.conditions.rows(x)), (count, len(x))
            return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]).swapaxes(0, 1), out)

        return solved

    def in_groups(
        self, function: Callable[[AnyCandidates], Out], x: AnyCandidates, detailed: bool = False
    ) -> Out:
        """``function(x)``, computed for as many candidates at a time as memory allows."""
        return in_groups(function, x, self._at_once(detailed))

    def one_by_one(
        self, key: Any, of_tile: Callable[[SolvedTile], Out], x: Candidates
    ) -> Iterator[Out]:
        """Each candidate's detailed result in turn. Its arrays begin ``[condition]``."""
        solve = self.by_condition(self.mode_for_few(len(x)), key, of_tile)
        step = max(len(x), 1) if self.conditions.is_plain else self._at_once(detailed=True)
        for group in (x[first : first + step] for first in range(0, len(x), step)):
            solved = solve(group)
            yield from (jax.tree.map(itemgetter(k), solved) for k in range(len(group)))

    def _at_once(self, detailed: bool) -> int:
        numbers = max(_NUMBERS_AT_ONCE, (placement.accelerator_memory() or 0) // 256)
        per_row = self.rows.model.width + (_DETAILS_PER_NODE * self._nodes if detailed else 0)
        return max(1, numbers // (len(self.conditions.names) * per_row))
