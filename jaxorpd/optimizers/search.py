"""A method bound to a problem, and what the three loops share in recording a run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxorpd.optimizers.outcome import Outcome
from jaxorpd.optimizers.protocol import Costs, Members, Method, Searcher, Space, is_feasible
from jaxorpd.optimizers.scoring import Scored, Scoring
from jaxorpd.problem.base import Problem
from jaxorpd_kernels.arrays import namespace

# Gives the row of a front to recommend, among the rows that count. Its repr must identify it.
Recommend = Callable[[Costs, Bool[Array, " n"]], Array]
Kind = TypeVar("Kind", bound=Searcher)

_LONGEST_CHUNK = 10
_NUMBERS_PER_CHUNK = 2_000_000  # So many control values take a fraction of a second.
_MOST_FRONTS = 19  # snapshots during a search; the reported front may add one


class Status(NamedTuple):
    """The sizes of a method's archives, its front, and the objectives of the compromise on it."""

    sizes: dict[str, Any]  # by the history's names
    front: Members | None = None
    chosen: Float[Any, " objective"] | None = None  # NaN while no member is feasible


class Found(NamedTuple):
    """What a run has found so far."""

    best: Scored
    last: Float[Any, "pop control"]  # the latest generation, in physical units
    front: Members | None


@dataclass(frozen=True)
class Search(Generic[Kind]):
    problem: Problem
    objectives: tuple[str, ...]
    method: Kind
    compromise: Recommend

    @property
    def space(self) -> Space:
        return self.method.space

    @cached_property
    def chunk(self) -> int:
        """Generations between two reports of progress. It divides the number of iterations."""
        space = self.space
        if self.problem.backend != "jax":
            return 1  # A generation can take seconds there.
        by_size = _NUMBERS_PER_CHUNK // max(1, space.population * space.dim)
        longest = max(1, min(_LONGEST_CHUNK, space.iterations // 10, by_size))
        return max(n for n in range(1, longest + 1) if space.iterations % n == 0)

    @cached_property
    def score(self) -> Scoring:
        return Scoring(self.problem, self.objectives, self.method.penalty)

    def status(self: "Search[Method]", state: Any) -> Status:
        return self.status_of(self.method.front(state), self.method.swarm_repository(state))

    def status_of(self, front: Members | None, repository: Members | None = None) -> Status:
        kept = {"archive_size": front, "repository_size": repository}
        sizes = {name: members.size for name, members in kept.items() if members is not None}
        if front is None or len(self.objectives) == 1:
            return Status(sizes)
        feasible = is_feasible(front.cost)
        row = self.compromise(front.cost, feasible)
        return Status(sizes, front, jnp.where(feasible.any(), front.cost[row], jnp.nan))

    def keeps_front_after(self, iterations: int) -> bool:
        """Whether a snapshot is due: after a few evenly spread chunks, including the last."""
        chunks, done = self.space.iterations // self.chunk, iterations // self.chunk
        due = done * _MOST_FRONTS // chunks > (done - 1) * _MOST_FRONTS // chunks
        return len(self.objectives) > 1 and iterations % self.chunk == 0 and due

    def outcome(self, history: dict[str, np.ndarray], found: Found, **rest: Any) -> Outcome:
        history = {name: np.array(column) for name, column in history.items()}
        history["feasible_share"] = history.pop("feasible") / self.space.population
        evaluations = int(history["evaluations"][-1])
        best, last = self._best_rows(found.best, found.front), np.array(found.last)
        return Outcome(best=best, last=last, history=history, evaluations=evaluations, **rest)

    def _best_rows(self, best: Scored, front: Members | None) -> Float[np.ndarray, "n control"]:
        if front is None or not (feasible := is_feasible(np.asarray(front.cost))).any():
            return np.array(best.x)[None]
        x = self.problem.from_unit(np.asarray(front.x))
        if best.adjusted:  # An archive keeps the values asked for, and not those that were held.
            x = self.problem.evaluator(self.objectives)(x).held
        return np.asarray(x)[feasible]


def history_row(
    evaluations: Any, best: Scored, feasible: Bool[Array, "*run pop"], status: Status
) -> dict[str, Array]:
    xp, chosen = namespace(best.x), status.chosen
    shown = best.objectives
    return {
        "evaluations": evaluations,
        "best": shown if chosen is None else xp.where(xp.isnan(chosen), shown, chosen),
        "violation": best.violation,
        "feasible": feasible.sum(axis=-1),
        **status.sizes,
    }


def snapshot(evaluations: Any, front: Members) -> dict[str, Any]:
    """An entry of ``Result.fronts``."""
    cost = np.asarray(front.cost)
    return {"evaluations": int(evaluations), "objectives": cost[is_feasible(cost)].tolist()}
