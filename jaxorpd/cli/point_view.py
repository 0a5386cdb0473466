"""One evaluated point on the terminal: its settings, its limits and what else is known of it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxorpd.cli.conditions_view import say_settings_by_condition
from jaxorpd.cli.terminal import aligned, say, say_table, say_wrapped, significant, width
from jaxorpd.presentation.condition_text import by_condition
from jaxorpd.presentation.labels import limit_label
from jaxorpd.presentation.tables import merged_violations, with_unit
from jaxorpd.presentation.verdict import is_qualified, verdict
from jaxorpd.problem.base import Problem
from jaxorpd.problem.condition_results import in_conditions
from jaxorpd.problem.controls import Control
from jaxorpd.problem.point import SWITCHES, Point, Violation, unenforced
from jaxorpd.problem.study import Study
from jaxorpd.published.vectors.choices import as_text
from jaxorpd.support.text import counted, listed

_MOST_IN_A_TABLE = 30  # controls; more are packed side by side
_MOST_PACKED = 1000  # controls; more are only counted
_MOST_SWITCHES_IN_A_ROW = 3
_MOST_APART = 20  # violations; of more, each limit is shown once, in its worst condition
_INDENT = "  "


def say_study(problem: Problem) -> None:
    title, summary = (problem.title, problem.summary) if isinstance(problem, Study) else ("", ())
    say_wrapped(f"{problem.name}: {title}" if title else problem.name, "bold")
    for line in summary:
        say_wrapped(line, indent=_INDENT)


def say_settings(problem: Problem, point: Point, before: Point) -> None:
    """Print the settings with every digit, so that evaluating them gives the same figures."""
    controls = problem.shown_controls
    if problem.radial and problem.radial.count > _MOST_SWITCHES_IN_A_ROW:
        say_wrapped(f"Open switches: {as_text(point.controls[SWITCHES])}")
        say_wrapped(f"Open before: {as_text(before.controls[SWITCHES])}")
        controls = controls[:-1]
    shared = {control.name: control for control in controls}
    per_condition = {
        control: {condition: shared.pop(name) for condition, name in names.items()}
        for control, names in by_condition(shared, point).items()
    }
    if per_condition:
        say_settings_by_condition(per_condition, point)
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
        span = counted(len(control.choices), "choice")
        if isinstance(value, tuple):  # The open switches, whose choices are not always listed.
            span = span if len(control.choices) > 1 else ""
            return [control.name, as_text(value), "open", as_text(before), span, ""]
        return [control.name, as_text(value), "", "", span, ""]  # A new unit had no bus before.
    span = f"{control.lower:g} to {control.upper:g}"
    span += f" by {control.step:g}" if control.step else ""
    edges = {control.lower: "at min", control.upper: "at max"}
    edge = edges.get(value, "") if len(edges) > 1 else ""
    return [control.name, as_text(value), control.unit, f"{before:g}", span, edge]


def _say_packed(controls: Sequence[Control], point: Point) -> None:
    groups: dict[str, list[list[str]]] = {}
    for control in controls:
        heading = with_unit(control.parts.prefix, control.unit)
        groups.setdefault(heading, []).append([control.name, as_text(point.controls[control.name])])
    if len(groups) > len(controls) / 4:  # Each new unit of a feeder would be a group by itself.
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
    """Print the verdict, and then the violations: up to ``most`` of them, or every one."""
    reported = unenforced(point)
    colour = "red" if not point.feasible else "yellow" if is_qualified(point) else "green"
    say_wrapped(verdict(point), f"bold {colour}")
    _say_violations(problem, point.violations, most)
    if reported:
        say("Violated, but only reported and not enforced:", style="yellow")
        _say_violations(problem, reported, most)


def _say_violations(problem: Problem, violations: Sequence[Violation], most: int | None) -> None:
    units = {control.name: control.unit for control in problem.controls}
    counts = merged_violations(violations, _MOST_APART)
    shown = list(counts or violations)
    if most is not None and len(shown) > most:
        # A merged violation takes two lines.
        shown = _worst_of_each_kind(shown)[: most // 2 if counts else most]
    for violation in shown:
        where = _in_condition(violation.condition)
        if counts.get(violation, 1) > 1:
            where += f" (the worst of {counts[violation]:,} conditions)"
        say_wrapped(_sentence(violation, units) + where, indent=_INDENT)
    if len(shown) < len(violations):
        say(f"{_INDENT}and {len(violations) - len(shown):,} more; --json lists every one")


def _in_condition(name: str | None) -> str:
    return f", in condition {name}" if name else ""


def _worst_of_each_kind(violations: Sequence[Violation]) -> list[Violation]:
    """Sort violations: each kind's worst, then each kind's second worst, and so on."""
    ranks: Counter[str] = Counter()
    ranked = []
    for violation in sorted(violations, key=lambda each: -abs(each.value - each.limit)):
        ranks[violation.what] += 1
        ranked.append((ranks[violation.what], violation))
    return [violation for _, violation in sorted(ranked, key=lambda pair: pair[0])]


def _sentence(violation: Violation, units: Mapping[str, str]) -> str:
    kind, _, side = violation.what.rpartition("_")
    if kind == "control":
        subject, unit = str(violation.where), units.get(str(violation.where), "")
        value = f"{violation.value:.12g}"
    elif label := limit_label(violation.what):
        subject, unit = label.subject.format(violation.where), label.unit
        value = significant(violation.value)
        # A generator that goes by its element's name is not "at bus ...".
        if kind in ("pg", "qg") and isinstance(violation.where, str):
            subject = f"{kind[0].upper()} of {violation.where}"
    else:
        return f"{violation.where}: {violation.what.replace('_', ' ')}"
    relations = {"min": "below its minimum of", "grid": "off its steps; the nearest is"}
    relation = relations.get(side, "above its maximum of")
    return f"{subject} is {f'{value} {unit}'.strip()}, {relation} {violation.limit:g}"


def say_details(point: Point, units: Mapping[str, str]) -> None:
    if weakest := point.details.get("weakest_bus"):
        say_wrapped(
            f"Weakest bus: {weakest['bus']}, with L-index {weakest['lindex']:.4f} at "
            f"{weakest['vm']:.4f} pu{_in_condition(weakest.get('condition'))}."
        )
    if switched := point.details.get("switched"):
        voltages = (
            f"bus {each['bus']} at {each['vm']:.4f} pu"
            + (f" in condition {each['condition']}" if "condition" in each else "")
            for each in switched
        )
        say_wrapped(f"At a Q limit, and so off the set-point: {listed(voltages, 8)}.")
    if "nominal_loss" in point.details:
        for line in _feeder_details(point.details, units):
            say_wrapped(line)
    if opendss := point.details.get("opendss"):
        say_wrapped(_comparison_with_opendss(opendss))


def _feeder_details(details: Mapping[str, Any], units: Mapping[str, str]) -> Iterator[str]:
    yield f"Voltages: {details['vm_min']:.4f} to {details['vm_max']:.4f} pu."
    yield (
        f"Worst unbalance: {significant(details['unbalance'], 3)} %. "
        f"Worst line loading: {significant(details['loading'], 3)} %."
    )
    load = ", at the file's own load" if "conditions" in details else ""
    yield f"Loss under the nominal weather{load}: {significant(details['nominal_loss'])} kW."
    spread = [
        f"{name} {significant(deviation, 3)} {units.get(name, '')}".strip()
        for name, deviation in details["spread"].items()
        if deviation > 1e-9
    ]
    if spread:
        yield f"Spread over the weather (standard deviation): {', '.join(spread)}."
    yield f"Probability of a voltage violation: {100 * details['violation_probability']:.3g} %."


def _comparison_with_opendss(check: Mapping[str, Any]) -> str:
    conditions = check.get("conditions", {})
    if not check["converged"]:
        failed = [name for name, each in conditions.items() if not each["converged"]]
        return f"OpenDSS does not converge on this plan{in_conditions(failed)}."
    if "loss" not in check:
        return "OpenDSS converges on this plan."
    taps = "" if check["same_taps"] else " Its regulators end on other taps."
    loss = f": loss {significant(check['loss'])} kW, a difference of"
    if conditions:
        loss = f" in {counted(len(conditions), 'condition')}: losses differ by at most"
    return (
        f"Solved again in OpenDSS{loss} {abs(check['loss_difference']):.1e} kW, and at most "
        f"{check['vm_difference']:.1e} pu in any voltage.{taps}"
    )
