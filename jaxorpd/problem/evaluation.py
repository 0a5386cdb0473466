"""What a problem says of candidates: objectives, limits and a verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float


@dataclass(frozen=True)
class Objective:
    """A cost to minimise: the sum, the sum of absolute values, or the largest of smooth terms."""

    unit: str = ""
    reduction: Literal["sum", "abs", "max"] = "sum"
    # If given, the objective equals this weighted sum of others wherever the limits hold.
    mix: Mapping[str, float] | None = None
    groups: int = 1  # the terms are so many equal blocks, whose reductions are added up
    only_if_named: bool = False  # `evaluate` leaves it out unless it is asked for


class Limits(NamedTuple):
    """Bounds on the smooth quantities in ``Evaluation.limited``; infinite where there is none."""

    names: Sequence[str] = ()
    lower: Float[np.ndarray, " limit"] = np.zeros(0)
    upper: Float[np.ndarray, " limit"] = np.zeros(0)
    tolerance: Float[np.ndarray, " limit"] = np.zeros(0)  # this far outside is still feasible


class Evaluation(NamedTuple):
    """The objectives and feasibility of a population. Divergence gives NaN objectives."""

    objectives: dict[str, Float[Array, " pop"]]
    violation: Float[Array, " pop"]  # summed excess over limits; 0 if feasible, inf if diverged
    converged: Bool[Array, " pop"]
    feasible: Bool[Array, " pop"]
    # What optimisers rank by. It allows only 1 % of each tolerance, so that an optimum does not
    # sit where round-off decides the verdict.
    strict_violation: Float[Array, " pop"]
    # The controls really in force, where they differ from those given (PV-to-PQ switching).
    held: Float[Array, "pop control"] | None = None
    # Only with detail=True: each objective's smooth terms, and the quantities that have limits.
    terms: dict[str, Float[Array, "pop _term"]] | None = None
    limited: Float[Array, "pop limit"] | None = None
