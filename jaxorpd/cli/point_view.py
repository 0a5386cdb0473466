"""One evaluated point on the terminal: its settings, its limits and what else is known of it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxorpd.cli.conditions_view import say_settings_by_condition
from jaxorpd.cli.terminal import aligned, figure, say, say_table, say_wrapped, width, with_unit
from jaxorpd.grid.case import some
from jaxorpd.presentation.condition_text import by_condition
from jaxorpd.presentation.labels import limit_label
from jaxorpd.presentation.verdict import is_qualified, verdict
from jaxorpd.problem.base import Problem
from jaxorpd.problem.condition_results import in_conditions, worst_of_each_limit
from jaxorpd.problem.controls import Control
from jaxorpd.problem.point import SWITCHES, Point, Violation, unenforced
from jaxorpd.published.vectors.choices import as_text

_MOST_IN_A_TABLE = 30  # controls; more are packed side by side
_MOST_PACKED = 1000
_MOST_SWITCHES_IN_A_ROW = 3
_MOST_APART = 20  # violations; of more, each limit is shown once, in its worst condition
_INDENT = "  "
# What each limit is called at an element, and its unit.


def change(before: float | None, after: float | None) -> str:
    """In percent of the first."""
    if not before or after is None:
        return ""
    percent = 100 * (after - before) / abs(before)
    return f"{round(percent, 3) + 0:+.{3 if abs(percent) < 1 else 1}f} %"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def say_study(problem: Problem) -> None:
    title = getattr(problem, "title", "")
    say_wrapped(f"{problem.name}: {title}" if title else problem.name, "bold")
    for line in getattr(problem, "summary", ()):
        say_wrapped(line, indent=_INDENT)


def say_settings(problem: Problem, point: Point, before: Point) -> None:
    """Every digit that was evaluated, so that the figures can be had again from the screen."""
    controls = problem.shown_controls
    if problem.radial and problem.radial.count > _MOST_SWITCHES_IN_A_ROW:
        say_wrapped(f"Open switches: {as_text(point.controls[SWITCHES])}")
        say_wrapped(f"Open before: {as_text(before.controls[SWITCHES])}")
        controls = controls[:-1]
    shared = {control.name: control for control in controls}
    copies = {
        control: {condition: shared.pop(name) for condition, name in names.items()}
        for control, names in by_condition(shared, point).items()
    }
    if copies:
        say_settings_by_condition(copies, point)
        if shared:
            say("", "Settings in all conditions", style="bold")
    if shared:
        _say_shared(list(shared.values()), point, before)


def _say_shared(controls: Sequence[Control], point: Point, before: Point) -> None:
    if len(controls) > _MOST_PACKED:
        changed = sum(point.controls[c.name] != before.controls[c.name] for c in controls)
        say(f"{changed:,} of {len(controls):,} controls change. --json and --out give each one.")
    elif len(controls) > _MOST_IN_A_TABLE:
        _say_packed(controls, point)
    else:
        rows = [_setting_row(c, point.controls[c.name], before.controls[c.name]) for c in controls]
        say_table(["control", "setting", "unit", "before", "range", ""], rows, left=6)


def _setting_row(control: Control, value: Any, before: Any) -> list[str]:
    if control.choices:
        span, is_listed = counted(len(control.choices), "choice"), len(control.choices) > 1
        if isinstance(value, tuple):
            return [control.name, as_text(value), "open", as_text(before), span * is_listed, ""]
        return [control.name, as_text(value), "", "", span, ""]  # a new device had no bus before
    span = f"{control.lower:g} to {control.upper:g}"
    span += f" by {control.step:g}" if control.step else ""
    edges = {control.lower: "at min", control.upper: "at max"}
    edge = edges.get(value, "") if len(edges) > 1 else ""
    return [control.name, as_text(value), control.unit, f"{before:g}", span, edge]


def _say_packed(controls: Sequence[Control], point: Point) -> None:
    groups: dict[str, list[list[str]]] = {}
    for control in controls:
        heading = with_unit(control.name.partition(":")[0], control.unit)
        groups.setdefault(heading, []).append([control.name, as_text(point.controls[control.name])])
    if len(groups) > len(controls) / 4:  # a feeder's devices: each would be a group of its own
        rows = [[with_unit(c.name, c.unit), as_text(point.controls[c.name])] for c in controls]
        groups = {"": rows}
    for heading, rows in groups.items():
        cells = aligned(rows, left=2)
        room = max(map(len, cells)) + 3
        across = max((width() + 1) // room, 1)
        say(f"Settings of {heading}" if heading else "Settings", style="bold")
        lines = (cells[first : first + across] for first in range(0, len(cells), across))
        say(*(_INDENT + "".join(cell.ljust(room) for cell in line).rstrip() for line in lines))


def say_limits(problem: Problem, point: Point, most: int | None = None) -> None:
    """The verdict, then the violations: up to ``most`` of them, or every one."""
    reported = unenforced(point)
    colour = "red" if not point.feasible else "yellow" if is_qualified(point) else "green"
    say_wrapped(verdict(point), f"bold {colour}")
    _say_violations(problem, point.violations, most)
    if reported:
        say("Violated, but only reported and not enforced:", style="yellow")
        _say_violations(problem, reported, most)


def _say_violations(problem: Problem, violations: Sequence[Violation], most: int | None) -> None:
    units = {control.name: control.unit for control in problem.controls}
    is_long = len(violations) > _MOST_APART and any(each.condition for each in violations)
    counts = worst_of_each_limit(violations) if is_long else {}
    shown = list(counts or violations)
    if most is not None and len(shown) > most:
        shown = _worst_of_each_kind(shown)[: most // 2 if counts else most]  # of two lines each
    for violation in shown:
        where, count = _in_condition(violation.condition), counts.get(violation, 1)
        where += f" (the worst of {count:,} conditions)" * (count > 1)
        say_wrapped(_sentence(violation, units) + where, indent=_INDENT)
    if len(shown) < len(violations):
        say(f"{_INDENT}and {len(violations) - len(shown):,} more; --json lists every one")


def _in_condition(name: str | None) -> str:
    return f", in condition {name}" if name else ""


def _worst_of_each_kind(violations: Sequence[Violation]) -> list[Violation]:
    """Each kind's worst, then each kind's second worst, and so on."""
    seen: Counter[str] = Counter()
    ranked = []
    for violation in sorted(violations, key=lambda each: -abs(each.value - each.limit)):
        seen[violation.what] += 1
        ranked.append((seen[violation.what], violation))
    return [violation for _, violation in sorted(ranked, key=lambda pair: pair[0])]


def _sentence(violation: Violation, units: Mapping[str, str]) -> str:
    kind, _, side = violation.what.partition("_")
    if kind == "control":
        subject, unit = str(violation.where), units.get(str(violation.where), "")
        value = f"{violation.value:.12g}"
    elif label := limit_label(violation.what):
        subject, unit = label.subject.format(violation.where), label.unit
        value = figure(violation.value)
        if kind in ("pg", "qg") and isinstance(violation.where, str):  # an element, not its bus
            subject = f"{kind[0].upper()} of {violation.where}"
    else:
        return f"{violation.where}: {violation.what.replace('_', ' ')}"
    relations = {"min": "below its minimum of", "grid": "off its steps; the nearest is"}
    relation = relations.get(side, "above its maximum of")
    return f"{subject} is {f'{value} {unit}'.strip()}, {relation} {violation.limit:g}"


def say_details(point: Point, units: Mapping[str, str]) -> None:
    for line in _details(point.details, units):
        say_wrapped(line)


def _details(details: Mapping[str, Any], units: Mapping[str, str]) -> Iterator[str]:
    if weakest := details.get("weakest_bus"):
        yield (
            f"Weakest bus: {weakest['bus']}, "
            f"with L-index {weakest['lindex']:.4f} at {weakest['vm']:.4f} pu"
            f"{_in_condition(weakest.get('condition'))}."
        )
    if switched := details.get("switched"):
        voltages = some(
            f"bus {each['bus']} at {each['vm']:.4f} pu"
            + (f" in condition {each['condition']}" if "condition" in each else "")
            for each in switched
        )
        yield f"At a Q limit, and so off the set-point: {voltages}."
    if "nominal_loss" in details:
        yield from _feeder_details(details, units)
    if oracle := details.get("opendss"):
        yield _comparison_with_opendss(oracle)


def _feeder_details(details: Mapping[str, Any], units: Mapping[str, str]) -> Iterator[str]:
    yield f"Voltages: {details['vm_min']:.4f} to {details['vm_max']:.4f} pu."
    yield (
        f"Worst unbalance: {figure(details['unbalance'], 3)} %. "
        f"Worst line loading: {figure(details['loading'], 3)} %."
    )
    load = ", at the file's own load" * ("conditions" in details)
    yield f"Loss under the nominal weather{load}: {figure(details['nominal_loss'])} kW."
    spread = [
        f"{name} {figure(deviation, 3)} {units.get(name, '')}".strip()
        for name, deviation in details["spread"].items()
        if deviation > 1e-9
    ]
    if spread:
        yield f"Spread over the weather (standard deviation): {', '.join(spread)}."
    yield f"Probability of a voltage violation: {100 * details['violation_probability']:.3g} %."


def _comparison_with_opendss(oracle: Mapping[str, Any]) -> str:
    if not oracle["converged"]:
        failed = [
            name for name, own in oracle.get("conditions", {}).items() if not own["converged"]
        ]
        return f"OpenDSS does not converge on this plan{in_conditions(failed)}."
    if "loss" not in oracle:
        return "OpenDSS converges on this plan."
    taps = "" if oracle["same_taps"] else " Its regulators end on other taps."
    found = f": loss {figure(oracle['loss'])} kW, a difference of"
    if count := len(oracle.get("conditions", ())):
        found = f" in {count:,} condition{'s' * (count > 1)}: losses differ by at most"
    return (
        f"Solved again in OpenDSS{found} "
        f"{abs(oracle['loss_difference']):.1e} kW, and at most {oracle['vm_difference']:.1e} pu "
        f"in any voltage.{taps}"
    )
