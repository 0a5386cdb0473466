"""A problem written out as sparse equations, for a solver that needs no evaluation of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Expression = Any  # a column of casadi's MX


@dataclass(frozen=True, kw_only=True)
class Programme:
    """Where the ``equations`` are zero, the terms and limits are those of the evaluation."""

    controls: Expression  # a symbol
    units: Float[np.ndarray, " control"]  # the physical value of each control where it is 1
    states: Expression  # a symbol: the unknowns that follow from the controls
    least_states: Float[np.ndarray, " state"]
    spare: Bool[np.ndarray, " state"]  # may stay zero unless the limits cannot all hold
    jumpy: Bool[np.ndarray, " state"]  # spare where it starts at zero: a limit jumps as it leaves
    states_at: Callable[[Float[np.ndarray, "run control"]], Float[np.ndarray, "run state"]]
    equations: Expression
    terms: Mapping[str, Expression]  # by objective, as in ``Evaluation.terms``
    limited: Expression  # in the order of the problem's ``limits``
    firm: Bool[np.ndarray, " limit"]  # the evaluation never exceeds these, whatever the controls
    # Of each limit, as a violation has them: `what` below and above, `where` and `condition`.
    elements: Sequence[tuple[tuple[str, str], str | int, str | None]]
    # Products of which one factor must be zero, and that are never negative within the limits.
    either_or: Expression
