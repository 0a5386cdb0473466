"""A problem written out as sparse equations, for a solver that needs no evaluation of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Expression = Any  # a column of casadi's MX


@dataclass(frozen=True, kw_only=True)
class Nlp:
    """A nonlinear programme. Where its ``equations`` are zero, it agrees with the evaluation."""

    controls: Expression  # a symbol, scaled by `units`
    units: Float[np.ndarray, " control"]  # the physical value of each control where its symbol is 1
    states: Expression  # a symbol for the unknowns that follow from the controls, such as voltages
    least_states: Float[np.ndarray, " state"]
    # These states may stay at zero, unless the limits cannot all hold that way.
    fixed_in_first_stage: Bool[np.ndarray, " state"]
    # A limit changes abruptly when such a state leaves zero, so one that starts there stays there.
    discontinuous: Bool[np.ndarray, " state"]
    states_at: Callable[[Float[np.ndarray, "run control"]], Float[np.ndarray, "run state"]]
    equations: Expression
    terms: Mapping[str, Expression]  # by objective, as in `Evaluation.terms`
    limited: Expression  # in the order of the problem's `limits`
    # The evaluation keeps these limits whatever the controls, as PV-to-PQ switching does for Q.
    never_exceeded: Bool[np.ndarray, " limit"]
    # For each limit: what a violation is called below and above it, its element and its condition.
    elements: Sequence[tuple[tuple[str, str], str | int, str | None]]
    # Complementarity constraints: products that must be zero, and are never negative within limits.
    either_or: Expression
