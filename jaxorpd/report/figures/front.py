"""Pareto fronts in two and three dimensions. On the page, a point shows its settings."""

import dataclasses
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Float
from scipy import spatial

from jaxorpd.problem.point import Point
from jaxorpd.report.content import BLACK, Axis, Chart, Layer, Panel, Series, Style, Surface
from jaxorpd.report.figures.styles import point_style
from jaxorpd.report.stored import front_values, objective_title, objective_values, setting_text
from jaxorpd.runs.result import Result

_STAR = Style(marker="star", size=12, hollow=True)  # Hollow, so that its neighbours show.
_DOTS = Style(marker="circle", size=2)
_MOST_SETTINGS_SHOWN = 120
_LONGEST_EDGE = 0.5  # of a triangle, in units of the front's ranges: longer ones bridge a gap


class Front:
    """A run's front, which is not empty, under its name in the legend."""

    def __init__(self, name: str, result: Result, style_index: int) -> None:
        self.name, self.result, self.style = name, result, point_style(style_index)
        self.values = front_values(result)
        self.hover = [_described(point, result) for point in result.front]

    def points(self, columns: Sequence[int]) -> Series:
        return _series(self.values[:, columns], self.style, self.name, self.hover)

    def star(self, columns: Sequence[int], label: str, color: str = BLACK) -> Series:
        best = self.result.best
        where = objective_values(best, self.result.objectives)[None, columns]
        hover = [f"Compromise\n{_described(best, self.result)}"]
        return _series(where, dataclasses.replace(_STAR, color=color), label, hover)


def front_charts(fronts: Sequence[Front], subject: str, surfaced: Front) -> Iterator[Chart]:
    result = surfaced.result
    axes = [Axis(objective_title(name, result.units)) for name in result.objectives]
    if len(axes) == 3:
        x, y, z = axes
        panels = [Panel(x, y, _layers(fronts, (0, 1, 2)), z)]
        if surface := _surface(surfaced.values):
            title = surfaced.name if len(fronts) > 1 else ""
            dots = dataclasses.replace(surfaced.points((0, 1, 2)), style=_DOTS, label="")
            panels.append(Panel(x, y, [surface, dots, surfaced.star((0, 1, 2), "")], z, title))
        caption = f"{subject}, as points"
        caption += " and as a surface." if surface else ". A surface needs three that span a plane."
        yield Chart("front-3d", caption, panels, columns=len(panels), height=2.9)
    pairs = list(combinations(range(len(axes)), 2))
    panels = [Panel(axes[a], axes[b], _layers(fronts, (a, b))) for a, b in pairs]
    caption = f"{subject}{', seen along each pair of objectives' if len(pairs) > 1 else ''}."
    yield Chart("front", caption, panels, columns=min(len(pairs), 3), height=2.4)


def _layers(fronts: Sequence[Front], columns: Sequence[int]) -> list[Layer]:
    if len(fronts) == 1:
        return [fronts[0].points(columns), fronts[0].star(columns, "Compromise")]
    key = np.full((1, len(columns)), np.nan)  # drawn only in the legend
    return [
        *(front.points(columns) for front in fronts),
        *(front.star(columns, "", front.style.color) for front in fronts),
        _series(key, _STAR, "Compromise", ()),
    ]


def _series(
    where: Float[np.ndarray, "point axis"], style: Style, label: str, hover: Sequence[str]
) -> Series:
    x, y, *z = where.T
    return Series(x, y, style, label, z[0] if z else None, hover)


def _described(point: Point, result: Result) -> str:
    lines = [
        f"{objective_title(name, result.units)}: {setting_text(value)}"
        for name, value in point.objectives.items()
    ]
    settings = [f"{name} = {setting_text(value)}" for name, value in point.controls.items()]
    shown = settings[:_MOST_SETTINGS_SHOWN]
    across = 1 + len(shown) // 16
    lines += [",  ".join(shown[k : k + across]) for k in range(0, len(shown), across)]
    if len(settings) > len(shown):
        lines.append(f"and {len(settings) - len(shown)} more controls")
    return "\n".join(lines)


def _surface(points: Float[np.ndarray, "point 3"]) -> Surface | None:
    """Triangulate a front in the plane of its first two objectives, where it has one height."""
    span = np.ptp(points, axis=0)
    scaled = (points - points.min(axis=0)) / np.where(span > 0, span, 1.0)
    try:
        triangles = spatial.Delaunay(scaled[:, :2]).simplices
    except spatial.QhullError:  # fewer than three points, or all on a line
        return None
    corners = scaled[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return Surface(points, triangles[longest <= max(_LONGEST_EDGE, np.median(longest))])
