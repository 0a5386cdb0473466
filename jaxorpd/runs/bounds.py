"""The bound on the loss of any study, and its check against the points that were found."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from jaxorpd.optimizers.outcome import Progress, stop_on_interrupt
from jaxorpd.problem.base import Problem
from jaxorpd.problem.bound import INTERRUPTED, LossBound, no_figure
from jaxorpd.problem.point import Point
from jaxorpd.problem.study import Study
from jaxorpd.runs.result import Result


def known_bound(study: Problem) -> LossBound | None:
    """The stored bound of a built-in study with the same network, controls and limits, if any."""
    prover = study.capabilities.bound
    return prover.stored() if prover else None


def _bound_of(
    study: Problem, stopped: Callable[[], bool], progress: Progress | None, quick: bool
) -> LossBound:
    if (prover := study.capabilities.bound) is None:
        what = "three-phase feeders" if isinstance(study, Study) else "a problem of your own"
        return no_figure(f"the relaxation covers balanced networks, and not {what}")
    return prover.stored() or prover.prove(stopped, progress, quick)


def whole_bound(study: Problem, quick: bool = False) -> LossBound:
    """Prove the bound, or raise on Ctrl-C. ``quick`` accepts a weaker one on large networks."""
    with stop_on_interrupt() as stop:
        bound = _bound_of(study, stop.is_set, progress=None, quick=quick)
    if stop.is_set():
        raise KeyboardInterrupt
    return bound


def with_bound(result: Result, study: Problem, progress: Progress | None = None) -> Result:
    """The result with its bound. If the proof is stopped, the result is still returned."""
    bound = known_bound(study) or no_figure(INTERRUPTED)
    if not result.interrupted:
        with stop_on_interrupt() as stop:
            try:
                bound = _bound_of(study, stop.is_set, progress, quick=False)
            except MemoryError:
                bound = no_figure("the relaxation needs more memory than there is")
    points = [result.initial, result.best, *result.front]
    return replace(result, bound=unless_refuted(bound, points))


def unless_refuted(bound: LossBound, points: Iterable[Point]) -> LossBound:
    """The bound, or no figure if one of the feasible points contradicts it."""
    least = float("inf") if bound["infeasible"] else bound["loss"]
    losses = (point.objectives.get("loss") for point in points if point.feasible)
    if least is not None and any(loss is not None and loss < least for loss in losses):
        return no_figure("a feasible point contradicts the proof, which is a fault in jaxorpd")
    return bound
