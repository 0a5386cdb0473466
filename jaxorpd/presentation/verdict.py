"""What is said of a point's limits, in the same words on the terminal and in a report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from jaxorpd.presentation.labels import limit_label
from jaxorpd.problem.condition_results import condition_results, diverged, in_conditions
from jaxorpd.problem.labels import LimitLabel
from jaxorpd.problem.point import Point, unenforced
from jaxorpd.support.text import listed

_MOST_PLACES = 6
_MOST_CONDITIONS, _MOST_OF_A_CONDITION = 12, 3
_Limit = tuple[str, str | int, str | None]  # what, where, and in which condition


def caveat(point: Point) -> str:
    """Such as "2 branches are overloaded"; empty if every reported limit holds."""
    labels = (limit_label(each.what) or LimitLabel("", "") for each in unenforced(point))
    counts = Counter((label.noun, label.nouns, label.fault) for label in labels)
    phrases = [
        f"1 {one} is {wrong}" if count == 1 else f"{count:,} {several} are {wrong}"
        for (one, several, wrong), count in counts.items()
    ]
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def conflict(point: Point, proven: bool = False) -> str:
    """The limits that a polish could not meet together; empty if none are known.

    ``proven`` says that no setting is feasible, which otherwise stays in doubt.
    """
    limits = point.details.get("conflict", ())
    found = _between_conditions(limits) if limits and "among" in limits[0] else _nearby(point)
    doubt = " That is a local finding, and no proof that no setting is feasible."
    return found + doubt * bool(found and not proven)


def _nearby(point: Point) -> str:
    violated = {(each.what, each.where, each.condition) for each in point.violations}
    limits = [_limit(each) for each in point.details.get("conflict", ())]
    broken, held = ([k for k in limits if (k in violated) == side] for side in (True, False))
    if not broken:
        return ""
    cause = f"without breaking {_listed(held)}" if held else "within the controls' ranges"
    return (
        f"Near this setting, {_listed(broken)} cannot {'all ' * (len(broken) > 1)}be met {cause}."
    )


def _between_conditions(limits: Sequence[Mapping[str, Any]]) -> str:
    groups: dict[tuple[str, ...], list[_Limit]] = {}
    for each in limits:
        groups.setdefault(tuple(each["among"]), []).append(_limit(each))

    def with_limits(name: str, group: list[_Limit]) -> str:
        own = [(what, where, None) for what, where, condition in group if condition == name]
        return repr(name) + f" ({_listed(own[:_MOST_OF_A_CONDITION])})" * bool(own)

    named = [[with_limits(name, own) for name in names] for names, own in groups.items()]
    alone = [names[0] for names in named if not names[1:]]
    sentences = [
        f"Even by itself, no setting was found for the condition{'s' * bool(alone[1:])} "
        f"{listed(alone, _MOST_CONDITIONS)}."
    ] * bool(alone)
    sentences += [
        f"No one setting was found for {', '.join(names[:-1])} and {names[-1]}: these conditions "
        "conflict."
        for names in named
        if names[1:]
    ]
    return " ".join(sentences)


def _limit(stored: Mapping[str, Any]) -> _Limit:
    return stored["what"], stored["where"], stored.get("condition")


def _listed(limits: Sequence[_Limit]) -> str:
    """Such as "vm_min at 7, 12 and qg_max at 2"."""
    places: dict[tuple[str, str | None], list[str]] = {}
    for what, where, condition in limits:
        places.setdefault((what, condition), []).append(str(where))
    return " and ".join(
        f"{what} at {', '.join(at[:_MOST_PLACES])}"
        + f" (and {len(at) - _MOST_PLACES:,} more)" * (len(at) > _MOST_PLACES)
        + f" in {condition!r}" * bool(condition)
        for (what, condition), at in places.items()
    )


def is_qualified(point: Point) -> bool:
    """Whether "feasible" would say too much of it."""
    return bool(point.details.get("unenforced") or point.details.get("unchecked"))


def where_diverged(point: Point, most: int = 5) -> str:
    """Such as " in condition peak"; empty for a study without conditions."""
    return in_conditions(diverged(point), most)


def verdict(point: Point) -> str:
    conditions = len(condition_results(point))
    in_all = f" in all {conditions:,} conditions" * (conditions > 1)
    if point.feasible and is_qualified(point):
        exceeded, unchecked = caveat(point), "; ".join(point.details.get("unchecked", ()))
        but, rest = f", but {exceeded}" * bool(exceeded), f" Not checked: {unchecked}."
        return f"Feasible: every enforced limit holds{in_all}{but}.{rest * bool(unchecked)}"
    if point.feasible:
        return f"Feasible: every limit holds{in_all}."
    count = len(point.violations)
    violations = f"{count:,} violation{'s' * (count != 1)}"
    if not point.converged:
        besides = f", and there {'is' if count == 1 else 'are'} {violations} besides"
        besides *= bool(conditions and count)
        return f"INFEASIBLE: the power flow does not converge{where_diverged(point)}{besides}."
    failing = sum(not each["feasible"] for each in condition_results(point))
    share = f" {failing:,} of {conditions:,} conditions fail{'s' * (failing == 1)}."
    return f"INFEASIBLE: {violations}.{share * bool(failing and conditions > 1)}"
