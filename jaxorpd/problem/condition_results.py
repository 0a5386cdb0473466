"""What a point says of each condition, in its details and as a table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

from jaxorpd.problem.point import Point, Violation
from jaxorpd.support.text import listed, plural

WORST = "_worst"  # ends the name of an objective that is its largest value, instead of the mean
MOST_CONDITION_RESULTS = 50_000  # over all points of one call; each takes some hundred bytes


class Element(TypedDict):
    what: str
    where: str | int


class Voltage(TypedDict):
    bus: str | int
    vm: float  # pu


class ConditionResult(TypedDict):
    """A point in one condition. The figures are missing if its power flow does not converge."""

    name: str
    weight: float  # its share in the objectives
    load_scale: float
    gen_scale: NotRequired[float]
    out: NotRequired[list[str]]
    follows: NotRequired[str]  # whose values it takes for the controls that are not shared
    converged: bool
    feasible: bool  # its own limits hold
    objectives: dict[str, float | None]
    lowest_voltage: NotRequired[Voltage]
    highest_voltage: NotRequired[Voltage]
    worst_voltage: NotRequired[Voltage]  # nearest to a limit, or farthest beyond one
    binds: list[Element]  # the limits that it just meets


def condition_results(point: Point) -> list[ConditionResult]:
    """The point's result in each condition; none for a study without conditions."""
    return point.details.get("conditions", [])


def without_condition_results(point: Point) -> Point:
    return replace(point, details={k: v for k, v in point.details.items() if k != "conditions"})


def diverged(point: Point) -> list[str]:
    return [each["name"] for each in condition_results(point) if not each["converged"]]


def conditions_table(
    found: Sequence[ConditionResult], controls: Mapping[str, Sequence[float]] | None = None
) -> dict[str, list[Any]]:
    """A row for each condition. ``controls`` are those that have a value for each."""
    rows = [_row(each) for each in found]
    headings = dict.fromkeys(heading for row in rows for heading in row)
    table = {heading: [row.get(heading) for row in rows] for heading in headings}
    filled = {k: cells for k, cells in table.items() if any(cell is not None for cell in cells)}
    return filled | {name: list(values) for name, values in (controls or {}).items()}


def _row(result: ConditionResult) -> dict[str, Any]:
    fields: dict[str, Any] = dict(result)
    row: dict[str, Any] = {"condition": result["name"]}
    row |= {key: fields.get(key) for key in ("weight", "load_scale", "gen_scale", "follows")}
    row["out"] = "; ".join(result.get("out", ())) or None
    row |= {key: fields[key] for key in ("converged", "feasible")} | result["objectives"]
    for which in ("lowest", "highest", "worst"):
        voltage = fields.get(f"{which}_voltage", {})
        row |= {f"{which}_vm": voltage.get("vm"), f"{which}_vm_bus": voltage.get("bus")}
    binds = "; ".join(f"{each['what']} at {each['where']}" for each in result["binds"])
    return row | {"binds": binds}


def in_conditions(names: Sequence[str], most: int = 5) -> str:
    """A phrase such as " in condition peak", or nothing if there are no names."""
    return f" in {plural('condition', len(names))} {listed(names, most)}" if names else ""


def worst_of_each_limit(violations: Iterable[Violation]) -> dict[Violation, int]:
    """Each limit's violation in the condition where it is worst, and in how many it has one."""
    groups: dict[tuple[str, str | int], list[Violation]] = defaultdict(list)
    for each in violations:
        groups[each.what, each.where].append(each)
    return {max(own, key=lambda v: abs(v.value - v.limit)): len(own) for own in groups.values()}
