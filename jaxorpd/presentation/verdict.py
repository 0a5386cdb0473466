"""What is said of a point's limits, in the same words on the terminal and in a report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from jaxorpd.presentation.labels import limit_label
from jaxorpd.problem.condition_results import condition_results, diverged, in_conditions
from jaxorpd.problem.point import LimitLabel, Point, unenforced
from jaxorpd.support.text import counted, listed, plural

_MOST_PLACES = 6  # named for one kind of limit
_MOST_CONDITIONS, _MOST_LIMITS_OF_A_CONDITION = 12, 3
_Limit = tuple[str, str | int, str | None]  # what, where, and in which condition


def verdict(point: Point) -> str:
    """Say whether a point is feasible, with any reservation, or else how much of it fails."""
    conditions, count = len(condition_results(point)), len(point.violations)
    if point.feasible:
        limits = "every enforced limit" if is_qualified(point) else "every limit"
        in_all = f" in all {conditions:,} conditions" if conditions > 1 else ""
        but = f", but {_exceeded(point)}" if unenforced(point) else ""
        unchecked = "; ".join(point.details.get("unchecked", ()))
        text = f"Feasible: {limits} holds{in_all}{but}."
        return f"{text} Not checked: {unchecked}." if unchecked else text
    violations = counted(count, "violation")
    if not point.converged:
        text = f"INFEASIBLE: the power flow does not converge{where_diverged(point)}"
        if conditions and count:
            text += f", and there {'is' if count == 1 else 'are'} {violations} besides"
        return f"{text}."
    failing = sum(not each["feasible"] for each in condition_results(point))
    share = f" {failing:,} of {conditions:,} conditions {'fails' if failing == 1 else 'fail'}."
    return f"INFEASIBLE: {violations}.{share if failing and conditions > 1 else ''}"


def is_qualified(point: Point) -> bool:
    """Whether "feasible" needs a reservation: some limit is exceeded unenforced, or unchecked."""
    return bool(point.details.get("unenforced") or point.details.get("unchecked"))


def where_diverged(point: Point, most: int = 5) -> str:
    """A phrase such as " in condition peak". It is empty for a study without conditions."""
    return in_conditions(diverged(point), most)


def conflict(point: Point, proven: bool = False) -> str:
    """Name the limits that a polish could not meet together. Empty if none are known.

    ``proven`` says that no setting is feasible, which otherwise stays in doubt.
    """
    limits = point.details.get("conflict", ())
    text = _between_conditions(limits) if limits and "among" in limits[0] else _near(point)
    if text and not proven:
        text += " That is a local finding, and no proof that no setting is feasible."
    return text


def _exceeded(point: Point) -> str:
    """Count the exceeded limits that are not enforced, as in "2 branches are overloaded"."""
    labels = (limit_label(each.what) or LimitLabel("", "") for each in unenforced(point))
    counts = Counter((label.noun, label.nouns, label.fault) for label in labels)
    *others, last = [
        f"1 {noun} is {fault}" if count == 1 else f"{count:,} {nouns} are {fault}"
        for (noun, nouns, fault), count in counts.items()
    ]
    return f"{', '.join(others)} and {last}" if others else last


def _near(point: Point) -> str:
    violated = {(each.what, each.where, each.condition) for each in point.violations}
    limits = [_limit(each) for each in point.details.get("conflict", ())]
    broken = [limit for limit in limits if limit in violated]
    held = [limit for limit in limits if limit not in violated]
    if not broken:
        return ""
    cannot = "cannot all" if len(broken) > 1 else "cannot"
    cause = f"without breaking {_listed(held)}" if held else "within the controls' ranges"
    return f"Near this setting, {_listed(broken)} {cannot} be met {cause}."


def _between_conditions(limits: Sequence[Mapping[str, Any]]) -> str:
    groups: dict[tuple[str, ...], list[_Limit]] = {}  # by the conditions that conflict
    for each in limits:
        groups.setdefault(tuple(each["among"]), []).append(_limit(each))
    alone, sentences = [], []
    for names, group in groups.items():
        *others, last = [_with_its_limits(name, group) for name in names]
        if others:
            both = f"{', '.join(others)} and {last}"
            sentences.append(f"No one setting was found for {both}: these conditions conflict.")
        else:
            alone.append(last)
    if alone:
        which = f"{plural('condition', len(alone))} {listed(alone, _MOST_CONDITIONS)}"
        sentences.insert(0, f"Even by itself, no setting was found for the {which}.")
    return " ".join(sentences)


def _with_its_limits(name: str, limits: Sequence[_Limit]) -> str:
    found = [(what, where, None) for what, where, condition in limits if condition == name]
    return f"{name!r} ({_listed(found[:_MOST_LIMITS_OF_A_CONDITION])})" if found else repr(name)


def _limit(stored: Mapping[str, Any]) -> _Limit:
    return stored["what"], stored["where"], stored.get("condition")


def _listed(limits: Sequence[_Limit]) -> str:
    """A phrase such as "vm_min at 7, 12 and qg_max at 2 in 'peak'"."""
    places: dict[tuple[str, str | None], list[str]] = {}
    for what, where, condition in limits:
        places.setdefault((what, condition), []).append(str(where))
    phrases = []
    for (what, condition), at in places.items():
        more = f" (and {len(at) - _MOST_PLACES:,} more)" if len(at) > _MOST_PLACES else ""
        when = f" in {condition!r}" if condition else ""
        phrases.append(f"{what} at {', '.join(at[:_MOST_PLACES])}{more}{when}")
    return " and ".join(phrases)
