"""Panels as the JSON that Plotly.js draws. Plotly's Python classes would only slow this down."""

import html
from functools import singledispatch
from typing import Any

import numpy as np

from jaxorpd.report.content import (
    Axis,
    Band,
    Box,
    Labels,
    Layer,
    Numbers,
    Panel,
    Rule,
    Series,
    Shades,
    Surface,
    thinned_names,
)

Json = dict[str, Any]
_PIXELS_PER_POINT = 1.9
_MOST_NAMES = 80
_UNDER_THE_TOOLBAR = {"y": 1, "yref": "container", "yanchor": "top", "pad": {"t": 36}}
_MARKERS_IN_3D = {"circle", "square", "diamond", "x"}


def figure(panel: Panel) -> Json:
    layout: Json = {
        "title": {"text": plain(panel.title), "font": {"size": 14}} | _UNDER_THE_TOOLBAR,
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": "#222"},
        "margin": {"l": 10, "r": 15, "t": 58 if panel.title else 35, "b": 10},
        "showlegend": True,
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
        "hovermode": "closest",
        "hoverlabel": {"align": "left", "bgcolor": "white", "font": {"size": 11}},
        "shapes": [_shape(layer) for layer in panel.layers if isinstance(layer, Rule)],
    }
    axes = {"xaxis": _axis(panel.x), "yaxis": _axis(panel.y)}
    for name in ("x", "y"):
        if getattr(panel, name).log:
            axes[f"{name}axis"] |= _log_ticks(panel, name)
    if panel.y.names:
        axes["yaxis"] |= {"range": axes["yaxis"]["range"][::-1], "showgrid": False}
    if panel.x.upright:
        axes["xaxis"]["tickangle"] = -90
    if ends := _room_for_rules(panel):
        axes["yaxis"]["autorangeoptions"] = {"include": ends}
    if panel.is_map:
        axes = {"xaxis": {"visible": False}, "yaxis": {"visible": False, "scaleanchor": "x"}}
    if panel.z:
        camera = {"eye": {"x": 1.5, "y": 1.5, "z": 0.7}, "center": {"z": -0.2}}
        scene = axes | {"zaxis": _axis(panel.z)}
        for axis in scene.values():
            axis.update(nticks=6, tickfont={"size": 11})
        layout["scene"] = scene | {"aspectmode": "cube", "camera": camera}
    else:
        layout |= axes
    data = [trace for each in panel.layers for trace in _traces(each)]
    for trace in data if panel.is_map else ():
        trace.setdefault("hoverinfo", "skip")  # coordinates would say nothing
        trace.pop("legendgroup", None)
    return {"data": data, "layout": layout}


def plain(text: str) -> str:
    """Plotly reads tags in any text, links among them."""
    return html.escape(text, quote=False).replace("\n", "<br>")


def _axis(axis: Axis) -> Json:
    look: Json = {
        "title": {"text": plain(axis.label), "standoff": 8},
        "type": "log" if axis.log else "linear",
        "automargin": True,
        "zeroline": False,
        "showline": True,
        "exponentformat": "none",
        "minorloglabels": "complete",
    }
    if axis.names:
        positions, names = thinned_names(axis.names, _MOST_NAMES)
        look |= {"tickvals": positions, "ticktext": [plain(name) for name in names]}
        look["range"] = [-0.7, len(axis.names) - 0.3]
    if axis.limits:
        look["range"] = _numbers(np.log10(axis.limits) if axis.log else axis.limits)
    return look


def _log_ticks(panel: Panel, name: str) -> Json:
    """Left to itself, Plotly labels every digit of a decade, and 7, 8 and 9 collide."""
    drawn = [getattr(each, name) for each in panel.layers if isinstance(each, Series)]
    values = np.concatenate([[], *drawn])
    values = values[np.isfinite(values) & (values > 0)]
    decades = np.ptp(np.log10(values)) if len(values) else 0
    if decades < 0.6:
        return {"nticks": 5}
    most = 3 if name == "y" else 1.7  # decades that have room for 1, 2 and 5
    return {"dtick": "D2" if decades < most else 1 + int(decades / (2.4 * most))}


def _room_for_rules(panel: Panel) -> list[float | None]:
    """Plotly would lay the lowest rule on the axis, where it cannot be seen."""
    rules = [each.value for each in panel.layers if isinstance(each, Rule) and each.axis == "y"]
    if not rules:
        return []
    values = np.concatenate([rules, *(e.y for e in panel.layers if isinstance(e, Series))])
    margin = 0.04 * np.ptp(values[np.isfinite(values)])
    return _numbers([min(rules) - margin, max(rules) + margin])


def _numbers(values: Numbers) -> list[float | None]:
    return [float(f"{value:.9g}") if np.isfinite(value) else None for value in values]


