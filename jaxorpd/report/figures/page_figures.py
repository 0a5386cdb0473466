"""Panels as the JSON that Plotly.js draws. Plotly's Python classes would only slow this down."""

import html
from functools import singledispatch
from itertools import compress
from typing import Any

import numpy as np

from jaxorpd.report import content

Json = dict[str, Any]
_PIXELS_PER_POINT = 1.9
_MOST_NAMES = 80
_UNDER_THE_TOOLBAR = {"y": 1, "yref": "container", "yanchor": "top", "pad": {"t": 36}}
_MARKERS_IN_3D = {"circle", "square", "diamond", "x"}


def figure(panel: content.Panel) -> Json:
    layout: Json = {
        "title": {"text": _escaped(panel.title), "font": {"size": 14}} | _UNDER_THE_TOOLBAR,
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": "#222"},
        "margin": {"l": 10, "r": 15, "t": 58 if panel.title else 35, "b": 10},
        "showlegend": True,
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
        "hovermode": "closest",
        "hoverlabel": {"align": "left", "bgcolor": "white", "font": {"size": 11}},
        "shapes": [_shape(layer) for layer in panel.layers if isinstance(layer, content.Rule)],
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
    data = [_trace(layer) for layer in panel.layers if not isinstance(layer, content.Rule)]
    if panel.is_map:
        axes = {"xaxis": {"visible": False}, "yaxis": {"visible": False, "scaleanchor": "x"}}
        for trace in data:
            trace.setdefault("hoverinfo", "skip")  # A map's coordinates would say nothing.
            trace.pop("legendgroup", None)
    if panel.z:
        camera = {"eye": {"x": 1.5, "y": 1.5, "z": 0.7}, "center": {"z": -0.2}}
        scene = axes | {"zaxis": _axis(panel.z)}
        for axis in scene.values():
            axis.update(nticks=6, tickfont={"size": 11})
        layout["scene"] = scene | {"aspectmode": "cube", "camera": camera}
    else:
        layout |= axes
    return {"data": data, "layout": layout}


def _escaped(text: str) -> str:
    """Escape a text, since Plotly reads tags in it, links among them."""
    return html.escape(text, quote=False).replace("\n", "<br>")


def _axis(axis: content.Axis) -> Json:
    options: Json = {
        "title": {"text": _escaped(axis.label), "standoff": 8},
        "type": "log" if axis.log else "linear",
        "automargin": True,
        "zeroline": False,
        "showline": True,
        "exponentformat": "none",
        "minorloglabels": "complete",
    }
    if axis.names:
        positions, names = axis.ticks(_MOST_NAMES)
        options |= {"tickvals": positions, "ticktext": [_escaped(name) for name in names]}
        options["range"] = [-0.7, len(axis.names) - 0.3]
    if axis.limits:
        options["range"] = _numbers(np.log10(axis.limits) if axis.log else axis.limits)
    return options


def _log_ticks(panel: content.Panel, name: str) -> Json:
    """Sparse ticks for a logarithmic axis. Plotly would label every digit, and they collide."""
    drawn = [getattr(each, name) for each in panel.layers if isinstance(each, content.Series)]
    values = np.concatenate([[], *drawn])
    values = values[np.isfinite(values) & (values > 0)]
    decades = np.ptp(np.log10(values)) if len(values) else 0
    if decades < 0.6:
        return {"nticks": 5}
    most = 3 if name == "y" else 1.7  # decades that have room for 1, 2 and 5
    return {"dtick": "D2" if decades < most else 1 + int(decades / (2.4 * most))}


def _room_for_rules(panel: content.Panel) -> list[float | None]:
    """Values for the y axis to include, or Plotly would hide the lowest rule on its edge."""
    rules = [layer for layer in panel.layers if isinstance(layer, content.Rule)]
    if not (levels := [rule.value for rule in rules if rule.axis == "y"]):
        return []
    values = np.concatenate([levels, *(e.y for e in panel.layers if isinstance(e, content.Series))])
    margin = 0.04 * np.ptp(values[np.isfinite(values)])
    return _numbers([min(levels) - margin, max(levels) + margin])


def _numbers(values: content.Numbers) -> list[float | None]:
    return [float(f"{value:.9g}") if np.isfinite(value) else None for value in values]


def _shape(rule: content.Rule) -> Json:
    along = "y" if rule.axis == "x" else "x"
    return {
        "type": "line",
        "line": {"color": rule.color, "dash": "solid" if rule.is_solid else "dot", "width": 1.5},
        "name": _escaped(rule.label),
        "showlegend": bool(rule.label),
        **{f"{rule.axis}0": rule.value, f"{rule.axis}1": rule.value},
        **{f"{along}ref": "paper", f"{along}0": 0, f"{along}1": 1},
    }


@singledispatch
def _trace(layer: content.Layer) -> Json:
    raise TypeError(f"a {type(layer).__name__} is not drawn as a trace")


@_trace.register
def _series(series: content.Series) -> Json:
    style = series.style
    trace: Json = _scatter(series.x, series.y) | {
        "mode": "+".join(compress(["lines", "markers"], [style.dash, style.marker])),
        "name": _escaped(series.label),
        "showlegend": bool(series.label),
        "legendgroup": style.color,
    }
    line = {"color": style.color, "dash": style.dash, "width": style.width * _PIXELS_PER_POINT}
    trace["line"] = line | {"shape": "hvh" if style.stepped else "linear"}
    symbol, size = style.marker or "circle", style.size * _PIXELS_PER_POINT
    if series.z is not None:
        trace |= {"type": "scatter3d", "z": _numbers(series.z)}
        symbol, size = symbol if symbol in _MARKERS_IN_3D else "diamond", size / 2
    trace["marker"] = {"symbol": symbol, "size": size, "color": style.color}
    if style.hollow:
        trace["marker"] |= {"symbol": f"{symbol}-open", "line": {"width": 1.3}}
    if series.hover:
        trace |= {"text": list(map(_escaped, series.hover)), "hoverinfo": "text"}
    return trace


@_trace.register
def _colored_points(points: content.ColoredPoints) -> Json:
    low, high = points.axis.limits or (None, None)
    title = {"text": _escaped(points.axis.label), "side": "right"}
    marker = {
        "size": points.size * _PIXELS_PER_POINT,
        "color": _numbers(points.values),
        **{"colorscale": "Viridis", "cmin": low, "cmax": high},
        "colorbar": {"title": title, "thickness": 12, "outlinewidth": 0},
    }
    hover = {"text": list(map(_escaped, points.hover)), "hoverinfo": "text"}
    return _scatter(points.x, points.y) | {"mode": "markers", "marker": marker} | hover


@_trace.register
def _labels(labels: content.Labels) -> Json:
    font = {"color": labels.color, "size": labels.size * _PIXELS_PER_POINT}
    return _scatter(labels.x, labels.y) | {
        "text": list(map(_escaped, labels.texts)),
        "mode": "markers+text",
        "marker": {"size": 1.5 * labels.distance * _PIXELS_PER_POINT, "opacity": 0},
        "textposition": "bottom center" if labels.below else "top center",
        "textfont": font | {"shadow": "auto"},  # a halo, against the lines behind it
        "cliponaxis": False,
    }


@_trace.register
def _band(band: content.Band) -> Json:
    shown = np.isfinite(band.low) & np.isfinite(band.high)
    x, low, high = (np.asarray(each)[shown] for each in (band.x, band.low, band.high))
    outline = _scatter([*x, *x[::-1]], [*low, *high[::-1]])
    fill = {"mode": "none", "fill": "toself", "fillcolor": band.color + "33"}
    return outline | fill | {"legendgroup": band.color, "hoverinfo": "skip"}


@_trace.register
def _box(box: content.Box) -> Json:
    names = ("lowerfence", "q1", "median", "q3", "upperfence")
    numbers = {name: [value] for name, value in zip(names, _numbers(box.numbers), strict=True)}
    shape = {"orientation": "h", "width": 0.6, "showlegend": False, "hoverinfo": "x"}
    colors = {"line": {"color": box.color}, "fillcolor": box.color + "40"}
    return {"type": "box", "y": [box.y]} | numbers | shape | colors


@_trace.register
def _surface(surface: content.Surface) -> Json:
    points = dict(zip("xyz", map(_numbers, surface.points.T), strict=True))
    corners = dict(zip("ijk", surface.triangles.T.tolist(), strict=True))
    options = {"colorscale": "Viridis", "showscale": False, "opacity": 0.75, "hoverinfo": "skip"}
    return {"type": "mesh3d", "intensity": points["z"]} | points | corners | options


def _scatter(x: content.Numbers, y: content.Numbers) -> Json:
    return {"type": "scatter", "x": _numbers(x), "y": _numbers(y), "showlegend": False}
