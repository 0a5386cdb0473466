"""A point's conditions on the terminal: each one's figures, and the settings that differ."""

from collections.abc import Iterator, Mapping, Sequence

from jaxorpd.cli.terminal import aligned, figure, say, say_table, say_wrapped, width, with_unit
from jaxorpd.presentation.condition_text import binding, extremes, notable, states
from jaxorpd.problem.condition_results import WORST, ConditionResult, condition_results
from jaxorpd.problem.controls import Control
from jaxorpd.problem.point import Point
from jaxorpd.published.vectors.choices import as_text
from jaxorpd.support.text import shortened

_A_DAY = 24  # conditions; a longer table is cut
_MOST_NOTABLE = 12
_MOST_ROWS = 60  # of settings
_LONGEST_NAME = 24

Rows = list[list[str]]  # the first is the header
Copies = Mapping[str, Mapping[str, Control]]  # by control, and then by condition


def say_conditions(
    point: Point,
    units: Mapping[str, str],
    objectives: Sequence[str],
    elsewhere: str,
    brief: bool = False,
) -> None:
    """``objectives`` are those that matter, and ``elsewhere`` has the conditions left out."""
    if not (found := condition_results(point)):
        return
    is_cut = len(found) > (_MOST_NOTABLE if brief else _A_DAY)
    shown = notable(point, objectives[0], _MOST_NOTABLE) if is_cut else found
    state, extreme = states(point), extremes(point, objectives[0]) if is_cut else {}
    headings = {name: with_unit(name, units.get(name, "")) for name in found[0]["objectives"]}
    columns = {
        "condition": [_short(each["name"]) for each in shown],
        "weight": [f"{each['weight']:.3g}" for each in shown],
        "load": [f"{each['load_scale']:.4g}" for each in shown],
        **{h: [figure(e["objectives"][name], 5) for e in shown] for name, h in headings.items()},
        "worst pu (bus)": list(map(_voltage, shown)),
        "": [state[each["name"]] or extreme.get(each["name"], "") for each in shown],
    }
    if len({each["load_scale"] for each in found}) == 1:
        del columns["load"]
    spare = ["weight"] * (len({each["weight"] for each in found}) == 1) + ["load"]
    spare += [h for n, h in reversed(headings.items()) if {n, n + WORST}.isdisjoint(objectives)]
    for heading in spare:
        if not _fits([list(columns), *zip(*columns.values(), strict=True)]):
            columns.pop(heading, None)
    say("")
    say_table(list(columns), list(zip(*columns.values(), strict=True)))
    if is_cut:
        say_wrapped(
            f"These are {len(shown)} of {len(found):,} conditions, chosen from those that fail, "
            f"bind or are extreme. Every one is in {elsewhere}."
        )
    if point.feasible:
        say_wrapped(binding(point))


def _fits(rows: Sequence[Sequence[str]]) -> bool:
    return max(map(len, aligned(rows, left=0))) <= width()


def _short(name: str) -> str:
    return shortened(name, _LONGEST_NAME)


def _voltage(finding: ConditionResult) -> str:
    worst = finding.get("worst_voltage")
    return f"{worst['vm']:.4f} ({worst['bus']})" if worst else "-"


def say_settings_by_condition(copies: Copies, point: Point) -> None:
    """Every value if a screen holds them, and else each control's least and greatest."""
    conditions = list(next(iter(copies.values())))
    for header, *rows in _whole_tables(copies, conditions, point):
        if _fits([header, *rows]):
            say("Settings in each condition", style="bold")
            say_table(header, rows, left=len(header))
            return
    have = "control has" if len(copies) == 1 else "controls have"
    say_wrapped(
        f"{len(copies):,} {have} a value for each of {len(conditions):,} conditions. "
        "--json gives every value, and so does conditions.csv with --out."
    )
    groups = copies if len(copies) <= _MOST_ROWS / 2 else _by_kind(copies)
    rows = [_spread(name, list(own.values()), point) for name, own in groups.items()]
    say_table(["control", "unit", "least", "at", "greatest", "at"], rows, left=6)


def _whole_tables(copies: Copies, conditions: Sequence[str], point: Point) -> Iterator[Rows]:
    """A row for each control, or else for each condition."""
    if min(len(copies), len(conditions)) > _MOST_ROWS:
        return
    values = {
        name: [as_text(point.controls[control.name]) for control in own.values()]
        for name, own in copies.items()
    }
    labels = list(map(_short, conditions))
    if len(copies) <= _MOST_ROWS:
        rows = [[name, *values[name], *_facts(list(own.values()))] for name, own in copies.items()]
        header = ["control", *labels, "unit", "before", "range"]
        yield [header, *rows]
        yield [row[:-2] for row in (header, *rows)]
    if len(conditions) <= _MOST_ROWS:
        yield [["condition", *copies], *map(list, zip(labels, *values.values(), strict=True))]


def _facts(own: Sequence[Control]) -> list[str]:
    spans = {f"{each.lower:g} to {each.upper:g}" for each in own}
    return [own[0].unit, f"{own[0].initial:g}", spans.pop() if len(spans) == 1 else "varies"]


def _by_kind(copies: Copies) -> Copies:
    kinds: dict[str, dict[str, Control]] = {}
    for name, own in copies.items():
        kind = f"{name.partition(':')[0]}:*"
        kinds.setdefault(kind, {}).update({c.name: c for c in own.values()})
    return kinds


def _spread(name: str, own: Sequence[Control], point: Point) -> list[str]:
    row, values = [name, own[0].unit], {each.name: point.controls[each.name] for each in own}
    for pick in (min, max):
        at = pick(values, key=values.__getitem__)
        row += [as_text(values[at]), _short(at.removeprefix(f"{name}@"))]
    return row
