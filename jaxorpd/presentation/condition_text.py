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
from jaxorpd.problem.point import Point
from jaxorpd.support.text import listed

_MOST_NAMED, _MOST_LIMITS = 5, 4
_ROUND_OFF = 1e-9


def by_condition(names: Iterable[str], point: Point) -> dict[str, dict[str, str]]:
    """The controls that have a value for each condition: ``{"vg:1": {"peak": "vg:1@peak"}}``."""
    conditions = {each["name"] for each in condition_results(point)}
    found: dict[str, dict[str, str]] = {}
    for name in names:
        control, _, condition = name.partition("@")
        if condition in conditions:
            found.setdefault(control, {})[condition] = name
    return found


def averaging(point: Point) -> str:
    """What the objectives are, in a study with conditions."""
    found = condition_results(point)
    weighted = [each["name"] for each in found if each["weight"]]
    others = [n for n in point.objectives if n.removesuffix(WORST) not in found[0]["objectives"]]
    subject = f"Except for {listed(others)}, the objectives" if others else "The objectives"
    if len(weighted) == 1:
        return f"{subject} are those of {weighted[0]}, the only condition with a weight."
    which = f"the {len(weighted):,} conditions" + " with a weight" * (len(weighted) < len(found))
    worst = [name for name in point.objectives if name.endswith(WORST) and name not in others]
    largest = f"; {listed(worst)} is the largest" * bool(worst)
    return f"{subject} are weighted means over {which}{largest}."


def binding(point: Point) -> str:
    """Which conditions have a limit that is just met, and which limits those are."""
    found = condition_results(point)
    tight = [each for each in found if each["binds"]]
    if not tight:
        return "No condition binds: none has a limit that is just met."
    count = f"{len(tight):,} of {len(found):,} conditions bind{'s' * (len(tight) == 1)}"
    if len(tight) <= _MOST_NAMED:
        own = (f"{each['name']}, on {limits_text(each['binds'])}" for each in tight)
        return f"{count}: {'; '.join(own)}."
    names: dict[str, list[str]] = defaultdict(list)
    for each in tight:
        for limit in each["binds"]:
            names[limits_text([limit])].append(each["name"])
    commonest = sorted(names, key=lambda limit: -len(names[limit]))[:_MOST_LIMITS]
    limits = "; ".join(limit + in_conditions(names[limit], 3) for limit in commonest)
    if len(names) > len(commonest):
        return f"{count}, on {len(names):,} limits. The commonest are {limits}."
    return f"{count}, on {limits}."


def limits_text(limits: Sequence[Element], most: int = _MOST_LIMITS) -> str:
    """Such as "vm_max at 9, 12 and qg_min at 1"."""
    places: dict[str, list[str]] = defaultdict(list)
    for each in limits:
        places[each["what"]].append(str(each["where"]))
    return " and ".join(f"{what} at {listed(at, most)}" for what, at in places.items())


def states(point: Point) -> dict[str, str]:
    """By condition: whether it fails or binds. Empty for one that does neither."""
    broken = Counter(each.condition for each in point.violations)

    def state(finding: ConditionResult) -> str:
        if not finding["converged"]:
            return "does not converge"
        if count := broken[finding["name"]]:
            return f"{count:,} violation{'s' * (count != 1)}"
        return "binds" * bool(finding["binds"]) if finding["feasible"] else "infeasible"

    return {each["name"]: state(each) for each in condition_results(point)}


def extremes(point: Point, objective: str) -> dict[str, str]:
    """By condition, the first way in which it is the most extreme of all."""
    part = objective.removesuffix(WORST)
    solved = [each for each in condition_results(point) if each["converged"]]
    costs = {e["name"]: cost for e in solved if (cost := e["objectives"].get(part)) is not None}
    low = {e["name"]: e["lowest_voltage"]["vm"] for e in solved if "lowest_voltage" in e}
    high = {e["name"]: e["highest_voltage"]["vm"] for e in solved if "highest_voltage" in e}
    found: dict[str, str] = {}
    for words, pick, values in (
        (f"most {part}", max, costs),
        (f"least {part}", min, costs),
        ("lowest voltage", min, low),
        ("highest voltage", max, high),
    ):
        if values and max(values.values()) - min(values.values()) > _ROUND_OFF:
            found.setdefault(pick(values, key=values.__getitem__), words)
    return found


def notable(point: Point, objective: str, most: int) -> list[ConditionResult]:
    """So many in their own order: the extreme ones, then those that fail, then those that bind."""
    found = condition_results(point)
    broken = Counter(each.condition for each in point.violations)
    violated = sorted(filter(None, broken), key=lambda name: -broken[name])
    unsolved = [each["name"] for each in found if not each["converged"]]
    tight = sorted((each for each in found if each["binds"]), key=lambda e: -len(e["binds"]))
    ranked = [
        *extremes(point, objective),
        *[heaviest(point)] * (len({each["weight"] for each in found}) > 1),
        *(name for pair in zip_longest(unsolved, violated) for name in pair if name),
        *(each["name"] for each in tight),
    ]
    chosen = set(list(dict.fromkeys(ranked))[:most])
    return [each for each in found if each["name"] in chosen]


def heaviest(point: Point) -> str:
    """The first condition of the largest weight, whose voltages a profile has."""
    return max(condition_results(point), key=lambda each: each["weight"])["name"]
