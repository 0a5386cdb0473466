"""What is said of a point's conditions, in the same words on the terminal and in a report."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from jaxorpd.problem.condition_results import (
    WORST,
    ConditionResult,
    Element,
    condition_results,
    in_conditions,
)
from jaxorpd.problem.names import ControlName
from jaxorpd.problem.point import Point
from jaxorpd.support.text import counted, listed

_MOST_LISTED, _MOST_NOTABLE = 24, 12  # conditions in a whole table, and in one that is cut
_MOST_NAMED, _MOST_LIMITS = 5, 4  # in the sentence on binding conditions
_ROUND_OFF = 1e-9


def by_condition(names: Iterable[str], point: Point) -> dict[str, dict[str, str]]:
    """The controls that have a value for each condition: ``{"vg:1": {"peak": "vg:1@peak"}}``."""
    conditions = {each["name"] for each in condition_results(point)}
    grouped: dict[str, dict[str, str]] = {}
    for name in names:
        parts = ControlName.parse(name)
        if parts.condition in conditions:
            grouped.setdefault(parts.shared, {})[parts.condition] = name
    return grouped


def averaging(point: Point) -> str:
    """A sentence on how the objectives combine the conditions."""
    conditions = condition_results(point)
    weighted = [each["name"] for each in conditions if each["weight"]]
    averaged = conditions[0]["objectives"]
    others = [name for name in point.objectives if name.removesuffix(WORST) not in averaged]
    subject = f"Except for {listed(others)}, the objectives" if others else "The objectives"
    if len(weighted) == 1:
        return f"{subject} are those of {weighted[0]}, the only condition with a weight."
    which = "conditions with a weight" if len(weighted) < len(conditions) else "conditions"
    worst = [name for name in point.objectives if name.endswith(WORST) and name not in others]
    largest = f"; {listed(worst)} is the largest" if worst else ""
    return f"{subject} are weighted means over the {len(weighted):,} {which}{largest}."


def binding(point: Point) -> str:
    """A sentence on which conditions have a limit that is just met, and which limits those are."""
    conditions = condition_results(point)
    tight = [each for each in conditions if each["binds"]]
    if not tight:
        return "No condition binds: none has a limit that is just met."
    verb = "binds" if len(tight) == 1 else "bind"
    count = f"{len(tight):,} of {len(conditions):,} conditions {verb}"
    if len(tight) <= _MOST_NAMED:
        phrases = (f"{each['name']}, on {limits_text(each['binds'])}" for each in tight)
        return f"{count}: {'; '.join(phrases)}."
    names: dict[str, list[str]] = defaultdict(list)
    for each in tight:
        for limit in each["binds"]:
            names[limits_text([limit])].append(each["name"])
    commonest = sorted(names, key=lambda limit: -len(names[limit]))[:_MOST_LIMITS]
    limits = "; ".join(limit + in_conditions(names[limit], 3) for limit in commonest)
    if len(names) > len(commonest):
        return f"{count}, on {len(names):,} limits. The commonest are {limits}."
    return f"{count}, on {limits}."


def limits_text(limits: Sequence[Element]) -> str:
    """A phrase that lists limits, such as "vm_max at 9, 12 and qg_min at 1"."""
    places: dict[str, list[str]] = defaultdict(list)
    for each in limits:
        places[each["what"]].append(str(each["where"]))
    return " and ".join(f"{what} at {listed(at, _MOST_LIMITS)}" for what, at in places.items())


def states(point: Point) -> dict[str, str]:
    """A word or two on whether each condition fails or binds. Empty if it does neither."""
    broken = Counter(each.condition for each in point.violations)

    def state(condition: ConditionResult) -> str:
        if not condition["converged"]:
            return "does not converge"
        if count := broken[condition["name"]]:
            return counted(count, "violation")
        if not condition["feasible"]:
            return "infeasible"
        return "binds" if condition["binds"] else ""

    return {each["name"]: state(each) for each in condition_results(point)}


def extremes(point: Point, objective: str) -> dict[str, str]:
    """The conditions that are extreme, each with the first reason, such as "lowest voltage"."""
    base = objective.removesuffix(WORST)
    solved = [each for each in condition_results(point) if each["converged"]]
    costs = {e["name"]: cost for e in solved if (cost := e["objectives"].get(base)) is not None}
    low = {e["name"]: e["lowest_voltage"]["vm"] for e in solved if "lowest_voltage" in e}
    high = {e["name"]: e["highest_voltage"]["vm"] for e in solved if "highest_voltage" in e}
    reasons: dict[str, str] = {}
    for words, pick, values in (
        (f"most {base}", max, costs),
        (f"least {base}", min, costs),
        ("lowest voltage", min, low),
        ("highest voltage", max, high),
    ):
        if values and max(values.values()) - min(values.values()) > _ROUND_OFF:
            reasons.setdefault(pick(values, key=values.__getitem__), words)
    return reasons


def notable(point: Point, objective: str, brief: bool = False) -> list[ConditionResult]:
    """The conditions to list: all if they are few, or else extreme, failing and binding ones."""
    conditions = condition_results(point)
    if len(conditions) <= (_MOST_NOTABLE if brief else _MOST_LISTED):
        return conditions
    broken = Counter(each.condition for each in point.violations)
    violated = sorted(filter(None, broken), key=lambda name: -broken[name])
    unsolved = [each["name"] for each in conditions if not each["converged"]]
    tight = sorted((each for each in conditions if each["binds"]), key=lambda e: -len(e["binds"]))
    ranked = list(extremes(point, objective))
    if len({each["weight"] for each in conditions}) > 1:
        ranked.append(heaviest(point))
    ranked += [name for pair in zip_longest(unsolved, violated) for name in pair if name]
    ranked += [each["name"] for each in tight]
    chosen = set(list(dict.fromkeys(ranked))[:_MOST_NOTABLE])
    return [each for each in conditions if each["name"] in chosen]


def heaviest(point: Point) -> str:
    """The first condition with the largest weight. Voltage profiles and maps show this one."""
    return max(condition_results(point), key=lambda each: each["weight"])["name"]
