"""The result of one run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxorpd.problem.bound import LossBound, in_words, is_out_of_reach
from jaxorpd.problem.point import Point


@dataclass(frozen=True, kw_only=True)
class Result:
    """Every point was evaluated again with its controls exactly as they stand here.

    ``history`` has a row per iteration in each of its arrays:

    - ``evaluations``: candidates evaluated so far
    - ``best`` [iteration, objective]: the best point so far, or the compromise
    - ``violation``: of that point, 0 once it is feasible
    - ``feasible_share``: of that iteration's candidates
    - ``archive_size`` and ``repository_size``, for the methods that keep one

    With several objectives, ``fronts`` has up to 20 snapshots of the feasible front so far. Each
    is a dict of ``evaluations`` and ``objectives`` [point, objective].
    """

    study: str
    algorithm: str
    objectives: tuple[str, ...]
    seed: int
    population: int
    iterations: int
    settings: dict[str, Any]  # every parameter in force, JSON-ready
    evaluations: int
    seconds: float  # without compilation
    compile_seconds: float
    device: str
    units: dict[str, str]  # by objective
    initial: Point  # the network as given
    best: Point  # the compromise of a front; the least-violating point if none is feasible
    front: list[Point]  # feasible and non-dominated; with one objective, `best` if it is feasible
    history: dict[str, np.ndarray]
    fronts: Sequence[dict[str, Any]] = ()
    unpolished: Point | None = None  # what the search alone found, if a polish followed
    best_known: dict[str, float] = field(default_factory=dict)
    bound: LossBound | None = None  # if it was asked for
    known_bound: LossBound | None = None  # a built-in study's, whether asked for or not
    backend: str = "jax"
    interrupted: bool = False  # stopped by Ctrl-C

    @property
    def is_out_of_reach(self) -> bool:
        return is_out_of_reach(self.bound)

    def bound_in_words(self) -> str:
        """The bound in words, with the gap if loss was minimised and a feasible point was found."""
        if not (bound := self.bound or self.known_bound):
            return ""
        losses = [point.objectives.get("loss") for point in self.front]
        found = min((loss for loss in losses if loss is not None), default=None)
        subject = "The front's least loss" if len(self.objectives) > 1 else "The loss found"
        return in_words(bound, found if "loss" in self.objectives else None, subject)
