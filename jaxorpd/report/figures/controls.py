"""The controls within their ranges, with the new units' sites and the switches if any."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxorpd.presentation.condition_text import by_condition
from jaxorpd.problem.names import ControlName
from jaxorpd.problem.point import SWITCHES, Point
from jaxorpd.report.content import Axis, Chart, Layer, Panel, Rule, Series, Style
from jaxorpd.report.figures.styles import BLUE, GREY, STAGE_COLORS, spans
from jaxorpd.report.stored import STAGES, StoredRun, is_unbuilt, setting_text
from jaxorpd.runs.result import Result

_STYLES = {
    "initial": Style(GREY, marker="circle", size=5.5, hollow=True),
    "best": Style(BLUE, marker="circle"),
}
_MOST_SWITCHES = 24
_MOST_MARKS = 24  # at one tick; of more, only the ends are marked
_SHARE = "Position in its range (%)"

Control = dict[str, Any]
Groups = dict[str, list[Control]]  # one for each tick: a control, or its copy in each condition


def controls_item(run: StoredRun, subject: str) -> Chart | str:
    result = run.result
    ranged = [c for c in run.controls if not c["choices"] and c["upper"] > c["lower"]]
    groups = _grouped(ranged, result.best)
    note = ""
    if len(groups) < len(ranged):
        note = " A line spans a control's values in the conditions."
    if any(control["choices"] for control in run.controls) and run.profiles:
        panels = [_units_panel(result, groups)] if ranged else []
        if panels := [*panels, *_switch_panels(run)]:
            rows = max(len(panel.y.names) for panel in panels)
            caption = f"The plan as given and at {subject}. A unit that is not built has no mark."
            return Chart("controls", caption + note, panels, len(panels), height=1.0 + 0.2 * rows)
    if not ranged:
        return "There is no figure of the controls: none has a range to move in."
    names = list(groups)
    ends = Rule("y", 0, "Ends of the range"), Rule("y", 100)
    shares = list(_marks(result, groups))
    panel = Panel(Axis("Control", names=names), Axis(_SHARE), [*shares, *ends])
    caption = f"Controls within their ranges, as given and at {subject}.{note}"
    if any(abs(share - 50) > 50.01 for each in shares for share in each.y):
        caption += " A mark beyond the ends is a given setting that lies outside its range."
    return Chart("controls", caption, [panel], wide=len(names) > 28, height=2.7)


def _grouped(controls: list[Control], point: Point) -> Groups:
    per_condition = by_condition((control["name"] for control in controls), point)
    shared_name = {name: key for key, group in per_condition.items() for name in group.values()}
    groups: Groups = {}
    for control in controls:
        name: str = control["name"]
        groups.setdefault(shared_name.get(name, name), []).append(control)
    return groups


def _marks(result: Result, groups: Groups) -> Iterator[Series]:
    for stage, label in STAGES.items():
        point = getattr(result, stage)
        marks = [sorted(_mark(point, control) for control in group) for group in groups.values()]
        marks = [each if len(each) <= _MOST_MARKS else [each[0], each[-1]] for each in marks]
        if wide := {k: group for k, group in enumerate(marks) if group[0][0] < group[-1][0]}:
            low, high = ([group[end][0] for group in wide.values()] for end in (0, -1))
            yield spans(list(wide), low, high, STAGE_COLORS[stage], 0.8)
        x = [k for k, group in enumerate(marks) for _ in group]
        shares, hover = zip(*(mark for group in marks for mark in group), strict=True)
        if np.isfinite(shares).any():
            yield Series(np.array(x), np.array(shares), _STYLES[stage], label, hover=hover)


def _mark(point: Point, control: Control) -> tuple[float, str]:
    """A control's position in percent of its range, and its hover text."""
    name, lower, upper = control["name"], control["lower"], control["upper"]
    value = np.nan if is_unbuilt(point, name) else float(point.controls[name])  # type: ignore[arg-type]
    text = f"{name}: {value:.5g} {control['unit']} ({lower:g} to {upper:g})"
    return 100 * (value - lower) / (upper - lower), text


def _units_panel(result: Result, groups: Groups) -> Panel:
    def described(name: str, control: Control) -> str:
        settings = result.best.controls
        unit = ControlName.parse(name).prefix
        if f"{unit}:bus" not in settings or not control["unit"]:
            return name
        if is_unbuilt(result.best, name):
            return f"{unit}: not built"
        size = f"{setting_text(settings[name])} {control['unit']}"
        return f"{unit}: {size} at bus {settings[f'{unit}:bus']}"

    layers: list[Layer] = [
        Series(each.y, each.x, each.style, each.label, hover=each.hover)
        for each in _marks(result, groups)
    ]
    layers += [Rule("x", 0, "Ends of the range"), Rule("x", 100)]
    names = Axis(names=[described(name, group[0]) for name, group in groups.items()])
    return Panel(Axis(_SHARE, limits=(-5, 105)), names, layers, title="New units")


def _switch_panels(run: StoredRun) -> Iterator[Panel]:
    choices = next((c["choices"] for c in run.controls if c["name"] == SWITCHES), ())
    operable = [link.switch for link in run.layout.links if link.switch] if run.layout else []
    names = list(dict.fromkeys([*operable, *(name for each in choices for name in each)]))
    opened = {stage: getattr(run.result, stage).controls.get(SWITCHES, ()) for stage in STAGES}
    title = "Switches"
    if len(names) > _MOST_SWITCHES:
        names = [name for name in names if any(name in each for each in opened.values())]
        title = "Switches; all others stay closed"
    if names:
        layers = [
            Series([float(n in each) for n in names], np.arange(len(names)), _STYLES[s], STAGES[s])
            for s, each in opened.items()
        ]
        yield Panel(Axis(names=["closed", "open"]), Axis(names=names), layers, title=title)
