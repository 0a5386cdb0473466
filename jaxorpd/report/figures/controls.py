"""The controls within their ranges. A plan's show the units' sites and the switches too."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxorpd.presentation.condition_text import by_condition
from jaxorpd.problem.point import SWITCHES, Point
from jaxorpd.report.content import (
    BLACK,
    GREY,
    Axis,
    Chart,
    Layer,
    Panel,
    Rule,
    Series,
    Style,
    spans,
)
from jaxorpd.report.stored import STAGES, StoredRun, is_absent, setting_text
from jaxorpd.runs.result import Result

_STYLES = {
    "initial": Style(GREY, marker="circle", size=5.5, hollow=True),
    "best": Style(marker="circle"),
}
_MOST_SWITCHES = 24
_MOST_MARKS = 24  # at one place; of more, only the ends are marked
_SHARE = "Position in its range (%)"

Control = dict[str, Any]
Places = dict[str, list[Control]]  # along the axis; a control's values in the conditions share one


def controls_item(run: StoredRun, subject: str) -> Chart | str:
    result = run.result
    ranged = [c for c in run.controls if not c["choices"] and c["upper"] > c["lower"]]
    places = _places(ranged, result.best)
    spread = " A line spans a control's values in the conditions." * (len(places) < len(ranged))
    if any(control["choices"] for control in run.controls) and run.profiles:
        panels = [_units_panel(result, places)] if ranged else []
        if panels := [*panels, *_switch_panels(run)]:
            rows = max(len(panel.y.names) for panel in panels)
            caption = f"The plan as given and at {subject}. A unit that is not built has no mark."
            caption += spread
            return Chart("controls", caption, panels, len(panels), height=1.0 + 0.2 * rows)
    if not ranged:
        return "There is no figure of the controls: none has a range to move in."
    names = list(places)
    ends = Rule("y", 0, "Ends of the range", BLACK), Rule("y", 100)
    shares = list(_shares(result, places))
    panel = Panel(Axis("Control", names=names), Axis(_SHARE), [*shares, *ends])
    caption = f"Controls within their ranges, as given and at {subject}.{spread}"
    if any(abs(share - 50) > 50.01 for each in shares for share in each.y):
        caption += " A mark beyond the ends is a given setting that lies outside its range."
    return Chart("controls", caption, [panel], wide=len(names) > 28, height=2.7)


def _places(controls: list[Control], point: Point) -> Places:
    copies = by_condition((control["name"] for control in controls), point)
    place_of = {name: place for place, own in copies.items() for name in own.values()}
    places: Places = {}
    for control in controls:
        name: str = control["name"]
        places.setdefault(place_of.get(name, name), []).append(control)
    return places


def _shares(result: Result, places: Places) -> Iterator[Series]:
    for stage, label in STAGES.items():
        point = getattr(result, stage)
        marks = [sorted(_mark(point, control) for control in own) for own in places.values()]
        marks = [own if len(own) <= _MOST_MARKS else [own[0], own[-1]] for own in marks]
        if wide := {k: own for k, own in enumerate(marks) if own[0][0] < own[-1][0]}:
            low, high = ([own[end][0] for own in wide.values()] for end in (0, -1))
            yield spans(list(wide), low, high, Style(_STYLES[stage].color, "solid", width=0.8))
        x = [k for k, own in enumerate(marks) for _ in own]
        shares, hover = zip(*(mark for own in marks for mark in own), strict=True)
        if np.isfinite(shares).any():
            yield Series(np.array(x), np.array(shares), _STYLES[stage], label, hover=hover)


def _mark(point: Point, control: Control) -> tuple[float, str]:
    """Its position in percent of the range, and its text."""
    name, lower, upper = control["name"], control["lower"], control["upper"]
    value = np.nan if is_absent(point, name) else float(point.controls[name])  # type: ignore[arg-type]
    text = f"{name}: {value:.5g} {control['unit']} ({lower:g} to {upper:g})"
    return 100 * (value - lower) / (upper - lower), text


def _units_panel(result: Result, places: Places) -> Panel:
    def described(name: str, control: Control) -> str:
        settings = result.best.controls
        unit = name.partition(":")[0]
        if f"{unit}:bus" not in settings or not control["unit"]:
            return name
        if is_absent(result.best, name):
            return f"{unit}: not built"
        size = f"{setting_text(settings[name])} {control['unit']}"
        return f"{unit}: {size} at bus {settings[f'{unit}:bus']}"

    layers: list[Layer] = [
        Series(each.y, each.x, each.style, each.label, hover=each.hover)
        for each in _shares(result, places)
    ]
    layers += [Rule("x", 0, "Ends of the range", BLACK), Rule("x", 100)]
    names = Axis(names=[described(name, own[0]) for name, own in places.items()])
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
