"""Which claimed losses are impossible under a study's limits."""

from collections.abc import Sequence
from typing import Any

from jaxorpd.problem.base import Problem
from jaxorpd.problem.bound import LossBound
from jaxorpd.problem.point import Point
from jaxorpd.published.vectors.values import Vector
from jaxorpd.runs.bounds import unless_refuted, whole_bound


def claim_details(
    study: Problem, vectors: Sequence[Vector], points: Sequence[Point], in_full: bool
) -> list[dict[str, Any]]:
    """For each vector. Unless ``in_full``, a bound is sought only where it may decide a claim."""
    reached = [point.objectives.get("loss") for point in points if point.feasible]
    least = min((loss for loss in reached if loss is not None), default=float("inf"))
    claims = [vector.highest_loss for vector in vectors]
    if not (in_full or any(claim is not None and claim < least for claim in claims)):
        return [{} for _ in vectors]
    bound = unless_refuted(whole_bound(study, quick=not in_full), points)
    if not (in_full or bound["infeasible"]):
        bound["note"] = ""  # that a quick bound might be higher does not soften its verdict
    return [
        {"bound": bound, "impossible": True}
        if _rules_out(bound, claim)
        else ({"bound": bound} if in_full else {})
        for claim in claims
    ]


def _rules_out(bound: LossBound, claim: float | None) -> bool:
    if claim is None:
        return False
    return bound["infeasible"] or (bound["loss"] is not None and claim < bound["loss"])
