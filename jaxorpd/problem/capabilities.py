"""What a problem can offer to optimisers and runs, beyond the evaluation of candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from jaxorpd.problem.bound import LossBound
from jaxorpd.problem.controls import Candidates
from jaxorpd.problem.nlp import Nlp

P = TypeVar("P", covariant=True)  # always `Problem`, whose module imports this one


class Subset(NamedTuple):
    """Some of a problem's conditions, and a few averages that stand for the rest."""

    kept: frozenset[int]
    means: int  # the number of averages, over the other conditions that have a weight


class ConditionSubsets(Protocol[P]):
    """Makes smaller problems of one with many conditions. They keep its controls and objectives."""

    def violations(self, x: Candidates) -> Float[np.ndarray, " condition"]:
        """The largest strict violation that any of the candidates has in each condition."""

    def widened(self, subset: Subset | None, x: Candidates, objectives: tuple[str, ...]) -> Subset:
        """The subset to solve next. It is the same one if no other condition matters at ``x``."""

    def with_only(self, subset: Subset) -> P:
        """A problem with nearly the objectives of the whole, and the limits of the subset."""

    def alone(self, kept: Sequence[int]) -> P:
        """The problem as if there were no other conditions."""


class BoundProver(Protocol):
    """Proves a loss that no feasible setting can beat."""

    def stored(self) -> LossBound | None:
        """The bound of the built-in study with the same network, controls and limits, if any."""

    def prove(
        self,
        stopped: Callable[[], bool],
        progress: Callable[[int, int], object] | None,
        quick: bool,
    ) -> LossBound:
        """Solve a relaxation. ``quick`` settles for a weaker one beyond some hundred buses."""


@dataclass(frozen=True, kw_only=True)
class Capabilities(Generic[P]):
    """The optional features of a problem. The default of each says that it is not offered."""

    # Writes the problem as a sparse nonlinear programme, for objectives that are no mix of others.
    nlp: Callable[[tuple[str, ...]], Nlp] | None = None
    subsets: ConditionSubsets[P] | None = None
    bound: BoundProver | None = None
    # The local search that suits its sites and switches: whole neighbourhoods at a time where an
    # evaluation is cheap, or one control at a time where it is dear.
    discrete_search: Literal["neighbourhoods", "one_by_one"] | None = None
    # Gives the problem with other weights on the terms of its objective `weighted`.
    with_weights: Callable[[tuple[float, ...]], P] | None = None
    # Offered only if a generator at its Q limit gives up its set-point (PV-to-PQ switching).
    # It gives the problem that gradients should work on, which may be this very one.
    smooth_equivalent: Callable[[], P] | None = None

    @property
    def enforces_q_limits(self) -> bool:
        return self.smooth_equivalent is not None
