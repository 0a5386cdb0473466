"""The rows of the tables that the terminal and the reports share. Each side only formats them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxorpd.problem.condition_results import worst_of_each_limit
from jaxorpd.problem.point import Point, Violation
from jaxorpd.runs.result import Result


class ObjectiveRow(NamedTuple):
    """An objective before and after a run. A value is None if its power flow diverged."""

    name: str
    before: float | None
    after: float | None
    change: float | None  # in percent
    best_known: float | None
    gap: float | None  # in percent, and only for a feasible point that minimises this alone


def objective_rows(result: Result) -> Iterator[ObjectiveRow]:
    for name, after in result.best.objectives.items():
        before, known = result.initial.objectives.get(name), result.best_known.get(name)
        is_comparable = result.best.feasible and result.objectives == (name,)
        gap = percent_change(known, after) if is_comparable else None
        yield ObjectiveRow(name, before, after, percent_change(before, after), known, gap)


def front_ends(result: Result) -> dict[str, Point]:
    """For each objective, the point of the front where it is least."""
    return {
        name: min(result.front, key=lambda point: point.objectives[name] or 0.0)
        for name in result.objectives
    }


def merged_violations(violations: Sequence[Violation], most: int) -> dict[Violation, int]:
    """Each limit in its worst condition, with its number of conditions. Empty for a short list."""
    is_long = len(violations) > most and any(each.condition for each in violations)
    return worst_of_each_limit(violations) if is_long else {}


def percent_change(reference: float | None, value: float | None) -> float | None:
    if not reference or value is None:
        return None
    return 100 * (value - reference) / abs(reference)


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
