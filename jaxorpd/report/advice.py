"""What would help when few runs are feasible, in the same words on the page and the terminal."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxorpd.optimizers.registry import AUTO
from jaxorpd.presentation.verdict import conflict, where_diverged
from jaxorpd.problem.bound import LossBound, in_words, is_out_of_reach
from jaxorpd.problem.condition_results import condition_results
from jaxorpd.problem.point import Point
from jaxorpd.report.cases import Case
from jaxorpd.runs.result import Result


def case_advice(case: Case) -> str:
    """Advice on a sweep's case. Empty unless a method is infeasible in half its runs or more."""
    failing = [each for each in case.methods if 2 * len(each.feasible) <= len(each.trials)]
    if not failing:
        return ""
    counts = "; ".join(f"{e.name}, {len(e.feasible)} of {len(e.trials)}" for e in failing)
    points = [trial.point for each in failing for trial in each.trials if not trial.feasible]
    is_tried = all(each.polished or each.group.algorithm == AUTO for each in failing)
    polish = "" if is_tried else "polish = true"
    attainable = any(trial.feasible for trial in case.trials)
    remedies = _remedies(points, [each.settings for each in failing], polish, attainable)
    if is_out_of_reach(case.bound):
        remedies = _proven(case.bound, points[0])
    return " ".join([f"Few runs are feasible on {case.title} ({counts}).", *remedies])


def run_advice(result: Result, is_study: bool = True) -> str:
    """Advice on an infeasible run. Only a study is sure to have the gradients for a polish."""
    if is_out_of_reach(result.bound):
        return " ".join(_proven(result.bound, result.best))
    is_tried = result.unpolished or result.algorithm == AUTO
    polish = "" if is_tried or not is_study else "--polish"
    return " ".join(_remedies([result.best], [result.settings], polish, attainable=False))


def _proven(bound: LossBound, point: Point) -> Iterator[str]:
    """Advice where a bound proves that nothing is feasible: only the limits to widen."""
    return filter(None, [in_words(bound), conflict(point, proven=True)])


def _remedies(
    points: Sequence[Point], settings: Sequence[Mapping[str, Any]], polish: str, attainable: bool
) -> Iterator[str]:
    """What to try, a sentence at a time.

    ``polish`` is how to ask for one, or empty if it was tried or cannot be. ``attainable`` says
    that another run was feasible.
    """
    if any(point.details.get("unmendable") for point in points):
        yield (
            "No search can mend a fixed Q that is beyond its limit. Correct it in the network, or "
            "hold it at the limit with enforce_q_limits = true in the study."
        )
        return
    broken = Counter(
        limit for p in points for limit in dict.fromkeys((v.what, v.where) for v in p.violations)
    )
    if diverged := sum(not point.converged for point in points):
        among = f" in {diverged} of them" if len(points) > 1 else ""
        among += where_diverged(next(point for point in points if not point.converged))
        yield f"No power flow converged{among}: narrow the controls' ranges."
    if broken and len(points) > 1:
        (what, where), count = broken.most_common(1)[0]
        yield f"The limit broken most often is {what} at {where}, in {count} of {len(points)}."
    # More of the same search would end at the same conflict.
    yield conflict(points[0]) or "Try more iterations or a larger population."
    is_feeder = any("opendss" in point.details for point in points)  # A feeder has no gradients.
    if condition_results(points[0]) and is_feeder:
        yield "You can give a condition wider voltage limits of its own."
    elif condition_results(points[0]):
        yield (
            "You can give a condition wider limits of its own, let controls follow the load with "
            "each = true, or list outages to leave out under outages.except."
        )
    if any(each.get("penalty") for each in settings):
        yield "Raise the penalty, or set it to 0 so that feasible points always rank first."
    if polish and not is_feeder:
        yield f"With {polish}, gradients move the end of a search to within the limits."
    if any(what.startswith("qg_") for what, _ in broken):
        yield (
            "If generators may leave their set-points at a Q limit, as in many papers, set "
            "enforce_q_limits = true in the study."
        )
    if not attainable and not (condition_results(points[0]) and conflict(points[0])):
        doubt = "If the algorithm auto finds no feasible point either, the" if polish else "The"
        yield f"{doubt} limits may be out of reach: widen them, or add controls."
