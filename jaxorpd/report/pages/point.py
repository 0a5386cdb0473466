"""One reported point: its objectives, violations, voltage profile and controls."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxorpd.analysis.statistics import gap_percent
from jaxorpd.problem.verdict import unenforced
from jaxorpd.report.content import (
    BLACK,
    GREY,
    PALETTE,
    Axis,
    Cell,
    Chart,
    Layer,
    Panel,
    Rule,
    Series,
    Style,
    Table,
)
from jaxorpd.report.stored import StoredRun, setting_text, titled
from jaxorpd.runs.result import Result

_STAGES = {"initial": "Before", "best": "After"}
_MOST_JOINED = 150  # buses, beyond which lines between them only hide the points


def point_items(run: StoredRun, subject: str) -> Iterator[Chart | Table]:
    """``subject`` names the point in captions, as in "the best point on ieee30_19"."""
    for name, violations, which in (
        ("violations", run.result.best.violations, "Limits that"),
        ("unenforced", unenforced(run.result.best), "Limits that are only reported, and"),
    ):
        rows: list[list[Cell]] = [[v.what, str(v.where), v.value, v.limit] for v in violations]
        if rows:
            header = ["Limit", "Where", "Value", "Bound"]
            yield Table(name, f"{which} do not hold at {subject}.", header, rows)
    if run.profiles:
        yield _voltage_profile(run, subject)
    if ranged := [c for c in run.controls if not c["choices"] and c["upper"] > c["lower"]]:
        yield _controls_chart(run.result, ranged, subject)
    if run.controls:
        yield _controls_table(run, subject)


def objectives_table(result: Result, subject: str) -> Table:
    points = {"Before": result.initial, "Unpolished": result.unpolished, "After": result.best}
    has_gap = len(result.objectives) == 1 and result.objectives[0] in result.best_known
    known = result.best_known if has_gap else {}
    rows: list[list[Cell]] = []
    for name, after in result.best.objectives.items():
        values = [point.objectives.get(name) for point in points.values() if point]
        rows.append([titled(name, result.units), *values, gap_percent(after, values[0])])
        if known:
            comparable = result.best.feasible and result.objectives == (name,)
            rows[-1] += [
                known.get(name),
                gap_percent(after, known.get(name)) if comparable else None,
            ]
    header = ["Objective", *(name for name, point in points.items() if point), "Change (%)"]
    header += ["Best known", "Gap (%)"] if known else []
    verdicts: list[Cell] = ["Feasible", *(point.feasible for point in points.values() if point)]
    rows.append(verdicts + [None] * (len(header) - len(verdicts)))
    caption = f"The study as given, and {subject}."
    return Table("objectives", caption, header, rows, {"Change (%)": ".2f", "Gap (%)": ".3f"})


def _voltage_profile(run: StoredRun, subject: str) -> Chart:
    profiles = run.profiles.values()
    buses = list(dict.fromkeys(str(bus) for profile in profiles for bus in profile["bus"]))
    phases = sorted({phase for profile in profiles for phase in _phases(profile)}, key=str)
    panels = [
        Panel(
            Axis("Bus" if phase == phases[-1] else "", names=buses),
            Axis("Voltage (pu)"),
            list(_profile_layers(run, buses, phase)),
            title="" if phase is None else f"Phase {phase}",
        )
        for phase in phases
    ]
    caption = f"Voltage profile of the study as given, and at {subject}."
    return Chart("voltage-profile", caption, panels, wide=True, height=2.5 - 0.5 * bool(panels[1:]))


def _phases(profile: dict[str, list[Any]]) -> list[Any]:
    return profile.get("phase") or [None] * len(profile["bus"])


def _profile_layers(run: StoredRun, buses: list[str], phase: Any) -> Iterator[Layer]:
    position = {bus: k for k, bus in enumerate(buses)}
    joined = phase is None and len(buses) <= _MOST_JOINED
    size = 3.0 if len(buses) <= _MOST_JOINED else 1.5
    styles = {
        "initial": Style(GREY, "dash" if joined else None, "circle", size, 0.8, hollow=True),
        "best": Style(PALETTE[0], "solid" if joined else None, "circle", size, 0.8),
    }
    for stage, profile in run.profiles.items():
        rows = np.array([each == phase for each in _phases(profile)])
        x = np.array([position[str(bus)] for bus in profile["bus"]])[rows]
        vm = np.array(profile["vm"], float)[rows]
        hover = [f"bus {buses[k]}: {value:.4f} pu" for k, value in zip(x, vm, strict=True)]
        yield Series(x, vm, styles[stage], _STAGES[stage], hover=hover)
    for column, label in (("vm_min", "Limits"), ("vm_max", "")):
        limit = np.array(profile[column], float)[rows]
        limited = np.isfinite(limit)
        if len(set(limit[limited])) == 1:
            yield Rule("y", limit[limited][0], label, PALETTE[1])
        elif limited.any():
            order = np.argsort(x[limited])
            style = Style(PALETTE[1], "dot", width=0.9, stepped=True)
            yield Series(x[limited][order], limit[limited][order], style, label)


def _controls_chart(result: Result, controls: list[dict[str, Any]], subject: str) -> Chart:
    names = [control["name"] for control in controls]
    lower, upper = (np.array([c[end] for c in controls]) for end in ("lower", "upper"))
    styles = [Style(GREY, marker="circle", hollow=True), Style(marker="circle")]
    layers: list[Layer] = []
    for (stage, label), style in zip(_STAGES.items(), styles, strict=True):
        values = np.array([getattr(result, stage).controls[name] for name in names], float)
        hover = [
            f"{c['name']}: {value:.5g} {c['unit']} ({c['lower']:g} to {c['upper']:g})"
            for c, value in zip(controls, values, strict=True)
        ]
        share = 100 * (values - lower) / (upper - lower)
        layers.append(Series(np.arange(len(names)), share, style, label, hover=hover))
    layers += [Rule("y", 0, "Ends of the range", BLACK), Rule("y", 100)]
    panel = Panel(Axis("Control", names=names), Axis("Position in its range (%)"), layers)
    caption = f"Controls within their ranges, as given and at {subject}."
    return Chart("controls", caption, [panel], wide=len(names) > 28, height=2.7)


def _controls_table(run: StoredRun, subject: str) -> Table:
    rows: list[list[Cell]] = []
    for control in run.controls:
        name = control["name"]
        values: list[Any] = [run.result.initial.controls[name], run.result.best.controls[name]]
        if control["choices"]:
            rows.append([name, "", None, None, *map(setting_text, values)])
        else:
            ends = [float(control["lower"]), float(control["upper"])]
            rows.append([name, control["unit"], *ends, *values])
    header = ["Control", "Unit", "Least", "Greatest", "Before", "After"]
    return Table("controls", f"Control settings, as given and at {subject}.", header, rows)
