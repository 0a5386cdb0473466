"""A point's conditions on the terminal: each one's figures, and the settings that differ."""

from collections.abc import Iterator, Mapping, Sequence

from jaxorpd.cli.terminal import aligned, say, say_table, say_wrapped, significant, width
from jaxorpd.presentation.condition_text import binding, extremes, notable, states
from jaxorpd.presentation.tables import with_unit
from jaxorpd.problem.condition_results import WORST, ConditionResult, condition_results
from jaxorpd.problem.controls import Control
from jaxorpd.problem.names import ControlName
from jaxorpd.problem.point import Point
from jaxorpd.published.vectors.choices import as_text
from jaxorpd.support.text import shortened

_MOST_ROWS = 60  # of settings
_LONGEST_NAME = 24  # characters

Rows = list[list[str]]  # the first is the header
PerCondition = Mapping[str, Mapping[str, Control]]  # by control, and then by condition


def say_conditions(
    point: Point,
    units: Mapping[str, str],
    objectives: Sequence[str],
    elsewhere: str,
    brief: bool = False,
) -> None:
    """Print a row for each notable condition. ``elsewhere`` says where to find the others."""
    if not (conditions := condition_results(point)):
        return
    shown = notable(point, objectives[0], brief)
    is_cut = len(shown) < len(conditions)
    state = states(point)
    extreme = extremes(point, objectives[0]) if is_cut else {}
    headings = {name: with_unit(name, units.get(name, "")) for name in conditions[0]["objectives"]}
    columns = {
        "condition": [_short(each["name"]) for each in shown],
        "weight": [f"{each['weight']:.3g}" for each in shown],
        "load": [f"{each['load_scale']:.4g}" for each in shown],
        **{h: [significant(e["objectives"][n], 5) for e in shown] for n, h in headings.items()},
        "worst pu (bus)": list(map(_voltage, shown)),
        "": [state[each["name"]] or extreme.get(each["name"], "") for each in shown],
    }
    if len({each["load_scale"] for each in conditions}) == 1:
        del columns["load"]
    # While the table is too wide, columns are dropped in this order. ``objectives`` always stay.
    optional = ["weight", "load"] if len({each["weight"] for each in conditions}) == 1 else ["load"]
    optional += [h for n, h in reversed(headings.items()) if {n, n + WORST}.isdisjoint(objectives)]
    for heading in optional:
        if not _fits([list(columns), *zip(*columns.values(), strict=True)]):
            columns.pop(heading, None)
    say("")
    say_table(list(columns), list(zip(*columns.values(), strict=True)))
    if is_cut:
        say_wrapped(
            f"These are {len(shown)} of {len(conditions):,} conditions, chosen from those that "
            f"fail, bind or are extreme. Every one is in {elsewhere}."
        )
    if point.feasible:
        say_wrapped(binding(point))


def _fits(rows: Sequence[Sequence[str]]) -> bool:
    return max(map(len, aligned(rows, left=0))) <= width()


def _short(name: str) -> str:
    return shortened(name, _LONGEST_NAME)


def _voltage(condition: ConditionResult) -> str:
    worst = condition.get("worst_voltage")
    return f"{worst['vm']:.4f} ({worst['bus']})" if worst else "-"


def say_settings_by_condition(controls: PerCondition, point: Point) -> None:
    """Print every value if a screen holds them, or else each control's least and greatest."""
    conditions = list(next(iter(controls.values())))
    for header, *rows in _layouts(controls, conditions, point):
        if _fits([header, *rows]):
            say("Settings in each condition", style="bold")
            say_table(header, rows, left=len(header))
            return
    have = "control has" if len(controls) == 1 else "controls have"
    say_wrapped(
        f"{len(controls):,} {have} a value for each of {len(conditions):,} conditions. "
        "--json gives every value, and so does conditions.csv with --out."
    )
    groups = controls if len(controls) <= _MOST_ROWS / 2 else _by_kind(controls)
    rows = [_least_and_greatest(name, list(each.values()), point) for name, each in groups.items()]
    say_table(["control", "unit", "least", "at", "greatest", "at"], rows, left=6)


def _layouts(controls: PerCondition, conditions: Sequence[str], point: Point) -> Iterator[Rows]:
    """The tables to try: a row for each control, with and without its range, or each condition."""
    if min(len(controls), len(conditions)) > _MOST_ROWS:
        return
    values = {
        name: [as_text(point.controls[control.name]) for control in group.values()]
        for name, group in controls.items()
    }
    labels = list(map(_short, conditions))
    if len(controls) <= _MOST_ROWS:
        rows = [[n, *values[n], *_unit_and_range(list(controls[n].values()))] for n in controls]
        header = ["control", *labels, "unit", "before", "range"]
        yield [header, *rows]
        yield [row[:-2] for row in (header, *rows)]
    if len(conditions) <= _MOST_ROWS:
        yield [["condition", *controls], *map(list, zip(labels, *values.values(), strict=True))]


def _unit_and_range(group: Sequence[Control]) -> list[str]:
    spans = {f"{each.lower:g} to {each.upper:g}" for each in group}
    return [group[0].unit, f"{group[0].initial:g}", spans.pop() if len(spans) == 1 else "varies"]


def _by_kind(controls: PerCondition) -> PerCondition:
    kinds: dict[str, dict[str, Control]] = {}
    for name, group in controls.items():
        kind = str(ControlName(ControlName.parse(name).prefix, "*"))
        kinds.setdefault(kind, {}).update({c.name: c for c in group.values()})
    return kinds


def _least_and_greatest(name: str, group: Sequence[Control], point: Point) -> list[str]:
    row = [name, group[0].unit]
    for pick in (min, max):
        control = pick(group, key=lambda each: point.controls[each.name])
        at = control.parts.condition if control.parts.shared == name else control.name
        row += [as_text(point.controls[control.name]), _short(at)]
    return row
