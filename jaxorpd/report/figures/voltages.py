"""The voltage profile: a grid's by bus, and a feeder's by distance from the source."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxorpd.presentation.condition_text import heaviest
from jaxorpd.problem.condition_results import condition_results
from jaxorpd.problem.layout import Layout
from jaxorpd.report.content import Axis, Band, Chart, Dash, Layer, Panel, Rule, Series, Style
from jaxorpd.report.figures.placement import distances, has_lengths, is_open
from jaxorpd.report.figures.styles import STAGE_COLORS, VERMILION, segments, spans
from jaxorpd.report.stored import STAGES, StoredRun

_MOST_JOINED = 150  # buses, beyond which lines between them only hide the points

Profile = dict[str, list[Any]]


def voltage_profile(run: StoredRun, subject: str) -> Chart:
    profiles = run.profiles.values()
    buses = list(dict.fromkeys(str(bus) for profile in profiles for bus in profile["bus"]))
    phases = sorted({phase for profile in profiles for phase in _phases(profile)}, key=str)
    feeder = run.layout if phases != [None] else None
    caption = f"Voltage profile {run.stages(subject)}."
    x = Axis("Bus", names=buses)
    if feeder:
        in_km = has_lengths(feeder)
        reach = np.array([distances(feeder, getattr(run.result, stage)) for stage in run.profiles])
        farthest = reach[np.isfinite(reach)].max(initial=0) or 1.0
        label = f"Distance from the source ({'km' if in_km else 'branches'})"
        x = Axis(label, whole=not in_km, limits=(-0.02 * farthest, 1.02 * farthest))
        caption += " Lines follow the branches that are closed in each."
        caption += "" if in_km else " The file gives too few lengths with a unit to go by km."
        bounds = (p[end] for p in profiles for end in ("vm_min", "vm_max"))
        if any(len(set(each) - {None}) > 1 for each in bounds):
            caption += " Limits differ among the nodes, and the tightest and widest are drawn."
    elif phases != [None]:
        caption += " It goes by bus, since this result was stored without the network's layout."
    if condition_results(run.result.best) and all("vm_low" in profile for profile in profiles):
        caption += (
            f" The points are those of condition {heaviest(run.result.best)}. Around them is each "
            "voltage's range over all conditions. A condition may have other limits than those "
            "drawn."
        )
    panels = [
        Panel(
            x if phase == phases[-1] else replace(x, label=""),
            Axis("Voltage (pu)"),
            list(_layers(run, buses, phase, feeder)),
            title="" if phase is None else f"Phase {phase}",
        )
        for phase in phases
    ]
    height = 2.0 if len(panels) > 1 else 2.5
    return Chart("voltage-profile", caption, panels, wide=True, height=height)


def _phases(profile: Profile) -> list[Any]:
    return profile.get("phase") or [None] * len(profile["bus"])


def _layers(run: StoredRun, buses: list[str], phase: Any, feeder: Layout | None) -> Iterator[Layer]:
    joined = phase is None and len(buses) <= _MOST_JOINED
    size = 3.0 if len(buses) <= _MOST_JOINED else 1.5
    place = {bus: k for k, bus in enumerate(feeder.buses if feeder else buses)}
    for stage, profile in run.profiles.items():
        rows = np.array([each == phase for each in _phases(profile)])
        names = np.array(profile["bus"], str)[rows]
        x = at = np.array([place[name] for name in names], int)
        vm = np.array(profile["vm"], float)[rows]
        before, color = stage == "initial", STAGE_COLORS[stage]
        if feeder:
            point = getattr(run.result, stage)
            ends = np.full((len(place), 2), np.nan)
            x = distances(feeder, point)[at]
            ends[at] = np.transpose([x, vm])
            closed = [link[:2] for link in feeder.links if not is_open(link, point)]
            yield segments(ends, closed, Style(color, "solid", width=0.6))
        if "vm_low" in profile:
            low, high = (np.array(profile[end], float)[rows] for end in ("vm_low", "vm_high"))
            yield spans(x, low, high, color, 0.4) if feeder else Band(x, low, high, color)
        dash: Dash | None = ("dash" if before else "solid") if joined else None
        style = Style(color, dash, "circle", size, 0.8, hollow=before)
        hover = [f"bus {name}: {value:.4f} pu" for name, value in zip(names, vm, strict=True)]
        yield Series(x, vm, style, STAGES[stage], hover=hover)
    for column, label in (("vm_min", "Limits"), ("vm_max", "")):
        limit = np.array(profile[column], float)[rows]
        limited = np.isfinite(limit)
        levels = np.unique(limit[limited])
        if feeder or len(levels) == 1:
            # Buses at one distance can have different limits, so the two extremes are drawn.
            for k, level in enumerate(np.unique([*levels[:1], *levels[-1:]])):
                yield Rule("y", level, "" if k else label, VERMILION)
        elif limited.any():
            order = np.argsort(x[limited])
            style = Style(VERMILION, "dot", width=0.9, stepped=True)
            yield Series(x[limited][order], limit[limited][order], style, label)