def _shape(rule: Rule) -> Json:
    along = "y" if rule.axis == "x" else "x"
    return {
        "type": "line",
        "line": {"color": rule.color, "dash": "solid" if rule.is_solid else "dot", "width": 1.5},
        "name": plain(rule.label),
        "showlegend": bool(rule.label),
        **{f"{rule.axis}0": rule.value, f"{rule.axis}1": rule.value},
        **{f"{along}ref": "paper", f"{along}0": 0, f"{along}1": 1},
    }


@singledispatch
def _traces(layer: Layer) -> list[Json]:
    return []


@_traces.register
def _(series: Series) -> list[Json]:
    look = series.style
    symbol: str = look.marker or "circle"
    trace: Json = {
        "type": "scatter",
        "x": _numbers(series.x),
        "y": _numbers(series.y),
        "mode": "+".join(["lines"] * bool(look.dash) + ["markers"] * bool(look.marker)),
        "name": plain(series.label),
        "showlegend": bool(series.label),
        "legendgroup": look.color,
        "line": {"color": look.color, "dash": look.dash, "width": look.width * _PIXELS_PER_POINT},
    }
    trace["line"]["shape"] = "hvh" if look.stepped else "linear"
    size = look.size * _PIXELS_PER_POINT
    if series.z is not None:
        trace |= {"type": "scatter3d", "z": _numbers(series.z)}
        symbol, size = symbol if symbol in _MARKERS_IN_3D else "diamond", size / 2
    trace["marker"] = {"symbol": symbol + "-open" * look.hollow, "size": size, "color": look.color}
    if look.hollow:
        trace["marker"]["line"] = {"width": 1.3}
    if series.hover:
        trace |= {"text": [plain(text) for text in series.hover], "hoverinfo": "text"}
    return [trace]


@_traces.register
def _(shades: Shades) -> list[Json]:
    low, high = shades.axis.limits or (None, None)
    title = {"text": plain(shades.axis.label), "side": "right"}
    marker = {
        "size": shades.size * _PIXELS_PER_POINT,
        "color": _numbers(shades.values),
        **{"colorscale": "Viridis", "cmin": low, "cmax": high},
        "colorbar": {"title": title, "thickness": 12, "outlinewidth": 0},
    }
    hover = {"text": [plain(text) for text in shades.hover], "hoverinfo": "text"}
    return [_scatter(shades) | {"mode": "markers", "marker": marker} | hover]


@_traces.register
def _(labels: Labels) -> list[Json]:
    look: Json = {
        "mode": "markers+text",
        "marker": {"size": 1.5 * labels.distance * _PIXELS_PER_POINT, "opacity": 0},
        "textposition": "bottom center" if labels.below else "top center",
        "textfont": {"color": labels.color, "size": labels.size * _PIXELS_PER_POINT},
        "cliponaxis": False,
    }
    look["textfont"]["shadow"] = "auto"  # a halo, against the lines behind it
    return [_scatter(labels) | {"text": [plain(text) for text in labels.texts]} | look]


def _scatter(layer: Shades | Labels) -> Json:
    return {"type": "scatter", "x": _numbers(layer.x), "y": _numbers(layer.y), "showlegend": False}


@_traces.register
def _(band: Band) -> list[Json]:
    shown = np.isfinite(band.low) & np.isfinite(band.high)
    x, low, high = (np.asarray(each)[shown] for each in (band.x, band.low, band.high))
    outline = {"x": _numbers([*x, *x[::-1]]), "y": _numbers([*low, *high[::-1]])}
    look = {"mode": "none", "fill": "toself", "fillcolor": band.color + "33", "hoverinfo": "skip"}
    return [{"type": "scatter", "showlegend": False, "legendgroup": band.color} | outline | look]


@_traces.register
def _(box: Box) -> list[Json]:
    names = ("lowerfence", "q1", "median", "q3", "upperfence")
    numbers = {name: [value] for name, value in zip(names, _numbers(box.numbers), strict=True)}
    look = {"orientation": "h", "width": 0.6, "line": {"color": box.color}, "hoverinfo": "x"}
    look["fillcolor"] = box.color + "40"
    return [{"type": "box", "y": [box.y], "showlegend": False} | numbers | look]


@_traces.register
def _(surface: Surface) -> list[Json]:
    points = dict(zip("xyz", map(_numbers, surface.points.T), strict=True))
    corners = dict(zip("ijk", surface.triangles.T.tolist(), strict=True))
    look = {"colorscale": "Viridis", "showscale": False, "opacity": 0.75, "hoverinfo": "skip"}
    return [{"type": "mesh3d", "intensity": points["z"]} | points | corners | look]
