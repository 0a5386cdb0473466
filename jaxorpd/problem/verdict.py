"""What is said of a point's limits, in the same words on the terminal and in a report."""

from collections import Counter

from jaxorpd.problem.point import Point, Violation

# By the first word of a violation's ``what``: its subject, the subject's plural, and what is wrong.
_PHRASES = {
    "vm": ("voltage", "voltages", "out of range"),
    "qg": ("generator's Q", "generators' Q", "out of range"),
    "pg": ("generator's P", "generators' P", "out of range"),
    "pd": ("load's P", "loads' P", "out of range"),
    "qd": ("load's Q", "loads' Q", "out of range"),
    "angle": ("branch angle", "branch angles", "out of range"),
    "branch": ("branch", "branches", "overloaded"),
    "line": ("line", "lines", "overloaded"),
    "transformer": ("transformer", "transformers", "overloaded"),
}
_ANY_OTHER = ("other limit", "other limits", "exceeded")
_MOST_PLACES = 6


def unenforced(point: Point) -> list[Violation]:
    """The violations of limits that the study only reports."""
    return [Violation(**each) for each in point.details.get("unenforced", ())]


def caveat(point: Point) -> str:
    """Such as "2 branches are overloaded"; empty if every reported limit holds."""
    counts = Counter(
        _PHRASES.get(each.what.partition("_")[0], _ANY_OTHER) for each in unenforced(point)
    )
    phrases = [
        f"1 {one} is {wrong}" if count == 1 else f"{count:,} {several} are {wrong}"
        for (one, several, wrong), count in counts.items()
    ]
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def conflict(point: Point, proven: bool = False) -> str:
    """The limits that a polish could not meet together; empty if none are known.

    ``proven`` says that no setting is feasible, which otherwise stays in doubt.
    """
    violated = {(each.what, each.where) for each in point.violations}
    limits = [(each["what"], each["where"]) for each in point.details.get("conflict", ())]
    broken, held = ([k for k in limits if (k in violated) == side] for side in (True, False))
    if not broken:
        return ""
    cause = f"without breaking {_listed(held)}" if held else "within the controls' ranges"
    doubt = "" if proven else " That is a local finding, and no proof that no setting is feasible."
    return (
        f"Near this setting, {_listed(broken)} cannot {'all ' * (len(broken) > 1)}be met {cause}."
        + doubt
    )


def _listed(limits: list[tuple[str, str | int]]) -> str:
    """Such as "vm_min at 7, 12 and qg_max at 2"."""
    places: dict[str, list[str]] = {}
    for what, where in limits:
        places.setdefault(what, []).append(str(where))
    return " and ".join(
        f"{what} at {', '.join(at[:_MOST_PLACES])}"
        + f" (and {len(at) - _MOST_PLACES:,} more)" * (len(at) > _MOST_PLACES)
        for what, at in places.items()
    )


def is_qualified(point: Point) -> bool:
    """Whether "feasible" would say too much of it."""
    return bool(point.details.get("unenforced") or point.details.get("unchecked"))


def verdict(point: Point) -> str:
    if point.feasible and is_qualified(point):
        exceeded, unchecked = caveat(point), "; ".join(point.details.get("unchecked", ()))
        but, rest = f", but {exceeded}" * bool(exceeded), f" Not checked: {unchecked}."
        return f"Feasible: every enforced limit holds{but}.{rest * bool(unchecked)}"
    if point.feasible:
        return "Feasible: every limit holds."
    if not point.converged:
        return "INFEASIBLE: the power flow does not converge."
    count = len(point.violations)
    return f"INFEASIBLE: {count:,} violation{'s' * (count != 1)}."
