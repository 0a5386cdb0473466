"""Recompute a table of control vectors, and set each result beside what is claimed for it."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxorpd.problem.base import Problem
from jaxorpd.problem.bound import LossBound
from jaxorpd.problem.point import Point
from jaxorpd.problem.study import Study
from jaxorpd.published.vectors.read import read_vectors
from jaxorpd.published.vectors.values import Vector
from jaxorpd.runs.bounds import unless_refuted, whole_bound
from jaxorpd.runs.load import load


def audit(
    study: Any,
    table: str | os.PathLike[str] | None = None,
    *,
    objectives: Sequence[str] = (),
    shunt_unit: str | None = None,
    bound: bool = False,
) -> list[Point]:
    """Evaluate each vector of a CSV, Excel or JSON file exactly as it stands there.

    Args:
        study: a study, or anything that ``load`` takes.
        table: the file. Without one, the network is evaluated as given.
        objectives: to compute beside the standard ones and those that the file claims.
        shunt_unit: Mvar, kvar or pu, for shunts whose unit the file does not give.
        bound: prove the bound on the loss in full, and give it with every point. Otherwise a
            claim is tested against a bound that takes at most a few seconds.

    Returns:
        A point per vector, with ``label`` and ``claimed`` in its details if the file has them.
        A claimed loss below the bound adds ``impossible`` and ``bound``. A claim that comes with
        no control's value adds ``claim_only``, and its point is the network as given.
    """
    problem = load(study)
    asked = problem.check_objectives(objectives)
    if table is None:
        vectors = [Vector("", problem.initial, {})]
    else:
        vectors = read_vectors(Path(table), problem, shunt_unit, skipped_claims=True, asked=asked)
    claimed = dict.fromkeys(name for vector in vectors for name in vector.claimed)
    points = problem.points(np.stack([vector.x for vector in vectors]), [*asked, *claimed])
    if isinstance(problem, Study):
        points = problem.cross_checked(points)
    verdicts = _verdicts(problem, vectors, points, in_full=bound)
    return [
        _with_claims(point, vector, verdict)
        for point, vector, verdict in zip(points, vectors, verdicts, strict=True)
        if verdict.get("impossible") or not vector.is_skipped
    ]


def _with_claims(point: Point, vector: Vector, verdict: dict[str, Any]) -> Point:
    from_file = {"label": vector.label, "claimed": vector.claimed, "claim_only": vector.claim_only}
    details = {key: value for key, value in from_file.items() if value}
    return dataclasses.replace(point, details=point.details | details | verdict)


def _verdicts(
    study: Problem, vectors: Sequence[Vector], points: Sequence[Point], in_full: bool
) -> list[dict[str, Any]]:
    """The bound on the loss and the verdict on each vector's claim, for its point's details.

    Unless ``in_full``, a bound is sought only if a claim is below every feasible point's loss.
    """
    reached = [point.objectives.get("loss") for point in points if point.feasible]
    least = min((loss for loss in reached if loss is not None), default=float("inf"))
    claims = [vector.highest_loss for vector in vectors]
    if not (in_full or any(claim is not None and claim < least for claim in claims)):
        return [{} for _ in vectors]
    bound = unless_refuted(whole_bound(study, quick=not in_full), points)
    if not (in_full or bound["infeasible"]):
        bound["note"] = ""  # it would say that a full bound may be higher, which changes nothing
    possible = {"bound": bound} if in_full else {}
    impossible = {"bound": bound, "impossible": True}
    return [impossible if _rules_out(bound, claim) else possible for claim in claims]


def _rules_out(bound: LossBound, claim: float | None) -> bool:
    if claim is None:
        return False
    return bound["infeasible"] or (bound["loss"] is not None and claim < bound["loss"])
