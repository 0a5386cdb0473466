"""The controls within their ranges. A plan's show the units' sites and the switches too."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxorpd.problem.point import SWITCHES
from jaxorpd.report.content import BLACK, GREY, Axis, Chart, Layer, Panel, Rule, Series, Style
from jaxorpd.report.stored import STAGES, StoredRun, is_absent, setting_text
from jaxorpd.runs.result import Result

_STYLES = {
    "initial": Style(GREY, marker="circle", size=5.5, hollow=True),
    "best": Style(marker="circle"),
}
_MOST_SWITCHES = 24
_SHARE = "Position in its range (%)"

Control = dict[str, Any]


def controls_item(run: StoredRun, subject: str) -> Chart | str:
    result = run.result
    ranged = [c for c in run.controls if not c["choices"] and c["upper"] > c["lower"]]
    if any(control["choices"] for control in run.controls) and run.profiles:
        panels = [_units_panel(result, ranged)] if ranged else []
        if panels := [*panels, *_switch_panels(run)]:
            rows = max(len(panel.y.names) for panel in panels)
            caption = f"The plan as given and at {subject}. A unit that is not built has no mark."
            return Chart("controls", caption, panels, len(panels), height=1.0 + 0.2 * rows)
    if not ranged:
        return "There is no figure of the controls: none has a range to move in."
    names = [control["name"] for control in ranged]
    ends = Rule("y", 0, "Ends of the range", BLACK), Rule("y", 100)
    shares = list(_shares(result, ranged))
    panel = Panel(Axis("Control", names=names), Axis(_SHARE), [*shares, *ends])
    caption = f"Controls within their ranges, as given and at {subject}."
    if any(abs(share - 50) > 50.01 for each in shares for share in each.y):
        caption += " A mark beyond the ends is a given setting that lies outside its range."
    return Chart("controls", caption, [panel], wide=len(names) > 28, height=2.7)


def _shares(result: Result, controls: list[Control]) -> Iterator[Series]:
    lower, upper = (np.array([c[end] for c in controls]) for end in ("lower", "upper"))
    for stage, label in STAGES.items():
        point, names = getattr(result, stage), [control["name"] for control in controls]
        values = np.array([np.nan if is_absent(point, n) else point.controls[n] for n in names])
        hover = [
            f"{c['name']}: {value:.5g} {c['unit']} ({c['lower']:g} to {c['upper']:g})"
            for c, value in zip(controls, values, strict=True)
        ]
        if np.isfinite(values).any():
            share = 100 * (values - lower) / (upper - lower)
            yield Series(np.arange(len(names)), share, _STYLES[stage], label, hover=hover)


def _units_panel(result: Result, controls: list[Control]) -> Panel:
    def described(control: Control) -> str:
        name, settings = control["name"], result.best.controls
        unit = name.partition(":")[0]
        if f"{unit}:bus" not in settings or not control["unit"]:
            return name
        if is_absent(result.best, name):
            return f"{unit}: not built"
        size = f"{setting_text(settings[name])} {control['unit']}"
        return f"{unit}: {size} at bus {settings[f'{unit}:bus']}"

    layers: list[Layer] = [
        Series(each.y, each.x, each.style, each.label, hover=each.hover)
        for each in _shares(result, controls)
    ]
    layers += [Rule("x", 0, "Ends of the range", BLACK), Rule("x", 100)]
    names = Axis(names=[described(control) for control in controls])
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
